"""`PoseAdam`'s step on one rotation or pose, in lanes, and the rules that its tensor twin shares.

A gradient is a list of blocks: the turn, then perhaps the shift, then perhaps the growth.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from ..common.scalars import Scalars
from ..compiler.lanes import Lanes, Values, Vector, choose, dot, is_double, size
from . import inverse_root
from .inverse_root import Pole
from .layouts import GroupLayout

TURN, SHIFT = 0, 1  # among the blocks
#: Directions with less than this share of the mean variance are not stretched any further. It
#: keeps the rounding of a float32 matrix out of the step.
LEAST_SHARE = 1e-4
# A gradient within a hundred roundings of another may be nothing but its round-off.
_ROUND_OFF = {False: 100 * 2.0**-23, True: 100 * 2.0**-52}  # by `is_double`
_FIRST_STRIDE, _RISE, _LONGEST_STRIDE = 1e-7, 10, 100.0
_STEADY_COSINE = 0.8


def tiny(like: Values) -> float:
    """About the least normal number."""
    return 1e-307 if is_double(like) else 1e-37


def poles(entries: int, turns: int = 1) -> list[Pole]:
    """For a row's matrix with a mean diagonal of one. Joints differ more than a pose's axes do."""
    return inverse_root.poles(LEAST_SHARE / turns, entries, 3 if turns == 1 else 4)


class Unit(NamedTuple):
    length: Values  # the shift that changes the loss as much as a turn of one radian does
    is_known: Values  # if not, the length is one, as in Adam

    def stretched(self, stride: Values) -> Values:
        return choose(self.is_known, self.length * stride, 1.0)


def unit_of_length(turn: Values, shift: Values, eps: Values) -> Unit:
    """From the mean variances of the gradients by the turns and by the shifts."""
    noise = turn.maximum(shift) * _ROUND_OFF[is_double(turn)] ** 2 + (eps * eps + tiny(turn))
    return Unit((turn / shift).sqrt(), turn.minimum(shift) > noise)


def next_stride(stride: Values, cosine: Values, is_seen: Values, unit: Unit) -> Values:
    """The factor on a row's shift. `cosine` is between the shift's gradient and its momentum.

    The first few gradients can give a unit that is far too long, so it rises from almost zero.
    A shift that is far off, beside a turn that is nearly right, gives one that is too short. So it
    then grows while the gradient keeps its direction, as in Jacobs's delta-bar-delta (1988).
    """
    rising = (stride * _RISE).clamp_min(_FIRST_STRIDE)
    adapted = (stride * (cosine + (1 - _STEADY_COSINE))).clamp(1.0, _LONGEST_STRIDE)
    changed = choose(stride < 0.5, rising, adapted)
    return choose(unit.is_known, choose(is_seen, changed, stride), 0.0)


class Whitened(NamedTuple):
    step: Vector
    first: Vector  # ends with the stride, if there is a shift
    second: Vector  # row by row
    variance: Lanes  # not finite if any of the state is not


def widths(layout: GroupLayout) -> list[int]:
    entries = sum(layout.blocks)
    return [entries + (len(layout.blocks) > SHIFT), entries**2]


def update(blocks: Sequence[int], grad: Vector, old: list[Vector], s: Scalars) -> Whitened:
    entries = len(grad)
    ends = itertools.pairwise(itertools.accumulate(blocks, initial=0))
    spans = [range(start, stop) for start, stop in ends]
    last, stride = old[0][:entries], old[0][entries:]

    first = [m + (g - m) * s.fresh_first for m, g in zip(last, grad, strict=True)]
    surprise = [g - m * s.unbias_last for m, g in zip(last, grad, strict=True)]

    def averaged(i: int, j: int) -> Lanes:
        before = old[1][i * entries + j]
        return before + (surprise[i] * surprise[j] - before) * s.fresh_second

    lower = [[averaged(i, j) for j in range(i + 1)] for i in range(entries)]
    second = [lower[max(i, j)][min(i, j)] for i in range(entries) for j in range(entries)]
    variances = [_total([lower[i][i] for i in span]) * (1 / len(span)) for span in spans]

    units = [grad[0].like(1)] * len(blocks)
    if stride:
        unit = unit_of_length(variances[TURN], variances[SHIFT], s.eps)
        cosine = _cosine(*([vector[i] for i in spans[SHIFT]] for vector in (grad, last)))
        stride = [next_stride(stride[0], cosine, size(grad) > 0, unit)]
        units[SHIFT] = unit.stretched(stride[0])

    variances = [variance * unit * unit for variance, unit in zip(variances, units, strict=True)]
    variance = _total([each * (n / entries) for each, n in zip(variances, blocks, strict=True)])
    floor = s.eps * s.eps + tiny(variance)
    shrink = 1 / (variance * (s.damping + 1) + floor).sqrt()
    scales = [unit * shrink for unit, span in zip(units, spans, strict=True) for _ in span]
    matrix = [[lower[i][j] * scales[i] * scales[j] for j in range(i + 1)] for i in range(entries)]
    for each, span in zip(variances, spans, strict=True):
        for i in span:
            matrix[i][i] += (each * s.damping + floor) * shrink * shrink

    white = _inverse_root(matrix, [m * scale for m, scale in zip(first, scales, strict=True)])
    parts = [[white[i] * s.unbias for i in span] for span in spans]
    longest = functools.reduce(Lanes.maximum, [dot(part, part) * (1 / len(part)) for part in parts])
    rate = -s.lr / longest.clamp_min(1).sqrt()
    step = [entry * unit * rate for part, unit in zip(parts, units, strict=True) for entry in part]
    return Whitened(step, first + stride, second, variance)


def _total(values: Vector) -> Lanes:
    return sum(values[1:], values[0])


def _cosine(a: Vector, b: Vector) -> Lanes:
    return dot(a, b) / (dot(a, a).sqrt() * dot(b, b).sqrt() + tiny(a[0]))


def _inverse_root(lower: list[Vector], vector: Vector) -> Vector:
    terms = []
    for shift, weight in poles(len(vector)):
        shifted = [[*row[:-1], row[-1] + shift] for row in lower]
        terms.append([entry * weight for entry in inverse_root.solve(shifted, vector, shift)])
    return [_total(list(entries)) for entries in zip(*terms, strict=True)]
