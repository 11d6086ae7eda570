"""Rigid motions of 3-D space, as plain batched and differentiable functions.

A pose is a matrix [R | t] that takes x to R x + t. Poses come in as ``(..., 4, 4)`` or
``(..., 3, 4)``. A twist ``(..., 6)`` is a steady motion: its turn first, then its velocity. `exp`
gives the pose that it reaches, along a screw, and `log` goes back.
"""

from __future__ import annotations

import torch
from torch import Tensor

from . import so3
from .common.precision import widened
from .maths import evaluate
from .maths.tensor_forms import pose_of, require, require_pose, times_each

__all__ = [
    "adjoint",
    "apply",
    "between",
    "compose",
    "exp",
    "from_parts",
    "hat",
    "interpolate",
    "inverse",
    "log",
    "vee",
]


def hat(twist: Tensor) -> Tensor:
    """The matrix ``(..., 4, 4)`` of a twist."""
    require(twist, 6)
    top = torch.cat([so3.hat(twist[..., :3]), twist[..., 3:, None]], -1)
    return torch.nn.functional.pad(top, (0, 0, 0, 1))


def vee(matrix: Tensor) -> Tensor:
    """The twist ``(..., 6)`` of a matrix: the inverse of `hat`."""
    require_pose(matrix)
    return torch.cat([so3.vee(matrix[..., :3, :3]), matrix[..., :3, 3]], -1)


@widened
def exp(twist: Tensor) -> Tensor:
    """The pose ``(..., 4, 4)`` that a steady twist reaches from the identity."""
    require(twist, 6)
    return evaluate("se3_exp", twist)


@widened
def log(pose: Tensor) -> Tensor:
    """The twist whose turn is at most π. At π either of the two answers may come.

    A matrix that is far from a pose, such as a transposed or a scaled one, gives NaN.
    """
    require_pose(pose)
    return evaluate("se3_log", pose)


@widened
def inverse(pose: Tensor) -> Tensor:
    """The inverse of each pose, in the same shape. A matrix that is far from a pose gives NaN."""
    require_pose(pose)
    return evaluate("se3_inverse", pose)


@widened
def compose(a: Tensor, b: Tensor) -> Tensor:
    """The product a b ``(..., 4, 4)``, which applies b first. The two broadcast."""
    require_pose(a)
    require_pose(b)
    return evaluate("compose", a, b)


@widened
def between(a: Tensor, b: Tensor) -> Tensor:
    """a⁻¹ b ``(..., 4, 4)``: the pose b as seen from a. The two broadcast."""
    require_pose(a)
    require_pose(b)
    return evaluate("se3_between", a, b)


@widened
def interpolate(a: Tensor, b: Tensor, t: Tensor | float) -> Tensor:
    """The share t of the way from a to b, along a screw. All three broadcast.

    t is a number, or has the shape of the batch. Outside [0, 1] the motion goes on.
    """
    return compose(a, exp(times_each(t, log(between(a, b)))))


@widened
def adjoint(a: Tensor) -> Tensor:
    """The matrix A ``(..., 6, 6)`` that takes a twist x from a's own frame to the world's.

    So ``compose(a, exp(x))`` is ``compose(exp(A @ x), a)``, and a covariance C becomes A C Aᵀ.
    """
    require_pose(a)
    return evaluate("se3_adjoint", a)


def from_parts(rotation: Tensor, translation: Tensor) -> Tensor:
    """Poses ``(..., 4, 4)`` from rotations ``(..., 3, 3)`` and translations ``(..., 3)``."""
    require(rotation, 3, 3)
    require(translation, 3)
    return pose_of(rotation, translation)


@widened
def apply(pose: Tensor, points: Tensor) -> Tensor:
    """R x + t for points ``(..., 3)``, whose leading dimensions broadcast with the pose's.

    So for n points under each of several poses, pass ``pose[:, None]`` and ``(poses, n, 3)``.
    A transposed pose gives NaN.
    """
    require_pose(pose)
    require(points, 3)
    return evaluate("apply", pose, points)
