"""Rotations of the plane, as 2×2 matrices. Their manifold is `SOn`."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..common.scalars import FAR_OFF
from .base import Motion, Outcome
from .numerics import angles
from .orthogonal import SmallRotations


def hat(angle: Tensor) -> Tensor:
    zero = torch.zeros_like(angle)
    return torch.cat([zero, -angle, angle, zero], -1).unflatten(-1, (2, 2))


def _vee(matrix: Tensor) -> Tensor:
    return matrix.select(-2, 1).narrow(-1, 0, 1)


def exp(angle: Tensor) -> Tensor:
    cosine, sine = angle.cos(), angle.sin()
    return torch.cat([cosine, -sine, sine, cosine], -1).unflatten(-1, (2, 2))


def log(rotation: Tensor) -> Tensor:
    """The angle ``(..., 1)``; NaN for a reflection, and for a matrix that stretches."""
    a, b, c, d = rotation.flatten(-2).split(1, -1)
    turning, stretching = torch.hypot(c - b, a + d), torch.hypot(c + b, a - d)
    return torch.where(stretching < FAR_OFF / 2 * turning, torch.atan2(c - b, a + d), torch.nan)


def _quarter_turn(columns: Tensor) -> Tensor:
    x, y = columns.unbind(-2)
    return torch.stack([-y, x], -2)


@dataclass(frozen=True)
class PlaneRotations(SmallRotations):
    """SO(2), the rotations of the plane.

    A vector of its algebra is a skew matrix, as on every SO(n) but SO(3).
    """

    shape: tuple[int, ...] = (2, 2)

    name = "so"
    kernel = "rotation2"
    has_planes = True

    @property
    def pose_blocks(self) -> tuple[int, ...]:
        return () if self.reflections else (1,)

    def by_coordinates(self, point: Tensor, grad: Tensor) -> Tensor:
        return self.torque(point, grad, left=False)

    def of_coordinates(self, coordinates: Tensor) -> Tensor:
        return hat(coordinates)

    def torque(self, point: Tensor, grad: Tensor, left: bool) -> Tensor:
        turned = -_quarter_turn(point.mT).mT if left else _quarter_turn(point)
        return (turned * grad).sum((-2, -1)).unsqueeze(-1)

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        return hat(self.torque(point, grad, left).mul_(scale * (0.5 * self.gain)))

    def covector(self, point: Tensor, vector: Tensor) -> Tensor:
        return vector / self.gain

    def tangent(self, point: Tensor, values: Tensor) -> Tensor:
        return (values - values.mT) / 2

    def turn(self, point: Tensor, step: Tensor, motion: Motion) -> Tensor | None:
        columns = point.mT if motion.left else point
        sign, angle, saturated = angles.axis_angle(step, motion.retraction, -1)
        angle = (angle * sign).unsqueeze(-1)
        change = _quarter_turn(columns).mul_(-angle.sin() if motion.left else angle.sin())
        columns.add_(change.addcmul_(columns, angle.cos() - 1))
        return saturated

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        step, skipped = self.screened(step)
        return Outcome(skipped, self.turn(point, _vee(step), motion))

    def angle(self, step: Tensor, retraction: str) -> Tensor:
        return angles.axis_angle(_vee(step), retraction, -1)[1].unsqueeze(-1)

    def _cofactors(self, point: Tensor) -> Tensor:
        return _quarter_turn(_quarter_turn(point).mT).mT
