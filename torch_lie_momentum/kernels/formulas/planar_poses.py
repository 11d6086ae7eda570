"""exp and log of poses in the plane. A twist is the angle, then the velocity."""

from __future__ import annotations

import math
from typing import Any

from ...compiler.lanes import Lanes, Vector, choose, filled_like, polynomial
from .. import solvers
from ..solvers import turn
from .poses import PoseParts, either, split, spoilt
from .rotations import far_from_orthogonal


def _times(real: Lanes, imaginary: Lanes, vector: Vector) -> Vector:
    """In the plane, a turn with a stretch is a product of complex numbers."""
    x, y = vector
    return [real * x - imaginary * y, imaginary * x + real * y]


def _sinc(angle: Lanes, exact: Lanes) -> Lanes:
    """The slope of `exact` cancels near zero, and here no small factor makes up for that."""
    is_near = abs(angle) < 0.5
    near = choose(is_near, angle, 0.0)
    terms = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]
    return choose(is_near, polynomial(near * near, terms), exact)


def exp(twist: Vector) -> list[Any]:
    angle, velocity = twist[0], twist[1:]
    found = turn([angle], "exp")
    sinc, drift = _sinc(angle, solvers.sinc(found)), angle * solvers.versine(found)
    cosine, sine = 1 - angle * drift, angle * sinc
    return PoseParts([cosine, -sine, sine, cosine], _times(sinc, drift, velocity), []).numbers()


def _angle(sine: Lanes, cosine: Lanes) -> Lanes:
    """Lanes have atan2 only in the first quadrant. A tensor's abs has no slope at zero."""
    is_below, is_behind = sine < 0, cosine < 0
    first = choose(is_below, -sine, sine).atan2(choose(is_behind, -cosine, cosine))
    upper = choose(is_behind, math.pi - first, first)
    return choose(is_below, -upper, upper)


def log(numbers: Vector) -> Vector:
    pose = split(numbers)
    a, b, c, d = pose.linear
    bad = either(pose.not_affine(), far_from_orthogonal(pose.linear) | (a * d < b * c))
    angle = _angle(c - b, a + d)
    found = turn([angle], "exp")
    half_cotangent = found.scalar / (found.factor * 2)  # (t/2) cot(t/2)
    return spoilt([angle, *_times(half_cotangent, angle * -0.5, pose.translation)], bad)


def adjoint(numbers: Vector) -> list[Any]:
    pose = split(numbers)
    (a, b, c, d), (x, y) = pose.linear, pose.translation
    entries = [filled_like(a, 1), 0.0, 0.0, y, a, b, -x, c, d]
    return spoilt(entries, either(pose.not_affine(), far_from_orthogonal(pose.linear)))
