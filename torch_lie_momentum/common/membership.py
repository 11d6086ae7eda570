"""Tells the matrices for which a formula of the group would give a wrong answer.

Each test broadcasts against the matrices, or for `transposed` against their translations. It has a
twin in `kernels/formulas`.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .limits import FAR_OFF, LEAST_BOTTOM_ROW

_MATRIX = (-2, -1)


def far_from_orthogonal(matrix: Tensor) -> Tensor:
    """The limit is so wide that autocast and TF32 make no difference."""
    matrix = matrix.detach()
    gram = matrix @ matrix.mT
    eye = torch.eye(matrix.shape[-1], dtype=gram.dtype, device=gram.device)
    return vector_norm(gram - eye, 2, _MATRIX, True) > FAR_OFF


def transposed(pose: Tensor) -> Tensor:
    """For a square pose: with the translation in the bottom row, and none in the last column."""
    bottom = pose[..., -1, :-1].abs().masked_fill(pose[..., :-1, -1].bool(), -torch.inf)
    return bottom.sum(-1, True) > LEAST_BOTTOM_ROW


def not_affine(pose: Tensor) -> Tensor:
    """By what should be the zeros of its bottom row, if it has that row."""
    n = pose.shape[-1] - 1
    bottom = pose.detach()[..., n:, :n].abs().sum(_MATRIX, True)
    has_translation = pose[..., :n, n:].any(-2, True)
    return bottom > torch.where(has_translation, FAR_OFF, LEAST_BOTTOM_ROW)


def nan_where(bad: Tensor, values: Tensor) -> Tensor:
    """By a factor, so that the gradient of those elements is NaN too."""
    return values * torch.where(bad, torch.nan, 1.0).to(values.dtype)
