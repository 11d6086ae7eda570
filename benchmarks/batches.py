"""Many camera poses at once, each from 20 points and their pixels: beside LieLBFGS and pypose.

All get the same float64 data and start, and stop within a millionth of the least total cost. pypose
has its Levenberg–Marquardt at its defaults, and takes 1, 10 or all cameras at once.
"""

from __future__ import annotations

import argparse
import functools
import time
from typing import NamedTuple

import pypose
import torch
from torch import Tensor

import torch_lie_momentum as tlm
from helpers import contests, measure
from helpers.contests import Run
from torch_lie_momentum import se3

POINTS, FOCAL, CLOSE_ENOUGH = 20, 500, 1 + 1e-6


class Cameras(NamedTuple):
    truth: Tensor
    start: Tensor
    points: Tensor  # (cameras, points, 3)
    pixels: Tensor


def project(seen: Tensor) -> Tensor:
    return FOCAL * seen[..., :2] / seen[..., 2:]


def cameras(count: int, angle: float = 1, points_of_each: int = POINTS) -> Cameras:
    """They look at a cloud from a distance of eight. A tenth start `angle` radians around it."""
    generator = torch.Generator().manual_seed(0)

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    turns = tlm.so3.random(count, generator=generator, dtype=torch.float64)
    truth = se3.from_parts(turns, torch.tensor([0, 0, 8.0]))
    points = noise(count, points_of_each, 3)
    pixels = project(se3.apply(truth[:, None], points)) + noise(count, points_of_each, 2)
    errors, bad = 0.05 * noise(count, 6), slice(count // 10)
    errors[bad] *= 10
    errors[bad, :3] = angle * torch.nn.functional.normalize(noise(count // 10, 3), dim=1)
    return Cameras(truth, se3.compose(truth, se3.exp(errors)), points, pixels)


def optimizer(data: Cameras) -> tlm.LieLeastSquares:
    poses, camera_of = data.start.clone().requires_grad_(), torch.arange(len(data.start))
    points, pixels = data.points.flatten(0, 1), data.pixels.flatten(0, 1)
    errors = tlm.Residuals(
        lambda pose: project(se3.apply(pose, points)) - pixels,
        (poses, camera_of.repeat_interleave(POINTS)),
    )
    return tlm.LieLeastSquares([poses], errors, manifold="se3")


def least_costs(data: Cameras) -> Tensor:
    opt = optimizer(data._replace(start=data.truth))
    opt.step()
    poses = opt.param_groups[0]["params"][0].detach()
    return (project(se3.apply(poses[:, None], data.points)) - data.pixels).square().sum((1, 2)) / 2


class Projection(torch.nn.Module):
    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.poses = pypose.Parameter(pypose.mat2SE3(start))

    def forward(self, points: Tensor) -> Tensor:
        return project(self.poses[:, None].Act(points))


def by_pypose(data: Cameras, at_once: int) -> Run:
    """It counts the iterations of its slowest part."""
    cost, seconds, most = 0.0, 0.0, 0
    parts = (each.split(at_once) for each in (*data[1:], least_costs(data)))
    for start, points, pixels, least in zip(*parts, strict=True):
        opt, loss, count = pypose.optim.LM(Projection(start)), torch.inf, 0
        began = time.perf_counter()
        while loss > least.sum() * CLOSE_ENOUGH and count < 100:
            loss, count = opt.step(points, pixels).item() / 2, count + 1
        seconds += time.perf_counter() - began
        cost, most = cost + loss, max(most, count)
    return Run(cost, seconds, most)


def contest(count: int, angle: float, with_pypose: bool) -> list[str]:
    data = measure.placed(cameras(count, angle))
    make, target = functools.partial(optimizer, data), least_costs(data).sum().item() * CLOSE_ENOUGH
    iterations = contests.iterations_to(target, make)
    contestants = {
        "ours": lambda: contests.by_least_squares(make, iterations),
        "lbfgs": lambda: contests.by_lbfgs(make, target),
    }
    for at_once in (1, 10, count) if with_pypose else ():
        contestants[f"pypose, {at_once} at once"] = functools.partial(by_pypose, data, at_once)
    ours, lbfgs, *peers = contests.in_turns(contestants, target, turns=3).values()
    best = contests.cell(min(peers, key=lambda run: run.seconds), ours) if peers else "not run"
    return [f"{count:,}", f"{angle} rad", contests.cell(ours), contests.cell(lbfgs, ours), best]


def main() -> None:
    measure.parsed(argparse.ArgumentParser(description=__doc__))
    rows = [contest(100, 1, True), contest(2000, 1, False), contest(2000, 2, False)]
    header = ["cameras", "a tenth start off by", "ours", "`LieLBFGS`", "pypose"]
    print(measure.machine(), measure.table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
