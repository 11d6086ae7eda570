"""torch's elementary functions in lanes: on their whole range, with its derivatives at kinks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from ...compiler.lanes import Lanes, Vector, choose, dot, size
from ...kernels import solvers

Function = Callable[..., Lanes]
_LOG_2 = math.log(2)
_HUGE = 1e9  # one is lost beside its square


def _with_slopes(value: Function, *slopes: Function) -> Function:
    """There is a slope for each argument, which gets the result and then all the arguments.

    A slope is differentiated in its turn, so it calls only functions that have their own.
    """

    def all_slopes(*numbers: Lanes) -> Vector:
        return [slope(*numbers) for slope in slopes]

    return lambda first, *others: first.with_slopes(value, all_slopes, *others)


def _native(name: str) -> Function:
    return lambda x, *others: x.operate(f"native_{name}", *others)


def truth(condition: Lanes, like: Lanes) -> Lanes:
    """As the number one or zero."""
    return choose(condition, like.constant(1), 0)


def sign(x: Lanes) -> Lanes:
    return truth(x > 0, x) - truth(x < 0, x)


def _is_negative(x: Lanes) -> Lanes:
    """Minus zero is."""
    return (x < 0) | (1 / x < 0)


def _odd(function: Function) -> Function:
    """From its values for numbers that are not negative."""

    def whole(x: Lanes) -> Lanes:
        value = function(abs(x))
        return choose(_is_negative(x), -value, value)

    return whole


def floor(x: Lanes) -> Lanes:
    return x.operate("floor")


def trunc(x: Lanes) -> Lanes:
    return _odd(floor)(x)


def _is_odd(whole: Lanes) -> Lanes:
    return floor(whole * 0.5) < whole * 0.5


def round_to_even(x: Lanes) -> Lanes:
    below = floor(x)
    rest = x - below
    return below + truth((rest > 0.5) | (rest.eq(0.5) & _is_odd(below)), x)


def _fmod(a: Lanes, b: Lanes) -> Lanes:
    rest = abs(a) - floor(abs(a / b)) * abs(b)
    rest = choose(rest < 0, rest + abs(b), rest)  # the quotient was rounded up to a whole number
    rest = choose(abs(a) < abs(b), abs(a), rest)
    return choose(a < 0, -rest, rest)


def _remainder(a: Lanes, b: Lanes) -> Lanes:
    rest = _fmod(a, b)
    return choose(sign(rest) * sign(b) < 0, rest + b, rest)


def _expm1(x: Lanes) -> Lanes:
    return choose(abs(x) < 1, solvers.expm1(x), exp(x) - 1)


def _log1p(x: Lanes) -> Lanes:
    """The quotient undoes the rounding of the sum (Goldberg, 1991, theorem 4)."""
    rounded = x + 1
    return choose(rounded.eq(1) | x.eq(math.inf), x, log(rounded) * (x / (rounded - 1)))


def _cosh(x: Lanes) -> Lanes:
    root = exp(abs(x) * 0.5)  # the whole would overflow sooner than its half
    return root * 0.5 * root + 0.5 / root.square()


@_odd
def _sinh(x: Lanes) -> Lanes:
    grown = _expm1(x)
    return choose(x > 20, _cosh(x), (grown + grown / (grown + 1)) * 0.5)


@_odd
def _tanh(x: Lanes) -> Lanes:
    shrunk = _expm1(x * -2)
    return -shrunk / (shrunk + 2)


@_odd
def _asinh(x: Lanes) -> Lanes:
    return choose(x > _HUGE, log(x) + _LOG_2, _log1p(x + x * x / ((x * x + 1).sqrt() + 1)))


def _acosh(x: Lanes) -> Lanes:
    excess = choose(x < 1, math.nan, x - 1)
    return choose(x > _HUGE, log(x) + _LOG_2, _log1p(excess + (excess * (x + 1)).sqrt()))


def _ratio(a: Lanes, b: Lanes) -> Lanes:
    """Of the smaller size to the larger, also for two that are zero or infinite."""
    small, large = abs(a).minimum(abs(b)), abs(a).maximum(abs(b))
    return choose(small.eq(large), sign(large), small / large)


def _atan2(y: Lanes, x: Lanes) -> Lanes:
    angle = _ratio(y, x).atan2(x.constant(1))
    angle = choose(abs(y) > abs(x), math.pi / 2 - angle, angle)
    angle = choose(_is_negative(x), math.pi - angle, angle)
    return choose(_is_negative(y), -angle, angle)


def _over_the_square(numerator: Lanes, y: Lanes, x: Lanes) -> Lanes:
    square = x * x + y * y
    return choose(square.eq(0), 0, numerator / square)


def _hypot(a: Lanes, b: Lanes) -> Lanes:
    is_infinite = abs(a).eq(math.inf) | abs(b).eq(math.inf)
    return choose(
        is_infinite, math.inf, abs(a).maximum(abs(b)) * (_ratio(a, b).square() + 1).sqrt()
    )


def _cathetus(x: Lanes) -> Lanes:
    return ((1 - x) * (1 + x)).sqrt()


def _power(x: Lanes, y: Lanes) -> Lanes:
    is_whole = floor(y).eq(y)
    value = choose(y.eq(0) | abs(x).eq(1), 1, _native("pow")(abs(x), y))
    value = choose(_is_negative(x) & is_whole & _is_odd(y), -value, value)
    return choose((x < 0) & x.isfinite() & ~is_whole, math.nan, value)


def _sinc(x: Lanes) -> Lanes:
    return choose(x.eq(0), 1, sin(x * math.pi) / (x * math.pi))


absolute = _with_slopes(abs, lambda _, x: sign(x))
rsqrt = _with_slopes(lambda x: 1 / x.sqrt(), lambda y, x: y * y * y * -0.5)
exp = _with_slopes(_native("exp"), lambda y, x: y)
expm1 = _with_slopes(_expm1, lambda y, x: y + 1)
log = _with_slopes(_native("log"), lambda _, x: 1 / x)
log1p = _with_slopes(_log1p, lambda _, x: 1 / (x + 1))
sigmoid = _with_slopes(lambda x: 1 / (exp(-x) + 1), lambda y, x: y * (1 - y))
sin: Function = _with_slopes(_native("sin"), lambda _, x: cos(x))
cos: Function = _with_slopes(_native("cos"), lambda _, x: -sin(x))
tan = _with_slopes(lambda x: sin(x) / cos(x), lambda y, x: y * y + 1)
sinc = _with_slopes(
    _sinc, lambda y, x: choose(x.eq(0), x * (-(math.pi**2) / 3), (cos(x * math.pi) - y) / x)
)
asin = _with_slopes(lambda x: _atan2(x, _cathetus(x)), lambda _, x: 1 / _cathetus(x))
acos = _with_slopes(lambda x: _atan2(_cathetus(x), x), lambda _, x: -1 / _cathetus(x))
atan = _with_slopes(lambda x: _atan2(x, x.constant(1)), lambda _, x: 1 / (x * x + 1))
atan2 = _with_slopes(
    _atan2, lambda _, y, x: _over_the_square(x, y, x), lambda _, y, x: _over_the_square(-y, y, x)
)
sinh: Function = _with_slopes(_sinh, lambda _, x: cosh(x))
cosh: Function = _with_slopes(_cosh, lambda _, x: sinh(x))
tanh = _with_slopes(_tanh, lambda y, x: 1 - y * y)
asinh = _with_slopes(_asinh, lambda _, x: 1 / (x * x + 1).sqrt())
acosh = _with_slopes(_acosh, lambda _, x: 1 / (x * x - 1).sqrt())
atanh = _with_slopes(lambda x: (_log1p(x) - _log1p(-x)) * 0.5, lambda _, x: 1 / (1 - x * x))
hypot = _with_slopes(_hypot, lambda c, a, b: a / c, lambda c, a, b: b / c)
fmod = _with_slopes(_fmod, lambda _, a, b: a.constant(1), lambda _, a, b: -trunc(a / b))
remainder = _with_slopes(_remainder, lambda _, a, b: a.constant(1), lambda _, a, b: -floor(a / b))
power: Function = _with_slopes(
    _power,
    lambda _, x, y: choose(y.eq(0), 0, y * power(x, y - 1)),
    lambda value, x, y: choose(x.eq(0) & (y >= 0), 0, value * log(x)),
)


def maximum(a: Lanes, b: Lanes) -> Lanes:
    """Two that are equal share the derivative."""
    return choose(a < b, b, choose(b < a, a, choose(a.eq(b), a * 0.5 + b * 0.5, a + b)))


def clamped(x: Lanes, end: Lanes, is_within: Lanes, is_beyond: Lanes) -> Lanes:
    """Where neither holds, one of the two is NaN."""
    return choose(is_within, x, choose(is_beyond, end, math.nan))


def largest(values: Sequence[Lanes]) -> Lanes:
    """All that are equal to it share the derivative."""

    def shares(best: Lanes, *numbers: Lanes) -> Vector:
        are_best = [truth(best.eq(each), best) for each in numbers]
        count = size(are_best)
        return [each / count for each in are_best]

    return values[0].with_slopes(lambda *x: reduce(Lanes.maximum, x), shares, *values[1:])


def length(vector: Sequence[Lanes]) -> Lanes:
    """Its derivative at zero is zero."""

    def direction(result: Lanes, *numbers: Lanes) -> Vector:
        return [choose(result.eq(0), 0, each / result) for each in numbers]

    return vector[0].with_slopes(lambda *x: dot(x, x).sqrt(), direction, *vector[1:])


# Small matrices and images in lanes. A matrix comes as its numbers, row by row.


def _rows(matrix: Vector) -> list[Vector]:
    extent = math.isqrt(len(matrix))
    return [matrix[start : start + extent] for start in range(0, len(matrix), extent)]


def solved(matrix: Vector, vector: Vector) -> Vector:
    """By Gauss's elimination. Each lane finds its own pivots."""
    rows = [[*row, entry] for row, entry in zip(_rows(matrix), vector, strict=True)]
    for j in range(len(rows)):
        for i in range(j + 1, len(rows)):
            is_larger = abs(rows[i][j]) > abs(rows[j][j])
            for k in range(j, len(rows) + 1):
                a, b = rows[j][k], rows[i][k]
                rows[j][k], rows[i][k] = choose(is_larger, b, a), choose(is_larger, a, b)
        for row in rows[j + 1 :]:
            factor = row[j] / rows[j][j]
            for k in range(j + 1, len(row)):
                row[k] -= factor * rows[j][k]
    # Backwards, an upper triangle is a lower one.
    triangle = [entry for row in rows for entry in row[:-1]]
    return solved_with_lower(triangle[::-1], [row[-1] for row in rows[::-1]])[::-1]


