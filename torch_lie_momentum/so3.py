"""Rotations of 3-D space, as plain batched and differentiable functions.

A rotation is a matrix ``(..., 3, 3)`` that acts on columns. A vector ``(..., 3)`` is an axis-angle
vector: it points along the axis of a turn, and its length is the angle in radians. `exp` takes it
to its rotation matrix, and `log` goes back.

The paper has three such maps τ from vectors to rotations, which it calls retractions:

==========  ===========  ===================  ==============  ==============
τ           inverse      angle of τ(x)        tangent         its inverse
==========  ===========  ===================  ==============  ==============
``exp``     ``log``      ‖x‖                  ``dexp``        ``dlog``
``cay``     ``cay_inv``  2 atan ‖x‖           ``dcay``        ``dcay_inv``
``unskew``  ``skew``     asin ‖x‖, ‖x‖ ≤ 1    ``dunskew``     ``dskew``
==========  ===========  ===================  ==============  ==============

All six tangent maps take the vector x and return a matrix ``(..., 3, 3)``. The tangent J is
defined by ``τ(x + δ) ≈ exp(J δ) τ(x)`` for ``trivialization="right"``, and by
``τ(x + δ) ≈ τ(x) exp(J δ)`` for ``"left"``.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .common.matrices import identity_like
from .common.precision import widened
from .maths import evaluate
from .maths.tensor_forms import cotangent_rest, require, sine_rest, times_each, versine

__all__ = [
    "angle",
    "cay",
    "cay_inv",
    "dcay",
    "dcay_inv",
    "dexp",
    "dlog",
    "dskew",
    "dunskew",
    "exp",
    "from_quaternion",
    "hat",
    "interpolate",
    "log",
    "project",
    "random",
    "reconstruct",
    "skew",
    "to_quaternion",
    "unskew",
    "vee",
]


def hat(x: Tensor) -> Tensor:
    """The skew matrix ``(..., 3, 3)`` with ``hat(x) @ y == cross(x, y)``."""
    require(x, 3)
    a, b, c = x.unbind(-1)
    zero = torch.zeros_like(a)
    return torch.stack([zero, -c, b, c, zero, -a, -b, a, zero], -1).unflatten(-1, (3, 3))


def vee(matrix: Tensor) -> Tensor:
    """The vector ``(..., 3)`` of a skew matrix: the inverse of `hat`."""
    require(matrix, 3, 3)
    return torch.stack([matrix[..., 2, 1], matrix[..., 0, 2], matrix[..., 1, 0]], -1)


@widened
def exp(x: Tensor) -> Tensor:
    """The rotation matrix of the axis-angle vector x, which turns by ‖x‖ radians about x."""
    require(x, 3)
    return evaluate("so3_exp", x)


@widened
def reconstruct(dx: Tensor, retraction: str = "exp") -> Tensor:
    """The rotation T(Δx) that a step of `LieMomentum` multiplies by, for its vector Δx.

    With it the optimizer's steps can be written out and differentiated. For "exp" it is `exp`.
    """
    require(dx, 3)
    if retraction not in ("exp", "cayley", "skew"):
        raise ValueError(f"retraction must be 'exp', 'cayley' or 'skew', got {retraction!r}")
    return evaluate(f"so3_{retraction}", dx)


@widened
def log(rotation: Tensor) -> Tensor:
    """The axis-angle vector, of length at most π. At π either of the two answers may come.

    A reflection has none, and gives NaN. So does a matrix that is far from a rotation.
    """
    require(rotation, 3, 3)
    return evaluate("so3_log", rotation)


@widened
def angle(a: Tensor, b: Tensor) -> Tensor:
    """The angle of the turn from a to b, from 0 to π. It keeps its digits at both ends.

    The two broadcast. Where they are equal, its gradient is zero.
    """
    return torch.linalg.vector_norm(_turn_between(a, b), dim=-1)


@widened
def interpolate(a: Tensor, b: Tensor, t: Tensor | float) -> Tensor:
    """The share t of the shortest turn from a to b, also called slerp. All three broadcast.

    t is a number, or has the shape of the batch. Outside [0, 1] the turn goes on.
    """
    return evaluate("so3_compose", a, exp(times_each(t, _turn_between(a, b))))


def _turn_between(a: Tensor, b: Tensor) -> Tensor:
    require(a, 3, 3)
    require(b, 3, 3)
    return log(evaluate("so3_between", a, b))


@widened
def cay(x: Tensor) -> Tensor:
    """The Cayley transform ``(I − x̂)⁻¹ (I + x̂)``."""
    require(x, 3)
    return evaluate("so3_cay", x)


@widened
def cay_inv(rotation: Tensor) -> Tensor:
    """The inverse of `cay`. It is infinite at a half turn."""
    require(rotation, 3, 3)
    return evaluate("so3_cay_inv", rotation)


@widened
def unskew(x: Tensor) -> Tensor:
    """The rotation of at most 90° whose skew part is x̂. It is NaN for ‖x‖ > 1."""
    require(x, 3)
    return evaluate("so3_unskew", x)


@widened
def skew(matrix: Tensor) -> Tensor:
    """The vector of the skew part ``(A − Aᵀ)/2``: the inverse of `unskew`."""
    require(matrix, 3, 3)
    return vee(matrix - matrix.mT) / 2


@widened
def dexp(x: Tensor, trivialization: str = "right") -> Tensor:
    """The trivialized tangent of `exp` at x.

    The paper's "right" is what robotics calls the left Jacobian, and its "left" the right one.
    """
    require(x, 3)
    return _quadratic(x, 1, _sign(trivialization) * versine(x), sine_rest(x))


@widened
def dlog(x: Tensor, trivialization: str = "right") -> Tensor:
    """The inverse of `dexp` at x, for ‖x‖ < 2π."""
    require(x, 3)
    return _quadratic(x, 1, -_sign(trivialization) / 2, cotangent_rest(x))


@widened
def dcay(x: Tensor, trivialization: str = "right") -> Tensor:
    """The trivialized tangent of `cay` at x."""
    factor = 2 / (1 + _square(x))
    return _quadratic(x, factor, _sign(trivialization) * factor, 0)


@widened
def dcay_inv(x: Tensor, trivialization: str = "right") -> Tensor:
    """The inverse of `dcay` at x."""
    return _quadratic(x, (1 + _square(x)) / 2, -_sign(trivialization) / 2, 1 / 2)


@widened
def dunskew(x: Tensor, trivialization: str = "right") -> Tensor:
    """The trivialized tangent of `unskew` at x, for ‖x‖ < 1."""
    cosine = _cosine(x)
    gamma = 1 / (1 + cosine)
    return _quadratic(x, 1 / cosine, _sign(trivialization) * gamma, gamma / cosine)


@widened
def dskew(x: Tensor, trivialization: str = "right") -> Tensor:
    """The inverse of `dunskew` at x."""
    cosine = _cosine(x)
    return _quadratic(x, cosine, -_sign(trivialization) / 2, -1 / (2 + 2 * cosine))


def random(
    *batch: int | Sequence[int],
    generator: torch.Generator | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """Uniformly distributed rotations ``(*batch, 3, 3)``. The sizes may also come as one tuple."""
    sizes = [n for part in batch for n in (part if isinstance(part, Sequence) else [part])]
    normal = torch.randn(*sizes, 4, generator=generator, dtype=dtype, device=device)
    return from_quaternion(normal, "xyzw")


@widened
def from_quaternion(q: Tensor, order: str) -> Tensor:
    """The rotation of Hamilton's quaternion ``(..., 4)``, whose length does not matter.

    `order` is "xyzw" (SciPy, ROS, g2o) or "wxyz" (PyTorch3D, COLMAP). Zero gives NaN.
    """
    require(q, 4)
    return evaluate(f"so3_from_{_checked(order)}", q)


@widened
def to_quaternion(rotation: Tensor, order: str) -> Tensor:
    """The unit quaternion ``(..., 4)`` with w ≥ 0, in the `order` "xyzw" or "wxyz"."""
    require(rotation, 3, 3)
    return evaluate(f"so3_to_{_checked(order)}", rotation)


def project(matrix: Tensor) -> Tensor:
    """The rotation nearest to each matrix ``(..., 3, 3)`` in the Frobenius norm.

    A matrix that is not finite gives NaN.
    """
    require(matrix, 3, 3)
    return evaluate("so3_project", matrix)


def _sign(trivialization: str) -> int:
    if trivialization not in ("right", "left"):
        raise ValueError(f"trivialization must be 'right' or 'left', got {trivialization!r}")
    return 1 if trivialization == "right" else -1


def _checked(order: str) -> str:
    if order not in ("xyzw", "wxyz"):
        raise ValueError(f"order must be 'xyzw' or 'wxyz', got {order!r}")
    return order


def _square(x: Tensor) -> Tensor:
    require(x, 3)
    return x.square().sum(-1)[..., None, None]


def _cosine(x: Tensor) -> Tensor:
    return (1 - _square(x)).sqrt()


def _quadratic(x: Tensor, a: Tensor | float, b: Tensor | float, c: Tensor | float) -> Tensor:
    """``a I + b x̂ + c x̂²``, without a matmul, whose precision autocast and TF32 would lower."""
    cross = hat(x)
    eye = identity_like(cross)
    return a * eye + b * cross + c * (x[..., :, None] * x[..., None, :] - _square(x) * eye)
