"""Poses, as 4×4 or 3×4 matrices [R | t]."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import so3
from .base import TOLERANCE, Group, Motion, element_shape
from .manifold import LieManifold
from .so3 import Rotations

_ROTATIONS = Rotations()
_TRANSPOSED = (
    "transposed, with the translation in the bottom row as in PyTorch3D. Pass pose.mT, "
    "which has it in the last column"
)


# These use narrow, as CPU builds of torch cannot index the fake CUDA tensors that we test on.
def _rotation(pose: Tensor) -> Tensor:
    return pose.narrow(-2, 0, 3).narrow(-1, 0, 3)


def _translation(pose: Tensor) -> Tensor:
    return pose.narrow(-2, 0, 3).select(-1, 3)


def _turn(vector: Tensor) -> Tensor:
    return vector.narrow(-1, 0, 3)


def _shift(vector: Tensor) -> Tensor:
    return vector.narrow(-1, 3, 3)


def _join(rotation: Tensor, translation: Tensor, rows: int, corner: float = 1) -> Tensor:
    columns = torch.broadcast_tensors(*rotation.unbind(-1), translation)
    pose = torch.nn.functional.pad(torch.stack(columns, -1), (0, 0, 0, rows - 3))
    pose.narrow(-2, 3, rows - 3).select(-1, 3).fill_(corner)
    return pose


@dataclass(frozen=True)
class Poses(Group):
    """SO(3) × ℝ³, so that a pose far from the origin steps like one near it.

    A vector of its algebra is the rotation's three numbers, then the translation's.
    """

    name = "se3"
    algebra_shape = (6,)

    @property
    def kernel(self) -> str:
        return f"pose{self.shape[0]}"

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        turning = _ROTATIONS.gradient(_rotation(point), _rotation(grad), left, scale)
        return torch.cat([turning, _translation(grad) * scale], -1)

    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        product = a * b
        return 2 * self.sum(_turn(product)) + self.sum(_shift(product))

    def stretch(self, step: Tensor, translation_scale: float) -> Tensor:
        if translation_scale != 1:
            _shift(step).mul_(translation_scale)
        return step

    def move(self, point: Tensor, step: Tensor, motion: Motion) -> Tensor | None:
        _translation(point).add_(_shift(step))
        return _ROTATIONS.move(_rotation(point), _turn(step), motion)

    def spoilt(self, grad: Tensor) -> Tensor:
        return super().spoilt(grad.narrow(-2, 0, 3))

    def angle(self, step: Tensor, retraction: str) -> Tensor:
        return _ROTATIONS.angle(_turn(step), retraction)

    def distance(self, point: Tensor) -> Tensor:
        tidy = _join(_rotation(point), _translation(point), self.shape[0])
        rest = (point - tidy).abs().amax((-2, -1))
        return torch.maximum(_ROTATIONS.distance(_rotation(point)), rest)

    def without_drift(self, point: Tensor) -> Tensor:
        return _join(_ROTATIONS.without_drift(_rotation(point)), _translation(point), self.shape[0])

    def fault(self, point: Tensor) -> str | None:
        if self.shape == (4, 4):
            off = self.distance(point) > TOLERANCE
            if (off & (self.distance(point.mT) <= TOLERANCE)).any():
                return f"holds a pose that is {_TRANSPOSED}"
        return super().fault(point) or _ROTATIONS.fault(_rotation(point))


class SE3(LieManifold):
    """Poses ``(..., 4, 4)`` or ``(..., 3, 4)``, as [R | t]. As a string: ``"se3"``.

    The rotation moves as in `SO3` and the translation as a Euclidean vector. For the screw motions
    of the true SE(3), use `MatrixLieGroup`.
    """

    name = "SE3"
    ndim = 2

    def _group(self, shape: Sequence[int]) -> Group:
        if tuple(shape[-2:]) == (4, 3):
            raise ValueError(f"a pose of the shape {tuple(shape)} is {_TRANSPOSED}")
        return Poses(element_shape(shape, "SE3", (4, 4), (3, 4)))

    def _tangent(self, x: Tensor, vector: Tensor) -> Tensor:
        return _join(so3.hat(_turn(vector)) @ _rotation(x), _shift(vector), x.shape[-2], 0)

    def _exp(self, x: Tensor, vector: Tensor) -> Tensor:
        rotation = so3.exp(_turn(vector)) @ _rotation(x)
        return _join(rotation, _translation(x) + _shift(vector), x.shape[-2])

    def _log(self, x: Tensor, y: Tensor) -> Tensor:
        turn = so3.log(_rotation(y) @ _rotation(x).mT)
        return torch.cat([turn, _translation(y) - _translation(x)], -1)

    def _identity(self, blank: Tensor) -> Tensor:
        return blank + torch.eye(*blank.shape[-2:], dtype=blank.dtype, device=blank.device)

    def projx(self, x: Tensor) -> Tensor:
        return _join(so3.project(_rotation(x)), _translation(x), x.shape[-2])
