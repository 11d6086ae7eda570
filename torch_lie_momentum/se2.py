"""Rigid motions of the plane, as plain batched and differentiable functions.

A pose is a matrix [R | t] that takes x to R x + t. Poses come in as ``(..., 3, 3)`` or
``(..., 2, 3)``. A twist ``(..., 3)`` is a steady motion: its angle first, then its velocity. `exp`
gives the pose that it reaches, along an arc, and `log` goes back.
"""

from __future__ import annotations

from torch import Tensor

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
    "interpolate",
    "inverse",
    "log",
]


@widened
def exp(twist: Tensor) -> Tensor:
    """The pose ``(..., 3, 3)`` that a steady twist reaches from the identity."""
    require(twist, 3)
    return evaluate("se2_exp", twist)


@widened
def log(pose: Tensor) -> Tensor:
    """The twist whose angle is within ±π. At π either of the two answers may come.

    A matrix that is far from a pose, such as a transposed or a scaled one, gives NaN.
    """
    require_pose(pose, axes=2)
    return evaluate("se2_log", pose)


@widened
def inverse(pose: Tensor) -> Tensor:
    """The inverse of each pose, in the same shape. A matrix that is far from a pose gives NaN."""
    require_pose(pose, axes=2)
    return evaluate("se2_inverse", pose)


@widened
def compose(a: Tensor, b: Tensor) -> Tensor:
    """The product a b ``(..., 3, 3)``, which applies b first. The two broadcast."""
    require_pose(a, axes=2)
    require_pose(b, axes=2)
    return evaluate("se2_compose", a, b)


@widened
def between(a: Tensor, b: Tensor) -> Tensor:
    """a⁻¹ b ``(..., 3, 3)``: the pose b as seen from a. The two broadcast."""
    require_pose(a, axes=2)
    require_pose(b, axes=2)
    return evaluate("se2_between", a, b)


@widened
def interpolate(a: Tensor, b: Tensor, t: Tensor | float) -> Tensor:
    """The share t of the way from a to b, along an arc. All three broadcast.

    t is a number, or has the shape of the batch. Outside [0, 1] the motion goes on.
    """
    return compose(a, exp(times_each(t, log(between(a, b)))))


@widened
def adjoint(a: Tensor) -> Tensor:
    """The matrix A ``(..., 3, 3)`` that takes a twist x from a's own frame to the world's.

    So ``compose(a, exp(x))`` is ``compose(exp(A @ x), a)``, and a covariance C becomes A C Aᵀ.
    """
    require_pose(a, axes=2)
    return evaluate("se2_adjoint", a)


def from_parts(rotation: Tensor, translation: Tensor) -> Tensor:
    """Poses ``(..., 3, 3)`` from rotations ``(..., 2, 2)`` and translations ``(..., 2)``."""
    require(rotation, 2, 2)
    require(translation, 2)
    return pose_of(rotation, translation)


@widened
def apply(pose: Tensor, points: Tensor) -> Tensor:
    """R x + t for points ``(..., 2)``, whose leading dimensions broadcast with the pose's.

    A transposed pose gives NaN.
    """
    require_pose(pose, axes=2)
    require(points, 2)
    return evaluate("se2_apply", pose, points)
