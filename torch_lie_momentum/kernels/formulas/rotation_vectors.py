"""Rotations that are stored as an axis times an angle. They turn by way of their quaternions.

People put priors and averages on these numbers, so a vector never jumps to another of the same
rotation. But towards a whole turn, a small turn across its axis would change it without bound. So a
vector longer than `LONGEST_VECTOR` changes by as much as the one of that length along it would.
"""

from __future__ import annotations

import math

from ...common.scalars import LONGEST_VECTOR
from ...compiler.lanes import Vector, choose, cross, dot
from .. import solvers
from ..solvers import length_of, turn
from .rotations import angle_over_sine, scaled


def shortened(vector: Vector) -> Vector:
    square = dot(vector, vector)
    is_long = square > LONGEST_VECTOR**2
    return scaled(vector, choose(is_long, LONGEST_VECTOR / choose(is_long, square, 1).sqrt(), 1))


def torque(vector: Vector, grad: Vector, left: bool) -> Vector:
    """From the derivatives by its numbers, those by a turn: the transpose of `so3.dlog` on them."""
    rest = solvers.cotangent_rest(turn(vector, "exp"))
    once = cross(vector, grad)
    terms = zip(grad, once, cross(vector, once), strict=True)
    return [(g + a * (-0.5 if left else 0.5)).addcmul(b, rest) for g, a, b in terms]


def to_quaternion(vector: Vector) -> Vector:
    """In the order xyzw."""
    found = turn(vector, "exp")
    return [*found.vector(vector), found.scalar]


def nearest(quaternion: Vector, old: Vector) -> Vector:
    """Of all the vectors of this rotation, which are whole turns apart, that nearest to `old`."""
    *axial, w = quaternion
    sine = length_of(axial)
    factor = angle_over_sine(sine, abs(w))
    factor = choose(w < 0, -factor, factor)
    length = sine.square.clamp_min(1e-30).sqrt()
    turns = ((dot(axial, old) / length - factor * length) * (0.5 / math.pi)).round()
    return scaled(axial, factor + turns * (2 * math.pi) / length)
