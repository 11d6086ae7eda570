"""Evaluations and wall time to a solution, beside tuned peers.

A problem is solved once all but 1e-6 of the gap between its start and its optimum is closed.
A tuned contestant has the setting on its grid that takes the fewest evaluations. tuned.json holds
what that search found on the usual problems, as it takes an hour; --tune searches again.
"""

from __future__ import annotations

import argparse
import contextlib
import itertools
import json
import math
import statistics
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor, nn
from tqdm import tqdm

import torch_lie_momentum as tlm
from helpers import measure
from helpers.solvers import ONLY_IN_3D, SOLVERS, Cost, Solver

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import rotation_averaging
from support import g2o, graphs, synthetic

MOST_EVALUATIONS, MOST_SECONDS, TURNS = 4000, 20, 5
Options = dict[str, Any]


class Problem(NamedTuple):
    name: str
    start: Tensor  # (batch, n, n), float64
    cost: Cost
    lr: float  # one over a bound on the curvature
    optimum: float


class Stop(Exception):
    pass


class Referee:
    """The cost, which counts its evaluations and raises once the run is over."""

    def __init__(self, problem: Problem, most: int) -> None:
        self._cost, self._most = problem.cost, most
        self._target = problem.optimum + 1e-6 * (
            problem.cost(problem.start).item() - problem.optimum
        )
        self.evaluations, self.solved = 0, False
        self.began, self.seconds = time.perf_counter(), math.inf

    def count(self) -> None:
        self.evaluations += 1
        if self.evaluations > self._most or time.perf_counter() - self.began > MOST_SECONDS:
            raise Stop

    def __call__(self, r: Tensor) -> Tensor:
        self.count()
        loss = self._cost(r)
        value = loss.item()
        if value <= self._target:
            self.seconds = time.perf_counter() - self.began
            # Off the group, where POGO's iterates are, the loss can fall below the optimum.
            self.solved = bool(self._cost(tlm.SOn().projx(r.detach())) <= self._target)
            self.began = time.perf_counter() - self.seconds
        if self.solved or not math.isfinite(value):
            raise Stop
        return loss


def run(
    problem: Problem, solver: Solver, options: Options, most: int = MOST_EVALUATIONS
) -> Referee:
    referee = Referee(problem, most)
    with contextlib.suppress(Stop):
        solver(problem.start, referee, **options)
    return referee


def graph_problem(name: str, graph: graphs.Graph) -> Problem:
    """The optimum is taken from a run to the end."""
    start = graph.poses[:, : graph.dimension, : graph.dimension].contiguous()
    r = nn.Parameter(start.clone())
    opt = tlm.LieLBFGS([r], max_iter=20_000, manifold="so")

    def cost(rotations: Tensor) -> Tensor:
        return rotation_averaging.cost(rotations, graph)

    def closure() -> Tensor:
        opt.zero_grad()
        (loss := cost(r)).backward()
        return loss

    opt.step(closure)
    return Problem(name, start, cost, rotation_averaging.safe_lr(graph), cost(r).item())


def brockett(n: int = 64) -> Problem:
    """tr(Rᵀ A R N), least when R holds the eigenvectors of A. Both spectra are even on [0, 1]."""
    torch.manual_seed(0)
    spectrum = torch.linspace(0, 1, n, dtype=torch.float64)
    basis, start = tlm.SOn().random(2, 1, n, n, dtype=torch.float64).detach().contiguous()
    a, optimum = (basis * spectrum) @ basis.mT, (spectrum @ spectrum.flip(0)).item()
    return Problem(f"Brockett, SO({n})", start, lambda r: (a @ r * r * spectrum).sum(), 1, optimum)


def grid(name: str | None, lr: float) -> list[Options]:
    if name in (None, "adaptive"):
        return [{"lr": lr, "momentum": name} if name else {}]
    if name == "adam":
        lrs = (0.03, 0.01, 0.1, 0.003, 0.3, 0.001)
        return [{"lr": lr, "betas": (beta, 0.999)} for beta in (0.9, 0.99) for lr in lrs]
    # geoopt's canonical metric doubles the step of a square matrix, and so does its retraction.
    lr /= 4 if name == "cayley" else 1
    settings = itertools.product((1, 2, 0.5, 4), (0.95, 0.9, 0.99, 0.8), (True, False))
    return [{"lr": f * lr, "momentum": m, "nesterov": n} for f, m, n in settings]


def tune(problem: Problem, name: str) -> Options | None:
    """None if no setting solves it."""
    (solver, kind), fewest, best = SOLVERS[name], MOST_EVALUATIONS, None
    settings = grid(kind, problem.lr)
    if len(settings) == 1:
        return settings[0]
    for options in tqdm(settings, name, leave=False):
        if (result := run(problem, solver, options, fewest)).solved:
            fewest, best = result.evaluations - 1, options
    print(f"{problem.name}: {name}: {json.dumps(best)}", file=sys.stderr)
    return best


def contest(problem: Problem, tuned: dict[str, Options | None]) -> dict[str, str]:
    names = [name for name in SOLVERS if problem.start.shape[-1] == 3 or name not in ONLY_IN_3D]
    settings = {name: tuned[name] if name in tuned else tune(problem, name) for name in names}
    results: dict[str, list[Referee]] = {name: [] for name in names if settings[name] is not None}
    for _, name in tqdm([*itertools.product(range(TURNS), results)], problem.name, leave=False):
        # One that has failed, or taken long, is not run again.
        if all(r.solved for r in results[name]) and sum(r.seconds for r in results[name]) < 8:
            results[name].append(run(problem, SOLVERS[name][0], settings[name]))
    seconds = {
        n: statistics.median(r.seconds for r in runs)
        for n, runs in results.items()
        if runs[-1].solved
    }
    unit = seconds.get(names[0], math.nan)
    cells = {
        n: f"{t:.2g} s, {results[n][0].evaluations:,} ({measure.ratio(t, unit)})"
        for n, t in seconds.items()
    }
    return dict.fromkeys(names, "not solved") | cells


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
                drawn = graph.with_edges(torch.rand(len(graph.edges)) < share)
                opt.zero_grad()
                rotation_averaging.cost(r, drawn).backward()
                opt.step()
                if momentum == "adaptive":
                    momenta.append(1 - 3 / (opt.state[r]["k"].item() + 2))
            gaps.append(f"{abs(problem.cost(r).item() / problem.optimum - 1):.1e}")
        rows.append([f"{share:.0%}", f"{statistics.median(momenta):.2f}", *gaps])
    header = ["edges in a batch", "median adaptive μ", "adaptive", "momentum 0.9", "momentum 0"]
    return measure.table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, nargs="*", help="g2o files, for rotation averaging")
    parser.add_argument("--tune", action="store_true", help="search the grids again")
    args = parser.parse_args()
    try:
        problems = [graph_problem(path.name, g2o.read(path)) for path in args.graphs]
    except g2o.GraphError as error:
        sys.exit(f"error: {error}")
    # NumPy's idle threads would spin on torch's cores, and slow pymanopt by up to twenty times.
    ThreadpoolController().select(internal_api="openblas").limit(limits=1)
    tuned = {} if args.tune else json.loads(Path(__file__).with_name("tuned.json").read_text())
    columns = {p.name: contest(p, tuned.get(p.name, {})) for p in [*problems, brockett()]}
    rows = [[name, *(cells.get(name, "") for cells in columns.values())] for name in SOLVERS]
    print(measure.machine(), measure.table(["", *columns], rows), sep="\n\n", flush=True)
    print(f"### Minibatches\n\n{minibatches()}")


if __name__ == "__main__":
    main()
