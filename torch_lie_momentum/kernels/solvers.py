"""The paper's three solvers, without branches or calls, so that they run in lanes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .._limits import SKEW_LIMIT
from .lanes import Lanes, dot, polynomial, size


class Turn(NamedTuple):
    """A unit quaternion whose scalar part is not negative, and where the step saturated."""

    scalar: Lanes
    vector: list[Lanes]
    saturated: Lanes | None


def turn(step: Sequence[Lanes], retraction: str) -> Turn:
    length = _length(step)
    scalar, factor = {"exp": _exp, "cayley": _cayley, "skew": _skew}[retraction](length)
    saturated = length > SKEW_LIMIT if retraction == "skew" else None
    return Turn(scalar, [factor * component for component in step], saturated)


def expm1(x: Lanes) -> Lanes:
    """For x within ±4: a series at x/8, doubled three times by e²ᵃ − 1 = (eᵃ − 1)(eᵃ + 1)."""
    eighth, terms = x * 0.125, range(1, 9 if x.finfo.bits == 32 else 16)
    value = eighth * polynomial(eighth, [1 / math.factorial(k) for k in terms])
    for _ in range(3):
        value = value * (value + 2)
    return value


def _length(vector: Sequence[Lanes]) -> Lanes:
    """The 2-norm, rescaled by a power of two where its square would overflow."""
    bound = size(vector)
    exponent = bound.finfo.maxexp
    huge, scale = bound > 2.0 ** (exponent // 2 - 2), 2.0 ** (exponent * 3 // 4)
    shrink = huge.choose(bound.like(1 / scale), 1)
    scaled = [component * shrink for component in vector]
    return dot(scaled, scaled).sqrt() * huge.choose(bound.like(scale), 1)


def _exp(length: Lanes) -> tuple[Lanes, Lanes]:
    revolutions = length * (0.5 / math.pi)
    # The clamp is for a fused multiply-add, which keeps the low bits of a huge angle.
    reduced = (revolutions - revolutions.round()).clamp(-0.5, 0.5) * math.pi
    short = length < math.pi
    half = short.choose(length * 0.5, reduced)
    square, terms = half * half, range(7 if length.finfo.bits == 32 else 12)
    cosine = polynomial(square, [(-1) ** k / math.factorial(2 * k) for k in terms])
    sinc = polynomial(square, [(-1) ** k / math.factorial(2 * k + 1) for k in terms])
    return abs(cosine), sinc * short.choose(length.like(0.5), half / length)


def _cayley(length: Lanes) -> tuple[Lanes, Lanes]:
    """Newton's method on w³ + w = 2d, from a guess that is right for small and for large d."""
    target = length * 2
    root = target.rough_cube_root()
    w = target / (root * root + 1)
    for _ in range(4 if length.finfo.bits == 32 else 5):
        square = w * w
        w = (square * w * 2 + target) / (square * 3 + 1)
    factor = 2 / (w * w + 1)
    tangent = factor * length
    cosine = 1 / (tangent * tangent + 1).sqrt()
    return cosine, factor * cosine


def _skew(length: Lanes) -> tuple[Lanes, Lanes]:
    ratio = length * (1 / SKEW_LIMIT)
    slack = (1 - ratio * ratio).clamp(0, 1).sqrt()
    inverse_gamma = polynomial(slack, _inverse_gamma(10 if length.finfo.bits == 32 else 21))
    cosine = (inverse_gamma * 0.5).sqrt()
    return cosine, 0.5 / (cosine * inverse_gamma * (ratio > 1).choose(ratio, 1))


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
    return list(fit.convert(kind=Polynomial).coef)