def solved_with_lower(matrix: Vector, vector: Vector) -> Vector:
    """It reads only the lower triangle."""
    found: Vector = []
    for i, (row, entry) in enumerate(zip(_rows(matrix), vector, strict=True)):
        found.append((entry - dot(found, row) if found else entry) / row[i])
    return found


_first_of_two = _with_slopes(lambda a, b: a, *[lambda value, a, b: value.constant(0.5)] * 2)


def cholesky(matrix: Vector) -> Vector:
    """As in torch, it reads the lower triangle, and its derivative is shared with the upper."""
    rows = _rows(matrix)
    lower = [[matrix[0].constant(0)] * len(rows) for _ in rows]
    for j, i in itertools.combinations_with_replacement(range(len(rows)), 2):
        entry = _first_of_two(rows[i][j], rows[j][i])
        rest = entry - dot(lower[i][:j], lower[j]) if j else entry
        lower[i][j] = rest.sqrt() if i == j else rest / lower[j][j]
    return [entry for row in lower for entry in row]


@dataclass(frozen=True)
class Sampling:
    """``grid_sample``'s linear interpolation, in any number of dimensions."""

    repeats_the_border: bool
    aligns_corners: bool

    def __call__(self, address: Vector, place: Vector, sizes: Vector) -> Vector:
        """Of one channel, in float64. `place` and `sizes` start with the innermost dimension."""
        corners = [_Corner(address[0], weight=address[0].constant(1), is_inside=address[0] > 0)]
        stride = address[0].constant(8)
        for x, extent in zip(map(self._in_pixels, place, sizes), sizes, strict=True):
            below = floor(x)
            corners = [
                _Corner(
                    address=corner.address + index * stride,
                    weight=corner.weight * weight,
                    is_inside=corner.is_inside & (index >= 0) & (index < extent),
                )
                for index, weight in ((below, below + 1 - x), (below + 1, x - below))
                for corner in corners
            ]
            stride = stride * extent
        values = [
            choose(each.is_inside, choose(each.is_inside, each.address, address[0]).load(), 0)
            for each in corners
        ]
        return [dot(values, [each.weight for each in corners])]

    def _in_pixels(self, x: Lanes, extent: Lanes) -> Lanes:
        x = (x + 1) * ((extent - 1) / 2) if self.aligns_corners else (x + 1) * (extent / 2) - 0.5
        if not self.repeats_the_border:
            return x
        return choose(x > 0, choose(x < extent - 1, x, extent - 1), 0)


class _Corner(NamedTuple):
    address: Lanes
    weight: Lanes
    is_inside: Lanes
