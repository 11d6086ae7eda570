"""The job of examples/rotated_quantization.py under each optimizer, and a step at 4096×4096."""

from __future__ import annotations

import argparse
import itertools
import statistics
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import geoopt
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.utils import parametrizations

import torch_lie_momentum as tlm
from helpers import contests, measure
from helpers.cayley_sgd import CayleySGD

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import rotated_quantization as job
from support import language

Tensors = dict[str, Tensor]
Make = Callable[[nn.Module, float], torch.optim.Optimizer]


def ours(optimizer: type) -> Make:
    return lambda module, lr: optimizer(module.parameters(), lr, manifold="so")


def cayley_sgd(module: nn.Module, lr: float) -> torch.optim.Optimizer:
    return CayleySGD(module.parameters(), lr)


def riemannian_adam(module: nn.Module, lr: float) -> torch.optim.Optimizer:
    for name, param in list(module.named_parameters()):
        setattr(module, name, geoopt.ManifoldParameter(param.data, geoopt.EuclideanStiefel()))
    return geoopt.optim.RiemannianAdam(module.parameters(), lr)


def parametrized_adam(module: nn.Module, lr: float) -> torch.optim.Optimizer:
    """With the Cayley map, which is several times as fast as the default one."""
    for name, _ in list(module.named_parameters()):
        parametrizations.orthogonal(module, name, "cayley")
    return torch.optim.Adam(module.parameters(), lr)


class Method(NamedTuple):
    make: Make
    tries: tuple[float, ...]  # of lr


METHODS = {
    "LieMomentum": Method(ours(tlm.LieMomentum), (0.005, 0.015, 0.05, 1.5)),
    "LieAdam": Method(ours(tlm.LieAdam), (0.05, 0.15, 0.5, 1.5)),
    "LieMuon": Method(ours(tlm.LieMuon), (0.01, 0.03, 0.1, 0.3)),
    "Cayley SGD": Method(cayley_sgd, (0.005, 0.015, 0.05, 1.5)),
    "geoopt's RiemannianAdam": Method(riemannian_adam, (0.15, 0.5, 1.5, 5)),
    "torch's orthogonal, Adam": Method(parametrized_adam, (0.0003, 0.001, 0.003, 0.01)),
}


class Outcome(NamedTuple):
    divergence: float
    perplexity: float
    distance: float  # of the largest matrix from the group


class Tuned(NamedTuple):
    by_lr: dict[float, float]  # the divergence on the validation text
    best_lr: float
    outcomes: list[Outcome]  # of that, for each seed


class Cost(NamedTuple):
    seconds: float  # for a step
    megabytes: float  # at the peak, with the matrix and the optimizer's state


def distance(matrix: Tensor) -> float:
    matrix = matrix.detach().double()
    return (matrix.mT @ matrix - torch.eye(len(matrix))).abs().max().item()


class Study:
    """The held-out text is halved: one half chooses lr, and the other gives the result."""

    def __init__(self, args: argparse.Namespace) -> None:
        torch.manual_seed(0)
        self.model, training, held_out = language.load(args)
        job.fold_norms(self.model)
        self.calibration, self.steps = job.Calibration(self.model, training), args.steps
        self.validation, self.test = held_out.chunk(2)

    def start(self, seed: int) -> job.Rotations:
        """The seed fixes the order of the batches too."""
        torch.manual_seed(seed)
        return job.Rotations(self.model)

    def learnt(self, make: Make, lr: float, seed: int) -> job.Rotations:
        rotations = self.start(seed)
        for _ in job.train(rotations, self.calibration, make(rotations, lr), self.steps):
            pass
        return rotations

    def gradients(self, count: int) -> tuple[Tensors, list[Tensors]]:
        """A start, and the gradients of some batches there."""
        rotations = self.start(seed=0)
        params, grads = dict(rotations.named_parameters()), []
        for _ in range(count):
            found = torch.autograd.grad(self.calibration.loss(rotations), [*params.values()])
            grads.append(dict(zip(params, found, strict=True)))
        return {key: param.detach() for key, param in params.items()}, grads

    def divergences(self, choices: list[job.Rotations]) -> list[float]:
        return [score.divergence for score in job.scores(self.model, self.validation, choices)]

    def outcomes(self, choices: list[job.Rotations]) -> list[Outcome]:
        scores = job.scores(self.model, self.test, choices)
        return [
            Outcome(score.divergence, score.perplexity, distance(rotations.shared))
            for score, rotations in zip(scores, choices, strict=True)
        ]

    def tuned(self, method: Method, seeds: int) -> Tuned:
        tried = {lr: self.learnt(method.make, lr, seed=0) for lr in method.tries}
        by_lr = dict(zip(tried, self.divergences([*tried.values()]), strict=True))
        best = min(by_lr, key=by_lr.__getitem__)
        others = [self.learnt(method.make, best, seed) for seed in range(1, seeds)]
        return Tuned(by_lr, best, self.outcomes([tried[best], *others]))


