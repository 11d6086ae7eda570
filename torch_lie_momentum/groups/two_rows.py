"""Rotations of 3-D space in the 6-D form (Zhou and others, 2019): two rows of their matrix."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .base import Motion, Outcome
from .numerics.cross_products import cross
from .quaternion import normalized
from .so3 import Rotations, StoredRotations

_MATRICES = Rotations()


@dataclass(frozen=True)
class TwoRows(StoredRotations):
    """A model makes any two rows orthonormal by Gram and Schmidt's method, and so does this."""

    #: Whether the numbers are the rows less the identity's, so that zeros are no turn.
    is_offset: bool

    normalizes = True

    @property
    def name(self) -> str:
        return "6d_offset" if self.is_offset else "6d"

    def _rows(self, point: Tensor) -> Tensor:
        rows = point.unflatten(-1, (2, 3))
        return rows + _identity(point) if self.is_offset else rows

    def _stored(self, rows: Tensor) -> Tensor:
        return (rows - _identity(rows) if self.is_offset else rows).flatten(-2)

    def matrices(self, point: Tensor) -> Tensor:
        first, second = self._rows(point).unbind(-2)
        return torch.stack([first, second, cross(first, second)], -2)

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        by_matrix = pad(grad, (0, 3)).unflatten(-1, (3, 3))
        return _MATRICES.gradient(self.matrices(point), by_matrix, left, scale)

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        before = self.matrices(point)
        after = before.clone()
        outcome = _MATRICES.move(after, step, motion, vectors)
        change = (before - after).flatten(-2).narrow(-1, 0, 6)
        point.sub_(change.nan_to_num_(0))
        return outcome

    def decaying(self, point: Tensor) -> list[Tensor]:
        return [point] if self.is_offset else []

    def distance(self, point: Tensor) -> Tensor:
        rows = self._rows(point)
        return (_products(rows, rows) - _identity(point).narrow(-1, 0, 2)).abs().amax((-2, -1))

    def without_drift(self, point: Tensor) -> Tensor:
        first, second = normalized(self._rows(point)).unbind(-2)
        # Of nearly parallel rows, one pass would leave some of the first in the second.
        for _ in range(2):
            second = normalized(second - first * (first * second).sum(-1, True))
        return self._stored(torch.stack([first, second], -2))

    def gradient_without_drift(self, point: Tensor, grad: Tensor) -> Tensor:
        mixing = _products(self._rows(point), self._rows(self.without_drift(point)))
        return (mixing.unsqueeze(-1) * grad.unflatten(-1, (2, 1, 3))).sum(-3).flatten(-2)

    def project(self, point: Tensor) -> Tensor:
        is_zero = (self._rows(point) == 0).all((-2, -1), True)
        return self.without_drift(
            self._stored(torch.where(is_zero, _identity(point), self._rows(point)))
        )


def _identity(like: Tensor) -> Tensor:
    return torch.eye(2, 3, dtype=like.dtype, device=like.device)


def _products(a: Tensor, b: Tensor) -> Tensor:
    """a bᵀ, with no matmul for autocast or TF32 to round."""
    return (a.unsqueeze(-2) * b.unsqueeze(-3)).sum(-1)
