"""Pose-graph optimization in 2-D or 3-D: minimise ½ Σ ρ(eᵀ Ω e), with e = Log(Zᵢⱼ⁻¹ Xᵢ⁻¹ Xⱼ).

With ρ(s) = s, this is GTSAM's cost for a g2o file. Autograd gives the Jacobians, so any other
residual will do. --robust trusts odometry and priors, and lets go of loop closures that disagree.
"""

from __future__ import annotations

import argparse
import math
import time
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_lie_momentum as tlm
from support import chordal, g2o, graph_command, graphs, runs, synthetic
from support.graphs import Graph
from torch_lie_momentum import se3

ITERATIONS = 10  # in a step, after which the logger writes
REJECTED = 0.05  # an edge whose information counts for less than this share
PLANE = torch.tensor([0, 1, 3])  # the rows and columns of a 2-D pose within a 3-D one
# Where an information matrix has each entry of a twist, and the entries that a 2-D twist has.
INFORMATION_ORDER, PLANAR_TWIST = [3, 4, 5, 0, 1, 2], [2, 3, 4]


class Robust(NamedTuple):
    """ρ for loop closures. Both losses are s for a small s."""

    sigmas: float
    name: str = "geman-mcclure"

    def __call__(self, squares: Tensor) -> Tensor:
        ratios = squares / self.sigmas**2
        return self.sigmas**2 * ratios.log1p() if self.name == "cauchy" else squares / (1 + ratios)

    def trust(self, squares: Tensor) -> Tensor:
        """ρ': how much of an edge's information counts."""
        return (1 + squares / self.sigmas**2) ** (-1 if self.name == "cauchy" else -2)


def in_space(poses: Tensor) -> Tensor:
    if poses.shape[-1] == 4:
        return poses
    embedding = torch.eye(4, dtype=poses.dtype)[:, PLANE]
    lifted = poses.flatten(1) @ torch.kron(embedding, embedding).T
    return lifted.view(-1, 4, 4) + torch.diag(1 - embedding.sum(1))


def closes_a_loop(graph: Graph) -> Tensor:
    """Odometry joins vertices that follow each other, and a prior joins one to the world."""
    first, second = graph.edges.T
    return ((first - second).abs() != 1) & (first < len(graph.ids))


def twists(first: Tensor, measurements: Tensor, second: Tensor) -> Tensor:
    """From where each edge expects its second pose to where that is."""
    return se3.log(se3.between(se3.compose(first, measurements), second))


class Errors:
    """The residual of each edge, from the poses at its two ends. Its square is eᵀ Ω e."""

    def __init__(self, graph: Graph) -> None:
        self.measurements = graph.measurements
        rows = PLANAR_TWIST if graph.dimension == 2 else list(range(6))
        entries = [INFORMATION_ORDER[row] for row in rows]
        values, vectors = torch.linalg.eigh(graph.information[:, entries][:, :, entries])
        self.roots = torch.zeros(len(values), len(rows), 6, dtype=values.dtype)
        self.roots[..., rows] = values.clamp_min(0).sqrt()[..., None] * vectors.mT

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        errors = twists(in_space(first), self.measurements, in_space(second))
        return (self.roots @ errors[..., None]).squeeze(-1)


def squared_errors(poses: Tensor, graph: Graph) -> Tensor:
    first, second = (poses.index_select(0, ends) for ends in graph.edges.T)
    error = twists(first, graph.measurements, second)[:, INFORMATION_ORDER]
    return (error * (graph.information @ error[..., None]).squeeze(-1)).sum(-1)


def cost(poses: Tensor, graph: Graph, robust: Robust | None = None) -> Tensor:
    squares = squared_errors(poses, graph)
    if robust:
        squares = torch.where(closes_a_loop(graph), robust(squares), squares)
    return squares.sum() / 2


def rejected(poses: Tensor, graph: Graph, robust: Robust | None) -> Tensor:
    if not robust:
        return torch.zeros(len(graph.edges), dtype=torch.bool)
    return closes_a_loop(graph) & (robust.trust(squared_errors(poses, graph)) < REJECTED)


