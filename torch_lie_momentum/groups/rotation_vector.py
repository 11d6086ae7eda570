"""Rotations of 3-D space, stored as an axis times an angle."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import so3
from ..kernels.formulas import rotation_vectors
from .base import Motion, Outcome
from .quaternion import Quaternions
from .so3 import StoredRotations

_QUATERNIONS = Quaternions((4,), "xyzw")


def _numbers(values: Tensor) -> Any:
    """As a formula takes them."""
    return list(values.unbind(-1))


def _stacked(numbers: Any) -> Tensor:
    return torch.stack(numbers, -1)


@dataclass(frozen=True)
class RotationVectors(StoredRotations):
    """Rotations that are stored as an axis times an angle.

    Any three numbers are a rotation, so it has no drift.
    """

    shape: tuple[int, ...] = (3,)

    name = "rotvec"
    drifts = False

    def matrices(self, point: Tensor) -> Tensor:
        return so3.exp(point)

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        torque = rotation_vectors.torque(_numbers(point), _numbers(grad), left)
        return _stacked(torque).mul_(scale * 0.5)

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        before = rotation_vectors.to_quaternion(_numbers(point))
        after = _stacked(before)
        outcome = _QUATERNIONS.move(after, step, motion, vectors)
        moved = _stacked(rotation_vectors.turned(_numbers(point), before, _numbers(after)))
        assert outcome.skipped is not None
        point.copy_(torch.where(outcome.skipped, point, moved))
        return outcome

    def decaying(self, point: Tensor) -> list[Tensor]:
        return [point]

    def magnitudes(self, point: Tensor) -> Tensor:
        return point.abs().amax(-1, keepdim=True).clamp_min(1).expand_as(point)

    def distance(self, point: Tensor) -> Tensor:
        return point.square().sum(-1) * 0  # NaN unless its length is finite

    def without_drift(self, point: Tensor) -> Tensor:
        return point.clone()

    def project(self, point: Tensor) -> Tensor:
        quaternion = rotation_vectors.to_quaternion(_numbers(point))
        return _stacked(rotation_vectors.turned(_numbers(point), quaternion, quaternion))
