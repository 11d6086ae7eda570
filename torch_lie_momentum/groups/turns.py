"""T(Δx) − I on SO(n), for a batch of skew matrices Δx.

T turns each invariant plane of Δx by the angle that `laws` gives for its length there. Short steps
use the power series of T, cut where the rest is below rounding; the others find the planes.
"""

from __future__ import annotations

import bisect
import functools
import math

import numpy as np
import torch
from numpy.polynomial import polynomial
from torch import Tensor

from .._matrices import matrix_exp
from . import laws

_TERMS = 64
_DEGREES = range(2, 27, 2)
# Where each series stops converging; that of exp never does, but its terms begin to cancel.
_RADIUS = {"exp": 2.5, "cayley": 1 / math.sqrt(27), "skew": laws.SKEW_LIMIT}


def change(step: Tensor, retraction: str) -> tuple[Tensor, Tensor | None]:
    """T − I for steps ``(batch, n, n)``, and which of them saturated."""
    square = torch.bmm(step, step)
    # The eigenvalues ±id come in pairs, so no d⁴ exceeds half the sum of the squares of Δx².
    bounds = torch.linalg.vector_norm(square, dim=(1, 2))
    bound = math.sqrt(bounds.max().item() / math.sqrt(2))
    reach = _reach(retraction, torch.finfo(step.dtype).eps)
    if bound <= reach[-1]:
        degree = _DEGREES[bisect.bisect_left(reach, bound)]
        return _by_series(step, square, _series(retraction)[: degree + 1]), None
    short = bounds <= math.sqrt(2) * reach[-1] ** 2
    long, result, saturated = ~short, torch.empty_like(square), torch.zeros_like(short)
    result[short] = _by_series(step[short], square[short], _series(retraction)[: _DEGREES[-1] + 1])
    if long.any():
        result[long], saturated[long] = _by_planes(step[long], retraction)
    return result, saturated


def _by_series(step: Tensor, square: Tensor, c: list[float]) -> Tensor:
    """Horner's rule in Δx², which gains two degrees with each matmul."""
    total = square * c[-1]
    for k in range(len(c) - 2, 1, -2):
        total.add_(step, alpha=c[k]).diagonal(dim1=1, dim2=2).add_(c[k - 1])
        total = torch.bmm(total, square)
    return total.add_(step, alpha=c[1])


def _by_planes(step: Tensor, retraction: str) -> tuple[Tensor, Tensor]:
    wide = step.double()
    scale = wide.abs().amax((1, 2), keepdim=True)
    values, vectors = torch.linalg.eigh(1j * (wide / scale))
    # Make the pairs ±d exact, and drop those that are only the rounding of a far longer one.
    lengths = (values - values.flip(-1)) / 2
    noise = 8 * step.shape[-1] * torch.finfo(torch.float64).eps * lengths[:, -1:]
    lengths = torch.where(lengths.abs() > noise, lengths, 0) * scale[:, 0].clamp(max=1e300)
    angles = laws.angle(lengths.abs(), retraction) * lengths.sign()
    angles = torch.atan2(angles.sin(), angles.cos())
    # Whatever the error in the planes, the exponential of a modest skew matrix is a rotation.
    generator = ((vectors * angles[:, None]) @ vectors.mH).imag
    turn = matrix_exp((generator - generator.mT) / 2)
    turn.diagonal(dim1=1, dim2=2).sub_(1)
    return turn.to(step.dtype), (lengths[:, -1] > laws.SKEW_LIMIT) & (retraction == "skew")


@functools.cache
def _series(retraction: str) -> list[float]:
    """The Taylor coefficients of T in X = Δx."""
    if retraction == "exp":
        return [1 / math.factorial(k) for k in range(_TERMS)]

    def times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.convolve(a, b)[:_TERMS]

    one, x = np.eye(_TERMS)[:2]
    xi, rest = 0 * x, 0 * x
    # Each round fixes at least one more coefficient of ξ, and of the rest of T.
    for _ in range(2 * _TERMS):
        square = times(xi, xi)
        if retraction == "cayley":  # ξ − ξ³ = 2X, and (1 + rest)(1 − ξ) = 1
            xi, rest = 2 * x + times(xi, square), times(xi, one + rest)
        else:  # ξ(2 + rest) = X, and (1 + rest)² = 1 + ξ²
            xi, rest = (x - times(xi, rest)) / 2, (square - times(rest, rest)) / 2
    return (one + (2 * rest if retraction == "cayley" else xi + rest)).tolist()


@functools.cache
def _reach(retraction: str, eps: float) -> list[float]:
    """For each degree, the longest step at which the terms left out are below rounding.

    Below that of the point, and of the step itself: a small step must keep its own digits.
    """
    sizes = np.abs(_series(retraction))
    lengths = _RADIUS[retraction] * np.geomspace(1e-10, 0.9, 2000)
    reach = []
    for degree in _DEGREES:
        tail = lengths ** (degree + 1) * polynomial.polyval(lengths, sizes[degree + 1 :])
        allowed = eps * np.minimum(1, 16 * sizes[1] * lengths)
        reach.append(float(lengths[tail <= allowed].max()))
    return reach