class Solver:
    def __init__(self, graph: Graph, robust: Robust | None = None) -> None:
        self.robust, self.evaluations = robust, 0
        self.kept = PLANE if graph.dimension == 2 else torch.arange(4)
        self.poses = torch.nn.Parameter(graph.poses[:, self.kept[:, None], self.kept].contiguous())
        self.opt = tlm.LieLBFGS([self.poses], manifold=f"se{graph.dimension}", tolerance=1e-8)
        self.anchors = graphs.anchors(graph)

    def result(self) -> Tensor:
        return in_space(self.poses.detach()).clone()

    def residuals(self, graph: Graph, robust: Robust | None) -> tlm.Residuals:
        first, second = graph.edges.T
        return tlm.Residuals(
            Errors(graph),
            (self.poses, first),
            (self.poses, second),
            robust=robust,
            fixed={self.poses: self.anchors},
        )

    def closure(self) -> Tensor:
        loss = sum(term() for term in self.opt.preconditioner)
        loss.backward()
        self.evaluations += 1
        return loss

    def run(self, graph: Graph, poses: Tensor, steps: int, log: tlm.TensorBoardLogger) -> str:
        """From `poses`. Returns why it stopped."""
        with torch.no_grad():
            self.poses.copy_(poses[:, self.kept[:, None], self.kept])
        doubted = closes_a_loop(graph) & bool(self.robust)
        parts = [(graph.with_edges(~doubted), None), (graph.with_edges(doubted), self.robust)]
        self.opt.preconditioner = [self.residuals(*part) for part in parts if len(part[0].edges)]
        if self.anchors.all() or not self.opt.preconditioner:
            return "converged"
        self.opt.state.clear()
        for done in runs.progress(math.ceil(steps / ITERATIONS), ends_early=True):
            self.opt.param_groups[0]["max_iter"] = min(ITERATIONS, steps - done * ITERATIONS)
            log(self.opt.step(self.closure))
            if self.opt.status != "max_iter":
                break
        log(cost(self.result(), graph, self.robust))
        return self.opt.status


def solve(graph: Graph, args: argparse.Namespace, robust: Robust | None) -> tuple[Tensor, str]:
    solver, own = Solver(graph, robust), cost(graph.poses, graph, robust)
    if not own.isfinite():
        raise ValueError("the cost of the graph's own poses overflows")
    with tlm.TensorBoardLogger(solver.opt, runs.fresh(args.out)) as log:
        began = time.perf_counter()
        try:
            # False edges fold the chordal start up, and leave odometry alone.
            from_file = args.start == "file" or (robust and not args.start)
            start = graph.poses if from_file else chordal.poses(graph)
            status = solver.run(graph, start, args.steps, log)
            if not from_file and cost(solver.result(), graph, robust) > own:
                status = solver.run(graph, graph.poses, args.steps, log)
            # Even a faint pull bends a long chain, so end with least squares on the other edges.
            false = rejected(solver.result(), graph, robust)
            if false.any() and args.loss != "cauchy" and status == "converged":
                solver.robust = None
                status = solver.run(graph.with_edges(~false), solver.result(), args.steps, log)
        except KeyboardInterrupt:
            status = "interrupted"
        print(f"{solver.evaluations} evaluations in {time.perf_counter() - began:.2f} s")
    return min(graph.poses, solver.result(), key=lambda p: cost(p, graph, robust)), status


def plot(graph: Graph, views: dict[str, Tensor], robust: Robust | None, path: Path) -> None:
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
            ends = poses[:, :d, 3][graph.edges[edges]]
            lines = torch.cat([ends, torch.full_like(ends[:, :1], torch.nan)], 1).flatten(0, 1)
            if len(lines):
                axes.plot(*lines.T, color=colour, linewidth=0.4, label=label)
        axes.plot(*poses[: len(graph.ids), :d, 3].T, color="tab:blue", linewidth=0.9, label="poses")
        axes.set_aspect("equal", "datalim")
        axes.set_title(f"{name}: cost {cost(poses, graph, robust):,.6g}")
    figure.legend(*axes.get_legend_handles_labels(), loc="upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100, bbox_inches="tight", pad_inches=0.25)


def main(argv: list[str] | None = None) -> None:
    parser = graph_command.parser(__doc__, "runs/pose_graph", steps=6000)
    add = parser.add_argument
    add("--write", type=Path, metavar="G2O", help="default: optimized.g2o in the --out folder")
    add("--robust", type=float, metavar="SIGMAS", help="doubt loop closures off by more; try 3")
    add("--loss", choices=("geman-mcclure", "cauchy"), help="for --robust; the first by default")
    add("--false-loops", type=int, default=0, metavar="N", help="add N to the graph made here")
    args = parser.parse_args(argv)
    if args.robust is not None and not 0 < args.robust < math.inf:
        parser.error("--robust must be a positive number")
    if args.false_loops < 0 or (args.false_loops and args.graph):
        parser.error("--false-loops takes a count, and no file")
    if args.loss and not args.robust:
        parser.error("--loss needs --robust")
    robust = Robust(args.robust, args.loss or "geman-mcclure") if args.robust else None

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
        plot(graph, views, robust, args.out / "pose_graph.png")
    graph_command.conclude(status, args)


if __name__ == "__main__":
    main()
