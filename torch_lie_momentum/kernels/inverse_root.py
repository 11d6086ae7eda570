"""A⁻¹ᐟ² b for a small symmetric matrix, with no eigenvalues, branches or iterations.

Zolotarev's rational function Σ wₖ/(x + sₖ) is within a few percent of 1/√x over a wide range, so a
few linear solves do. See Hale, Higham and Trefethen, "Computing Aᵅ, log(A), and related matrix
functions by contour integrals" (2008), method 3.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..compiler.lanes import Lanes, Vector


class Pole(NamedTuple):
    shift: float
    weight: float


def poles(low: float, high: float, count: int) -> list[Pole]:
    """For x from `low` to `high`. Below that range the function levels off.

    The range is so wide that Jacobi's elliptic functions are hyperbolic ones, from either end.
    """
    quarter_period = math.log(4 * math.sqrt(high / low))
    spacing = quarter_period / count
    found = []
    for k in range(count):
        node = (min(k, count - 1 - k) + 0.5) * spacing
        square, weight = math.sinh(node) ** 2, math.cosh(node) * spacing * 2 / math.pi
        if 2 * k < count:
            found.append(Pole(low * square, weight * math.sqrt(low)))
        else:
            found.append(Pole(high / square, weight * math.sqrt(high) / square))
    return found


def solve(lower: Sequence[Vector], vector: Vector, least_pivot: float) -> Vector:
    """A⁻¹ b by L D Lᵀ, from the rows of A up to the diagonal. It runs on tensors too.

    Where rounding has left A indefinite, the floor on the pivots keeps the result a descent.
    """
    rows, rest = [list(row) for row in lower], list(vector)
    factors: dict[tuple[int, int], Lanes] = {}
    found = []
    for j in range(len(rows)):
        inverse = 1 / rows[j][j].clamp_min(least_pivot)
        for i in range(j + 1, len(rows)):
            factors[i, j] = rows[i][j] * inverse
            rest[i] = rest[i].addcmul(factors[i, j], rest[j], value=-1)
            for k in range(j + 1, i + 1):
                rows[i][k] = rows[i][k].addcmul(factors[i, j], rows[k][j], value=-1)
        found.append(rest[j] * inverse)
    for (i, j), factor in reversed(factors.items()):
        found[j] = found[j].addcmul(factor, found[i], value=-1)
    return found
