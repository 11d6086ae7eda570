"""Rotations of n-dimensional space, as n×n matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._matrices import identity_like, log, matrix_exp, nearest_rotation
from . import laws, turns
from .base import Group, Motion
from .manifold import LieManifold
from .orthogonal import Orthogonal
from .so3 import Rotations


@dataclass(frozen=True)
class SquareRotations(Orthogonal):
    """A vector of its algebra is a skew matrix."""

    name = "so"
    reads_back = True
    multiplies = True

    @property
    def algebra_shape(self) -> tuple[int, ...]:
        return self.shape

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        product = point.mT @ grad if left else grad @ point.mT
        return (product - product.mT).mul_(scale * (0.5 * self.gain))

    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return self.sum(a * b) / self.gain

    def moving(self, x: Tensor, z: Tensor) -> Tensor:
        glance = x[..., :1, 1:2] != 0
        return glance if glance.all() else super().moving(x, z)

    def not_finite(self, vector: Tensor) -> Tensor:
        return super().not_finite(self.sum(vector))

    def spoilt(self, grad: Tensor) -> Tensor:
        return self.not_finite(grad)

    def move(self, point: Tensor, step: Tensor, motion: Motion) -> Tensor | None:
        change, saturated = turns.change(step.reshape(-1, *self.shape), motion.retraction)
        change = change.view(point.shape)
        point.add_(point @ change if motion.left else change @ point)
        return None if saturated is None else saturated.view(*point.shape[:-2], 1, 1)

    def angle(self, step: Tensor, retraction: str) -> Tensor:
        return laws.angle(torch.linalg.matrix_norm(step, 2, keepdim=True), retraction)

    def fault(self, point: Tensor) -> str | None:
        # In a large matrix, small entries can add up to an error that drift removal cannot undo.
        fault = super().fault(point)
        if fault is None and (total := torch.linalg.matrix_norm(self._excess(point)).max()) > 0.5:
            return f"is at distance {total:.3g} from the group in all. Project it with SOn().projx"
        return fault


def rotations(n: int, reflections: bool = False, canonical: bool = False) -> Group:
    """The fastest form of SO(n)."""
    return (Rotations if n == 3 else SquareRotations)((n, n), reflections, canonical)


class SOn(LieManifold):
    """Rotation matrices ``(..., n, n)``, n ≥ 2, in the Frobenius metric. As a string: ``"so"``."""

    name = "SOn"
    ndim = 2

    def _group(self, shape: Sequence[int]) -> Group:
        if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] < 2:
            raise ValueError(f"SOn needs the shape (..., n, n) with n >= 2, not {tuple(shape)}")
        return rotations(shape[-1])

    def _gradient(self, x: Tensor, u: Tensor) -> Tensor:
        return SquareRotations(x.shape[-2:]).gradient(x, u, False, 1.0)

    def _inner(self, x: Tensor, a: Tensor, b: Tensor, keepdim: bool) -> Tensor:
        return (a * b).sum((-2, -1), keepdim=keepdim)

    def _tangent(self, x: Tensor, vector: Tensor) -> Tensor:
        return vector @ x

    def _exp(self, x: Tensor, vector: Tensor) -> Tensor:
        return matrix_exp(vector) @ x

    def _log(self, x: Tensor, y: Tensor) -> Tensor:
        return log(y @ x.mT)

    def _identity(self, blank: Tensor) -> Tensor:
        return blank + identity_like(blank)

    def projx(self, x: Tensor) -> Tensor:
        return nearest_rotation(x)
