"""examples/pose_graph.py beside GTSAM.

Both start from the example's chordal poses, hold the first, and stop within a millionth of the
least cost. GTSAM runs Gauss–Newton, as its own g2o examples do, and Levenberg–Marquardt.
No time includes reading the file, finding the start or building the problem.
"""

from __future__ import annotations

import argparse
import dataclasses
import functools
import math
import statistics
import sys
import tempfile
import time
from pathlib import Path

import gtsam
import numpy as np
import torch

import torch_lie_momentum as tlm
from helpers import contests, measure
from helpers.contests import Run
from torch_lie_momentum import se3, so3

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import pose_graph
from support import chordal, g2o, graphs

CLOSE_ENOUGH = 1 + 1e-6


def optimizer(graph: graphs.Graph) -> tlm.LieLeastSquares:
    solver = pose_graph.Solver(graph)
    solver.opt.residuals = solver.residuals(graph, None)
    return solver.opt


def in_gtsam(path: Path, graph: graphs.Graph) -> tuple[gtsam.NonlinearFactorGraph, gtsam.Values]:
    """The file's edges with the first pose held, and the graph's poses."""
    anchored, start = gtsam.readG2o(str(path), graph.dimension == 3)[0], gtsam.Values()
    for key, matrix in zip(graph.ids, graph.poses.numpy(), strict=True):
        planar = gtsam.Pose2(*matrix[:2, 3], math.atan2(matrix[1, 0], matrix[0, 0]))
        start.insert(key, gtsam.Pose3(matrix) if graph.dimension == 3 else planar)
    key = graph.ids[0]
    if graph.dimension == 3:
        anchored.add(gtsam.NonlinearEqualityPose3(key, start.atPose3(key)))
    else:
        anchored.add(gtsam.NonlinearEqualityPose2(key, start.atPose2(key)))
    return anchored, start


def by_gtsam(method: str, path: Path, graph: graphs.Graph, target: float) -> Run:
    anchored, start = in_gtsam(path, graph)
    options = getattr(gtsam, f"{method}Params")()
    options.setErrorTol(target)
    options.setRelativeErrorTol(0)
    options.setAbsoluteErrorTol(0)

    began = time.perf_counter()
    optimizer = getattr(gtsam, f"{method}Optimizer")(anchored, start, options)
    result = optimizer.optimize()
    seconds = time.perf_counter() - began
    return Run(anchored.error(result), seconds, optimizer.iterations())


def write_torus(path: Path, rings: int = 50, each: int = 100, edges: int = 9000) -> Path:
    """A path that winds around a torus. Loop closures join most poses to the next winding."""
    generator, count = torch.Generator().manual_seed(0), rings * each
    numbers, axes = torch.arange(count), torch.eye(3, dtype=torch.float64)
    around, along = (2 * math.pi * numbers[:, None].double() / n for n in (each, count))
    to_the_ring = se3.compose(
        se3.from_parts(so3.exp(along * axes[2]), 0 * axes[0]),
        se3.from_parts(so3.exp(around * axes[1]), 30 * axes[0]),
    )
    truth = se3.compose(to_the_ring, se3.from_parts(axes, 10 * axes[0]))
    closures = torch.randperm(count, generator=generator)[: edges - count + 1]
    first = torch.cat([numbers[:-1], closures])
    second = torch.cat([numbers[1:], (closures + each) % count])
    noise = torch.randn(edges, 6, generator=generator, dtype=torch.float64)
    noise *= torch.tensor([0.02] * 3 + [0.1] * 3)
    seen = se3.compose(se3.between(truth[first], truth[second]), se3.exp(noise))
    information = np.diag([0.1**-2] * 3 + [0.02**-2] * 3)[np.triu_indices(6)].tolist()

    def rows(poses: torch.Tensor) -> list[list[float]]:
        return torch.cat([poses[:, :3, 3], so3.to_quaternion(poses[:, :3, :3], "xyzw")], 1).tolist()

    records = [["VERTEX_SE3:QUAT", i, *row] for i, row in enumerate(rows(truth))]
    for i, j, row in zip(first.tolist(), second.tolist(), rows(seen), strict=True):
        records.append(["EDGE_SE3:QUAT", i, j, *row, *information])
    path.write_text("".join(" ".join(map(str, record)) + "\n" for record in records))
    return path


def started(graph: graphs.Graph) -> graphs.Graph:
    return dataclasses.replace(graph, poses=chordal.poses(graph))


def contest(path: Path) -> list[str]:
    graph = started(g2o.read(path))
    make = functools.partial(optimizer, graph)
    target = contests.by_least_squares(make, 100).cost * CLOSE_ENOUGH
    ours = functools.partial(contests.by_least_squares, make, contests.iterations_to(target, make))
    contestants = {"ours": ours}
    for method in ("GaussNewton", "LevenbergMarquardt"):
        contestants[method] = functools.partial(by_gtsam, method, path, graph, target)
    found, *peers = contests.in_turns(contestants, target, turns=9).values()
    return [path.stem, contests.cell(found), *(contests.cell(peer, found) for peer in peers)]


def covariances(path: Path) -> list[str]:
    """Of every pose, at the optimum. Ours includes finding the pattern and its ordering."""
    graph = started(g2o.read(path))
    solver = pose_graph.Solver(graph)
    solver.start(graph, graph.poses, None)
    solver.opt.step()
    graph = dataclasses.replace(graph, poses=solver.result())
    problem = in_gtsam(path, graph)

    def turn() -> tuple[float, float]:
        opt = optimizer(graph)
        ours = functools.partial(opt.covariance, opt.param_groups[0]["params"][0])
        return measure.mean_seconds(ours, 1), measure.mean_seconds(theirs, 1)

    def theirs() -> None:
        marginals = gtsam.Marginals(*problem)
        for key in graph.ids:
            marginals.marginalCovariance(key)

    turns = [turn() for _ in range(4)][1:]  # the first loads the kernels
    ours, peer = map(statistics.median, zip(*turns, strict=True))
    return [path.stem, f"{ours:.2g} s", measure.ratio(peer, ours)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, nargs="*", help="g2o files")
    with tempfile.TemporaryDirectory() as folder:
        paths = [*parser.parse_args().graphs, write_torus(Path(folder) / "torus.g2o")]
        rows, of_covariances = [*map(contest, paths)], [*map(covariances, paths)]
    header = ["", "ours", "Gauss–Newton", "Levenberg–Marquardt"]
    print(measure.machine(), measure.table(header, rows), sep="\n\n")
    print(measure.table(["all covariances", "ours", "GTSAM"], of_covariances))


if __name__ == "__main__":
    main()
