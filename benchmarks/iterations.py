"""The time of a whole iteration (loss, backward and step), beside the same job in other libraries.

Each contestant holds poses in its own way and steps with its own Adam. Their losses are the same.
"""

from __future__ import annotations

import argparse
import copy
import functools
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import geoopt
import pypose
import roma
import torch
from torch import Tensor, nn

import torch_lie_momentum as tlm
from helpers import measure
from torch_lie_momentum import se3

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from support import g2o, synthetic
from support.graphs import Graph

LR = 1e-4
Loss = Callable[[], Tensor]


class Ours:
    def __init__(self, poses: Tensor, weights: Iterable[Tensor] = ()) -> None:
        self.poses = nn.Parameter(poses.clone())
        groups = [{"params": [self.poses], "manifold": "se3"}, {"params": list(weights)}]
        self.opt: Any = tlm.LieAdam(groups, LR)

    def move(self, rows: Tensor, points: Tensor) -> Tensor:
        return se3.apply(self.poses.index_select(0, rows)[:, None], points)

    def errors(self, graph: Graph) -> Callable[[], Tensor]:
        """A function that gives each edge's error, translation first."""

        def errors() -> Tensor:
            first, second = (self.poses.index_select(0, ends) for ends in graph.edges.T)
            return se3.log(se3.between(se3.compose(first, graph.measurements), second)).roll(3, -1)

        return errors


class Pypose:
    def __init__(self, poses: Tensor, weights: Iterable[Tensor] = ()) -> None:
        self.poses = pypose.Parameter(pypose.mat2SE3(poses))
        self.opt = torch.optim.Adam([self.poses, *weights], LR)

    def move(self, rows: Tensor, points: Tensor) -> Tensor:
        # On many points for each pose, this is several times as fast as `Act`.
        poses = self.poses.index_select(0, rows).matrix()
        return points @ poses[:, :3, :3].mT + poses[:, None, :3, 3]

    def errors(self, graph: Graph) -> Callable[[], Tensor]:
        measured = pypose.mat2SE3(graph.measurements)

        def errors() -> Tensor:
            first, second = (self.poses.index_select(0, ends) for ends in graph.edges.T)
            return ((first @ measured).Inv() @ second).Log().tensor()

        return errors


class RomaWithGeoopt:
    def __init__(self, poses: Tensor, weights: Iterable[Tensor] = ()) -> None:
        manifold = geoopt.EuclideanStiefel()
        self.rotations = geoopt.ManifoldParameter(poses[:, :3, :3].clone(), manifold=manifold)
        self.translations = nn.Parameter(poses[:, :3, 3].clone())
        self.opt = geoopt.optim.RiemannianAdam([self.rotations, self.translations, *weights], LR)

    def _rows(self, rows: Tensor) -> roma.Rigid:
        return roma.Rigid(*(p.index_select(0, rows) for p in (self.rotations, self.translations)))

    def move(self, rows: Tensor, points: Tensor) -> Tensor:
        poses = self._rows(rows)
        return points @ poses.linear.mT + poses.translation[:, None]

    def errors(self, graph: Graph) -> Callable[[], Tensor]:
        (i, j), measured = graph.edges.T, roma.Rigid.from_homogeneous(graph.measurements)

        def errors() -> Tensor:
            error = (self._rows(i) @ measured).inverse() @ self._rows(j)
            turn = roma.rotmat_to_rotvec(error.linear)
            # roma has no logarithm of a pose.
            half = turn.norm(dim=-1, keepdim=True).clamp_min(1e-4) / 2
            once = torch.linalg.cross(turn, error.translation)
            twice = torch.linalg.cross(turn, once) * (1 - half / half.tan()) / (4 * half**2)
            return torch.cat([error.translation - once / 2 + twice, turn], -1)

        return errors


CONTESTANTS = {"ours": Ours, "pypose": Pypose, "roma with geoopt": RomaWithGeoopt}
Job = Callable[[type], tuple[Any, Loss]]  # from a kind of contestant: its optimizer and its loss


def pose_graph(graph: Graph) -> Job:
    graph = measure.placed(graph)

    def job(kind: type) -> tuple[Any, Loss]:
        contestant = kind(graph.poses)
        errors = contestant.errors(graph)

        def loss() -> Tensor:
            error = errors()
            return (error * (graph.information @ error[..., None]).squeeze(-1)).sum() / 2

        return contestant.opt, loss

    return job


def point_clouds(clouds: int, size: int) -> Job:
    start, truth = measure.placed(se3.exp(torch.randn(2, clouds, 6)))
    points, rows = measure.placed((torch.randn(clouds, size, 3), torch.arange(clouds)))
    targets = se3.apply(truth[:, None], points)

    def job(kind: type) -> tuple[Any, Loss]:
        contestant = kind(start)
        return contestant.opt, lambda: nn.functional.mse_loss(
            contestant.move(rows, points), targets
        )

    return job


def field() -> Job:
    """A small network reads 24 points from each of 48 sensors, out of 300."""
    rough, rows = tlm.SE3().random(300, 4, 4).detach(), torch.randint(300, (48,))
    points, values = 2 * torch.rand(48, 24, 3) - 1, torch.randn(48, 24, 12)
    rough, rows, points, values = measure.placed((rough, rows, points, values))
    network = nn.Sequential(
        nn.Linear(3, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 12)
    )

    def job(kind: type) -> tuple[Any, Loss]:
        own = copy.deepcopy(network).to(measure.device)
        contestant = kind(rough, own.parameters())

        def loss() -> Tensor:
            return nn.functional.mse_loss(own(contestant.move(rows, points)), values)

        return contestant.opt, loss

    return job


def row(label: str, job: Job, turns: int) -> list[str]:
    def iteration(opt: Any, loss: Loss) -> None:
        opt.zero_grad()
        loss().backward()
        opt.step()

    built = {name: job(kind) for name, kind in CONTESTANTS.items()}
    losses = [loss().item() for _, loss in built.values()]
    assert max(losses) - min(losses) < 1e-4 * losses[0], (label, losses)
    steps = {name: functools.partial(iteration, *pair) for name, pair in built.items()}
    ours, *peers = measure.seconds(steps, turns).values()
    return [label, f"{ours * 1e3:.1f} ms", *(measure.ratio(peer, ours) for peer in peers)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", type=Path, nargs="?", help="a 3-D g2o file (default: a helix)")
    parser.add_argument("--turns", type=int, default=9)
    args = measure.parsed(parser)
    torch.manual_seed(0)
    graph = g2o.read(args.graph) if args.graph else synthetic.helix(50, 50)[0]
    name = args.graph.stem if args.graph else "a helix"
    rows = [
        row(f"Pose graph: {name}, float64", pose_graph(graph), args.turns),
        row("Point clouds: 1 of 200,000", point_clouds(1, 200_000), args.turns),
        row("Point clouds: 32 of 4,096", point_clouds(32, 4096), args.turns),
        row("Neural field, 300 poses", field(), args.turns),
    ]
    print(measure.machine(), end="\n\n")
    print(measure.table(["", *CONTESTANTS], rows))


if __name__ == "__main__":
    main()
