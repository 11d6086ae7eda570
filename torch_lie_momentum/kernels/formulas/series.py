"""The functions of an angle t in the tangents of exp, from its `Turn`. Each is smooth at zero."""

from __future__ import annotations

from ..lanes import Lanes
from ..solvers import Turn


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
