"""Pose-graph optimization in 2-D or 3-D: minimise ½ Σ ρ(eᵀ Ω e), with e = Log(Zᵢⱼ⁻¹ Xᵢ⁻¹ Xⱼ).

With ρ(s) = s, this is GTSAM's cost for a g2o file. Autograd gives the Jacobians, so any other
residual will do. --robust trusts odometry and priors, and lets go of loop closures that disagree.
"""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_lie_momentum as tlm
from support import chordal, ellipses, g2o, graph_command, graphs, runs, synthetic
from support.graphs import Graph
from torch_lie_momentum import se2, se3

REJECTED = 0.05  # an edge whose information counts for less than this share
MOST_ELLIPSES = 60
LOSSES = {"geman-mcclure": tlm.robust.geman_mcclure, "cauchy": tlm.robust.cauchy}
# By the graph's dimension. It holds 2-D poses as 3-D ones, and its information has the translation
# first, where a twist has the rotation.
MATHS = {2: se2, 3: se3}
AXES = {2: torch.tensor([0, 1, 3]), 3: torch.arange(4)}
TWIST_ORDER = {2: [5, 0, 1], 3: [3, 4, 5, 0, 1, 2]}

Robust = Callable[[Tensor], Tensor]


def own_form(poses: Tensor, graph: Graph) -> Tensor:
    axes = AXES[graph.dimension]
    return poses[:, axes[:, None], axes].contiguous()


def closes_a_loop(graph: Graph) -> Tensor:
    """Odometry joins vertices that follow each other, and a prior joins one to the world."""
    first, second = graph.edges.T
    return ((first - second).abs() != 1) & (first < len(graph.ids))


class Errors:
    """The residual of each edge, from the poses at its two ends. Its square is eᵀ Ω e."""

    def __init__(self, graph: Graph) -> None:
        self.maths, self.measurements = MATHS[graph.dimension], own_form(graph.measurements, graph)
        order = TWIST_ORDER[graph.dimension]
        values, vectors = torch.linalg.eigh(graph.information[:, order][:, :, order])
        self.roots = (values.clamp_min(0).sqrt()[..., None] * vectors.mT).contiguous()

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        expected = self.maths.compose(first, self.measurements)
        twists = self.maths.log(self.maths.between(expected, second))
        return (self.roots @ twists[..., None]).squeeze(-1)


def squared_errors(poses: Tensor, graph: Graph) -> Tensor:
    return Errors(graph)(*own_form(poses, graph)[graph.edges.T]).square().sum(1)


def cost(poses: Tensor, graph: Graph, robust: Robust | None = None) -> Tensor:
    squares = squared_errors(poses, graph)
    if robust:
        squares = torch.where(closes_a_loop(graph), robust(squares), squares)
    return squares.sum() / 2


def rejected(poses: Tensor, graph: Graph, robust: Robust | None) -> Tensor:
    if not robust:
        return torch.zeros(len(graph.edges), dtype=torch.bool)
    squares = squared_errors(poses, graph).requires_grad_()
    (trust,) = torch.autograd.grad(robust(squares).sum(), squares)
    return closes_a_loop(graph) & (trust < REJECTED)


class Solver:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.anchors = graph, graphs.anchors(graph)
        self.poses = torch.nn.Parameter(own_form(graph.poses, graph))
        manifold = f"se{graph.dimension}"
        self.opt = tlm.LieLeastSquares([self.poses], [], manifold=manifold, tolerance=1e-10)

    def result(self) -> Tensor:
        poses, axes = self.graph.poses.clone(), AXES[self.graph.dimension]
        poses[:, axes[:, None], axes] = self.poses.detach()
        return poses

    def residuals(self, graph: Graph, robust: Robust | None) -> tlm.Residuals:
        first, second = graph.edges.T
        return tlm.Residuals(
            Errors(graph),
            (self.poses, first),
            (self.poses, second),
            robust=robust,
            fixed={self.poses: self.anchors},
        )

    def start(self, graph: Graph, poses: Tensor, robust: Robust | None) -> None:
        """On the edges of `graph`, from `poses`."""
        with torch.no_grad():
            self.poses.copy_(own_form(poses, graph))
        doubted = closes_a_loop(graph) & bool(robust)
        self.opt.residuals = [
            self.residuals(graph.with_edges(~doubted), None),
            self.residuals(graph.with_edges(doubted), robust),
        ]


def solve(graph: Graph, args: argparse.Namespace, robust: Robust | None) -> tuple[Tensor, str]:
    solver, own = Solver(graph), cost(graph.poses, graph, robust)
    if not own.isfinite():
        raise ValueError("the cost of the graph's own poses overflows")

    def run(edges: Graph, start: Tensor, robust: Robust | None) -> str:
        solver.start(edges, start, robust)
        status = graph_command.run(solver.opt, args.steps, log)
        log(cost(solver.result(), edges, robust))
        return status

    with tlm.TensorBoardLogger(solver.opt, runs.fresh(args.out)) as log:
        began = time.perf_counter()
        try:
            # False edges fold the chordal start up, and leave odometry alone.
            from_file = args.start == "file" or (robust and not args.start)
            status = run(graph, graph.poses if from_file else chordal.poses(graph), robust)
            if not from_file and cost(solver.result(), graph, robust) > own:
                status = run(graph, graph.poses, robust)
            # Even a faint pull bends a long chain, so end with least squares on the other edges.
            false = rejected(solver.result(), graph, robust)
            if false.any() and args.loss != "cauchy" and status == "converged":
                status = run(graph.with_edges(~false), solver.result(), None)
        except KeyboardInterrupt:
            status = "interrupted"
        iterations = solver.opt.state[solver.poses].get("step", 0)
        print(f"{iterations} iterations in {time.perf_counter() - began:.2f} s")
    return min(graph.poses, solver.result(), key=lambda p: cost(p, graph, robust)), status


