"""Rotation averaging: the rotations Rᵢ that minimise ½ Σ ‖Rᵢ Mᵢⱼ − Rⱼ‖² over a graph's edges.

A file starts from its chordal solution, and the graph made here from its drifting odometry.
"""

from __future__ import annotations

import argparse
import math
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_lie_momentum as tlm
from support import chordal, g2o, graph_command, graphs, runs, synthetic
from support.graphs import Graph

TOLERANCE, PATIENCE = 1e-10, 50  # it has converged once the loss keeps within this for so long


def cost(rotations: Tensor, graph: Graph) -> Tensor:
    d = graph.dimension
    first, second = (rotations.index_select(0, ends) for ends in graph.edges.T)
    return (first @ graph.measurements[:, :d, :d] - second).square().sum() / 2


def safe_lr(graph: Graph) -> float:
    """The curvature of the cost is at most twice the largest degree of a vertex."""
    return 1 / (2 * graph.edges.flatten().bincount().max().item())


def converged(losses: list[float], rotations: Tensor, graph: Graph) -> bool:
    recent, slack = losses[-PATIENCE:], TOLERANCE * losses[-1] + 1e-24
    if len(recent) < PATIENCE or max(recent) - min(recent) > slack:
        return False
    # A tiny lr also keeps the loss still, so ask what a safe step would gain.
    along_group = tlm.SOn().egrad2rgrad(rotations.detach(), rotations.grad)
    return safe_lr(graph) * along_group.square().sum().item() <= slack


def solve(graph: Graph, start: Tensor, args: argparse.Namespace) -> tuple[Tensor, list[float], str]:
    """The best rotations, every loss, and why it stopped."""
    rotations = torch.nn.Parameter(start.clone(memory_format=torch.contiguous_format))
    lr = safe_lr(graph) if args.lr is None else args.lr
    opt = tlm.LieMomentum([rotations], lr, args.momentum, manifold="so")

    # A component's only anchor just sets its frame. Doing that at the end saves many steps.
    parts, anchors = graphs.components(graph), graphs.anchors(graph)
    held = anchors & (parts.bincount(anchors.double())[parts] > 1)
    best, least, losses, status = start, math.inf, [], "max_iter"
    try:
        with tlm.TensorBoardLogger(opt, runs.fresh(args.out)) as log:
            for _ in runs.progress(args.steps, ends_early=True):
                opt.zero_grad()
                loss = cost(rotations, graph)
                loss.backward()
                rotations.grad[held] = 0
                losses.append(loss.item())
                if losses[-1] < least:
                    best, least = rotations.detach().clone(), losses[-1]
                opt.step()
                log(loss)
                if converged(losses, rotations, graph):
                    status = "converged"
                    break
        best = min(best, rotations.detach(), key=lambda r: cost(r, graph))
    except KeyboardInterrupt:
        status = "interrupted"
    anchor = torch.zeros_like(parts).index_put_((parts[anchors],), anchors.nonzero()[:, 0])[parts]
    best = start[anchor] @ best[anchor].mT @ best
    return torch.where(anchors[:, None, None], start, best), losses, status


def plot(graph: Graph, before: Tensor, after: Tensor, losses: list[float], path: Path) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    curve, histogram = figure.subplots(1, 2)
    least = min(losses, default=0)
    curve.semilogy([loss - least + 1e-16 for loss in losses[:-PATIENCE] or losses])
    curve.set(xlabel="step", ylabel="loss above the lowest", title="Convergence")

    (i, j), measured = graph.edges.T, graph.measurements[:, :3, :3]
    degrees = [
        tlm.so3.log(p[j, :3, :3].mT @ p[i, :3, :3] @ measured).norm(dim=-1).rad2deg()
        for p in (before, after)
    ]
    # Odometry is made by chaining edges, which it then fits exactly. Only the others can test it.
    loops, title = degrees[0] > 1e-2, "Disagreement on each edge"
    if loops.any() and not loops.all():
        title = f"Disagreement on the {int(loops.sum()):,} edges that close loops"
        degrees = [each[loops] for each in degrees]
    for name, each in zip(("before", "after"), degrees, strict=True):
        label = f"{name}: mean {each.mean():.2g}°"
        histogram.hist(each, torch.logspace(-3, 2.3, 70), alpha=0.6, label=label)
    histogram.set(xscale="log", xlabel="degrees", ylabel="edges", title=title)
    histogram.legend()
    figure.savefig(path, dpi=110)


def momentum(text: str) -> float | str:
    return text if text == "adaptive" else float(text)


def main(argv: list[str] | None = None) -> None:
    parser = graph_command.parser(__doc__, "runs/rotation_averaging", steps=10000)
    add = parser.add_argument
    add("--write", type=Path, metavar="G2O", help="save the graph with the new rotations")
    add("--lr", type=float, help="default: 1 / (2 x the largest degree of a vertex)")
    add("--momentum", type=momentum, default="adaptive", help="a number, or adaptive (default)")
    args = parser.parse_args(argv)

    with graph_command.one_line_errors():
        graph, truth = (graph_command.read(args), None) if args.graph else synthetic.helix()
        # A prior on the position alone, as from GPS, says nothing of the rotation.
        prior = graph.edges[:, 0] == len(graph.ids)
        graph = graph.with_edges(~prior | graph.information[:, 3:, 3:].flatten(1).any(1))
        if not len(graph.edges):
            raise ValueError("no edge measures a rotation")
        print(f"{len(graph.ids)} rotations, {len(graph.edges)} edges")

        d, before, began = graph.dimension, graph.poses.clone(), time.perf_counter()
        start = own = before[:, :d, :d]
        if args.start == "chordal" or (args.graph and not args.start):
            start = chordal.rotations(graph, torch.ones(len(graph.edges), dtype=own.dtype))
        result, losses, status = solve(graph, start, args)
        graph.poses[:, :d, :d] = result = min(own, result, key=lambda r: cost(r, graph))
        if args.write:
            g2o.write(graph, args.write)
        print(f"{len(losses)} steps in {time.perf_counter() - began:.1f} s")
        print(f"loss: {cost(own, graph):.12g} -> {cost(result, graph):.12g}")
        if truth is not None:
            errors = [synthetic.rotation_errors(r, truth[:, :3, :3]).mean() for r in (own, result)]
            print(f"mean error against the truth, in degrees: {errors[0]:.2f} -> {errors[1]:.2f}")
        args.out.mkdir(parents=True, exist_ok=True)
        plot(graph, before, graph.poses, losses, args.out / "rotation_averaging.png")
    graph_command.conclude(status, args)


if __name__ == "__main__":
    main()
