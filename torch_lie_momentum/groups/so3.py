"""Rotations of 3-D space, as 3×3 matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import so3
from .._matrices import identity_like
from . import laws, triples
from .base import Group, Motion, element_shape
from .manifold import LieManifold
from .orthogonal import Orthogonal


@dataclass(frozen=True)
class Rotations(Orthogonal):
    """Written with cross products: no matmul, so no autocast or TF32 can lower its precision."""

    shape: tuple[int, ...] = (3, 3)

    name = "so3"
    algebra_shape = (3,)
    kernel = "matrix"

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        if left:
            torque = triples.total(triples.cross(grad, point, -1), -2)
        else:
            torque = triples.total(triples.cross(point, grad, -2), -1)
        return torque.mul_(scale * (0.5 * self.gain))

    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return self.sum(a * b) * (2 / self.gain)

    def move(self, point: Tensor, step: Tensor, motion: Motion) -> Tensor | None:
        # T R turns the columns of R by T, and R T turns its rows by the inverse of T.
        columns = point.mT if motion.left else point
        axis, angle, saturated = laws.axis_angle(step.unsqueeze(-1), motion.retraction, -2)
        once = triples.cross(axis, columns, -2)
        change = triples.cross(axis, once, -2)
        change.addcmul_(change, angle.cos(), value=-1)
        columns.add_(change.addcmul_(once, angle.sin(), value=-1 if motion.left else 1))
        return None if saturated is None else saturated.squeeze(-1)

    def angle(self, step: Tensor, retraction: str) -> Tensor:
        return laws.axis_angle(step, retraction, -1)[1]

    def _gram(self, point: Tensor) -> Tensor:
        return triples.total(point.unsqueeze(-2) * point.unsqueeze(-3), -1)

    def without_drift(self, point: Tensor) -> Tensor:
        cubed = triples.total(self._gram(point).unsqueeze(-1) * point.unsqueeze(-3), -2)
        return point.lerp(cubed, -0.5)

    def _orientation(self, point: Tensor) -> Tensor:
        a, b, c = point.unbind(-2)
        return (torch.linalg.cross(a, b) * c).sum(-1)


class SO3(LieManifold):
    """Rotation matrices ``(..., 3, 3)`` with the Frobenius metric. As a string: ``"so3"``.

    The distance between two rotations is √2 times the angle between them.
    """

    name = "SO3"
    ndim = 2

    def _group(self, shape: Sequence[int]) -> Group:
        return Rotations(element_shape(shape, "SO3", (3, 3)))

    def _tangent(self, x: Tensor, vector: Tensor) -> Tensor:
        return so3.hat(vector) @ x

    def _exp(self, x: Tensor, vector: Tensor) -> Tensor:
        return so3.exp(vector) @ x

    def _log(self, x: Tensor, y: Tensor) -> Tensor:
        return so3.log(y @ x.mT)

    def _identity(self, blank: Tensor) -> Tensor:
        return blank + identity_like(blank)

    def projx(self, x: Tensor) -> Tensor:
        return so3.project(x)
