"""Robots track themselves in a sliding window, and a network learns how far to trust each sensor.

A robot has wheels that slip on rough ground, a gyroscope with a bias, and a view of some landmarks
whose places are unknown. The network is never told any noise. Its loss is the likelihood of the
true poses, under the estimates and the covariances that the smoother gives.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_lie_momentum as tlm
from support import ellipses, runs
from torch_lie_momentum import se2

WINDOW, LANDMARKS, BIAS = 4, 3, 0.05


class Drives(NamedTuple):
    """Each has frames and robots first. A robot starts at the origin."""

    truth: Tensor
    moves: Tensor  # since the last frame: the gyroscope's turn, then the wheels' way
    sightings: Tensor  # of each landmark, in the robot's frame
    roughness: Tensor  # of the ground, as an accelerometer would tell


def drives(frames: int, robots: int) -> Drives:
    moves = torch.tensor([0.15, 1, 0]) + torch.tensor([0.1, 0.1, 0]) * torch.randn(
        frames, robots, 3
    )
    truth = [torch.eye(3).repeat(robots, 1, 1)]
    for move in moves[1:]:
        truth.append(se2.compose(truth[-1], se2.exp(move)))
    poses = torch.stack(truth)
    places = torch.tensor([0, 7]) + 6 * torch.randn(robots, LANDMARKS, 2)
    sightings = se2.apply(se2.inverse(poses)[:, :, None], places)
    sightings += (0.05 + 0.04 * sightings.norm(dim=-1, keepdim=True)) * torch.randn_like(sightings)
    roughness = torch.rand(frames, robots, 1)
    moves[..., :1] += BIAS * torch.randn(robots, 1) + 0.01 * torch.randn(frames, robots, 1)
    moves[..., 1:] += (0.02 + 0.3 * roughness**2) * torch.randn(frames, robots, 2)
    return Drives(poses, moves, sightings, roughness)


class Noise(nn.Module):
    """The standard deviation of each measurement. At first it is about 0.1 for all."""

    def __init__(self) -> None:
        super().__init__()
        self.of_moves = nn.Sequential(nn.Linear(1, 8), nn.SiLU(), nn.Linear(8, 3))
        self.of_sightings = nn.Sequential(nn.Linear(1, 8), nn.SiLU(), nn.Linear(8, 1))

    def forward(self, batch: Drives) -> tuple[Tensor, Tensor]:
        distances = batch.sightings.norm(dim=-1, keepdim=True)
        moves, sightings = self.of_moves(2 * batch.roughness - 1), self.of_sightings(distances / 10)
        return 0.1 * moves.exp(), 0.1 * sightings.exp()


def smoothed(batch: Drives, noise: Noise) -> Iterator[tuple[Tensor, Tensor]]:
    """The newest pose of each robot, and its covariance, from the first full window on."""
    frames, robots = batch.truth.shape[:2]
    of_moves, of_sightings = noise(batch)
    # The table is a ring: a new pose takes the row of the one that has just left the window.
    poses = nn.Parameter(torch.eye(3).repeat(WINDOW * robots, 1, 1))
    row_of = (torch.arange(frames) % WINDOW)[:, None] * robots + torch.arange(robots)
    biases = nn.Parameter(torch.zeros(robots, 1))
    places = nn.Parameter(batch.sightings[0].clone())
    opt = tlm.LieLeastSquares(
        [{"params": [poses], "manifold": "se2"}, {"params": [biases, places]}], []
    )

    def errors_in(window: Tensor) -> list[tlm.Residuals]:
        later, robot_of = window[1:], torch.arange(robots).repeat(WINDOW)

        def motion(a: Tensor, b: Tensor, bias: Tensor) -> Tensor:
            expected = se2.log(se2.between(a, b)) + nn.functional.pad(bias, (0, 2))
            return (expected - batch.moves[later].flatten(0, 1)) / of_moves[later].flatten(0, 1)

        def sighting(pose: Tensor, places: Tensor) -> Tensor:
            expected = se2.apply(se2.inverse(pose)[:, None], places)
            seen, deviations = batch.sightings[window], of_sightings[window]
            return (expected - seen.flatten(0, 1)) / deviations.flatten(0, 1)

        rows = row_of[window].flatten()
        return [
            tlm.Residuals(
                motion, (poses, rows[:-robots]), (poses, rows[robots:]), (biases, robot_of[robots:])
            ),
            tlm.Residuals(sighting, (poses, rows), (places, robot_of)),
        ]

    prior = tlm.Residuals(
        lambda pose, bias: torch.cat([se2.log(pose) / 1e-3, bias / BIAS], 1),
        (poses, row_of[0]),
        (biases, torch.arange(robots)),
    )
    for newest in range(1, frames):
        with torch.no_grad():
            move = se2.exp(batch.moves[newest] - nn.functional.pad(biases, (0, 2)))
            poses[row_of[newest]] = se2.compose(poses[row_of[newest - 1]], move)
        if (oldest := newest + 1 - WINDOW) >= 0:
            opt.residuals = [*errors_in(torch.arange(oldest, newest + 1)), prior]
            opt.step()
            yield opt.solution(poses)[row_of[newest]], opt.covariance(poses)[row_of[newest]]
            prior = opt.marginalize({poses: row_of[oldest]})


class Track(NamedTuple):
    poses: Tensor
    covariances: Tensor
    misses: Tensor  # from each pose to the truth

    def squared_errors(self) -> Tensor:
        """Normalised by the covariance, so that their mean is one if that is right."""
        return (self.misses * torch.linalg.solve(self.covariances, self.misses)).mean(-1)


def tracked(batch: Drives, noise: Noise) -> Track:
    poses, covariances = map(torch.stack, zip(*smoothed(batch, noise), strict=True))
    return Track(poses, covariances, se2.log(se2.between(poses, batch.truth[WINDOW - 1 :])))


def train(noise: Noise, args: argparse.Namespace) -> None:
    opt = tlm.LieAdam(noise.parameters(), lr=0.05, betas=(0.8, 0.95), manifold="euclidean")
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, args.steps)
    with tlm.TensorBoardLogger(opt, runs.fresh(args.out)) as log:
        for _ in runs.progress(args.steps):
            track = tracked(drives(args.frames, args.robots), noise)
            errors = track.squared_errors()
            loss = (3 * errors + track.covariances.logdet()).mean() / 2
            opt.zero_grad()
            loss.backward()
            opt.step()
            schedule.step()
            log(loss, **{"error/normalised_square": errors.mean()})


def plot(tracks: dict[str, Track], truth: Tensor, path: Path) -> None:
    """Of the first robot."""
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (title, track) in zip(panels, tracks.items(), strict=True):
        axes.plot(*truth[:, 0, :2, 2].T, "k.-", linewidth=0.8, label="the truth")
        axes.plot(*track.poses[:, 0, :2, 2].T, ".", color="tab:blue", label="each newest estimate")
        outlines = ellipses.outlines(track.poses[:, 0], track.covariances[:, 0])
        axes.plot(*outlines.permute(2, 1, 0), color="tab:blue", linewidth=0.5)
        axes.set(title=f"{title}, with ellipses of {ellipses.SIGMAS}σ", aspect="equal")
    panels[0].legend(loc="center", frameon=False)
    figure.savefig(path, dpi=100)


def main(argv: list[str] | None = None) -> None:
    parser = runs.parser(__doc__)
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--robots", type=int, default=64, help="in each step")
    parser.add_argument("--frames", type=int, default=10, help="of each drive in training")
    parser.add_argument(
        "--out", type=Path, default="runs/fixed_lag_smoother", help="for plot and logs"
    )
    args = parser.parse_args(argv)
    if args.steps < 1 or args.robots < 1 or args.frames < WINDOW:
        parser.error(f"--steps and --robots must be at least 1, and --frames at least {WINDOW}")

    torch.manual_seed(0)
    noise, test = Noise(), drives(36, 200)
    with torch.no_grad():
        before = tracked(test, noise)
    train(noise, args)
    with torch.no_grad():
        after = tracked(test, noise)

    squares = [each.squared_errors().mean() for each in (before, after)]
    distances = [each.misses[..., 1:].norm(dim=-1).mean() for each in (before, after)]
    print("mean normalised squared error, which should be 1: {:.2f} -> {:.2f}".format(*squares))
    print("mean error of the position: {:.3f} -> {:.3f}".format(*distances))
    tracks = {"before training": before, "after training": after}
    plot(tracks, test.truth, args.out / "fixed_lag_smoother.png")
    print(f"The plot is in {args.out}. For the logs: tensorboard --logdir {args.out}")


if __name__ == "__main__":
    main()
