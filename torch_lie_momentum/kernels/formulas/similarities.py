"""Similarities [s R | t]. A vector of the algebra is (ω, v, σ), with s = exp σ."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ...compiler.lanes import Lanes, Vector, choose, dot, filled_like, is_double, polynomial
from .. import solvers
from ..solvers import turn
from .poses import PoseParts, added, adjoint_rows, bend, either, relative, split, spoilt, undone
from .rotations import columns_of, far_from_orthogonal, logarithm, matrix_of, nan_if, scaled

# Below this σ² + t², series take over from formulas that cancel.
_SERIES_REACH = 0.25


class _Mixture(NamedTuple):
    """The matrix a I + b ω̂ + c ω̂²."""

    a: Lanes
    b: Lanes
    c: Lanes

    def times(self, omega: Vector, vector: Vector) -> Vector:
        return added(scaled(vector, self.a), bend(omega, vector, self.b, self.c))

    def inverse(self, angle_squared: Lanes) -> _Mixture:
        """In the plane of the turn it is the complex number `real` + i t b."""
        real = self.a - angle_squared * self.c
        norm = real * real + angle_squared * self.b * self.b
        c = (self.b * self.b - real * self.c) / (self.a * norm)
        return _Mixture(1 / self.a, -self.b / norm, c)


def _average(sigma: Lanes, growth: Lanes, square: Lanes, sinc: Lanes, versine: Lanes) -> _Mixture:
    """The mean of exp(u (σ I + ω̂)) for u from 0 to 1, which takes v to the translation.

    `growth` is exp σ, `square` is t², `sinc` is sin t/t and `versine` is (1 − cos t)/t².
    """
    terms = [1 / math.factorial(k + 1) for k in range(15 if is_double(sigma) else 9)]
    small = sigma * sigma < _SERIES_REACH
    far_a = (growth - 1) / choose(small, 1.0, sigma)
    a = choose(small, polynomial(choose(small, sigma, 0.0), terms), far_a)

    radius = square.addcmul(sigma, sigma)
    near = radius < _SERIES_REACH
    far_radius = choose(near, 1.0, radius)
    far_b = (sigma * (growth * sinc - a) + growth * square * versine) / far_radius
    far_c = (a + growth * (sigma * versine - sinc)) / far_radius
    close = _series(choose(near, sigma, 0.0), choose(near, square, 0.0), terms)
    return _Mixture(a, choose(near, close.b, far_b), choose(near, close.c, far_c))


def _series(sigma: Lanes, square: Lanes, terms: list[float]) -> _Mixture:
    """Horner's rule in σ I + ω̂, with ω̂³ = −t² ω̂."""
    a, b, c = filled_like(sigma, terms[-1]), filled_like(sigma, 0), filled_like(sigma, 0)
    for term in reversed(terms[:-1]):
        next_b = a.addcmul(b, sigma).addcmul(c, square, value=-1)
        a, b, c = a * sigma + term, next_b, b.addcmul(c, sigma)
    return _Mixture(a, b, c)


def exp(vector: Vector) -> list[Any]:
    omega, velocity, sigma = vector[:3], vector[3:6], vector[6]
    found, growth = turn(omega, "exp"), sigma.exp()
    sinc, versine = solvers.sinc(found), solvers.versine(found)
    average = _average(sigma, growth, found.length.square, sinc, versine)
    linear = scaled(matrix_of(found, omega), growth)
    return PoseParts(linear, average.times(omega, velocity), []).numbers()


def _scale(pose: PoseParts) -> Lanes:
    return (dot(pose.linear, pose.linear) * (1 / 3)).sqrt()


def _is_bad(pose: PoseParts, growth: Lanes) -> Lanes | None:
    return either(pose.not_affine(), far_from_orthogonal(scaled(pose.linear, 1 / growth)))


def log(numbers: Vector) -> Vector:
    pose = split(numbers)
    growth = _scale(pose)
    found = logarithm(scaled(pose.linear, 1 / growth), pose.not_affine())
    sigma = growth.log() + found.cosine.detach() * 0  # NaN if the turn is
    square, half_sinc = dot(found.vector, found.vector), 1 / found.factor
    sinc, versine = found.cosine * half_sinc * 2, half_sinc * half_sinc * 2
    undo = _average(sigma, growth, square, sinc, versine).inverse(square)
    return [*found.vector, *undo.times(found.vector, pose.translation), sigma]


def _undo(pose: PoseParts, growth: Lanes) -> list[Vector]:
    return columns_of(scaled(pose.linear, 1 / (growth * growth)))


def inverse(numbers: Vector) -> list[Any]:
    pose = split(numbers)
    growth = _scale(pose)
    result = undone(_undo(pose, growth), pose.translation)
    return spoilt(result.numbers(len(numbers)), _is_bad(pose, growth))


def between(first: Vector, second: Vector) -> list[Any]:
    a, b = split(first), split(second)
    growth = _scale(a)
    bad = either(_is_bad(a, growth), b.not_affine())
    return spoilt(relative(_undo(a, growth), a, b).numbers(), bad)


def scale(numbers: Vector) -> Vector:
    pose = split(numbers)
    growth = _scale(pose)
    return [nan_if(far_from_orthogonal(scaled(pose.linear, 1 / growth)), growth)]


def adjoint(numbers: Vector) -> list[Any]:
    pose = split(numbers)
    growth = _scale(pose)
    rows = adjoint_rows(scaled(pose.linear, 1 / growth), pose)
    by_growth = [0.0, 0.0, 0.0, *(-shift for shift in pose.translation)]
    entries = [entry for row, last in zip(rows, by_growth, strict=True) for entry in [*row, last]]
    return spoilt([*entries, *[0.0] * 6, 1.0], _is_bad(pose, growth))
