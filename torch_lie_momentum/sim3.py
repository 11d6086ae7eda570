"""Poses with a scale, as plain batched and differentiable functions.

A similarity is a matrix [s R | t] that takes x to s R x + t. It comes in as ``(..., 4, 4)`` or
``(..., 3, 4)``. A vector is ``(..., 7)``: rotation, translation, and the logarithm
of the scale. `exp` and `log` are those of the true Sim(3). A function that needs a similarity gives
NaN for a matrix that is far from one.
"""

from __future__ import annotations

from torch import Tensor

from . import se3
from .common.precision import widened
from .maths import evaluate
from .maths.tensor_forms import require, require_pose, times_each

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
    "scale",
]


@widened
def exp(vector: Tensor) -> Tensor:
    """The similarity ``(..., 4, 4)`` that steady turning, moving and growing reach."""
    require(vector, 7)
    return evaluate("sim3_exp", vector)


@widened
def log(pose: Tensor) -> Tensor:
    """The vector whose turn is at most π. At π either of the two answers may come."""
    require_pose(pose)
    return evaluate("sim3_log", pose)


@widened
def inverse(pose: Tensor) -> Tensor:
    """The inverse of each similarity, in the same shape."""
    require_pose(pose)
    return evaluate("sim3_inverse", pose)


def compose(a: Tensor, b: Tensor) -> Tensor:
    """The product a b ``(..., 4, 4)``, which applies b first. The two broadcast."""
    return se3.compose(a, b)


@widened
def between(a: Tensor, b: Tensor) -> Tensor:
    """a⁻¹ b ``(..., 4, 4)``: b as seen from a. The two broadcast."""
    require_pose(a)
    require_pose(b)
    return evaluate("sim3_between", a, b)


def apply(pose: Tensor, points: Tensor) -> Tensor:
    """s R x + t for points ``(..., 3)``, whose leading dimensions broadcast with the pose's."""
    return se3.apply(pose, points)


@widened
def interpolate(a: Tensor, b: Tensor, t: Tensor | float) -> Tensor:
    """The share t of the way from a to b, by a steady motion. All three broadcast.

    t is a number, or has the shape of the batch. Outside [0, 1] the motion goes on.
    """
    return compose(a, exp(times_each(t, log(between(a, b)))))


@widened
def adjoint(a: Tensor) -> Tensor:
    """The matrix A ``(..., 7, 7)`` that takes a vector x from a's own frame to the world's.

    So ``compose(a, exp(x))`` is ``compose(exp(A @ x), a)``, and a covariance C becomes A C Aᵀ.
    """
    require_pose(a)
    return evaluate("sim3_adjoint", a)


def from_parts(rotation: Tensor, translation: Tensor, scale: Tensor | float) -> Tensor:
    """From rotations ``(..., 3, 3)``, translations ``(..., 3)`` and scales ``(...)``."""
    require(rotation, 3, 3)
    factor = scale[..., None, None] if isinstance(scale, Tensor) and scale.dim() else scale
    return se3.from_parts(factor * rotation, translation)


@widened
def scale(pose: Tensor) -> Tensor:
    """The scale s of each similarity, in the shape of the batch."""
    require_pose(pose)
    return evaluate("sim3_scale", pose)
