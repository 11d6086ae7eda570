"""Rotations of 3-D space, as 3×3 matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import so3
from .._orthogonal import identity_like
from . import laws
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
            torque = torch.linalg.cross(grad, point, dim=-1).sum(-2)
        else:
            torque = torch.linalg.cross(point, grad, dim=-2).sum(-1)
        return torque.mul_(scale * (0.5 * self.gain))

    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return self.sum(a * b) * (2 / self.gain)

    def move(self, point: Tensor, step: Tensor, motion: Motion) -> Tensor | None:
        scalar, vector, saturated = laws.quaternion(step, motion.retraction)
        # T R turns the columns of R by T, and R T turns its rows by the inverse of T.
        columns, vector = (point.mT, -vector) if motion.left else (point, vector)
        axis = vector.unsqueeze(-1)
        once = torch.linalg.cross(axis, columns, dim=-2)
        twice = torch.linalg.cross(axis, once, dim=-2)
        columns.add_(twice.addcmul_(once, scalar.unsqueeze(-1)), alpha=2)
        return saturated

    def angle(self, step: Tensor, retraction: str) -> Tensor:
        return laws.angle(laws.length(step), retraction)

    def _product(self, a: Tensor, b: Tensor) -> Tensor:
        product = a[..., :1] * b[..., :1, :]
        for i in (1, 2):
            product = product.addcmul(a[..., i : i + 1], b[..., i : i + 1, :])
        return product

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