def cells(outcomes: list[Outcome]) -> list[str]:
    divergences = [each.divergence for each in outcomes]
    return [
        f"{statistics.mean(divergences):.3f} ± {statistics.stdev(divergences):.3f}",
        f"{statistics.mean(each.perplexity for each in outcomes):.0f}",
        f"{max(each.distance for each in outcomes):.0e}",
    ]


def plot(curves: dict[str, dict[float, float]], unlearnt: float, path: Path) -> None:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="lr", ylabel="KL divergence", xscale="log", yscale="log")
    for name, by_lr in curves.items():
        style = "o-" if measure.is_ours(name) else "s--"
        axes.plot([*by_lr], [*by_lr.values()], style, label=name)
    axes.axhline(unlearnt, color="0.6", linestyle=":", label="random rotations")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.set_yticks([0.3, 0.5, 1, 2, 3])
    figure.legend(loc="outside right upper", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def results(study: Study, args: argparse.Namespace) -> dict[str, float]:
    """Prints the table, draws the plot, and returns each method's best lr."""
    curves, best = {}, {}
    starts = [study.start(seed) for seed in range(args.seeds)]
    rows = [["random rotations", "", *cells(study.outcomes(starts))]]
    for name in args.methods:
        tuned = study.tuned(METHODS[name], args.seeds)
        curves[name], best[name] = tuned.by_lr, tuned.best_lr
        rows.append([name, tuned.best_lr, *cells(tuned.outcomes)])
        print(*rows[-1], curves[name], file=sys.stderr)
    (unlearnt,) = study.divergences(starts[:1])
    plot(curves, unlearnt, args.out / "quantization_lr.png")
    full = job.scores(study.model, study.test, [None])[0].perplexity
    header = ["", "best lr", "KL divergence", f"perplexity ({full:.0f} in full)", "distance"]
    print(measure.table(header, rows), flush=True)
    return best


def stepper(name: str, lr: float, starts: Tensors, grads: list[Tensors]) -> measure.Step:
    """All that a method adds to a training step, which for a parametrization is its two passes."""
    module = nn.Module()
    for key, start in starts.items():
        setattr(module, key, nn.Parameter(start.clone()))
    opt, turns = METHODS[name].make(module, lr), itertools.cycle(grads)

    def step() -> None:
        opt.zero_grad()
        torch.autograd.backward([getattr(module, key) for key in starts], [*next(turns).values()])
        opt.step()

    return step


def at_full_size(name: str, lr: float, width: int, grads: list[Tensor]) -> Cost:
    """The job's gradients are embedded at random. So the steps are as long as they are there."""
    torch.manual_seed(0)
    start = tlm.SOn().random(width, width).detach().contiguous()
    left, right = torch.linalg.qr(torch.randn(2, width, len(grads[0]))).Q
    embedded = [{"matrix": left @ grad @ right.mT} for grad in grads]
    stepper(name, lr, {"matrix": torch.eye(8)}, [{"matrix": torch.eye(8)}])()  # loads the modules

    def seconds() -> float:
        step = stepper(name, lr, {"matrix": start}, embedded)
        step()
        return measure.mean_seconds(step, measure.CYCLE)

    return Cost(*measure.with_megabytes(seconds))


def timed(name: str, seconds: dict[str, float]) -> str:
    """One of ours also gets the fastest peer's time over its own."""
    cell = f"{seconds[name]:.2g} s"
    if not measure.is_ours(name) or all(map(measure.is_ours, seconds)):
        return cell
    peer = measure.fastest_peer(seconds)
    return f"{cell} ({measure.ratio(seconds[peer], seconds[name])})"


def costs(study: Study, lrs: dict[str, float], width: int) -> None:
    starts, grads = study.gradients(count=3)
    steps = {name: stepper(name, lr, starts, grads) for name, lr in lrs.items()}
    in_the_job = measure.seconds(steps, turns=5)
    shared = [each["shared"] for each in grads]
    large = {
        name: contests.in_a_new_process(at_full_size, name, lr, width, shared)
        for name, lr in lrs.items()
    }
    at_width = {name: cost.seconds for name, cost in large.items()}
    rows = [
        [name, timed(name, in_the_job), timed(name, at_width), f"{cost.megabytes:.0f}"]
        for name, cost in large.items()
    ]
    print(measure.table(["", "the job's step", f"one at {width}×{width}", "MB there"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    language.add_arguments(parser)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, choices=range(2, 11), default=3)
    parser.add_argument("--steps", type=int, default=job.STEPS)
    parser.add_argument("--out", type=Path, default="runs/benchmarks", help="for the plot")
    parser.add_argument("--width", type=int, default=4096, help="as with seven billion weights")
    parser.set_defaults(sequences=128)
    args = parser.parse_args()
    print(measure.machine(), end="\n\n")
    study = Study(args)
    costs(study, results(study, args), args.width)


if __name__ == "__main__":
    main()
