"""Rotations that are stored as an axis times an angle. They turn by way of their quaternions.

A vector changes continuously through half a turn, as a loss may put a prior on its numbers. But its
gradient is singular at a whole turn, so on the way there it becomes the short one of its rotation.
"""

from __future__ import annotations

import math

from ..lanes import Vector, choose, cross, size
from ..lengths import length_of
from ..solvers import turn
from . import series
from .rotations import angle_over_sine, scaled

_LONGEST = 1.5 * math.pi
# The coefficient in `torque` reaches this only within rounding of a whole turn.
_SINGULAR = 1e15


def torque(vector: Vector, grad: Vector, left: bool) -> Vector:
    """From the derivatives by its numbers, those by a turn: the transpose of `so3.dlog` on them."""
    rest = series.cotangent_rest(turn(vector, "exp"))
    rest = choose(abs(rest) > _SINGULAR, 0.0, rest)
    once = cross(vector, grad)
    terms = zip(grad, once, cross(vector, once), strict=True)
    return [(g + a * (-0.5 if left else 0.5)).addcmul(b, rest) for g, a, b in terms]


def to_quaternion(vector: Vector) -> Vector:
    """In the order xyzw. Its w is negative for a vector that is past half a turn, and may stay."""
    found = turn(vector, "exp")
    is_long = (found.factor < 0) & (found.length.square < _LONGEST**2)
    factor = choose(is_long, -found.factor, found.factor)
    return [*scaled(vector, factor), choose(is_long, -found.scalar, found.scalar)]


def from_quaternion(quaternion: Vector) -> Vector:
    """The inverse of `to_quaternion`."""
    *axial, w = quaternion
    sine = length_of(axial)
    short = angle_over_sine(sine, abs(w))
    stays_long = w > math.cos(_LONGEST / 2)
    past_half_a_turn = choose(stays_long, 2 * math.pi / sine.far - short, -short)
    return scaled(axial, choose(w < 0, past_half_a_turn, short))


def turned(vector: Vector, before: Vector, after: Vector) -> Vector:
    """The vector, once its quaternion has changed from `before` to `after`.

    The way to a quaternion and back has a bias of about one rounding, which would add up over the
    steps. So what that way loses of the old vector is given back to the new one.
    """
    lost = [old - back for old, back in zip(vector, from_quaternion(before), strict=True)]
    is_rounding = size(lost) < 1  # and not the whole turn that shortens a long vector
    pairs = zip(from_quaternion(after), lost, strict=True)
    return [new + choose(is_rounding, error, 0.0) for new, error in pairs]
