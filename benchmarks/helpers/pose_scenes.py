"""Jobs that train poses. Each draws its data from torch's generator, and returns its last error."""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_lie_momentum import se3, so3

sys.path.append(str(Path(__file__).parents[2] / "examples"))
import joint_angles
import neural_field
from support import boxes

#: Takes a parameter and its `manifold`.
Make = Callable[[Tensor, str], torch.optim.Optimizer]
POSE = "xyz+rotvec"


def descend(opt: torch.optim.Optimizer, loss: Callable[[], Tensor], steps: int) -> None:
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    for _ in range(steps):
        opt.zero_grad()
        loss().backward()
        opt.step()
        schedule.step()


def as_poses(table: Tensor) -> Tensor:
    return se3.from_parts(so3.exp(table[..., 3:]), table[..., :3])


def field(make: Make, whole_pictures: bool = False, off: float = 0.02) -> float:
    """The main example at a lower resolution. The mean error in degrees."""
    cameras, rays = 30, neural_field.RAYS
    scene = neural_field.Scene(boxes.capture(cameras, size=64, off=off), cells=32, samples=32)

    def batch() -> Tensor:
        return torch.randint(cameras, (1 if whole_pictures else rays,)).expand(rays)

    for _ in neural_field.training(scene, make(scene.corrections, POSE), 1500, batch):
        pass
    return scene.errors()["degrees"].item()


def known_points(make: Make, unit: float = 1) -> float:
    """50 cameras, 6 m from a cloud of 1 m, on minibatches of noisy pixels. Degrees."""
    local = unit * (torch.randn(50, 300, 3) / 2 + torch.tensor([0, 0, 6]))

    def pixels(poses: Tensor, points: Tensor) -> Tensor:
        moved = se3.apply(poses, points)
        return 1000 * moved[..., :2] / moved[..., 2:]

    truth = as_poses(0.015 * torch.randn(50, 6) * torch.tensor([6 * unit] * 3 + [1] * 3))
    seen = pixels(truth[:, None], local) + torch.randn(50, 300, 2)
    table = nn.Parameter(torch.zeros(50, 6))

    def loss() -> Tensor:
        rows, columns = torch.randint(50, (1000,)), torch.randint(300, (1000,))
        found = pixels(as_poses(table)[rows], local[rows, columns])
        return nn.functional.mse_loss(found, seen[rows, columns])

    descend(make(table, POSE), loss, 1000)
    return se3.log(se3.between(as_poses(table), truth))[:, :3].norm(dim=-1).mean().rad2deg().item()


def tracking(make: Make) -> float:
    """30 depth cameras each find their next frame in 60 steps on an L1 loss. Millimetres."""
    points = 2 * torch.rand(30, 300, 3) + torch.tensor([-1, -1, 1.5])

    def readings(table: Tensor) -> Tensor:
        moved = se3.apply(as_poses(table)[:, None], points)
        return torch.cat([moved[..., :2] / moved[..., 2:], moved[..., 2:] / 3], -1)

    truth, table = 0.01 * torch.randn(30, 6), nn.Parameter(torch.zeros(30, 6))
    seen = readings(truth) + 0.003 * torch.randn_like(points)
    descend(make(table, POSE), lambda: (readings(table) - seen).abs().sum(), 60)
    return 1000 * (table - truth)[:, :3].norm(dim=-1).mean().item()


def objects(make: Make) -> float:
    """30 scans of 1 m turn about their own centres, and a step sees three. Millimetres."""
    points = torch.randn(30, 100, 3) / 2
    points -= points.mean(1, keepdim=True)
    truth = se3.apply(as_poses(torch.randn(30, 1, 6) * torch.tensor([0.3] * 3 + [0.1] * 3)), points)
    seen, table = truth + 0.01 * torch.randn_like(truth), nn.Parameter(torch.zeros(30, 1, 6))

    def loss() -> Tensor:
        rows = torch.randint(30, (3,))
        return nn.functional.mse_loss(se3.apply(as_poses(table[rows]), points[rows]), seen[rows])

    descend(make(table, POSE), loss, 1000)
    return 1000 * (se3.apply(as_poses(table), points) - truth).norm(dim=-1).mean().item()


def chains(make: Make) -> float:
    """32 of the example's chains, in 300 steps. The mean error of a keypoint, times 1,000."""
    truth, seen = joint_angles.scene(32)
    poses = nn.Parameter(torch.zeros(32, 3 * joint_angles.JOINTS))

    def loss() -> Tensor:
        return (joint_angles.keypoints(poses) - seen).square().mean((1, 2, 3)).sum()

    descend(make(poses, f"{joint_angles.JOINTS}*rotvec"), loss, 300)
    return 1000 * (joint_angles.keypoints(poses) - truth).norm(dim=-1).mean().item()
