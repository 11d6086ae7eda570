"""Rotations of n-dimensional space, as n×n matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..common.matrices import log, matrix_exp
from ..common.products import product
from ..common.reads import Reading, at_once
from .base import Constrained, Motion, Outcome
from .manifold import LieManifold
from .numerics import angles, reconstruction
from .orthogonal import Orthogonal
from .so2 import PlaneRotations
from .so3 import Rotations


@dataclass(frozen=True)
class SquareRotations(Orthogonal):
    """SO(n), the rotations in any dimension.

    A vector of its algebra is a skew matrix. On complex numbers, this is U(n).
    """

    name = "so"
    multiplies = True
    has_planes = True

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        torque = product(point.mH, grad) if left else product(grad, point.mH)
        return (torque - torque.mH).mul_(scale * (0.5 * self.gain))

    def covector(self, point: Tensor, vector: Tensor) -> Tensor:
        return vector / self.gain if self.canonical else vector

    def tangent(self, point: Tensor, values: Tensor) -> Tensor:
        return (values - values.mH).mul_(0.5)

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        return at_once(self.move_by_reading(point, step, motion))

    def move_by_reading(self, point: Tensor, step: Tensor, motion: Motion) -> Reading[Outcome]:
        batched = step.dim() == 3
        steps = step if batched else step.reshape(-1, *self.shape)
        change, *masks = yield from reconstruction.change(steps, motion.retraction)
        change = change if batched else change.view(point.shape)
        point.add_(product(point, change) if motion.left else product(change, point))
        return Outcome(*(mask.view(*point.shape[:-2], 1, 1) for mask in masks))

    def can_saturate(self, retraction: str) -> bool:
        return retraction == "skew"

    def angle(self, step: Tensor, retraction: str) -> Tensor:
        return angles.angle(torch.linalg.matrix_norm(step, 2, keepdim=True), retraction)


def rotations(n: int, reflections: bool = False, canonical: bool = False) -> Orthogonal:
    """The fastest form of SO(n)."""
    form = {2: PlaneRotations, 3: Rotations}.get(n, SquareRotations)
    return form((n, n), reflections, canonical)


class SquareManifold(LieManifold):
    """What rotations and unitary matrices share."""

    ndim = 2

    def _gradient(self, x: Tensor, u: Tensor) -> Tensor:
        return SquareRotations(x.shape[-2:]).gradient(x, u, False, 1.0)

    def _inner(self, x: Tensor, a: Tensor, b: Tensor, keepdim: bool) -> Tensor:
        return (a.conj() * b).real.sum((-2, -1), keepdim=keepdim)

    def _tangent(self, x: Tensor, vector: Tensor) -> Tensor:
        return vector @ x

    def _exp(self, x: Tensor, vector: Tensor) -> Tensor:
        return matrix_exp(vector) @ x

    def _log(self, x: Tensor, y: Tensor) -> Tensor:
        return log(y @ x.mH)


class SOn(SquareManifold):
    """Rotation matrices ``(..., n, n)``, n ≥ 2, in the Frobenius metric. As a string: ``"so"``."""

    name = "SOn"

    def _group(self, shape: Sequence[int]) -> Constrained:
        if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] < 2:
            raise ValueError(f"SOn needs the shape (..., n, n) with n >= 2, not {tuple(shape)}")
        return rotations(shape[-1])
