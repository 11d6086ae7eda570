"""Tells the matrices for which a formula of the group would give a wrong answer.

Each test broadcasts against the matrices. It has a twin in `kernels/formulas`, and a test holds the
two to each other.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .limits import FAR_OFF, LEAST_BOTTOM_ROW

_MATRIX = (-2, -1)


def far_from_orthogonal(matrix: Tensor) -> Tensor:
    """A matrix that is not finite is far. It has no matmul, which autocast would round."""
    matrix = matrix.detach()
    gram = (matrix[..., :, None, :] * matrix[..., None, :, :]).sum(-1)
    eye = torch.eye(matrix.shape[-1], dtype=gram.dtype, device=gram.device)
    return ~(vector_norm(gram - eye, 2, _MATRIX, True) < FAR_OFF)


def transposed(pose: Tensor) -> Tensor:
    """With the translation in the bottom row, if it has that row, and none in the last column."""
    return (_bottom_row(pose) > LEAST_BOTTOM_ROW) & ~_has_translation(pose)


def not_affine(pose: Tensor) -> Tensor:
    return _bottom_row(pose) > torch.where(_has_translation(pose), FAR_OFF, LEAST_BOTTOM_ROW)


def _bottom_row(pose: Tensor) -> Tensor:
    """The size of what should be zeros."""
    n = pose.shape[-1] - 1
    return vector_norm(pose.detach()[..., n:, :n], 1, _MATRIX, True)


def _has_translation(pose: Tensor) -> Tensor:
    n = pose.shape[-1] - 1
    return vector_norm(pose.detach()[..., :n, n:], 1, _MATRIX, True) > 0


def nan_where(bad: Tensor, values: Tensor) -> Tensor:
    """By a factor, so that the gradient of those elements is NaN too."""
    return values * torch.where(bad, torch.nan, 1.0).to(values.dtype)
