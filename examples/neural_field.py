"""Learns a radiance field and the poses of its cameras from pictures, under Adam and PoseAdam.

As in nerfstudio, each camera has a rough pose, and a correction of six numbers that is trained.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import avg_pool3d, grid_sample, mse_loss, softplus

import torch_lie_momentum as tlm
from support import boxes, runs, synthetic

#: The one line that differs.
OPTIMIZERS = {
    "Adam": lambda params: torch.optim.Adam(params, lr=1e-3),
    "PoseAdam": lambda params: tlm.PoseAdam(params, lr=1e-3, manifold="xyz+rotvec"),
}
RAYS = 512
BLURS = (4, 2, 1, 1, 1)  # over equal parts of the training
LOG_EVERY = 20


class Scene(nn.Module):
    """A grid of density and colour in the cube from −1 to 1, and the cameras that look at it."""

    def __init__(self, capture: boxes.Capture, cells: int = 40, samples: int = 48) -> None:
        super().__init__()
        self.capture, self.samples = capture, samples
        self.corrections = nn.Parameter(torch.zeros(len(capture.rough), 6))
        self.grid = nn.Parameter(torch.zeros(1, 4, cells, cells, cells))
        self.blur = 1  # the side of the blocks of cells that are averaged

    def poses(self) -> Tensor:
        shifts, turns = self.corrections.split(3, -1)
        return self.capture.rough @ tlm.se3.from_parts(tlm.so3.exp(turns), shifts)

    def forward(self, poses: Tensor, directions: Tensor, jitter: Tensor) -> Tensor:
        """The colour of each ray, in front of black."""
        along = (torch.arange(self.samples) + jitter) / self.samples
        depths = self.capture.distance + 2.6 * (along - 0.5)
        points = tlm.se3.apply(poses[:, None], directions[:, None] * depths[..., None])
        grid = avg_pool3d(self.grid, self.blur) if self.blur > 1 else self.grid
        values = grid_sample(grid, points[None, None], "bilinear", "border", False)[0, :, 0]
        thickness = softplus(3 * values[0] - 4) * (points.abs().amax(-1) < 1)
        passed = (-thickness.cumsum(-1)).exp()
        weights = -passed.diff(prepend=torch.ones(len(passed), 1))
        return (weights * values[1:].sigmoid()).sum(-1).T

    def loss(self, cameras: Tensor) -> Tensor:
        """On one random pixel of each of these cameras."""
        pixels = torch.randint(len(self.capture.directions), cameras.shape)
        jitter = torch.rand(len(cameras), 1)
        colours = self(self.poses()[cameras], self.capture.directions[pixels], jitter)
        return mse_loss(colours, self.capture.pictures[cameras, pixels])

    @torch.no_grad()
    def places(self) -> Tensor:
        """Of the cameras. Pictures cannot fix the world's frame or size, so those are fitted."""
        found, truth = self.poses()[:, :3, 3], self.capture.truth[:, :3, 3]
        return synthetic.aligned(found * truth.std(0).norm() / found.std(0).norm(), truth)

    @torch.no_grad()
    def errors(self) -> dict[str, Tensor]:
        """The means over the cameras."""
        truth = self.capture.truth
        degrees = synthetic.rotation_errors(self.poses()[:, :3, :3], truth[:, :3, :3])
        distances = (self.places() - truth[:, :3, 3]).norm(dim=-1)
        return {"degrees": degrees.mean(), "position": distances.mean()}