def uncertainty(graph: Graph, robust: Robust | None) -> Tensor:
    """An outline around each pose, relative to the poses that stay."""
    solver = Solver(graph)
    solver.start(graph, graph.poses, robust)
    outlines = ellipses.outlines(solver.poses.detach(), solver.opt.covariance(solver.poses))
    return outlines[: len(graph.ids)]


def as_one_line(lines: Tensor) -> Tensor:
    """Matplotlib lifts its pen at NaN."""
    return torch.cat([lines, torch.full_like(lines[:, :1], torch.nan)], 1).flatten(0, 1)


def plot(
    graph: Graph,
    views: dict[str, Tensor],
    robust: Robust | None,
    outlines: Tensor | None,
    path: Path,
) -> None:
    figure, d = Figure(figsize=(10, 5.2)), graph.dimension
    figure.subplots_adjust(0.06, 0.07, 0.96, 0.88)
    between = (graph.edges < len(graph.ids)).all(1)  # not the priors
    doubted = rejected(views["after"], graph, robust)
    for column, (name, poses) in enumerate(views.items(), 1):
        axes = figure.add_subplot(1, 2, column, projection="3d" if d == 3 else None)
        for edges, colour, label in (
            (between & doubted, "salmon", "edges that the loss rejects"),
            (between & ~doubted, "0.7", "edges"),
        ):
            lines = as_one_line(poses[:, :d, 3][graph.edges[edges]])
            if len(lines):
                axes.plot(*lines.T, color=colour, linewidth=0.4, label=label)
        axes.plot(*poses[: len(graph.ids), :d, 3].T, color="tab:blue", linewidth=0.9, label="poses")
        if name == "after" and outlines is not None:
            lines = as_one_line(outlines[:: math.ceil(len(outlines) / MOST_ELLIPSES)])
            label = f"{ellipses.SIGMAS} standard deviations"
            axes.plot(*lines.T, color="tab:green", linewidth=0.8, label=label)
        axes.set_aspect("equal", "datalim")
        axes.set_title(f"{name}: cost {cost(poses, graph, robust):,.6g}")
    figure.legend(*axes.get_legend_handles_labels(), loc="upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100, bbox_inches="tight", pad_inches=0.25)


def main(argv: list[str] | None = None) -> None:
    parser = graph_command.parser(__doc__, "runs/pose_graph", steps=6000)
    add = parser.add_argument
    add("--write", type=Path, metavar="G2O", help="default: optimized.g2o in the --out folder")
    add("--robust", type=float, metavar="SIGMAS", help="doubt loop closures off by more; try 3")
    add("--loss", choices=LOSSES, help="for --robust; the first by default")
    add("--false-loops", type=int, default=0, metavar="N", help="add N to the graph made here")
    add("--uncertainty", action="store_true", help="draw an ellipse around the poses")
    args = parser.parse_args(argv)
    if args.robust is not None and not 0 < args.robust < math.inf:
        parser.error("--robust must be a positive number")
    if args.false_loops < 0 or (args.false_loops and args.graph):
        parser.error("--false-loops takes a count, and no file")
    if args.loss and not args.robust:
        parser.error("--loss needs --robust")
    robust = LOSSES[args.loss or "geman-mcclure"](args.robust) if args.robust else None

    with graph_command.one_line_errors():
        if args.graph:
            graph, truth = graph_command.read(args), None
        else:
            graph, truth = synthetic.helix(false_loops=args.false_loops)
        print(f"{len(graph.ids)} poses, {len(graph.edges)} edges")
        views = {"before": graph.poses}
        views["after"], status = solve(graph, args, robust)
        graph.poses = views["after"]
        g2o.write(graph, args.write or args.out / "optimized.g2o")
        before, after = (cost(poses, graph, robust) for poses in views.values())
        print(f"cost: {before:.10g} -> {after:.10g}")
        if robust:
            false, loops = rejected(graph.poses, graph, robust), closes_a_loop(graph)
            print(f"rejected {int(false.sum())} of the {int(loops.sum())} edges that close loops")
        if truth is not None:
            misses = (
                synthetic.position_errors(p[:, :3, 3], truth[:, :3, 3]) for p in views.values()
            )
            print(
                "mean position error against the truth: {:.3f} -> {:.3f}".format(
                    *map(torch.mean, misses)
                )
            )
        outlines = uncertainty(graph, robust) if args.uncertainty else None
        plot(graph, views, robust, outlines, args.out / "pose_graph.png")
    graph_command.conclude(status, args)


if __name__ == "__main__":
    main()
