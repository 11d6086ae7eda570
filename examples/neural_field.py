"""Learns a field in space and the poses of the sensors that measured it, together.

Each sensor reports the field's value at points given in its own frame, and its pose is known only
roughly. A minibatch reads a few sensors, so the table of poses gets a sparse gradient.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import geoopt
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_lie_momentum as tlm
from support import runs, synthetic

CHANNELS, READINGS = 12, 400
Field = Callable[[Tensor], Tensor]


def survey(sensors: int) -> tuple[Field, Tensor, Tensor, Tensor, Tensor]:
    """The field, the true poses, rough ones, points in each sensor's frame, and their values."""
    truth = tlm.SE3().random(sensors, 4, 4).detach()
    truth[:, :3, 3] = torch.rand(sensors, 3) - 0.5
    rough = truth.clone()
    rough[:, :3, :3] = tlm.so3.exp(0.2 * torch.randn(sensors, 3)) @ truth[:, :3, :3]
    rough[:, :3, 3] += 0.1 * torch.randn(sensors, 3)
    points = 2 * torch.rand(sensors, READINGS, 3) - 1
    waves, phases = 1.5 * torch.randn(3, CHANNELS), 6 * torch.rand(CHANNELS)

    def field(places: Tensor) -> Tensor:
        return torch.sin(places @ waves + phases)

    values = field(tlm.se3.apply(truth[:, None], points))
    return field, truth, rough, points, values + 0.05 * torch.randn_like(values)


def network() -> nn.Module:
    return nn.Sequential(
        nn.Linear(3, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, CHANNELS)
    )


def errors(poses: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """In degrees and in length. The data cannot fix the world frame, so it is fitted first."""
    poses = poses.detach()
    return (
        synthetic.rotation_errors(poses[:, :3, :3], truth[:, :3, :3]),
        synthetic.position_errors(poses[:, :3, 3], truth[:, :3, 3]),
    )


@torch.no_grad()
def slices(true_field: Field, field: Field, truth: Tensor, poses: Tensor) -> dict[str, Tensor]:
    """The first channel in the plane z = 0. The learnt field has a world frame of its own."""
    line = torch.linspace(-1.2, 1.2, 120)
    plane = torch.cartesian_prod(line, line, torch.zeros(1)).view(120, 120, 3).transpose(0, 1)
    to_learnt = tlm.SE3().projx(tlm.se3.compose(poses, tlm.se3.inverse(truth)).mean(0))
    true, learnt = true_field(plane)[..., 0], field(tlm.se3.apply(to_learnt, plane))[..., 0]
    return {"true field": true, "learnt field": learnt, "difference": learnt - true}


def plot(
    fields: dict[str, Tensor], before: tuple[Tensor, ...], after: tuple[Tensor, ...], path: Path
) -> None:
    figure = Figure(figsize=(10, 6.8), layout="constrained")
    top, bottom = figure.subfigures(2, 1)
    for axes, (name, values) in zip(top.subplots(1, 3), fields.items(), strict=True):
        image = axes.imshow(
            values.numpy(), "RdBu_r", vmin=-1, vmax=1, origin="lower", extent=(-1.2, 1.2) * 2
        )
        axes.set(title=name, xlabel="x", ylabel="y")
    top.colorbar(image, ax=top.axes, label=f"channel 1 of {CHANNELS}, at z = 0", shrink=0.8)
    labels = ("rotation error, degrees", "position error")
    for axes, label, old, new in zip(bottom.subplots(1, 2), labels, before, after, strict=True):
        both = torch.cat([old, new]).log10()
        bins = torch.logspace(both.min(), both.max(), 50)
        axes.hist(old, bins, alpha=0.6, label="before")
        axes.hist(new, bins, alpha=0.6, label="after")
        axes.set(xscale="log", xlabel=label, ylabel="sensors")
        axes.legend()
    figure.savefig(path, dpi=110)


def main(argv: list[str] | None = None) -> None:
    parser = runs.parser(__doc__)
    parser.add_argument("--sensors", type=int, default=300)
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--out", type=Path, default="runs/neural_field", help="for plot and logs")
    args = parser.parse_args(argv)
    if args.sensors < 3 or args.steps < 1:
        parser.error("--sensors must be at least 3, and --steps at least 1")

    torch.manual_seed(0)
    true_field, truth, rough, points, values = survey(args.sensors)
    poses = geoopt.ManifoldParameter(rough.clone(), manifold=tlm.SE3())
    field = network()
    groups = [{"params": [poses], "name": "poses"}, {"params": field.parameters(), "name": "field"}]
    opt = tlm.LieAdam(groups, lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, args.steps)

    with tlm.TensorBoardLogger(opt, runs.fresh(args.out), every=20) as log:
        for _ in runs.progress(args.steps):
            sensors = torch.randint(args.sensors, (48, 1))
            readings = torch.randint(READINGS, (48, 24))
            chosen = torch.gather(poses, 0, sensors[..., None].expand(-1, 4, 4), sparse_grad=True)
            predicted = field(tlm.se3.apply(chosen[:, None], points[sensors, readings]))
            loss = nn.functional.mse_loss(predicted, values[sensors, readings])
            opt.zero_grad()
            loss.backward()
            opt.step()
            schedule.step()
            degrees, distances = errors(poses, truth)
            log(loss, **{"error/degrees": degrees.mean(), "error/position": distances.mean()})

    before, after = errors(rough, truth), errors(poses, truth)
    print(f"mean rotation error in degrees: {before[0].mean():.2f} -> {after[0].mean():.2f}")
    print(f"mean position error: {before[1].mean():.4f} -> {after[1].mean():.4f}")
    plot(slices(true_field, field, truth, poses), before, after, args.out / "neural_field.png")
    print(f"The plot is in {args.out}. For the logs: tensorboard --logdir {args.out}")


if __name__ == "__main__":
    main()
