"""Rotations of 3-D space, as 3×3 matrices."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from .. import so3
from ..common.matrices import identity_like
from .base import Constrained, Motion, element_shape
from .manifold import LieManifold
from .numerics import angles, cross_products
from .numerics.cross_products import cross, total
from .orthogonal import SmallRotations


@dataclass(frozen=True)
class Rotations(SmallRotations):
    shape: tuple[int, ...] = (3, 3)

    name = "so3"
    algebra_shape = (3,)
    kernel = "rotation3"

    @property
    def pose_blocks(self) -> tuple[int, ...]:
        return () if self.reflections else (3,)

    def torque(self, point: Tensor, grad: Tensor, left: bool) -> Tensor:
        return total(cross(grad, point, -1), -2) if left else total(cross(point, grad, -2), -1)

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        return self.torque(point, grad, left).mul_(scale * (0.5 * self.gain))

    def turn(self, point: Tensor, step: Tensor, motion: Motion) -> Tensor | None:
        # T R turns the columns of R by T, and R T turns its rows by the inverse of T.
        columns = point.mT if motion.left else point
        axis, angle, saturated = angles.axis_angle(step.unsqueeze(-1), motion.retraction, -2)
        once = cross(axis, columns, -2)
        change = cross(axis, once, -2)
        change.addcmul_(change, angle.cos(), value=-1)
        columns.add_(change.addcmul_(once, angle.sin(), value=-1 if motion.left else 1))
        return None if saturated is None else saturated.squeeze(-1)

    def angle(self, step: Tensor, retraction: str) -> Tensor:
        return angles.axis_angle(step, retraction, -1)[1]

    def _cofactors(self, point: Tensor) -> Tensor:
        return cross(cross_products.roll_rows(point, -1), cross_products.roll_rows(point, 1))


@dataclass(frozen=True)
class StoredRotations(Constrained):
    """Rotations in fewer numbers than a matrix. They have its algebra, its metric and its steps."""

    algebra_shape = (3,)
    pose_blocks = (3,)

    @property
    def kernel(self) -> str | None:
        return None if self.later_dims else self.name

    @abstractmethod
    def matrices(self, point: Tensor) -> Tensor: ...

    def true_turns(self, point: Tensor, left: bool) -> Tensor:
        """The matrix that takes a short step to the turn that it makes."""
        return identity_like(self.matrices(point))

    def turning_truly(self) -> StoredRotations:
        """The same, but its `true_turns` are the identity, however much its numbers then change."""
        return self

    def covector(self, point: Tensor, vector: Tensor) -> Tensor:
        return Rotations().covector(point, vector)

    def angle(self, step: Tensor, retraction: str) -> Tensor:
        return Rotations().angle(step, retraction)


class SO3(LieManifold):
    """Rotation matrices ``(..., 3, 3)`` with the Frobenius metric. As a string: ``"so3"``.

    The distance between two rotations is √2 times the angle between them.
    """

    name = "SO3"
    ndim = 2

    def _group(self, shape: Sequence[int]) -> Constrained:
        return Rotations(element_shape(shape, "SO3", (3, 3)))

    def _tangent(self, x: Tensor, vector: Tensor) -> Tensor:
        return so3.hat(vector) @ x

    def _exp(self, x: Tensor, vector: Tensor) -> Tensor:
        return so3.exp(vector) @ x

    def _log(self, x: Tensor, y: Tensor) -> Tensor:
        return so3.log(y @ x.mT)
