"""Rotations of 3-D space, as unit quaternions (Hamilton's)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import so3
from ..common import torch_internals
from ..common.products import norm
from ..maths.tensor_forms import quaternion_parts
from .base import Motion, Outcome, element_shape
from .manifold import LieManifold
from .numerics import angles, cross_products
from .so3 import StoredRotations

Parts = tuple[Tensor, Tensor]  # the scalar (..., 1) and the vector (..., 3)


def _product(a: Parts, b: Parts) -> Parts:
    (s, u), (t, v) = a, b
    cross = cross_products.cross(*torch.broadcast_tensors(u, v))
    return s * t - (u * v).sum(-1, keepdim=True), cross.addcmul(s, v).addcmul(t, u)


def _conjugate(q: Parts) -> Parts:
    return q[0], -q[1]


def normalized(vector: Tensor) -> Tensor:
    scaled = vector / vector.abs().amax(-1, keepdim=True)  # or its square could overflow
    return scaled / norm(scaled, -1)


@dataclass(frozen=True)
class Quaternions(StoredRotations):
    order: str

    normalizes = True

    @property
    def name(self) -> str:
        return f"quat_{self.order}"

    def matrices(self, point: Tensor) -> Tensor:
        return so3.from_quaternion(point, self.order)

    def split(self, q: Tensor) -> Parts:
        scalar_at, vector_at = (3, 0) if self.order == "xyzw" else (0, 1)
        return q.narrow(-1, scalar_at, 1), q.narrow(-1, vector_at, 3)

    def join(self, parts: Parts) -> Tensor:
        return torch.cat(parts[::-1] if self.order == "xyzw" else parts, -1)

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        (w, v), (grad_w, grad_v) = self.split(point), self.split(grad)
        cross = cross_products.cross(grad_v, v) if left else cross_products.cross(v, grad_v)
        return cross.addcmul(w, grad_v).addcmul(grad_w, v, value=-1).mul_(scale * 0.25)

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        step, skipped = self.screened(step)
        axis, angle, saturated = angles.axis_angle(step, motion.retraction, -1)
        half = angle / 2
        cosine, sine = half.cos(), half.sin()
        # Of the two quaternions for a turn, take the one that keeps the point's sign.
        turn, q = (cosine.abs(), axis * torch.where(cosine < 0, -sine, sine)), self.split(point)
        moved = _product(q, turn) if motion.left else _product(turn, q)
        torch_internals.copy_each(q, moved)
        return Outcome(skipped, saturated)

    def distance(self, point: Tensor) -> Tensor:
        return (point.square().sum(-1) - 1).abs()

    def without_drift(self, point: Tensor) -> Tensor:
        return normalized(point)

    def gradient_without_drift(self, point: Tensor, grad: Tensor) -> Tensor:
        return grad * (point * normalized(point)).sum(-1, True)

    def project(self, point: Tensor) -> Tensor:
        zero = (point == 0).all(-1, keepdim=True)
        return self.without_drift(torch.where(zero, self.identity(point), point))

    def identity(self, like: Tensor) -> Tensor:
        zeros = torch.zeros_like(like)
        return self.join((zeros[..., :1] + 1, zeros[..., 1:]))


class UnitQuaternion(LieManifold):
    """Unit quaternions ``(..., 4)``. As a string: ``"quat_xyzw"`` or ``"quat_wxyz"``.

    The metric is that of `SO3` on the rotations they stand for, so q and −q are one point.

    Args:
        order: "xyzw" (SciPy, ROS, g2o) or "wxyz" (PyTorch3D, Gaussian splatting). It has no
            default, because the numbers cannot tell.
    """

    name = "UnitQuaternion"
    ndim = 1

    def __init__(self, order: str) -> None:
        if order not in ("xyzw", "wxyz"):
            raise ValueError(f"order must be 'xyzw' or 'wxyz', not {order!r}")
        super().__init__()
        self.order = order

    def _group(self, shape: Sequence[int]) -> Quaternions:
        return Quaternions(element_shape(shape, "UnitQuaternion", (4,)), self.order)

    def _coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        return 8 * self._gradient(x, u)

    def _times(self, scalar: Tensor, vector: Tensor, x: Tensor) -> Tensor:
        group = self._group(x.shape)
        return group.join(_product((scalar, vector), group.split(x)))

    def _tangent(self, x: Tensor, vector: Tensor) -> Tensor:
        return self._times(torch.zeros_like(vector[..., :1]), vector / 2, x)

    def _exp(self, x: Tensor, vector: Tensor) -> Tensor:
        return self._times(*quaternion_parts(vector), x)

    def _log(self, x: Tensor, y: Tensor) -> Tensor:
        group = self._group(x.shape)
        scalar, vector = _product(group.split(y), _conjugate(group.split(x)))
        return so3.log(so3.from_quaternion(torch.cat([vector, scalar], -1), "xyzw"))

    def _identity(self, blank: Tensor) -> Tensor:
        return self._group(blank.shape).identity(blank)

    def extra_repr(self) -> str:
        return repr(self.order)
