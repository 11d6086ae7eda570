"""pypose's parameters of the types SO3 and SE3. pypose itself is never imported.

Their numbers are "quat_xyzw" and "xyz+quat_xyzw". But their ``.grad`` holds the derivatives by a
twist δ that moves X to Exp(δ) X, with the translation first, and then a zero.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from ..common.fields import PACKED_POSES
from .base import Constrained
from .numerics.cross_products import cross
from .packed import PackedPoses
from .quaternion import Quaternions


def is_lie_tensor(tensor: Tensor) -> bool:
    return _is_lie_type(type(tensor))


@functools.cache
def _is_lie_type(kind: type) -> bool:
    return any(each.__name__ == "LieTensor" for each in kind.__mro__)


@dataclass(frozen=True)
class _Rotations(Quaternions):
    kernel = "pypose_so3"
    has_twist_gradients = True
    normalizes = False

    def gradient_without_drift(self, point: Tensor, grad: Tensor) -> Tensor:
        return grad

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        torque, padding = grad.split_with_sizes([3, 1], -1)
        if left:
            w, axial = self.split(point)
            twice = 2 * cross(torque, axial)
            torque = torque + w * twice + cross(twice, axial)
        return torch.where(padding == 0, torque, torch.nan).mul_(scale * 0.5)


@dataclass(frozen=True)
class _Poses(PackedPoses):
    kernel = "pypose_se3"
    has_twist_gradients = True

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        force, torque, padding = grad.split_with_sizes([3, 3, 1], -1)
        # pypose turns a pose about the world's origin, and we turn it in place.
        in_place = torque - cross(point.narrow(-1, 0, 3), force)
        return super().gradient(point, torch.cat([force, in_place, padding], -1), left, scale)


_SO3 = _Rotations((4,), "xyzw")
_GROUPS = {"SO3": _SO3, "SE3": _Poses((7,), PACKED_POSES["xyz+quat_xyzw"], _SO3)}


def group_of(param: Tensor) -> Constrained:
    kind = type(getattr(param, "ltype", None)).__name__.removesuffix("Type")
    if kind not in _GROUPS:
        raise TypeError(
            f"it is a pypose LieTensor of the type {kind}, and only SO3 and SE3 can be stepped. "
            'Hold a Sim3 as torch.nn.Parameter(x.matrix().detach()) with manifold="sim3", and an '
            'so3 or se3 as torch.nn.Parameter(x.tensor()) with "rotvec" or "xyz+rotvec"'
        )
    return _GROUPS[kind]