def training(
    scene: Scene, opt: torch.optim.Optimizer, steps: int, cameras: Callable[[], Tensor]
) -> Iterator[Tensor]:
    """Yields the loss after each step. `opt` holds the corrections."""
    optimizers = [opt, torch.optim.Adam([scene.grid], lr=0.1, eps=1e-15, fused=True)]
    schedules = [torch.optim.lr_scheduler.CosineAnnealingLR(each, steps) for each in optimizers]
    for step in range(steps):
        # Detail comes late, as in BARF. It would trap cameras that are still far off.
        scene.blur = BLURS[step * len(BLURS) // steps]
        scene.zero_grad()
        loss = scene.loss(cameras())
        loss.backward()
        for each in optimizers + schedules:
            each.step()
        yield loss.detach()


class Run(NamedTuple):
    scene: Scene
    degrees: list[float]  # the mean error, at every logged step


def run(name: str, capture: boxes.Capture, steps: int, out: Path) -> Run:
    torch.manual_seed(1)  # so both see the same rays
    scene, degrees = Scene(capture), []
    opt = OPTIMIZERS[name]([scene.corrections])
    losses = training(scene, opt, steps, lambda: torch.randint(len(capture.rough), (RAYS,)))
    with tlm.TensorBoardLogger(opt, runs.fresh(out / name), every=LOG_EVERY) as log:
        for step, loss in zip(runs.progress(steps, desc=name), losses, strict=True):
            if step % LOG_EVERY == 0:
                errors = {f"error/{key}": value for key, value in scene.errors().items()}
                degrees.append(errors["error/degrees"].item())
            log(loss, **errors)
    return Run(scene, degrees)


@torch.no_grad()
def plot(capture: boxes.Capture, results: dict[str, Run], path: Path) -> None:
    """The cameras from above, around a picture of the field that was learnt."""
    figure = Figure(figsize=(11, 4), layout="compressed")
    *maps, curves = figure.subplots(1, len(results) + 1)
    truth, side = capture.truth[:, :2, 3], math.isqrt(len(capture.directions))
    for index, (name, (scene, degrees)) in enumerate(results.items()):
        axes, colour = maps[index], f"C{index}"
        picture = scene(scene.poses()[:1], capture.directions, torch.full((1, 1), 0.5))
        axes.imshow(picture.clamp(0, 1).view(side, side, 3), extent=(-2.2, 2.2, -2.2, 2.2))
        learnt = truth + 10 * (scene.places()[:, :2] - truth)
        axes.plot(*torch.stack([truth, learnt]).permute(2, 0, 1), color=colour, linewidth=1)
        axes.scatter(*truth.T, 40, "none", edgecolors="grey", label="true cameras")
        axes.scatter(*learnt.T, 12, colour, label="their errors, ×10")
        axes.set(title=f"{name}: {scene.errors()['degrees']:.2f}° off", xlim=(-5.2, 5.2))
        axes.set(ylim=(-6, 5), frame_on=False, xticks=[], yticks=[])
        axes.legend(loc="lower center", ncols=2, frameon=False, borderpad=0)
        curves.plot(torch.arange(len(degrees)) * LOG_EVERY, degrees, colour, label=name)
    curves.set(xlabel="step", ylabel="error of the cameras, degrees", ylim=0)
    curves.legend()
    figure.savefig(path, dpi=100)


def main(argv: list[str] | None = None) -> None:
    parser = runs.parser(__doc__)
    parser.add_argument("--cameras", type=int, default=40)
    parser.add_argument("--steps", type=int, default=2500)
    parser.add_argument("--out", type=Path, default="runs/neural_field", help="for plot and logs")
    args = parser.parse_args(argv)
    if args.cameras < 3 or args.steps < 1:
        parser.error("--cameras must be at least 3, and --steps at least 1")

    torch.manual_seed(0)
    capture = boxes.capture(args.cameras)
    results = {name: run(name, capture, args.steps, args.out) for name in OPTIMIZERS}
    before = Scene(capture).errors()
    for name, (scene, _) in results.items():
        for key, after in scene.errors().items():
            print(f"{name}, mean error in {key}: {before[key]:.3f} -> {after:.3f}")
    plot(capture, results, args.out / "neural_field.png")
    print(f"The plot is in {args.out}. For the logs: tensorboard --logdir {args.out}")


if __name__ == "__main__":
    main()
