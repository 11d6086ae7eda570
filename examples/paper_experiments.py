"""The six experiments of Campos, Martín de Diego and Torrente, as six figures of three panels."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_lie_momentum as tlm
from support import runs
from torch_lie_momentum import so3

IDENTITY = torch.eye(3, dtype=torch.float64)
RETRACTIONS = ("exp", "cayley", "skew")
NAMES = {
    "gd": "gradient descent (GD)",
    "phb": "Polyak's heavy ball (PHB)",
    "nag": "Nesterov's accelerated gradient (NAG)",
}
COLOURS = {"gd": "tab:orange", "phb": "tab:blue", "nag": "tab:green"}


def rosenbrock(x: Tensor) -> Tensor:
    return ((1 - x[:-1]) ** 2 + 100 * (x[1:] - x[:-1] ** 2) ** 2).sum()


def frobenius(rotation: Tensor) -> Tensor:
    return (rotation - IDENTITY).square().sum() / 2


def rosenbrock_restricted(rotation: Tensor) -> Tensor:
    return rosenbrock((1 + rotation - IDENTITY).T.flatten())


def rosenbrock_exp(rotation: Tensor) -> Tensor:
    return rosenbrock(so3.log(rotation))


def rosenbrock_cayley(rotation: Tensor) -> Tensor:
    return rosenbrock(so3.cay_inv(rotation))


class Experiment(NamedTuple):
    objective: Callable[[Tensor], Tensor]
    start: Tensor
    steps: int
    momentum: float
    lr: float


ONES, Z = IDENTITY.sum(0), IDENTITY[2]
EXPERIMENTS = [
    Experiment(frobenius, so3.cay(ONES), 100, 0.7, 0.1),
    Experiment(frobenius, so3.cay(ONES), 250, 0.7, 0.01),
    Experiment(rosenbrock_restricted, so3.cay(ONES / 10), 100, 0.25, 1e-4),
    Experiment(rosenbrock_restricted, so3.cay(ONES / 10), 100, 0.7, 1e-4),
    # Here the paper's gradient is twice the Frobenius one, so lr is twice its η.
    Experiment(rosenbrock_exp, so3.exp(Z), 1000, 0.99, 2e-4),
    Experiment(rosenbrock_cayley, so3.cay(Z), 1000, 0.99, 2e-4),
]


def run(
    experiment: Experiment,
    retraction: str,
    method: str,
    logs: Path | None = None,
    fused: bool | None = None,
) -> list[float]:
    """The loss after 0, 1, 2, ... steps."""
    rotation = torch.nn.Parameter(experiment.start.clone())
    opt = tlm.LieMomentum(
        [rotation],
        lr=experiment.lr,
        momentum=0 if method == "gd" else experiment.momentum,
        nesterov=method == "nag",
        retraction=retraction,
        manifold="so3",
        fused=fused,
    )
    losses = []
    with ExitStack() as stack:
        every = experiment.steps // 100
        log = logs and stack.enter_context(
            tlm.TensorBoardLogger(opt, runs.fresh(logs), every=every)
        )
        for _ in range(experiment.steps + 1):
            opt.zero_grad()
            loss = experiment.objective(rotation)
            loss.backward()
            opt.step()
            losses.append(loss.item())
            if log:
                log(loss)
    return losses


def plot(experiment: Experiment, curves: dict[tuple[str, str], list[float]], path: Path) -> None:
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    figure.suptitle(
        f"{experiment.objective.__name__}, momentum {experiment.momentum}, lr {experiment.lr}"
    )
    panels = figure.subplots(1, 3, sharey=True)
    for panel, retraction in zip(panels, RETRACTIONS, strict=True):
        for method, colour in COLOURS.items():
            panel.semilogy(curves[retraction, method], color=colour, label=NAMES[method])
        steps, start = range(1, experiment.steps + 1), curves[retraction, "gd"][0]
        panel.semilogy(steps, [start / k**2 for k in steps], "--", color="tab:red", label="1/k²")
        panel.set(title=f"{retraction} retraction", xlabel="step")
    panels[0].set(ylabel="loss", ylim=(max(panels[0].get_ylim()[0], 1e-33), None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=110)


def main(argv: list[str] | None = None) -> None:
    parser = runs.parser(__doc__)
    parser.add_argument("--only", type=int, nargs="+", choices=range(1, 7), help="which to run")
    parser.add_argument("--out", type=Path, default="runs/paper", help="folder for plots and logs")
    args = parser.parse_args(argv)

    for number in args.only or range(1, 7):
        experiment, name = EXPERIMENTS[number - 1], f"experiment{number}"
        keys = list(itertools.product(RETRACTIONS, COLOURS))
        curves = {
            keys[i]: run(experiment, *keys[i], args.out / name / "_".join(keys[i]))
            for i in runs.progress(len(keys), desc=name)
        }
        plot(experiment, curves, args.out / f"{name}.png")
    print(f"Plots are in {args.out}. For the logs: tensorboard --logdir {args.out}")


if __name__ == "__main__":
    main()
