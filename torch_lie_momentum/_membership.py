"""Tells the matrices for which a formula of the group would give a wrong answer.

Each test has the shape of the batch.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ._limits import FAR_OFF, LEAST_BOTTOM_ROW


def far_from_orthogonal(matrix: Tensor) -> Tensor:
    """For small matrices. It uses no matmul, whose precision autocast would lower."""
    matrix = matrix.detach()
    gram = (matrix[..., :, None, :] * matrix[..., None, :, :]).sum(-1)
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return (gram - eye).abs().amax((-2, -1)) > FAR_OFF


def transposed(pose: Tensor) -> Tensor:
    """With the translation in the bottom row, and none in the last column."""
    n = pose.shape[-1] - 1
    return (_bottom_row(pose) > LEAST_BOTTOM_ROW) & (pose[..., :n, n] == 0).all(-1)


def not_affine(pose: Tensor) -> Tensor:
    return transposed(pose) | (_bottom_row(pose) > FAR_OFF)


def _bottom_row(pose: Tensor) -> Tensor:
    """The size of what should be zeros, if the pose has that row."""
    n = pose.shape[-1] - 1
    return pose.detach()[..., n:, :n].abs().sum((-2, -1))


def nan_where(bad: Tensor, values: Tensor, element_dims: int) -> Tensor:
    """By a factor, so that the gradient of those elements is NaN too."""
    factor = torch.ones_like(bad, dtype=values.dtype).masked_fill(bad, torch.nan)
    return values * factor.reshape(bad.shape + (1,) * element_dims)
