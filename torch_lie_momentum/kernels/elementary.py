"""Elementary functions in plain arithmetic, with no branch or call, so that they run in lanes."""

from __future__ import annotations

import math
from collections.abc import Callable

from .lanes import Lanes, choose, is_double, polynomial

# log 2 in two parts. The first has so few digits that its product with an exponent is exact.
_LOG_2_HIGH = 0.693359375
_LOG_2_LOW = -2.1219444005469058e-4


def _terms(x: Lanes, single: int, double: int) -> range:
    """Of a Taylor series, for its error to be below the rounding."""
    return range(double if is_double(x) else single)


def _sin(x: Lanes) -> Lanes:
    return x * polynomial(x * x, [(-1) ** k / math.factorial(2 * k + 1) for k in _terms(x, 7, 12)])


def _cos(x: Lanes) -> Lanes:
    return polynomial(x * x, [(-1) ** k / math.factorial(2 * k) for k in _terms(x, 7, 12)])


def _atan2(y: Lanes, x: Lanes) -> Lanes:
    """Measured from the nearest of 0, π/4 and π/2, the angle is within ±π/8."""
    tangent = math.tan(math.pi / 8)
    flat, steep = y < x * tangent, x < y * tangent
    above = choose(flat, y, choose(steep, -x, y - x))
    below = choose(flat, x, choose(steep, y, y + x))
    base = choose(flat, 0, choose(steep, math.pi / 2, x.like(math.pi / 4)))
    z = above / below
    return base + z * polynomial(z * z, [(-1) ** k / (2 * k + 1) for k in _terms(z, 9, 20)])


def _power_of_two(exponent: Lanes) -> Lanes:
    """Of a whole number. Past the ends of the normal range it is zero or inf."""
    bias = exponent.finfo.maxexp - 1
    # NaN takes the low end, as it has no integer.
    within = choose(exponent > -bias, choose(exponent > bias, bias + 1, exponent), -bias)
    return ((within + bias) * 2.0**exponent.finfo.nmant).operate("from_bits")


def _exp(x: Lanes) -> Lanes:
    x = x.clamp(-1000, 1000)
    exponent = (x * (1 / math.log(2))).round()
    rest = x - exponent * _LOG_2_HIGH - exponent * _LOG_2_LOW
    series = polynomial(rest, [1 / math.factorial(k) for k in _terms(x, 8, 14)])
    return series * _power_of_two(exponent)


def _log(x: Lanes) -> Lanes:
    """The bits of a float are roughly its logarithm. The rest is 2 atanh((m − 1)/(m + 1))."""
    bias = x.finfo.maxexp - 1
    exponent = (x.operate("bits") * 2.0**-x.finfo.nmant - bias).round()
    mantissa = x * _power_of_two(-exponent)
    z = (mantissa - 1) / (mantissa + 1)
    series = z * polynomial(z * z, [2 / (2 * k + 1) for k in _terms(x, 6, 12)])
    return exponent * _LOG_2_HIGH + (series + exponent * _LOG_2_LOW)


def _rough_cube_root(x: Lanes) -> Lanes:
    """The bits of a float are roughly its logarithm, so take a third of them."""
    bits_of_one = (x.finfo.maxexp - 1) << x.finfo.nmant
    return (x.operate("bits") * (1 / 3) + bits_of_one * 2 / 3).operate("from_bits")


FUNCTIONS: dict[str, Callable[..., Lanes]] = {
    "sin": _sin,
    "cos": _cos,
    "atan2": _atan2,
    "exp": _exp,
    "log": _log,
    "rough_cube_root": _rough_cube_root,
}
