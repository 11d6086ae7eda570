"""Steps and wall time to a solution, beside tuned peers.

A problem is solved once all but 1e-6 of the gap between its start and its optimum is closed.
Each contestant gets the setting on its grid that takes the fewest steps.
"""

from __future__ import annotations

import argparse
import dataclasses
import itertools
import math
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import geoopt
import pogo
import pogo.base
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor, nn
from torch.nn.functional import normalize
from tqdm import tqdm

import measure
import torch_lie_momentum as tlm

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import g2o
import rotation_averaging
import synthetic

MOST_STEPS = 4000
Model = tuple[Callable[[], Tensor], torch.optim.Optimizer]
Options = dict[str, Any]


class Problem(NamedTuple):
    name: str
    start: Tensor  # (batch, n, n), float64
    cost: Callable[[Tensor], Tensor]
    lr: float  # one over a bound on the curvature
    optimum: float


class Contestant(NamedTuple):
    build: Callable[..., Model]
    grid: list[Options]


def graph_problem(name: str, graph: g2o.Graph) -> Problem:
    """The optimum is taken from a long run."""
    start, lr = graph.poses[:, :3, :3].contiguous(), rotation_averaging.safe_lr(graph)
    problem = Problem(name, start, lambda r: rotation_averaging.cost(r, graph), lr, -math.inf)
    model = on(tlm.SOn(), tlm.LieMomentum)(start, lr=lr, momentum="adaptive")
    run(problem, model, MOST_STEPS)
    return problem._replace(optimum=problem.cost(model[0]()).item())


def brockett(n: int = 64) -> Problem:
    """tr(Rᵀ A R N), least when R holds the eigenvectors of A. Both spectra are even on [0, 1]."""
    torch.manual_seed(0)
    spectrum = torch.linspace(0, 1, n, dtype=torch.float64)
    basis, start = tlm.SOn().random(2, 1, n, n, dtype=torch.float64).detach().contiguous()
    a, optimum = (basis * spectrum) @ basis.mT, (spectrum @ spectrum.flip(0)).item()
    return Problem(f"Brockett, SO({n})", start, lambda r: (a @ r * r * spectrum).sum(), 1, optimum)


def on(manifold: geoopt.Manifold, optimizer: Callable[..., Any]) -> Callable[..., Model]:
    def build(start: Tensor, **options: Any) -> Model:
        r = geoopt.ManifoldParameter(start.clone(), manifold=manifold)
        return lambda: r, optimizer([r], **options)

    return build


def with_pogo(params: list[Tensor], lr: float, **options: Any) -> torch.optim.Optimizer:
    return pogo.POGO(params, pogo.base.SGD(**options), lr)


def quaternions(start: Tensor, **options: Any) -> Model:
    q = nn.Parameter(torch.from_numpy(Rotation.from_matrix(start.numpy()).as_quat()))

    def matrices() -> Tensor:
        x, y, z, w = normalize(q, dim=-1).unbind(-1)
        half = [
            *(0.5 - y * y - z * z, x * y - z * w, x * z + y * w),
            *(x * y + z * w, 0.5 - x * x - z * z, y * z - x * w),
            *(x * z - y * w, y * z + x * w, 0.5 - x * x - y * y),
        ]
        return 2 * torch.stack(half, -1).view(-1, 3, 3)

    return matrices, torch.optim.Adam([q], **options)


def six_numbers(start: Tensor, **options: Any) -> Model:
    rows = nn.Parameter(start[:, :2].clone())

    def matrices() -> Tensor:
        a = normalize(rows[:, 0], dim=-1)
        c = normalize(torch.linalg.cross(a, rows[:, 1]), dim=-1)
        return torch.stack([a, torch.linalg.cross(c, a), c], 1)

    return matrices, torch.optim.Adam([rows], **options)


def contestants(problem: Problem) -> dict[str, Contestant]:
    settings = itertools.product((1, 2, 0.5, 4), (0.95, 0.9, 0.99, 0.8), (True, False))
    sgd = [{"lr": f * problem.lr, "momentum": m, "nesterov": n} for f, m, n in settings]
    # geoopt's canonical metric doubles the step of a square matrix, and so does its retraction.
    quartered = [options | {"lr": options["lr"] / 4} for options in sgd]
    lrs = (0.03, 0.01, 0.1, 0.003, 0.3, 0.001)
    adam = [{"lr": lr, "betas": (beta, 0.999)} for beta in (0.9, 0.99) for lr in lrs]
    ours, riemannian = on(tlm.SOn(), tlm.LieMomentum), geoopt.optim.RiemannianSGD
    stiefel = geoopt.EuclideanStiefel()
    found = {
        "**ours, untuned**": Contestant(ours, [{"lr": problem.lr, "momentum": "adaptive"}]),
        "ours, tuned": Contestant(ours, sgd),
        "`LieAdam`": Contestant(on(tlm.SOn(), tlm.LieAdam), adam),
        "`RiemannianSGD`, QR": Contestant(on(stiefel, riemannian), sgd),
        "`RiemannianSGD`, Cayley": Contestant(on(geoopt.CanonicalStiefel(), riemannian), quartered),
        "`RiemannianAdam`": Contestant(on(stiefel, geoopt.optim.RiemannianAdam), adam),
        "POGO": Contestant(on(stiefel, with_pogo), sgd),
    }
    if problem.start.shape[-1] == 3:
        found["Adam, quaternions"] = Contestant(quaternions, adam)
        found["Adam, 6-D"] = Contestant(six_numbers, adam)
    return found


