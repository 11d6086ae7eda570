"""Small least-squares problems for the tests of LieLeastSquares."""

from dataclasses import dataclass

import torch

import torch_lie_momentum as tlm
from tests.support.helpers import F64
from torch_lie_momentum import se3, so3


@dataclass
class Scans:
    """A pose for each scan, which takes its points near to their targets."""

    poses: torch.Tensor
    scan_of: torch.Tensor
    points: torch.Tensor
    targets: torch.Tensor

    def errors(self, pose):
        return se3.apply(pose, self.points) - self.targets

    def residuals(self, **options):
        return tlm.Residuals(self.errors, (self.poses, self.scan_of), **options)

    def optimizer(self, robust=None, fixed=None, **options):
        residuals = self.residuals(robust=robust, fixed=fixed)
        return tlm.LieLeastSquares([self.poses], residuals, manifold="se3", **options)

    def best(self, weights=None):
        """By Kabsch's closed form, which can be differentiated."""
        weights = torch.ones_like(self.points[:, 0]) if weights is None else weights
        return torch.stack(
            [
                kabsch(self.points[own], self.targets[own], weights[own])
                for own in self.scan_of == torch.arange(len(self.poses))[:, None]
            ]
        )


def kabsch(points, targets, weights):
    shares = weights / weights.sum()
    centre, target_centre = shares @ points, shares @ targets
    u, _, vh = torch.linalg.svd((targets - target_centre).T * shares @ (points - centre))
    signs = torch.tensor([1, 1, (u @ vh).det().sign().item()])
    rotation = u * signs @ vh
    return se3.from_parts(rotation, target_centre - rotation @ centre)


def scans(count=4, noise=0.1, dtype=F64):
    """They have 6, 7, 8 and so on points, in no order."""
    scan_of = torch.arange(count).repeat_interleave(6 + torch.arange(count) % 5)
    scan_of = scan_of[torch.randperm(len(scan_of))]
    truth = se3.exp(torch.randn(count, 6, dtype=F64) / 2)
    points = torch.randn(len(scan_of), 3).double()
    targets = se3.apply(truth[scan_of], points) + noise * torch.randn_like(points)
    poses = torch.eye(4, dtype=dtype).repeat(count, 1, 1).requires_grad_()
    return Scans(poses, scan_of, points.to(dtype), targets.to(dtype))


def weights(*values, dtype=F64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def of_one(function, param, **options):
    """An optimizer for a function of one whole parameter, whose result may have any shape."""
    residuals = tlm.Residuals(lambda x: function(x).reshape(1, -1), param)
    return tlm.LieLeastSquares([param], residuals, **options)


def arm_tip(angles):
    """Of an arm with seven joints, which roll and pitch in turn."""
    frame, tip, axes = torch.eye(3, dtype=angles.dtype), 0, torch.eye(3, dtype=angles.dtype)
    for joint, length in enumerate([0.34, 0, 0.4, 0, 0.4, 0, 0.12]):
        frame = frame @ so3.exp(angles[:, joint, None] * axes[2 - joint % 2])
        tip = tip + length * frame[..., 2]
    return tip
