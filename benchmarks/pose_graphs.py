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
import time
from pathlib import Path

import gtsam

import contests
import measure
import torch_lie_momentum as tlm
from contests import Run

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


def started(graph: graphs.Graph) -> graphs.Graph:
    return dataclasses.replace(graph, poses=chordal.poses(graph))


def contest(path: Path) -> list[str]:
    graph = started(g2o.read(path))
    make = functools.partial(optimizer, graph)
    target = contests.by_least_squares(make, 100).cost * CLOSE_ENOUGH
    ours = functools.partial(contests.by_least_squares, make, contests.iterations_to(target, make))
    contestants = {"default": contests.without_cholmod()(ours), "cholmod": ours}
    for method in ("GaussNewton", "LevenbergMarquardt"):
        contestants[method] = functools.partial(by_gtsam, method, path, graph, target)
    default, cholmod, *peers = contests.in_turns(contestants, target, turns=9).values()
    fastest = min(peer.seconds for peer in peers)
    cells = [contests.cell(default), *(contests.cell(peer, default) for peer in peers)]
    return [path.stem, *cells, measure.ratio(fastest, cholmod.seconds)]


@contests.without_cholmod()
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
    paths = parser.parse_args().graphs
    rows = [contest(path) for path in paths]
    header = ["", "ours", "Gauss–Newton", "Levenberg–Marquardt", "the faster, if we have CHOLMOD"]
    print(measure.machine(), measure.table(header, rows), sep="\n\n", flush=True)
    print(measure.table(["all covariances", "ours", "GTSAM"], [*map(covariances, paths)]))


if __name__ == "__main__":
    main()
