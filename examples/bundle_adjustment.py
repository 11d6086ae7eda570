"""Bundle adjustment: the cameras and points that best explain the pixels at which they were seen.

The cost is Huber's at one pixel: d²/2 for an error d below that, and d − ½ above.
"""

from __future__ import annotations

import argparse
import dataclasses
import math
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_lie_momentum as tlm
from support import bal, graph_command, runs
from support.bal import Scene
from torch_lie_momentum import se3, so3


def project(poses: Tensor, lenses: Tensor, points: Tensor) -> Tensor:
    seen = se3.apply(poses, points)
    on_the_plane = -seen[:, :2] / seen[:, 2:]
    radius = on_the_plane.square().sum(1, keepdim=True)
    focal, k1, k2 = lenses.split(1, 1)
    return focal * (1 + radius * (k1 + k2 * radius)) * on_the_plane


def residuals(scene: Scene) -> tlm.Residuals:
    return tlm.Residuals(
        lambda *rows: project(*rows) - scene.pixels,
        (scene.poses, scene.camera_of),
        (scene.lenses, scene.camera_of),
        (scene.points, scene.point_of),
        robust=tlm.robust.huber(1.0),
    )


def trainable(start: Scene) -> tuple[Scene, list[dict]]:
    """A copy whose unknowns are parameters, and their param groups."""
    names = ("poses", "lenses", "points")
    params = {name: torch.nn.Parameter(getattr(start, name).clone()) for name in names}
    groups = [{"params": [param], "name": name} for name, param in params.items()]
    groups[0]["manifold"] = "se3"
    return dataclasses.replace(start, **params), groups


def solve(start: Scene, args: argparse.Namespace) -> tuple[Scene, str]:
    """The best scene, and why it stopped."""
    seen = project(
        start.poses[start.camera_of], start.lenses[start.camera_of], start.points[start.point_of]
    )
    if (bad := ~(seen - start.pixels).square().sum(1).isfinite()).any():
        raise ValueError(f"a projected point is not finite, first in row {int(bad.nonzero()[0])}")
    scene, groups = trainable(start)
    errors = residuals(scene)
    # Points that are barely seen go on creeping away for ever, so it needs a tolerance.
    opt = tlm.LieLeastSquares(groups, errors, tolerance=1e-6)
    try:
        with tlm.TensorBoardLogger(opt, runs.fresh(args.out)) as log:
            graph_command.run(opt, args.steps, log)
            log(errors())
    except KeyboardInterrupt:
        return scene, "interrupted"
    return scene, opt.status


def courtyard(cameras: int = 24, points: int = 1500, views: int = 8) -> Scene:
    """Cameras on a ring look at the walls of a box. All is then disturbed, the pixels a little."""
    generator = torch.Generator().manual_seed(0)

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    places = noise(points, 3)
    places /= places[:, [0, 2]].abs().amax(1, keepdim=True)
    places[:, 1] = noise(points).tanh()
    angles = torch.arange(cameras, dtype=torch.float64) * (2 * math.pi / cameras)
    turns = so3.exp(angles[:, None] * torch.tensor([0, -1, 0]))
    poses = se3.from_parts(turns, torch.tensor([0, 0, -4.0], dtype=torch.float64))
    lenses = torch.tensor([500, -0.05, 0], dtype=torch.float64).repeat(cameras, 1)
    # Each point is seen by the cameras on its side. One that saw a single wall could not tell its
    # distance from its focal length.
    facing = (torch.atan2(places[:, 0], places[:, 2]) / angles[1]).round().long()
    camera_of = ((facing[:, None] + torch.arange(views) - views // 2) % cameras).flatten()
    point_of = torch.arange(points).repeat_interleave(views)
    pixels = project(poses[camera_of], lenses[camera_of], places[point_of])
    return Scene(
        poses=se3.compose(se3.exp(0.03 * noise(cameras, 6)), poses),
        lenses=lenses * (1 + 0.02 * noise(cameras, 3)),
        points=places + 0.15 * noise(points, 3),
        camera_of=camera_of,
        point_of=point_of,
        pixels=pixels + 0.3 * noise(*pixels.shape),
    )


@torch.no_grad()
def plot(views: dict[str, Scene], path: Path) -> None:
    """From above, as the y axis of a BAL file mostly points up."""
    figure = Figure(figsize=(10, 5), layout="constrained")
    for axes, (name, scene) in zip(figure.subplots(1, 2), views.items(), strict=True):
        points, cameras = scene.points[:, [0, 2]], se3.inverse(scene.poses)[:, [0, 2], 3]
        # A few points always lie far out, and would shrink the rest to a dot.
        reach = (points - cameras.mean(0)).norm(dim=1)
        near = reach <= 3 * reach.median()
        axes.plot(*points[near].T.numpy(), ".", markersize=1, color="0.35", label="points")
        axes.plot(*cameras.T.numpy(), "^", markersize=4, color="tab:red", label="cameras")
        axes.set(title=f"{name}: cost {residuals(scene)():,.1f}", xlabel="x", ylabel="z")
        axes.set_aspect("equal", "datalim")
    figure.legend(handles=axes.lines, loc="outside upper center", ncols=2, markerscale=2)
    figure.savefig(path, dpi=100)


def main(argv: list[str] | None = None) -> None:
    parser = runs.parser(__doc__)
    add = parser.add_argument
    add(
        "problem",
        type=Path,
        nargs="?",
        help="a BAL file, plain or compressed (default: a scene made here)",
    )
    add("--write", type=Path, metavar="BAL", help="default: optimized.txt in the --out folder")
    graph_command.add_run_options(parser, "runs/bundle_adjustment", steps=500)
    args = parser.parse_args(argv)

    with graph_command.one_line_errors():
        start = bal.read(args.problem) if args.problem else courtyard()
        counts = len(start.poses), len(start.points), len(start.pixels)
        print("{} cameras, {} points, {} observations".format(*counts))
        began = time.perf_counter()
        scene, status = solve(start, args)
        with torch.no_grad():
            before, after = residuals(start)(), residuals(scene)()
            print(f"cost: {before:.10g} -> {after:.10g} in {time.perf_counter() - began:.2f} s")
            bal.write(scene, args.write or args.out / "optimized.txt")
        args.out.mkdir(parents=True, exist_ok=True)
        plot({"before": start, "after": scene}, args.out / "bundle_adjustment.png")
    graph_command.conclude(status, args)


if __name__ == "__main__":
    main()
