"""How the time and the memory of LieLeastSquares grow with the size of four kinds of problem.

Each takes five iterations in a process of its own, once the kernels are loaded.
"""

from __future__ import annotations

import argparse
import dataclasses
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from torch import Tensor

import batches
import bundles
import pose_graphs
import torch_lie_momentum as tlm
from helpers import contests, measure
from torch_lie_momentum import se3
from torch_lie_momentum.least_squares.fused.tiling import tiling_of

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import bundle_adjustment
from support import bal, synthetic
from support.bal import Scene

ITERATIONS = 5


class Problem(NamedTuple):
    opt: tlm.LieLeastSquares
    rows: int  # of its errors


class Footprint(NamedTuple):
    rows: int
    seconds: float  # for an iteration
    megabytes: float


def copies(scene: Scene, count: int) -> Scene:
    """That many times the points and observations, seen by the same cameras."""
    offsets = torch.arange(count).repeat_interleave(len(scene.pixels)) * len(scene.points)
    return dataclasses.replace(
        scene,
        points=scene.points.repeat(count, 1),
        camera_of=scene.camera_of.repeat(count),
        point_of=scene.point_of.repeat(count) + offsets,
        pixels=scene.pixels.repeat(count, 1),
    )


def sequence(cameras: int) -> Scene:
    """A walk along a wall. Each of its points is seen by six cameras in a row."""
    generator = torch.Generator().manual_seed(0)

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    first_seen = torch.arange(cameras - 5).repeat_interleave(20)
    camera_of = (first_seen[:, None] + torch.arange(6)).flatten()
    point_of = torch.arange(len(first_seen)).repeat_interleave(6)
    along = torch.tensor([0.5, 0, 0], dtype=torch.float64)
    middles = (first_seen[:, None] + 2.5) * along + torch.tensor([0, 0, -8])
    points = middles + noise(len(first_seen), 3)
    turns = tlm.so3.exp(0.05 * noise(cameras, 3))
    places = torch.arange(cameras)[:, None] * along + 0.1 * noise(cameras, 3)
    lenses = torch.tensor([500.0, 0, 0], dtype=torch.float64).repeat(cameras, 1)
    poses = se3.inverse(se3.from_parts(turns, places))
    pixels = bundle_adjustment.project(poses[camera_of], lenses[camera_of], points[point_of])
    return Scene(
        poses=se3.compose(se3.exp(0.005 * noise(cameras, 6)), poses),
        lenses=lenses,
        points=points + 0.05 * noise(*points.shape),
        camera_of=camera_of,
        point_of=point_of,
        pixels=pixels + 0.3 * noise(*pixels.shape),
    )


def cameras(count: int) -> Problem:
    return Problem(batches.optimizer(batches.cameras(count)), count * batches.POINTS)


def helix(laps: int) -> Problem:
    graph = pose_graphs.started(synthetic.helix(laps, 50)[0])
    return Problem(pose_graphs.optimizer(graph), len(graph.edges))


def walk(count: int) -> Problem:
    scene = sequence(count)
    return Problem(bundles.optimizer(scene), len(scene.pixels))


def copied(path: Path, count: int) -> Problem:
    scene = copies(bundles.in_front(bal.read(path)), count)
    return Problem(bundles.optimizer(scene), len(scene.pixels))


def footprint(build: Callable[[int], Problem], least_size: int, size: int) -> Footprint:
    contests.by_least_squares(lambda: build(least_size).opt, 2)  # loads the kernels
    tiling_of.cache_clear()  # or the least size alone would have been seen before
    problem = build(size)
    solve = functools.partial(contests.by_least_squares, lambda: problem.opt, ITERATIONS)
    run, megabytes = measure.with_megabytes(solve)
    taken = max(state["step"] for state in problem.opt.state.values())
    return Footprint(problem.rows, run.seconds / taken, megabytes)


def plot(results: dict[str, list[Footprint]], path: Path) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, points in results.items():
        rows = [point.rows for point in points]
        left.loglog(rows, [point.seconds for point in points], "o-", label=name)
        right.loglog(rows, [point.megabytes for point in points], "o-")
    left.set(xlabel="rows of errors", ylabel="seconds for an iteration")
    right.set(xlabel="rows of errors", ylabel="peak MB")
    for axes in left, right:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", type=Path, help="a BAL file")
    parser.add_argument("--out", type=Path, default="runs/benchmarks", help="for the plot")
    args = parser.parse_args()
    bundle = functools.partial(copied, args.problem)
    kinds = {
        "a batch of 2,000 to 20,000 cameras": (cameras, (2000, 6000, 20_000)),
        "a pose graph of 2,500 to 25,000 poses": (helix, (50, 150, 500)),
        "a bundle, with 1 to 10 times its points": (bundle, (1, 3, 10)),
        "a sequence of 200 to 2,000 cameras": (walk, (200, 600, 2000)),
    }
    results = {
        name: [contests.in_a_new_process(footprint, build, sizes[0], size) for size in sizes]
        for name, (build, sizes) in kinds.items()
    }
    plot(results, args.out / "growth.png")
    rows = [
        [name, f"{point.rows:,}", f"{point.seconds:.3f}", f"{point.megabytes:.0f}"]
        for name, points in results.items()
        for point in points
    ]
    header = ["", "rows", "seconds for an iteration", "MB"]
    print(measure.machine(), measure.table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
