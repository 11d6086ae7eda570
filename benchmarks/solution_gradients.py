"""What the gradient of a solution costs, beside the solve: on a batch, and on pose graphs.

The gradient goes to a weight for each row of the residuals. The solve is one `step` at the
defaults, from the start that batches.py or pose_graphs.py has.
"""

from __future__ import annotations

import argparse
import functools
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch

import batches
import pose_graphs
import torch_lie_momentum as tlm
from helpers import measure
from torch_lie_momentum import se3

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import pose_graph
from support import g2o
from support.graphs import Graph


def cameras(count: int, dtype: torch.dtype) -> tlm.LieLeastSquares:
    data = batches.cameras(count)
    poses, camera_of = data.start.to(dtype).requires_grad_(), torch.arange(count)
    points, pixels = data.points.flatten(0, 1).to(dtype), data.pixels.flatten(0, 1).to(dtype)
    weights = torch.ones_like(pixels[:, :1], requires_grad=True)
    errors = tlm.Residuals(
        lambda pose: weights * (batches.project(se3.apply(pose, points)) - pixels),
        (poses, camera_of.repeat_interleave(batches.POINTS)),
    )
    return tlm.LieLeastSquares([poses], errors, manifold="se3")


def weighted(graph: Graph) -> tlm.LieLeastSquares:
    solver, (first, second) = pose_graph.Solver(graph), graph.edges.T
    poses, unweighted = solver.poses, pose_graph.Errors(graph)
    weights = poses.new_ones(len(first), 1).requires_grad_()
    errors = tlm.Residuals(
        lambda a, b: weights * unweighted(a, b),
        (poses, first),
        (poses, second),
        fixed={poses: solver.anchors},
    )
    return tlm.LieLeastSquares([poses], errors, manifold=f"se{graph.dimension}")


def seconds(opt: tlm.LieLeastSquares) -> list[float]:
    poses, clock = opt.param_groups[0]["params"][0], [time.perf_counter()]
    opt.step()
    clock.append(time.perf_counter())
    solution = opt.solution(poses)
    clock.append(time.perf_counter())
    solution.backward(torch.randn_like(solution))
    clock.append(time.perf_counter())
    return torch.tensor(clock, dtype=torch.float64).diff().tolist()


def row(name: str, make: Callable[[], tlm.LieLeastSquares]) -> list[str]:
    runs = [seconds(make()) for _ in range(6)][1:]
    solve, call, backward = map(statistics.median, zip(*runs, strict=True))
    ratios = (measure.ratio(solve, each) for each in (backward, call + backward))
    return [name, *(f"{each:.3g} s" for each in (solve, call, backward)), *ratios]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, nargs="*", help="g2o files")
    makers = {
        f"{count:,} cameras, {str(dtype)[6:]}": functools.partial(cameras, count, dtype)
        for count, dtype in [(64, torch.float32), (2000, torch.float32), (2000, torch.float64)]
    }
    for path in parser.parse_args().graphs:
        graph = pose_graphs.started(g2o.read(path))
        makers[path.stem] = functools.partial(weighted, graph)
    header = ["", "`step`", "`solution`", "`backward`", "`step` ÷ `backward`", "÷ both"]
    rows = [row(name, make) for name, make in makers.items()]
    print(measure.machine(), measure.table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
