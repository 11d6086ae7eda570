"""The optimizers' update rules for one element, in lanes."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..common.scalars import Scalars
from ..compiler.lanes import Lanes, Vector, size
from . import whitening
from .layouts import GroupLayout


class Update(NamedTuple):
    step: Vector
    buffers: list[Vector]
    sound: Lanes  # false where the element must be skipped


def gradient(layout: GroupLayout, point: Vector, grad: Vector, s: Scalars) -> Vector:
    lie_grad = [component * s.gain for component in layout.gradient(point, grad)]
    return [lie_grad[0] + _times(point[0], s.weight_decay)] if layout.decays else lie_grad


def _times(weight: Lanes, decay: Lanes) -> Lanes:
    """Without decay an infinite weight, as in a mask, is no fault."""
    return (decay > 0).choose(weight * decay, 0)


def _descent(layout: GroupLayout, lie_grad: Vector, rate: Lanes, s: Scalars) -> Vector:
    return layout.stretch([component * -rate for component in lie_grad], s.translation_scale)


def in_range(value: Lanes) -> Lanes:
    return value < float(value.finfo.max) / 256


def momentum(
    layout: GroupLayout, point: Vector, lie_grad: Vector, old: list[Vector], s: Scalars
) -> Update:
    x, _, z = old
    new_y = _descent(layout, lie_grad, s.lr, s)
    new_z = [component * s.nesterov for component in new_y]
    mu = (size(x + z) > 0).choose(s.momentum, 0)
    new_x = [new_y[i] + mu * (x[i] - z[i] + new_z[i]) for i in range(len(x))]
    return Update(new_x, [new_x, new_y, new_z], in_range(size(new_x)))


def adam(
    layout: GroupLayout, point: Vector, lie_grad: Vector, old: list[Vector], s: Scalars
) -> Update:
    first, (second,) = old
    first = [m + (g - m) * s.fresh_first for m, g in zip(first, lie_grad, strict=True)]
    second = (
        second + (layout.inner(lie_grad, lie_grad) * (1 / abs(s.gain)) - second) * s.fresh_second
    )
    step = _descent(layout, first, s.lr * s.unbias / (second.sqrt() + s.eps), s)
    if layout.decays:
        step = [step[0] - _times(point[0], s.decoupled_decay) * s.lr]
    return Update(step, [first, [second]], in_range(size([*step, second])))


def alignment(layout: GroupLayout, lie_grad: Vector, x: Vector, s: Scalars) -> Lanes:
    """⟨y', x⟩, or zero where that is not finite."""
    product = layout.inner(_descent(layout, lie_grad, s.lr, s), x) * (1 / abs(s.gain))
    return in_range(abs(product)).choose(product, 0)


UPDATES: dict[str, Callable[[GroupLayout, Vector, Vector, list[Vector], Scalars], Update]] = {
    "momentum": momentum,
    "adam": adam,
}


def buffer_widths(rule: str, layout: GroupLayout) -> list[int]:
    if rule == "whitening":
        return whitening.widths(layout)
    dimension = len(layout.metric)
    return [dimension, 1] if rule == "adam" else [dimension] * 3
