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

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from . import _matrices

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
    "hat",
    "log",
    "project",
    "random",
    "skew",
    "unskew",
    "vee",
]


def hat(x: Tensor) -> Tensor:
    """The skew matrix ``(..., 3, 3)`` with ``hat(x) @ y == cross(x, y)``."""
    _require(x, 3)
    a, b, c = x.unbind(-1)
    zero = torch.zeros_like(a)
    return torch.stack([zero, -c, b, c, zero, -a, -b, a, zero], -1).unflatten(-1, (3, 3))


def vee(matrix: Tensor) -> Tensor:
    """The vector ``(..., 3)`` of a skew matrix: the inverse of `hat`."""
    _require(matrix, 3, 3)
    return torch.stack([matrix[..., 2, 1], matrix[..., 0, 2], matrix[..., 1, 0]], -1)


def exp(x: Tensor) -> Tensor:
    """The rotation by ‖x‖ radians about x."""
    square = _square(x)
    return _quadratic(x, 1, _sinc(square), _versine(square))


def log(rotation: Tensor) -> Tensor:
    """The rotation vector, of length at most π. At π either of the two answers may come."""
    vector, scalar = _quaternion(rotation)
    factor = _even(
        vector.square().sum(-1, keepdim=True),
        lambda sine: 2 * torch.atan2(sine, scalar) / sine,
        (2, 1 / 3, 3 / 20, 5 / 56),
    )
    return factor * vector


def cay(x: Tensor) -> Tensor:
    """The Cayley transform ``(I − x̂)⁻¹ (I + x̂)``."""
    factor = 2 / (1 + _square(x))
    return _quadratic(x, 1, factor, factor)


def cay_inv(rotation: Tensor) -> Tensor:
    """The inverse of `cay`. It is infinite at a half turn."""
    vector, scalar = _quaternion(rotation)
    return vector / scalar


def unskew(x: Tensor) -> Tensor:
    """The rotation of at most 90° whose skew part is x̂. It is NaN for ‖x‖ > 1."""
    return _quadratic(x, 1, 1, 1 / (1 + _cosine(x)))


def skew(matrix: Tensor) -> Tensor:
    """The vector of the skew part ``(A − Aᵀ)/2``: the inverse of `unskew`."""
    _require(matrix, 3, 3)
    return vee(matrix - matrix.mT) / 2


def dexp(x: Tensor, trivialization: str = "right") -> Tensor:
    """The trivialized tangent of `exp` at x."""
    square = _square(x)
    second = _even(square, lambda t: (t - t.sin()) / t**3, (1 / 6, -1 / 120, 1 / 5040, -1 / 362880))
    return _quadratic(x, 1, _sign(trivialization) * _versine(square), second)


def dlog(x: Tensor, trivialization: str = "right") -> Tensor:
    """The inverse of `dexp` at x, for ‖x‖ < 2π."""
    second = _even(
        _square(x),
        lambda t: (1 - t / 2 / (t / 2).tan()) / t**2,
        (1 / 12, 1 / 720, 1 / 30240, 1 / 1209600),
    )
    return _quadratic(x, 1, -_sign(trivialization) / 2, second)


def dcay(x: Tensor, trivialization: str = "right") -> Tensor:
    """The trivialized tangent of `cay` at x."""
    factor = 2 / (1 + _square(x))
    return _quadratic(x, factor, _sign(trivialization) * factor, 0)


def dcay_inv(x: Tensor, trivialization: str = "right") -> Tensor:
    """The inverse of `dcay` at x."""
    return _quadratic(x, (1 + _square(x)) / 2, -_sign(trivialization) / 2, 1 / 2)


def dunskew(x: Tensor, trivialization: str = "right") -> Tensor:
    """The trivialized tangent of `unskew` at x, for ‖x‖ < 1."""
    cosine = _cosine(x)
    gamma = 1 / (1 + cosine)
    return _quadratic(x, 1 / cosine, _sign(trivialization) * gamma, gamma / cosine)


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
    factor = 2 / normal.square().sum(-1)[..., None, None]
    return _quadratic(normal[..., :3], 1, factor * normal[..., 3, None, None], factor)


def project(matrix: Tensor) -> Tensor:
    """The rotation nearest to each matrix ``(..., 3, 3)`` in the Frobenius norm."""
    _require(matrix, 3, 3)
    return _matrices.nearest_rotation(matrix)


def _require(tensor: Tensor, *shape: int) -> None:
    if tensor.shape[-len(shape) :] != shape:
        wanted = ", ".join(map(str, shape))
        raise ValueError(f"expected shape (..., {wanted}), got {tuple(tensor.shape)}")
    if not tensor.is_floating_point():
        raise TypeError(f"expected a real floating-point tensor, got {tensor.dtype}")


def _sign(trivialization: str) -> int:
    if trivialization not in ("right", "left"):
        raise ValueError(f"trivialization must be 'right' or 'left', got {trivialization!r}")
    return 1 if trivialization == "right" else -1


def _square(x: Tensor) -> Tensor:
    _require(x, 3)
    return x.square().sum(-1)[..., None, None]


def _cosine(x: Tensor) -> Tensor:
    return (1 - _square(x)).sqrt()


def _quadratic(x: Tensor, a: Tensor | float, b: Tensor | float, c: Tensor | float) -> Tensor:
    """``a I + b x̂ + c x̂²``, without a matmul, whose precision autocast and TF32 would lower."""
    cross = hat(x)
    eye = _matrices.identity_like(cross)
    return a * eye + b * cross + c * (x[..., :, None] * x[..., None, :] - _square(x) * eye)


def _even(square: Tensor, exact: Callable[[Tensor], Tensor], series: Sequence[float]) -> Tensor:
    """An even function of t, from t². Its series in t² takes over where `exact` is 0/0."""
    small = square < torch.finfo(square.dtype).eps ** (1 / len(series))
    # Each branch gets a harmless value where it is unused, or its NaN would reach the gradient.
    near, far = torch.where(small, square, 0), torch.where(small, 1, square)
    total = torch.full_like(square, series[-1])
    for coefficient in reversed(series[:-1]):
        total = total * near + coefficient
    return torch.where(small, total, exact(far.sqrt()))


def _sinc(square: Tensor) -> Tensor:
    return _even(square, lambda t: t.sin() / t, (1, -1 / 6, 1 / 120, -1 / 5040))


def _versine(square: Tensor) -> Tensor:
    """(1 − cos t)/t², in the half-angle form that does not cancel."""
    return _sinc(square / 4).square() / 2


def _quaternion(rotation: Tensor) -> tuple[Tensor, Tensor]:
    """The vector part and the scalar part, which is not negative, of the unit quaternion q."""
    axial = 2 * skew(rotation)
    trace = rotation.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
    block = rotation + rotation.mT + (1 - trace[..., None]) * _matrices.identity_like(rotation)
    last_row = torch.cat([axial, 1 + trace], -1)
    # This is 4 q qᵀ. Every row is a multiple of q; that of the largest diagonal entry is accurate.
    outer = torch.cat([torch.cat([block, axial[..., None]], -1), last_row[..., None, :]], -2)
    best = outer.diagonal(dim1=-2, dim2=-1).argmax(-1)
    row = outer.take_along_dim(best[..., None, None], -2).squeeze(-2)
    unit = row / torch.linalg.vector_norm(row, dim=-1, keepdim=True)
    unit = torch.where(unit[..., 3:] < 0, -unit, unit)
    return unit[..., :3], unit[..., 3:]
