"""A line search for the weak Wolfe conditions, on numbers alone.

It brackets a step and then narrows the bracket, as in section 3.5 of Nocedal and Wright, Numerical
Optimization (2006).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

_ARMIJO = 1e-4  # c₁: the least share of the reduction that the first slope predicts
_CURVATURE = 0.9  # c₂: the most of that slope that may remain
_MOST_TRIALS = 30


class Sample(NamedTuple):
    """The loss and its slope at a multiple of the direction. Both are NaN where either fails."""

    length: float
    loss: float
    slope: float
    evaluation: Any = None  # the caller's own record of that point


def search(start: Sample, sample: Callable[[float], Sample], noise: float) -> Sample:
    """The best sample, which may be `start`. `noise` is the rounding of the loss."""
    best = low = start
    high = None
    length = 1.0
    for _ in range(_MOST_TRIALS):
        found = sample(length)
        steep = found.slope < _CURVATURE * start.slope
        good = found.loss <= min(best.loss, start.loss + _ARMIJO * length * start.slope)
        if good:
            best = found
            if not steep:
                break
        # A step too short for the loss to notice may look worse. Its slope tells.
        if good or (steep and found.loss <= best.loss + noise):
            low = found
        else:
            high = found
        if high and (high.length - low.length) * -start.slope <= noise:
            break
        length = _between(low, high) if high else _beyond(start, low)
    return best


def _between(low: Sample, high: Sample) -> float:
    """The least point of a parabola, kept away from both ends."""
    width = high.length - low.length
    bend = high.loss - low.loss - low.slope * width
    share = -low.slope * width / (2 * bend) if bend > 0 else 0.1
    return low.length + width * min(max(share, 0.1 if low.length else 0.01), 0.5)


def _beyond(start: Sample, low: Sample) -> float:
    """Where the slope would reach zero, within a hundred times the last length."""
    flattening = 1 - low.slope / start.slope
    return low.length / max(flattening, 0.01)
