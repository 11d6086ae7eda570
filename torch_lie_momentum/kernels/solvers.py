"""The paper's three solvers: the turn T(Δx) for a step Δx. Steps and formulas share them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ..common.scalars import SKEW_LIMIT
from ..compiler.lanes import (
    Lanes,
    Vector,
    choose,
    dot,
    is_double,
    polynomial,
    rough_cube_root,
    size,
)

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


class Turn(NamedTuple):
    """The unit quaternion (scalar, factor × step), whose scalar part is not negative."""

    scalar: Lanes
    factor: Lanes
    length: Length
    saturated: Lanes | None = None

    def vector(self, step: Sequence[Lanes]) -> Vector:
        return [self.factor * component for component in step]


def turn(step: Sequence[Lanes], retraction: str, any_size: bool = False) -> Turn:
    if retraction == "exp":
        return _exp(length_of(step, any_size=any_size))
    if retraction == "cayley":
        return _cayley(length_of(step, reach=1 / 16, any_size=any_size))
    return _skew(length_of(step, any_size=any_size))


def change(w: Lanes | float, vector: Sequence[Lanes], scaled: Sequence[Lanes]) -> list[Vector]:
    """The rows of k (w v̂ + v̂²), where `scaled` is k v. With a unit quaternion, k = 2 is T − I."""
    (x, y, z), (kx, ky, kz) = vector, scaled
    xx, yy, zz = kx * x, ky * y, kz * z
    xy, xz, yz = kx * y, kx * z, ky * z
    wx, wy, wz = kx * w, ky * w, kz * w
    return [
        [-(yy + zz), xy - wz, xz + wy],
        [xy + wz, -(xx + zz), yz - wx],
        [xz - wy, yz + wx, -(xx + yy)],
    ]


def expm1(x: Lanes) -> Lanes:
    """For x within ±4: a series at x/8, doubled three times by e²ᵃ − 1 = (eᵃ − 1)(eᵃ + 1)."""
    eighth, terms = x * 0.125, range(1, 9 if x.finfo.bits == 32 else 16)
    value = eighth * polynomial(eighth, [1 / math.factorial(k) for k in terms])
    for _ in range(3):
        value = value * (value + 2)
    return value


def _exp(length: Length) -> Turn:
    half = length.far * 0.5
    # Half a revolution less negates the quaternion, which is the same turn. The clamp is for a huge
    # angle, of which no digit is left.
    half = (half - (half * (1 / math.pi)).round() * math.pi).clamp(-1.58, 1.58)
    return by_half_angle(length, half)


def by_half_angle(length: Length, half: Lanes) -> Turn:
    """The turn of exp. `half` is half the length, less any multiple of π."""
    scalar = length.even(half.cos(), (1, -1 / 8, 1 / 384, -1 / 46080))
    factor = length.even(half.sin() / length.far, (1 / 2, -1 / 48, 1 / 3840, -1 / 645120))
    return Turn(scalar, factor, length)


def _cayley(length: Length) -> Turn:
    """Newton's method on w³ + w = 2d, from a guess that is right for small and for large d."""
    target = length.far * 2
    root = rough_cube_root(target)
    w = target / (root * root + 1)
    for _ in range(5 if is_double(w) else 4):
        square = w * w
        w = (square * w * 2 + target) / (square * 3 + 1)
    # w is the tangent of half the angle, and w/d = 2/(1 + w²).
    gain = length.even(2 / (w * w + 1), (2, -8, 96, -1536))
    # From the tangent that is applied, and not from w, so that the quaternion's length is one.
    tangent = gain * length.far
    cosine = choose(length.is_near, gain * 0.5, 1 / (tangent * tangent + 1)).sqrt()
    return Turn(cosine, gain * cosine, length)


def _skew(length: Length) -> Turn:
    room = 1 - length.square * (1 / SKEW_LIMIT**2)
    within = room > 0
    slack = choose(within, choose(within, room, 1.0).sqrt(), 0.0)
    inverse_gamma = polynomial(slack, _INVERSE_GAMMA[is_double(slack)])
    cosine = (inverse_gamma * 0.5).sqrt()
    excess = choose(within, 1.0, length.far * (1 / SKEW_LIMIT))
    return Turn(cosine, 0.5 / (cosine * inverse_gamma * excess), length, room < 0)


def _inverse_gamma(degree: int) -> list[float]:
    """u = 1/γ as a polynomial in the slack s = √(1 − d²/limit²).

    Newton's method stalls at the limit, where the root is double. In s the root is analytic:
    d² = u³(2 − u) factors into (u − 3/2) √(u² + u + 3/4) = limit · s.
    """

    def solve(slack: np.ndarray) -> np.ndarray:
        u = np.full_like(slack, 1.5)
        for _ in range(40):
            u = 1.5 + SKEW_LIMIT * slack / np.sqrt(u * u + u + 0.75)
        return u

    fit = Chebyshev.interpolate(solve, degree, domain=[0, 1])
    return [*map(float, fit.convert(kind=Polynomial).coef)]


_INVERSE_GAMMA = {False: _inverse_gamma(10), True: _inverse_gamma(21)}  # by `is_double`


def sinc(turn: Turn) -> Lanes:
    """sin t/t."""
    return turn.scalar * turn.factor * 2


def versine(turn: Turn) -> Lanes:
    """(1 − cos t)/t², in the half-angle form that does not cancel."""
    return turn.factor * turn.factor * 2


def sine_rest(turn: Turn) -> Lanes:
    """(t − sin t)/t³."""
    angle = turn.length
    exact = (1 - sinc(turn)) / (angle.far * angle.far)
    return angle.even(exact, (1 / 6, -1 / 120, 1 / 5040, -1 / 362880))


def cotangent_rest(turn: Turn) -> Lanes:
    """(1 − (t/2) cot(t/2))/t²."""
    angle = turn.length
    exact = (1 - turn.scalar / (turn.factor * 2)) / (angle.far * angle.far)
    return angle.even(exact, (1 / 12, 1 / 720, 1 / 30240, 1 / 1209600))
