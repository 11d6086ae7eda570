"""The whole step on one element, which both kernels print."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from ..common.scalars import Scalars
from ..compiler.lanes import Lanes, Vector, size
from . import rules, whitening
from .layouts import GroupLayout, Moved
from .packed_layouts import layout_named
from .variants import Variant

#: It repeats its body at run time, and the body replaces the items of the list.
Loop = Callable[[Vector], AbstractContextManager[None]]


class Stepped(NamedTuple):
    arrays: list[Vector]  # the new point, then the new buffers
    sound: Lanes  # where false, the element keeps its old values and counts as skipped
    saturated: Lanes | None


def layout_of(variant: Variant) -> GroupLayout:
    return layout_named(variant.layout, variant.left, variant.retraction)


def widths(variant: Variant) -> list[int]:
    """The numbers that an element has in its point, and in each buffer."""
    layout = layout_of(variant)
    return [layout.width, *rules.buffer_widths(variant.rule, layout)]


def with_overwrites(master: Vector, visible: Vector, dtype: str) -> Vector:
    """An element that is no longer its master, rounded, was written by the user."""
    gap = size([m.rounded(dtype) - v for m, v in zip(master, visible, strict=True)])
    same = gap < float(gap.finfo.tiny)
    return _chosen(same, master, visible)


def update(
    variant: Variant, arrays: list[Vector], grad: Vector, s: Scalars, drift_loop: Loop
) -> Stepped:
    layout, stored, grad = layout_of(variant), _by_rows(variant, arrays[0]), _by_rows(variant, grad)
    if variant.rule == "whitening":
        ready = prepared(layout, stored, grad, size(grad) <= 0, s, drift_loop)
        new = whitening.update(layout.blocks, ready.coordinates, arrays[1:], s)
        buffers, sound = [new.first, new.second], rules.in_range(size([*new.step, new.variance]))
        point, saturated = moved(layout, ready.point, new.step)
    else:
        point, grad = _without_drift(layout, stored, grad, s, drift_loop)
        lie_grad = rules.gradient(layout, point, grad, s)
        step, buffers, sound = rules.UPDATES[variant.rule](layout, point, lie_grad, arrays[1:], s)
        point, saturated = layout.move(point, step)
    arrays = [_as_stored(variant, point), *buffers]
    return Stepped(arrays, sound, None if saturated is None else saturated & sound)


def _without_drift(
    layout: GroupLayout, point: Vector, grad: Vector, s: Scalars, loop: Loop
) -> tuple[Vector, Vector]:
    both, width = point + grad, len(point)
    with loop(both):
        mended = layout.remove_drift(both[:width], s.reflections)
        both[:] = mended + layout.gradient_without_drift(both[:width], mended, both[width:])
    return both[:width], both[width:]


class Prepared(NamedTuple):
    point: Vector
    coordinates: Vector  # of the gradient


def prepared(
    layout: GroupLayout, stored: Vector, grad: Vector, is_unseen: Lanes, s: Scalars, loop: Loop
) -> Prepared:
    """`PoseAdam` removes drift only where it has a gradient, and decays the stored numbers."""
    point, mended = _without_drift(layout, stored, grad, s, loop)
    point = _chosen(is_unseen, stored, point)
    grad, shrunk = [number * s.gain for number in _chosen(is_unseen, grad, mended)], list(point)
    for i in layout.decaying:
        grad[i] += point[i] * s.weight_decay
        shrunk[i] *= 1 - s.lr * s.decoupled_decay
    return Prepared(shrunk, layout.by_coordinates(point, grad))


def moved(layout: GroupLayout, point: Vector, coordinates: Vector) -> Moved:
    """An element that has no step keeps its bits."""
    new, saturated = layout.move(point, layout.of_coordinates(coordinates))
    return _chosen(size(coordinates) > 0, new, point), saturated


def _chosen(condition: Lanes, if_true: Vector, if_false: Vector) -> Vector:
    return [*map(condition.choose, if_true, if_false)]


def term(variant: Variant, arrays: list[Vector], grad: Vector, s: Scalars) -> Lanes:
    """What an element adds to the total of a variant that sums."""
    layout, point, grad = layout_of(variant), _by_rows(variant, arrays[0]), _by_rows(variant, grad)
    return rules.alignment(layout, rules.gradient(layout, point, grad, s), arrays[1], s)


def _by_rows(variant: Variant, stored: Vector) -> Vector:
    """A new list, in the order that the layouts take. It costs the kernel no instruction."""
    return _transpose(stored, variant.transposed[0]) if variant.transposed else list(stored)


def _as_stored(variant: Variant, by_rows: Vector) -> Vector:
    return _transpose(by_rows, variant.transposed[1]) if variant.transposed else by_rows


def _transpose(numbers: Vector, width: int) -> Vector:
    return [number for start in range(width) for number in numbers[start::width]]
