"""The whole step on one element, which both kernels print."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from ..common.scalars import Scalars
from . import rules
from .lanes import Lanes, Vector, size
from .layout_names import layout_named
from .layouts import GroupLayout
from .step_table import Variant


class Result(NamedTuple):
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
    return [same.choose(m, v) for m, v in zip(master, visible, strict=True)]


def update(
    variant: Variant,
    arrays: list[Vector],
    grad: Vector,
    s: Scalars,
    drift_loop: Callable[[Vector], AbstractContextManager[None]],
) -> Result:
    """`drift_loop` repeats its body at run time, and the body replaces the items of the list."""
    layout, point, grad = layout_of(variant), _by_rows(variant, arrays[0]), _by_rows(variant, grad)
    with drift_loop(point):
        point[:] = layout.remove_drift(point, s.reflections)
    lie_grad = rules.gradient(layout, point, grad, s)
    step, buffers, sound = rules.UPDATES[variant.rule](layout, point, lie_grad, arrays[1:], s)
    moved, saturated = layout.move(point, step)
    arrays = [_as_stored(variant, moved), *buffers]
    return Result(arrays, sound, None if saturated is None else saturated & sound)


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
