"""examples/pose_graph.py beside GTSAM, and how it grows with the graph.

Both start from the example's chordal poses, hold the first, and stop within a millionth of the
least cost. GTSAM runs Levenberg–Marquardt at its defaults. No time includes reading the file,
finding the start or building the problem.
"""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import math
import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gtsam
from torch import Tensor

import measure

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import pose_graph
from support import chordal, g2o, graphs, synthetic

TURNS = 5
CLOSE_ENOUGH = 1 + 1e-6


class Run(NamedTuple):
    cost: float
    seconds: float
    count: int  # of our evaluations, or of GTSAM's iterations


class Enough(Exception):
    pass


def ours(graph: graphs.Graph, target: float = 0) -> Run:
    solver, losses = pose_graph.Solver(graph), []
    errors = solver.opt.preconditioner = solver.residuals(graph, None)

    def closure() -> Tensor:
        loss = errors()
        losses.append(loss.item())
        if losses[-1] <= target:
            raise Enough
        loss.backward()
        return loss

    began = time.perf_counter()
    with contextlib.suppress(Enough):
        while solver.opt.status in (None, "max_iter"):
            solver.opt.step(closure)
    return Run(min(losses), time.perf_counter() - began, len(losses))


def by_gtsam(path: Path, graph: graphs.Graph, target: float) -> Run:
    factors, _ = gtsam.readG2o(str(path), graph.dimension == 3)
    start, anchored = gtsam.Values(), factors.clone()
    for key, matrix in zip(graph.ids, graph.poses.numpy(), strict=True):
        planar = gtsam.Pose2(*matrix[:2, 3], math.atan2(matrix[1, 0], matrix[0, 0]))
        start.insert(key, gtsam.Pose3(matrix) if graph.dimension == 3 else planar)
    key = graph.ids[0]
    if graph.dimension == 3:
        anchored.add(gtsam.NonlinearEqualityPose3(key, start.atPose3(key)))
    else:
        anchored.add(gtsam.NonlinearEqualityPose2(key, start.atPose2(key)))
    options = gtsam.LevenbergMarquardtParams()
    options.setErrorTol(target)
    options.setRelativeErrorTol(0)
    options.setAbsoluteErrorTol(0)

    began = time.perf_counter()
    optimizer = gtsam.LevenbergMarquardtOptimizer(anchored, start, options)
    result = optimizer.optimize()
    seconds = time.perf_counter() - began
    return Run(factors.error(result), seconds, optimizer.iterations())


def started(graph: graphs.Graph) -> graphs.Graph:
    return dataclasses.replace(graph, poses=chordal.poses(graph))


def contest(path: Path) -> list[object]:
    graph = started(g2o.read(path))
    target = ours(graph).cost * CLOSE_ENOUGH
    our_runs, their_runs = [], []
    for _ in range(TURNS):
        our_runs.append(ours(graph, target))
        their_runs.append(by_gtsam(path, graph, target))
    if max(run.cost for run in our_runs + their_runs) > target:
        raise RuntimeError(f"a run on {path.name} ended above the cost {target}")
    a, b = (statistics.median(run.seconds for run in runs) for runs in (our_runs, their_runs))
    counts = our_runs[0].count, their_runs[0].count
    return [path.name, *counts, f"{a:.3f}", f"{b:.3f}", f"{b / a:.2f}×"]


def factor_once(graph: graphs.Graph) -> None:
    """One iteration, which is mostly that."""
    solver = pose_graph.Solver(graph)
    solver.run(graph, graph.poses, 1, lambda loss: None)


def footprint(function: Callable[[graphs.Graph], Any], laps: int) -> list[str]:
    function(started(synthetic.helix(2)[0]))
    graph = started(synthetic.helix(laps, 50)[0])
    return measure.footprint(lambda: function(graph))


def growth() -> str:
    rows = []
    for laps in (50, 150, 500):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            whole, once = (pool.apply(footprint, (each, laps)) for each in (ours, factor_once))
        rows.append([f"{50 * laps:,}", *whole, *once])
    return measure.table(["poses", "seconds", "MB", "one factorization: seconds", "MB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, nargs="*", help="g2o files")
    rows = [contest(path) for path in parser.parse_args().graphs]
    header = ["", "our evaluations", "GTSAM's iterations", "our seconds", "GTSAM's", "GTSAM ÷ ours"]
    print(measure.machine(), measure.table(header, rows), sep="\n\n", flush=True)
    print(growth())


if __name__ == "__main__":
    main()
