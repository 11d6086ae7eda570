"""Rigid motions of 3-D space, as plain batched and differentiable functions.

A pose is a matrix [R | t] that takes x to R x + t. Poses come in as ``(..., 4, 4)`` or
``(..., 3, 4)``. A vector of the algebra is a twist ``(..., 6)``: rotation first, then translation.
`exp` and `log` are those of the true SE(3), whose motions are screws.
"""

from __future__ import annotations

import torch
from torch import Tensor

from . import so3
from ._membership import far_from_orthogonal, nan_where, not_affine, transposed
from ._precision import widened
from ._series import cotangent_rest, require, sine_rest, versine

__all__ = ["apply", "exp", "from_parts", "hat", "inverse", "log", "vee"]


def hat(twist: Tensor) -> Tensor:
    """The matrix ``(..., 4, 4)`` of a twist."""
    require(twist, 6)
    top = torch.cat([so3.hat(twist[..., :3]), twist[..., 3:, None]], -1)
    return torch.nn.functional.pad(top, (0, 0, 0, 1))


def vee(matrix: Tensor) -> Tensor:
    """The twist ``(..., 6)`` of a matrix: the inverse of `hat`."""
    skew, shift = _parts(matrix)
    return torch.cat([so3.vee(skew), shift], -1)


@widened
def exp(twist: Tensor) -> Tensor:
    """The pose ``(..., 4, 4)`` that a steady twist reaches from the identity."""
    require(twist, 6)
    turn, velocity = twist[..., :3], twist[..., 3:]
    square = turn.square().sum(-1, keepdim=True)
    return from_parts(so3.exp(turn), _bend(turn, velocity, versine(square), sine_rest(square)))


@widened
def log(pose: Tensor) -> Tensor:
    """The twist whose turn is at most π. At π either of the two answers may come.

    A matrix that is far from a pose, such as a transposed or a scaled one, gives NaN.
    """
    rotation, translation = _parts(pose)
    turn = nan_where(not_affine(pose), so3.log(rotation), 1)
    second = cotangent_rest(turn.square().sum(-1, keepdim=True))
    return torch.cat([turn, _bend(turn, translation, -0.5, second)], -1)


def inverse(pose: Tensor) -> Tensor:
    """The inverse of each pose, in the same shape. A matrix that is far from a pose gives NaN."""
    rotation, translation = _parts(pose)
    result = from_parts(rotation.mT, -_times(rotation.mT, translation))[..., : pose.shape[-2], :]
    return nan_where(not_affine(pose) | far_from_orthogonal(rotation), result, 2)


def from_parts(rotation: Tensor, translation: Tensor) -> Tensor:
    """Poses ``(..., 4, 4)`` from rotations ``(..., 3, 3)`` and translations ``(..., 3)``."""
    require(rotation, 3, 3)
    require(translation, 3)
    batch = torch.broadcast_shapes(rotation.shape[:-2], translation.shape[:-1])
    top = torch.cat([rotation.expand(*batch, 3, 3), translation.expand(*batch, 3)[..., None]], -1)
    bottom = torch.eye(4, dtype=top.dtype, device=top.device)[3:]
    return torch.cat([top, bottom.expand(*batch, 1, 4)], -2)


def apply(pose: Tensor, points: Tensor) -> Tensor:
    """R x + t for points ``(..., 3)``, whose leading dimensions broadcast with the pose's.

    So for n points under each of several poses, pass ``pose[:, None]`` and ``(poses, n, 3)``.
    A transposed pose gives NaN.
    """
    rotation, translation = _parts(pose)
    require(points, 3)
    return _times(rotation, points) + nan_where(transposed(pose), translation, 1)


def _parts(pose: Tensor) -> tuple[Tensor, Tensor]:
    require(pose, 3 if pose.shape[-2:-1] == (3,) else 4, 4)
    return pose[..., :3, :3], pose[..., :3, 3]


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Without a matmul, whose precision autocast and TF32 would lower."""
    return (matrix * vector[..., None, :]).sum(-1)


def _bend(turn: Tensor, vector: Tensor, first: Tensor | float, second: Tensor) -> Tensor:
    """``(I + first ω̂ + second ω̂²) vector``."""
    once = torch.linalg.cross(turn, vector)
    return vector + first * once + second * torch.linalg.cross(turn, once)
