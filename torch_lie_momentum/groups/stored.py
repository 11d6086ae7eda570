"""Rotations of 3-D space that are stored as an axis times an angle, or in the 6-D form."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import so3
from ..common.scalars import LONGEST_VECTOR
from .base import Motion, Outcome
from .numerics import angles
from .numerics.cross_products import cross
from .quaternion import Quaternions, normalized
from .so3 import Rotations, StoredRotations

# Rotations of 3-D space, stored as an axis times an angle.
#
# `kernels/formulas/rotation_vectors.py` tells how a long vector moves. This is its twin on whole
# vectors, which takes a third of the ops.


_QUATERNIONS = Quaternions((4,), "xyzw")
# Below this squared angle, two terms of the series in `gradient` are exact.
_SERIES_REACH = 1e-4


@dataclass(frozen=True)
class RotationVectors(StoredRotations):
    """Rotations that are stored as an axis times an angle.

    Any three numbers are a rotation, so it has no drift.
    """

    shape: tuple[int, ...] = (3,)
    longest: float = LONGEST_VECTOR

    name = "rotvec"
    drifts = False

    @property
    def kernel(self) -> str | None:
        return super().kernel if self.longest == LONGEST_VECTOR else None

    def turning_truly(self) -> StoredRotations:
        return replace(self, longest=math.inf)

    def matrices(self, point: Tensor) -> Tensor:
        return so3.exp(point)

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        """It can be differentiated, at zero too."""
        square = (point * point).sum(-1, True)
        length = square.clamp_min(_SERIES_REACH).sqrt()
        angle = length.clamp_max(self.longest)
        half = angle / 2
        exact = (1 - half / half.tan()) / (angle * angle)
        rest = torch.where(square < _SERIES_REACH, square / 720 + 1 / 12, exact)
        short = point * (angle / length)
        once = cross(short, grad)
        torque = grad.add(once, alpha=-0.5 if left else 0.5).addcmul(cross(short, once), rest)
        return torque * (scale * 0.5)

    def by_coordinates(self, point: Tensor, grad: Tensor) -> Tensor:
        return self.gradient(point, grad, left=False, scale=2)

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        axis, length, _ = angles.axis_angle(point, "exp", -1)
        angle = length.clamp_max_(self.longest)
        half = angle / 2
        before = torch.cat([axis * half.sin(), half.cos()], -1)
        after = before.clone()
        outcome = _QUATERNIONS.move(after, step, motion, vectors)
        # The way to a quaternion and back has a bias, which cancels in this difference.
        back, moved = _nearest(torch.stack([before, after]), axis * angle).unbind()
        # torch may round the two halves of the stack differently, even where they are equal.
        point.sub_(torch.where(after.ne(before).any(-1, True), back - moved, 0))
        return outcome

    def true_turns(self, point: Tensor, left: bool) -> Tensor:
        short = point * (self.longest / point.norm(dim=-1, keepdim=True)).clamp_max(1)
        in_the_world = so3.dexp(point) @ so3.dlog(short)
        return in_the_world.mT if left else in_the_world

    def decaying(self, point: Tensor) -> list[Tensor]:
        return [point]

    def magnitudes(self, point: Tensor) -> Tensor:
        return point.abs().amax(-1, keepdim=True).clamp_min(1).expand_as(point)

    def distance(self, point: Tensor) -> Tensor:
        return point.square().sum(-1) * 0  # NaN unless its length is finite

    def without_drift(self, point: Tensor) -> Tensor:
        return point.clone()

    def project(self, point: Tensor) -> Tensor:
        return point.clone()


def _nearest(quaternion: Tensor, old: Tensor) -> Tensor:
    """Of all the vectors of this rotation, which are whole turns apart, that nearest to `old`."""
    cosine, axial = _QUATERNIONS.split(quaternion)
    axis, sine, _ = angles.axis_angle(axial, "exp", -1)
    angle = 2 * sine.atan2(cosine)
    turns = ((axis * old).sum(-1, True) - angle).div_(2 * math.pi).round_()
    return axis * angle.add_(turns, alpha=2 * math.pi)


# Rotations of 3-D space in the 6-D form (Zhou and others, 2019): two rows of their matrix.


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
