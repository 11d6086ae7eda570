"""Pose-graph optimization in 2-D or 3-D: minimise ½ Σ ρ(eᵀ Ω e), with e = Log(Zᵢⱼ⁻¹ Xᵢ⁻¹ Xⱼ).

With ρ(s) = s, this is GTSAM's cost for a g2o file. Autograd gives the gradient, so any other
differentiable loss will do: --robust takes Cauchy's, and starts from the graph's own poses.
"""

from __future__ import annotations

import argparse
import math
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import chordal
import g2o
import gauss_newton
import graph_command
import graphs
import runs
import synthetic
import torch_lie_momentum as tlm
from graphs import Graph
from torch_lie_momentum import se3

ITERATIONS = 3  # before the preconditioner is factored again
PLANE = torch.tensor([0, 1, 3])  # the rows and columns of a 2-D pose within a 3-D one


def in_space(poses: Tensor) -> Tensor:
    if poses.shape[-1] == 4:
        return poses
    lifted = torch.eye(4, dtype=poses.dtype).repeat(len(poses), 1, 1)
    lifted[:, PLANE[:, None], PLANE] = poses
    return lifted


def errors(poses: Tensor, graph: Graph) -> Tensor:
    """Translation first, as the information matrices have it."""
    first, second = (poses.index_select(0, ends) for ends in graph.edges.T)
    return se3.log(se3.between(se3.compose(first, graph.measurements), second)).roll(3, -1)


def squared_errors(poses: Tensor, graph: Graph) -> Tensor:
    error = errors(poses, graph)
    return (error * (graph.information @ error[..., None]).squeeze(-1)).sum(-1)


def cost(poses: Tensor, graph: Graph, robust: float | None = None) -> Tensor:
    squares = squared_errors(poses, graph)
    return (robust**2 * (squares / robust**2).log1p() if robust else squares).sum() / 2


def trust(poses: Tensor, graph: Graph, robust: float | None) -> Tensor:
    """ρ' for each edge: how much of its information counts."""
    if not robust:
        return torch.ones(len(graph.edges), dtype=poses.dtype)
    return 1 / (1 + squared_errors(poses, graph) / robust**2)


class Solver:
    def __init__(self, graph: Graph, robust: float | None = None) -> None:
        self.graph, self.robust, self.evaluations = graph, robust, 0
        self.kept = PLANE if graph.dimension == 2 else torch.arange(4)
        self.poses = torch.nn.Parameter(graph.poses[:, self.kept[:, None], self.kept].contiguous())
        self.opt = tlm.LieLBFGS([self.poses], manifold=f"se{graph.dimension}", tolerance=1e-8)
        self.anchors = graphs.anchors(graph)

    def result(self) -> Tensor:
        return in_space(self.poses.detach()).clone()

    def closure(self) -> Tensor:
        self.opt.zero_grad()
        loss = cost(in_space(self.poses), self.graph, self.robust)
        loss.backward()
        self.poses.grad[self.anchors] = 0
        self.evaluations += 1
        return loss

    def run(self, poses: Tensor, steps: int, log: tlm.TensorBoardLogger) -> str:
        """From `poses`. Returns why it stopped."""
        with torch.no_grad():
            self.poses.copy_(poses[:, self.kept[:, None], self.kept])
        if self.anchors.all():
            return "converged"
        preconditioners = gauss_newton.Preconditioners(self.graph)
        for done in runs.progress(math.ceil(steps / ITERATIONS), ends_early=True):
            # Free the old factors first. The history has little to add to new ones.
            self.opt.preconditioner = None
            self.opt.state.clear()
            poses = self.result()
            weights = trust(poses, self.graph, self.robust)
            self.opt.preconditioner = preconditioners.at(poses, errors(poses, self.graph), weights)
            self.opt.param_groups[0]["max_iter"] = min(ITERATIONS, steps - done * ITERATIONS)
            log(self.opt.step(self.closure))
            if self.opt.status != "max_iter":
                break
        log(cost(self.result(), self.graph, self.robust))
        return self.opt.status


def solve(graph: Graph, args: argparse.Namespace) -> tuple[Tensor, str]:
    solver, own = Solver(graph, args.robust), cost(graph.poses, graph, args.robust)
    if not own.isfinite():
        raise ValueError("the cost of the graph's own poses overflows")
    with tlm.TensorBoardLogger(solver.opt, runs.fresh(args.out)) as log:
        began = time.perf_counter()
        try:
            # False edges fold the chordal start up, and leave odometry alone.
            from_file = args.start == "file" or (args.robust and not args.start)
            status = solver.run(graph.poses if from_file else chordal.poses(graph), args.steps, log)
            if not from_file and cost(solver.result(), graph, args.robust) > own:
                status = solver.run(graph.poses, args.steps, log)
        except KeyboardInterrupt:
            status = "interrupted"
        print(f"{solver.evaluations} evaluations in {time.perf_counter() - began:.2f} s")
    return min(graph.poses, solver.result(), key=lambda p: cost(p, graph, args.robust)), status


def plot(graph: Graph, views: dict[str, Tensor], robust: float | None, path: Path) -> None:
    figure, d = Figure(figsize=(10, 5.2)), graph.dimension
    figure.subplots_adjust(0.06, 0.07, 0.96, 0.88)
    between = (graph.edges < len(graph.ids)).all(1)  # not the priors
    doubted = trust(views["after"], graph, robust) < 0.05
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
    add("--robust", type=float, metavar="SIGMAS", help="Cauchy's loss, at this scale; try 3")
    add("--false-loops", type=int, default=0, metavar="N", help="add N to the graph made here")
    args = parser.parse_args(argv)
    if args.robust is not None and not 0 < args.robust < math.inf:
        parser.error("--robust must be a positive number")
    if args.false_loops < 0 or (args.false_loops and args.graph):
        parser.error("--false-loops takes a count, and no file")

    with graph_command.one_line_errors():
        if args.graph:
            graph, truth = graph_command.read(args), None
        else:
            graph, truth = synthetic.helix(false_loops=args.false_loops)
        print(f"{len(graph.ids)} poses, {len(graph.edges)} edges")
        views = {"before": graph.poses}
        views["after"], status = solve(graph, args)
        graph.poses = views["after"]
        g2o.write(graph, args.write or args.out / "optimized.g2o")
        print(
            "cost: {:.10g} -> {:.10g}".format(
                *(cost(p, graph, args.robust) for p in views.values())
            )
        )
        if truth is not None:
            misses = (
                synthetic.position_errors(p[:, :3, 3], truth[:, :3, 3]) for p in views.values()
            )
            print(
                "mean position error against the truth: {:.3f} -> {:.3f}".format(
                    *map(torch.mean, misses)
                )
            )
        plot(graph, views, args.robust, args.out / "pose_graph.png")
    graph_command.conclude(status, args)


if __name__ == "__main__":
    main()
