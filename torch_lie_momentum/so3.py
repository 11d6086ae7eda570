"""Rotations of 3-D space, as plain batched and differentiable functions.

An element of the algebra is a vector ``(..., 3)`` and a rotation is a matrix ``(..., 3, 3)`` that
acts on columns. There are three retractions τ from vectors to rotations:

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

from . import _matrices
from ._membership import far_from_orthogonal
from ._precision import widened
from ._series import cotangent_rest, even, require, sinc, sine_rest, versine

__all__ = [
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
    "log",
    "project",
    "random",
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
    """The rotation by ‖x‖ radians about x."""
    square = _square(x)
    return _quadratic(x, 1, sinc(square), versine(square))


@widened
def log(rotation: Tensor) -> Tensor:
    """The rotation vector, of length at most π. At π either of the two answers may come.

    A reflection has none, and gives NaN. So does a matrix that is far from a rotation.
    """
    vector, scalar = _quaternion(rotation)
    factor = even(
        vector.square().sum(-1, keepdim=True),
        lambda sine: 2 * torch.atan2(sine, scalar) / sine,
        (2, 1 / 3, 3 / 20, 5 / 56),
    )
    return factor * vector


@widened
def cay(x: Tensor) -> Tensor:
    """The Cayley transform ``(I − x̂)⁻¹ (I + x̂)``."""
    factor = 2 / (1 + _square(x))
    return _quadratic(x, 1, factor, factor)


@widened
def cay_inv(rotation: Tensor) -> Tensor:
    """The inverse of `cay`. It is infinite at a half turn."""
    vector, scalar = _quaternion(rotation)
    return vector / scalar


@widened
def unskew(x: Tensor) -> Tensor:
    """The rotation of at most 90° whose skew part is x̂. It is NaN for ‖x‖ > 1."""
    return _quadratic(x, 1, 1, 1 / (1 + _cosine(x)))


def skew(matrix: Tensor) -> Tensor:
    """The vector of the skew part ``(A − Aᵀ)/2``: the inverse of `unskew`."""
    require(matrix, 3, 3)
    return vee(matrix - matrix.mT) / 2


@widened
def dexp(x: Tensor, trivialization: str = "right") -> Tensor:
    """The trivialized tangent of `exp` at x."""
    square = _square(x)
    return _quadratic(x, 1, _sign(trivialization) * versine(square), sine_rest(square))


@widened
def dlog(x: Tensor, trivialization: str = "right") -> Tensor:
    """The inverse of `dexp` at x, for ‖x‖ < 2π."""
    return _quadratic(x, 1, -_sign(trivialization) / 2, cotangent_rest(_square(x)))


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
    q = q.roll(-_offset(order), -1)
    factor = 2 / q.square().sum(-1)[..., None, None]
    return _quadratic(q[..., :3], 1, factor * q[..., 3, None, None], factor)


@widened
def to_quaternion(rotation: Tensor, order: str) -> Tensor:
    """The unit quaternion ``(..., 4)`` with w ≥ 0, in the `order` "xyzw" or "wxyz"."""
    return torch.cat(_quaternion(rotation), -1).roll(_offset(order), -1)


def project(matrix: Tensor) -> Tensor:
    """The rotation nearest to each matrix ``(..., 3, 3)`` in the Frobenius norm.

    A matrix that is not finite gives NaN.
    """
    require(matrix, 3, 3)
    return _matrices.nearest_rotation(matrix)


def _sign(trivialization: str) -> int:
    if trivialization not in ("right", "left"):
        raise ValueError(f"trivialization must be 'right' or 'left', got {trivialization!r}")
    return 1 if trivialization == "right" else -1


def _offset(order: str) -> int:
    """Where a quaternion's vector part starts."""
    if order not in ("xyzw", "wxyz"):
        raise ValueError(f"order must be 'xyzw' or 'wxyz', got {order!r}")
    return order.index("x")


def _square(x: Tensor) -> Tensor:
    require(x, 3)
    return x.square().sum(-1)[..., None, None]


def _cosine(x: Tensor) -> Tensor:
    return (1 - _square(x)).sqrt()


def _quadratic(x: Tensor, a: Tensor | float, b: Tensor | float, c: Tensor | float) -> Tensor:
    """``a I + b x̂ + c x̂²``, without a matmul, whose precision autocast and TF32 would lower."""
    cross = hat(x)
    eye = _matrices.identity_like(cross)
    return a * eye + b * cross + c * (x[..., :, None] * x[..., None, :] - _square(x) * eye)


def _quaternion(rotation: Tensor) -> tuple[Tensor, Tensor]:
    """The vector part and the scalar part, which is not negative, of the unit quaternion q."""
    require(rotation, 3, 3)
    # Entry by entry: on a CPU, ops along a dimension of three or four are several times slower.
    a, b, c, d, e, f, g, h, i = rotation.flatten(-2).movedim(-1, 0).contiguous()
    xy, xz, yz, xw, yw, zw = b + d, c + g, f + h, h - f, c - g, d - b
    plus, minus, both, either = 1 + a, 1 - a, e + i, e - i
    xx, yy, zz, ww = plus - both, minus + either, minus - either, plus + both
    # This is 4 q qᵀ. Each row is a multiple of q; that of the largest diagonal entry is accurate.
    first = torch.where(xx > yy, torch.stack([xx, xy, xz, xw]), torch.stack([xy, yy, yz, yw]))
    second = torch.where(zz > ww, torch.stack([xz, yz, zz, zw]), torch.stack([xw, yw, zw, ww]))
    row = torch.where(torch.maximum(xx, yy) > torch.maximum(zz, ww), first, second)
    length = row.square().sum(0).sqrt()
    length = torch.where(row[3] < 0, -length, length)
    reflected = a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g) < 0
    unit = (row / length.masked_fill(reflected | far_from_orthogonal(rotation), torch.nan)).movedim(
        0, -1
    )
    return unit[..., :3].contiguous(), unit[..., 3:]
