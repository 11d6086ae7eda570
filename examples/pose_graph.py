"""Pose-graph optimization on SE(3): minimise ½ Σ eᵀ Ω e, with e = Log(Zᵢⱼ⁻¹ Xᵢ⁻¹ Xⱼ).

This is GTSAM's cost for a g2o file. Gauss–Newton solves such pure least squares far sooner; this
shows the pieces that carry over to losses which it cannot take.
"""

from __future__ import annotations

import argparse
import sys
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import g2o
import synthetic
import torch_lie_momentum as tlm
from rotation_averaging import minimise
from torch_lie_momentum import so3


def cost(poses: Tensor, graph: g2o.Graph) -> Tensor:
    first, second = (poses.index_select(0, ends) for ends in graph.edges.T)
    expected = first @ graph.measurements
    inverse = expected[:, :3, :3].mT
    turn = so3.log(inverse @ second[:, :3, :3])
    shift = inverse @ (second[:, :3, 3:] - expected[:, :3, 3:])
    error = torch.cat([so3.dlog(turn) @ shift, turn[..., None]], 1)
    return (error * (graph.information @ error)).sum() / 2


def step_sizes(graph: g2o.Graph) -> tuple[float, float]:
    """`lr` and `translation_scale`, from bounds on the curvature at the stiffest vertex."""
    blocks = graph.information[:, :3, :3], graph.information[:, 3:, 3:]
    shifting, turning = (torch.linalg.matrix_norm(block, 2) for block in blocks)
    # Turning a pose also swings the places where it expects its neighbours.
    turning = turning + shifting * graph.measurements[:, :3, 3].square().sum(-1)
    ends = graph.edges.T.flatten()
    shifting, turning = (ends.bincount(each.repeat(2)).max().item() for each in (shifting, turning))
    if min(shifting, turning) == 0:
        raise ValueError("the information matrices give no weight to translations or rotations")
    return 1 / turning, turning / (2 * shifting)


def solve(graph: g2o.Graph, steps: int, logs: Path) -> tuple[Tensor, int]:
    poses = torch.nn.Parameter(graph.poses.clone())
    lr, scale = step_sizes(graph)
    opt = tlm.LieMomentum([poses], lr, "adaptive", manifold="se3", translation_scale=scale)
    losses = minimise(opt, cost, graph, steps, 1e-8, logs)
    return poses.detach(), len(losses)


def plot(graph: g2o.Graph, result: Tensor, path: Path) -> None:
    figure = Figure(figsize=(10, 5), layout="constrained")
    for column, (name, poses) in enumerate({"before": graph.poses, "after": result}.items(), 1):
        axes, positions = figure.add_subplot(1, 2, column, projection="3d"), poses[:, :3, 3]
        ends = positions[graph.edges]
        segments = torch.cat([ends, torch.full_like(ends[:, :1], torch.nan)], 1).flatten(0, 1)
        axes.plot(*segments.T, color="0.7", linewidth=0.4)
        axes.plot(*positions.T, color="tab:blue", linewidth=0.9)
        axes.set(title=f"{name}: cost {cost(poses, graph):,.1f}", aspect="equal")
    figure.savefig(path, dpi=100)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("graph", type=Path, nargs="?", help="a 3-D g2o file (default: a noisy graph made here)")
    add("--write", type=Path, metavar="G2O", help="default: optimized.g2o in the --out folder")
    add("--steps", type=int, default=6000, help="the most steps; it stops once the cost settles")
    add("--out", type=Path, default="runs/pose_graph", help="folder for the plot and logs")
    args = parser.parse_args(argv)

    try:
        graph, truth = (g2o.read(args.graph), None) if args.graph else synthetic.helix()
        began = time.perf_counter()
        result, steps = solve(graph, args.steps, args.out)
        print(f"{len(graph.ids)} poses, {len(graph.edges)} edges")
        print(f"{steps} steps in {time.perf_counter() - began:.1f} s")
        print(f"cost: {cost(graph.poses, graph):.10g} -> {cost(result, graph):.10g}")
        if truth is not None:
            positions = (poses[:, :3, 3] for poses in (graph.poses, result))
            before, after = (
                synthetic.position_errors(p, truth[:, :3, 3]).mean() for p in positions
            )
            print(f"mean position error against the truth: {before:.3f} -> {after:.3f}")
        plot(graph, result, args.out / "pose_graph.png")
        graph.poses = result
        g2o.write(graph, args.write or args.out / "optimized.g2o")
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    print(f"The plot is in {args.out}. For the logs: tensorboard --logdir {args.out}")


if __name__ == "__main__":
    main()
