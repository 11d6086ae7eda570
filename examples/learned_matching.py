"""Trains a network to weigh matches, through the camera poses that best fit them.

A match pairs a point in space with a pixel. A third of them are false, and the rest differ in their
noise. The network sees only what a matcher would know about each. It is never told which are false:
its loss is the error of the fitted poses.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_lie_momentum as tlm
from support import runs
from torch_lie_momentum import se3

MATCHES, FALSE_SHARE, DESCRIPTOR = 48, 1 / 3, 8
FOCAL, DISTANCE = 500, 8.0
HUBER_SCALES = (0.1, 0.3, 1, 3)  # in pixels


class Views(NamedTuple):
    """Each has a pose, and `MATCHES` rows in the other tensors."""

    truth: Tensor
    start: Tensor
    points: Tensor
    pixels: Tensor
    features: Tensor
    is_false: Tensor  # only for the picture


def project(seen: Tensor) -> Tensor:
    return FOCAL * seen[:, :2] / seen[:, 2:]


def views(count: int) -> Views:
    """Cameras that look at a cloud of points, and whose poses are roughly known."""
    truth = se3.from_parts(tlm.so3.random(count), torch.tensor([0, 0, DISTANCE]))
    start = se3.compose(truth, se3.exp(0.1 * torch.randn(count, 6)))
    rows = count * MATCHES
    points, is_false = torch.randn(rows, 3), torch.rand(rows, 1) < FALSE_SHARE
    pixels = project(se3.apply(truth.repeat_interleave(MATCHES, 0), points))
    # A feature from a coarser level of the image's pyramid has a less exact pixel.
    level = torch.randint(4, (rows, 1)).float()
    pixels += 0.5 * 2**level * torch.randn(rows, 2)
    pixels = torch.where(is_false, FOCAL / DISTANCE * torch.randn(rows, 2), pixels)
    # The two descriptors of a true match are alike, and those of a false one are unrelated.
    first, unrelated, noise = torch.randn(3, rows, DESCRIPTOR)
    second = torch.where(is_false, unrelated, first) + 0.35 * noise
    features = torch.cat([(first - second).abs(), level - 1.5], 1)
    return Views(truth, start, points, pixels, features, is_false[:, 0])


class Trust(nn.Sequential):
    """A weight between zero and one for each match."""

    def __init__(self) -> None:
        hidden = [nn.Linear(DESCRIPTOR + 1, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU()]
        super().__init__(*hidden, nn.Linear(32, 1), nn.Sigmoid())


def fitted(
    batch: Views, weights: Tensor | float, robust: Callable[[Tensor], Tensor], iterations: int
) -> Tensor:
    """The poses, with a gradient that leads to the weights."""
    poses = nn.Parameter(batch.start.clone())
    view_of = torch.arange(len(poses)).repeat_interleave(MATCHES)
    errors = tlm.Residuals(
        lambda pose: weights * (project(se3.apply(pose, batch.points)) - batch.pixels),
        (poses, view_of),
        robust=robust,
    )
    opt = tlm.LieLeastSquares([poses], errors, manifold="se3", max_iter=iterations)
    opt.step()
    return opt.solution(poses)


def twists(batch: Views, poses: Tensor) -> Tensor:
    """From the truth to each pose: three angles, then three lengths."""
    return se3.log(se3.between(batch.truth, poses))


@torch.no_grad()
def degrees_off(batch: Views, weights: Tensor | float, scale: float = 1) -> Tensor:
    poses = fitted(batch, weights, tlm.robust.huber(scale), iterations=100)
    return twists(batch, poses)[:, :3].norm(dim=1).rad2deg()


def train(network: Trust, args: argparse.Namespace) -> None:
    opt = tlm.LieAdam(network.parameters(), lr=0.02, manifold="euclidean")
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, args.steps)
    with tlm.TensorBoardLogger(opt, runs.fresh(args.out)) as log, warnings.catch_warnings():
        # Ten iterations leave many poses short of their last digits, which training can do without.
        warnings.filterwarnings("ignore", "opt.solution was called where some problems have not")
        for _ in runs.progress(args.steps):
            batch = views(args.batch)
            poses = fitted(batch, network(batch.features), tlm.robust.huber(1.0), iterations=10)
            misses = twists(batch, poses)
            # The logarithm keeps a few bad poses from ruling the batch.
            loss = misses.norm(dim=1).log().mean()
            opt.zero_grad()
            loss.backward()
            opt.step()
            schedule.step()
            log(loss, **{"error/degrees": misses[:, :3].norm(dim=1).rad2deg().median()})


def plot(errors: dict[str, Tensor], weights: Tensor, is_false: Tensor, path: Path) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for label, degrees in errors.items():
        left.semilogx(degrees.sort().values, torch.linspace(0, 100, len(degrees)), label=label)
    left.set(xlabel="rotation error, degrees", ylabel="% of the test cameras within it")
    left.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    logarithms = weights.flatten().clamp_min(1e-6).log10()
    bins = torch.linspace(logarithms.min(), logarithms.max(), 50)
    right.hist(logarithms[~is_false], bins, color="0.4", alpha=0.7, label="true matches")
    right.hist(logarithms[is_false], bins, color="salmon", alpha=0.7, label="false matches")
    right.set(xlabel="log₁₀ of the learnt weight", ylabel="matches")
    right.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    figure.savefig(path, dpi=100)


def main(argv: list[str] | None = None) -> None:
    parser = runs.parser(__doc__)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--batch", type=int, default=64, help="cameras in each step")
    parser.add_argument(
        "--out", type=Path, default="runs/learned_matching", help="for plot and logs"
    )
    args = parser.parse_args(argv)
    if args.steps < 1 or args.batch < 1:
        parser.error("--steps and --batch must be at least 1")

    torch.manual_seed(0)
    network, test = Trust(), views(500)
    before = degrees_off(test, network(test.features))
    train(network, args)
    weights = network(test.features).detach()
    after = degrees_off(test, weights)
    by_scale = {scale: degrees_off(test, 1, scale) for scale in HUBER_SCALES}
    best = min(by_scale, key=lambda scale: by_scale[scale].median())

    print(f"median rotation error in degrees: {before.median():.3f} -> {after.median():.3f}")
    print(f"with no network, and Huber's loss at its best scale: {by_scale[best].median():.3f}")
    errors = {"before training": before, "after training": after}
    errors[f"no network, Huber's loss at {best} px"] = by_scale[best]
    plot(errors, weights, test.is_false, args.out / "learned_matching.png")
    print(f"The plot is in {args.out}. For the logs: tensorboard --logdir {args.out}")


if __name__ == "__main__":
    main()