def run(problem: Problem, model: Model, most: int) -> int | None:
    """The steps to a solution, or None."""
    (rotations, opt), first = model, problem.cost(problem.start).item()
    target = problem.optimum + 1e-6 * (first - problem.optimum)
    for step in range(most + 1):
        opt.zero_grad()
        r = rotations()
        loss = problem.cost(r)
        # Off the group, where POGO's iterates are, the loss can fall below the optimum.
        if loss <= target and problem.cost(tlm.SOn().projx(r.detach())) <= target:
            return step
        if not loss.isfinite() or (step > 200 and loss > first):
            break
        loss.backward()
        opt.step()
    return None


def contest(problem: Problem) -> str:
    field, best = contestants(problem), {}
    for name, (build, grid) in field.items():
        fewest = MOST_STEPS
        for options in tqdm(grid, desc=name, leave=False):
            if (steps := run(problem, build(problem.start, **options), fewest)) is not None:
                fewest, best[name] = steps - 1, (steps, options)
    samples: dict[str, list[float]] = {name: [] for name in best}
    for _, (name, (steps, options)) in itertools.product(range(5), best.items()):
        model, began = field[name].build(problem.start, **options), time.perf_counter()
        run(problem, model, steps)
        samples[name].append(time.perf_counter() - began)
    seconds = {name: statistics.median(values) for name, values in samples.items()}
    unit, rows = seconds.get(next(iter(field)), math.nan), []
    for name in field:
        if name in best:
            steps, options = best[name]
            figures = [steps, f"{seconds[name]:.3f}", f"{seconds[name] / unit:.2f}×"]
            rows.append([name, describe(options), *figures])
        else:
            rows.append([name, "", f"over {MOST_STEPS}", "", ""])
    return measure.table(["", "best setting", "steps", "seconds", "÷ untuned"], rows)


def describe(options: Options) -> str:
    momentum = options["betas"][0] if "betas" in options else options["momentum"]
    method = {True: ", NAG", False: ", PHB", None: ""}[options.get("nesterov")]
    return f"lr {options['lr']:.3g}, momentum {momentum}{method}"


def minibatches() -> str:
    """The gap left after 1,000 steps on random shares of the edges, relative to the optimum."""
    graph, _ = synthetic.helix()
    problem, rows = graph_problem("helix", graph), []
    for share in (1, 0.5, 0.1):
        gaps, momenta = [], []
        for momentum in ("adaptive", 0.9, 0):
            torch.manual_seed(0)
            r = nn.Parameter(problem.start.clone())
            opt = tlm.LieMomentum([r], problem.lr, momentum, manifold="so3")
            for _ in range(1000):
                drawn = torch.rand(len(graph.edges)) < share
                parts = {"edges": graph.edges[drawn], "measurements": graph.measurements[drawn]}
                opt.zero_grad()
                rotation_averaging.cost(r, dataclasses.replace(graph, **parts)).backward()
                opt.step()
                if momentum == "adaptive":
                    momenta.append(1 - 3 / (opt.state[r]["k"].item() + 2))
            gaps.append(f"{abs(problem.cost(r).item() / problem.optimum - 1):.1e}")
        rows.append([f"{share:.0%}", f"{statistics.median(momenta):.2f}", *gaps])
    header = ["edges in a batch", "median adaptive μ", "adaptive", "momentum 0.9", "momentum 0"]
    return measure.table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "graphs", type=Path, nargs="*", help="3-D g2o files, for rotation averaging"
    )
    try:
        graphs = {path.name: g2o.read(path) for path in parser.parse_args().graphs}
    except g2o.GraphError as error:
        sys.exit(f"error: {error}")
    print(measure.machine(), end="\n\n")
    for problem in [*itertools.starmap(graph_problem, graphs.items()), brockett()]:
        print(f"### {problem.name}\n\n{contest(problem)}", flush=True)
    print(f"### Minibatches\n\n{minibatches()}")


if __name__ == "__main__":
    main()
