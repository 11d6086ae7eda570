"""Rotation averaging: the rotations Rᵢ that minimise ½ Σ ‖Rᵢ Mᵢⱼ − Rⱼ‖² over a graph's edges."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

import g2o
import synthetic
import torch_lie_momentum as tlm

Cost = Callable[[Tensor, g2o.Graph], Tensor]


def cost(rotations: Tensor, graph: g2o.Graph) -> Tensor:
    first, second = (rotations.index_select(0, ends) for ends in graph.edges.T)
    return (first @ graph.measurements[:, :3, :3] - second).square().sum() / 2


def safe_lr(graph: g2o.Graph) -> float:
    """The curvature of the cost is at most twice the largest degree of a vertex."""
    return 1 / (2 * graph.edges.flatten().bincount().max().item())


def minimise(
    opt: tlm.LieMomentum, cost: Cost, graph: g2o.Graph, steps: int, tolerance: float, logs: Path
) -> list[float]:
    """Steps until the loss has settled to a relative `tolerance`, and returns every loss."""
    (vertices,) = opt.param_groups[0]["params"]
    start, losses = vertices.detach().clone(), []
    # One fixed vertex only sets the world frame. Doing that at the end saves many steps.
    held = graph.fixed if len(graph.fixed) > 1 else []
    with tlm.TensorBoardLogger(opt, logs) as log, tqdm(range(steps)) as progress:
        for _ in progress:
            opt.zero_grad()
            loss = cost(vertices, graph)
            loss.backward()
            vertices.grad[held] = 0
            opt.step()
            log(loss)
            losses.append(loss.item())
            progress.set_postfix(loss=f"{losses[-1]:.9g}", refresh=False)
            recent = losses[-50:]
            if len(recent) == 50 and max(recent) - min(recent) <= tolerance * recent[-1] + 1e-24:
                break
        else:
            print(f"Stopped at --steps {steps}, before the loss settled.", file=sys.stderr)
    if not held:
        anchor = graph.fixed or [0]
        with torch.no_grad():
            vertices.copy_(start[anchor] @ vertices[anchor].inverse() @ vertices)
    return losses


def solve(graph: g2o.Graph, args: argparse.Namespace) -> tuple[Tensor, list[float]]:
    rotations = torch.nn.Parameter(graph.poses[:, :3, :3].clone())
    lr = safe_lr(graph) if args.lr is None else args.lr
    opt = tlm.LieMomentum([rotations], lr, args.momentum, manifold="so3")
    losses = minimise(opt, cost, graph, args.steps, 1e-10, args.out)
    return rotations.detach(), losses


def plot(graph: g2o.Graph, result: Tensor, losses: list[float], path: Path) -> None:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    curve, histogram = figure.subplots(1, 2)
    curve.semilogy([loss - min(losses) + 1e-16 for loss in losses[:-50] or losses])
    curve.set(xlabel="step", ylabel="loss above the lowest", title="Convergence")
    (i, j), measured = graph.edges.T, graph.measurements[:, :3, :3]
    for name, r in (("before", graph.poses[:, :3, :3]), ("after", result)):
        degrees = tlm.so3.log(r[j].mT @ r[i] @ measured).norm(dim=-1).rad2deg()
        histogram.hist(
            degrees.clamp(min=1.01e-3), torch.logspace(-3, 2.3, 70), alpha=0.6, label=name
        )
    histogram.set(xscale="log", xlabel="degrees", ylabel="edges", title="Disagreement on each edge")
    histogram.legend()
    figure.savefig(path, dpi=110)


def momentum(text: str) -> float | str:
    return text if text == "adaptive" else float(text)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("graph", type=Path, nargs="?", help="a 3-D g2o file (default: a noisy graph made here)")
    add("--write", type=Path, metavar="G2O", help="save the graph with the new rotations")
    add("--lr", type=float, help="default: 1 / (2 x the largest degree of a vertex)")
    add("--momentum", type=momentum, default="adaptive", help="a number, or adaptive (default)")
    add("--steps", type=int, default=10000, help="the most steps; it stops once the loss settles")
    add("--out", type=Path, default="runs/rotation_averaging", help="folder for the plot and logs")
    args = parser.parse_args(argv)
    if args.steps < 1:
        parser.error("--steps must be at least 1")

    try:
        graph, truth = (g2o.read(args.graph), None) if args.graph else synthetic.helix()
        start, began = graph.poses[:, :3, :3].clone(), time.perf_counter()
        result, losses = solve(graph, args)
        print(f"{len(graph.ids)} rotations, {len(graph.edges)} edges")
        print(f"{len(losses)} steps in {time.perf_counter() - began:.1f} s")
        print(f"loss: {losses[0]:.12g} -> {cost(result, graph):.12g}")
        if truth is not None:
            errors = [
                synthetic.rotation_errors(r, truth[:, :3, :3]).mean() for r in (start, result)
            ]
            print(f"mean error against the truth, in degrees: {errors[0]:.2f} -> {errors[1]:.2f}")
        plot(graph, result, losses, args.out / "rotation_averaging.png")
        if args.write:
            graph.poses[:, :3, :3] = result
            g2o.write(graph, args.write)
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    print(f"The plot is in {args.out}. For the logs: tensorboard --logdir {args.out}")


if __name__ == "__main__":
    main()
