"""The length of a vector, for functions of it that must have derivatives at zero."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from .lanes import Lanes, choose, dot, is_double, polynomial, size

# Below these squares, the fourth roots of the rounding, a series of four terms is exact.
_SERIES_REACH = {False: 0.0186, True: 1.22e-4}


class Length(NamedTuple):
    """The length of a vector, for functions of it.

    Near zero a series in the square takes over from a formula that is 0/0 there.

    Each branch gets a harmless value where it is unused, or its NaN would reach the gradient.
    """

    square: Lanes
    is_near: Lanes
    near_square: Lanes  # zero where it is far
    far: Lanes  # the length itself, or anything positive where it is near

    def even(self, exact: Lanes, series: Sequence[float]) -> Lanes:
        """`exact` is worked out from `far`, and `series` is in the square."""
        return choose(self.is_near, polynomial(self.near_square, series), exact)


def length_of(vector: Sequence[Lanes], reach: float = 1, any_size: bool = False) -> Length:
    """`reach` shrinks the range of the series. `any_size` is for a step, which has no gradient."""
    square = dot(vector, vector)
    is_near = square < reach * _SERIES_REACH[is_double(square)]
    if any_size:
        return Length(square, is_near, square, _without_overflow(vector))
    far = choose(is_near, 1.0, square).sqrt()
    return Length(square, is_near, choose(is_near, square, 0.0), far)


def _without_overflow(vector: Sequence[Lanes]) -> Lanes:
    """The 2-norm, rescaled by a power of two where its square would overflow."""
    bound = size(vector)
    exponent = bound.finfo.maxexp
    huge, scale = bound > 2.0 ** (exponent // 2 - 2), 2.0 ** (exponent * 3 // 4)
    shrink = huge.choose(bound.like(1 / scale), 1)
    scaled = [component * shrink for component in vector]
    return dot(scaled, scaled).sqrt() * huge.choose(bound.like(scale), 1)
