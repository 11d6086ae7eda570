"""examples/pose_graph.py beside GTSAM, and how it grows with the graph.

Times include the start, the factoring and the logging, but not reading the file. GTSAM runs
Levenberg–Marquardt at its defaults, from the file's own poses, with a prior on the first.
"""

from __future__ import annotations

import argparse
import multiprocessing
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gtsam

import measure
import torch_lie_momentum as tlm

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import chordal
import g2o
import graphs
import pose_graph
import synthetic


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - began, result


def ours(graph: graphs.Graph) -> tuple[float, int]:
    solver = pose_graph.Solver(graph)
    with tempfile.TemporaryDirectory() as folder, tlm.TensorBoardLogger(solver.opt, folder) as log:
        status = solver.run(graph, chordal.poses(graph), 6000, log)
    if status != "converged":
        raise RuntimeError(f"the run ended as {status}")
    return pose_graph.cost(solver.result(), graph).item(), solver.evaluations


def theirs(path: Path, dimension: int) -> Callable[[], float]:
    factors, start = gtsam.readG2o(str(path), dimension == 3)
    anchored, key = factors.clone(), min(start.keys())
    noise = gtsam.noiseModel.Isotropic.Sigma(3 * dimension - 3, 1e-3)
    if dimension == 3:
        anchored.add(gtsam.PriorFactorPose3(key, start.atPose3(key), noise))
    else:
        anchored.add(gtsam.PriorFactorPose2(key, start.atPose2(key), noise))
    return lambda: factors.error(gtsam.LevenbergMarquardtOptimizer(anchored, start).optimize())


def contest(path: Path) -> list[object]:
    graph = g2o.read(path)
    peer = theirs(path, graph.dimension)
    turns = [(timed(ours, graph), timed(peer)) for _ in range(4)][1:]  # the first one imports
    (_, (cost, evaluations)), (_, expected) = turns[0]
    a, b = (statistics.median(seconds for seconds, _ in each) for each in zip(*turns, strict=True))
    return [
        path.name,
        f"{cost:.8g}",
        f"{expected:.8g}",
        evaluations,
        f"{a:.2f}",
        f"{b:.2f}",
        f"{a / b:.1f}×",
    ]


def factor_once(graph: graphs.Graph) -> None:
    """One iteration, which is mostly that."""
    solver = pose_graph.Solver(graph)
    solver.run(graph, graph.poses, 1, lambda loss: None)


def footprint(function: Callable[[graphs.Graph], Any], laps: int) -> list[str]:
    function(synthetic.helix(2)[0])
    graph = synthetic.helix(laps, 50)[0]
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
    header = ["", "our cost", "GTSAM's", "evaluations", "our seconds", "GTSAM's", "ratio"]
    print(measure.machine(), measure.table(header, rows), sep="\n\n", flush=True)
    print(growth())


if __name__ == "__main__":
    main()
