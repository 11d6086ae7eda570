"""The outlines that show how uncertain the positions of some poses are."""

from __future__ import annotations

import torch
from torch import Tensor

SIGMAS = 3


def outlines(poses: Tensor, covariances: Tensor) -> Tensor:
    """``(poses, points, d)``, in the world. In 3-D each is the widest cut through its ellipsoid.

    A covariance is that of a twist in the pose's own frame, which has the translation last.
    """
    d = poses.shape[-1] - 1
    variances, axes = torch.linalg.eigh(covariances[:, -d:, -d:].nan_to_num(0))
    half_axes = poses[:, :d, :d] @ (SIGMAS * variances.clamp_min(0).sqrt()[:, None] * axes)
    angles = torch.linspace(0, 2 * torch.pi, 49, dtype=poses.dtype)
    circle = torch.stack([angles.cos(), angles.sin()], 1)
    return poses[:, None, :d, d] + circle @ half_axes[..., -2:].mT
