"""Loops over the elements of a group, in float64, for a solver."""

from __future__ import annotations

from typing import Any

from ..layout_names import layout_named
from ..residuals import moves
from .code import Array, Body, Function, integers


def compile_check(layout_name: str, reflects: bool, eps: float) -> Function:
    """``check(points, count, result)``. It clears the int64 `result` if one is not on its group."""
    code, layout = Body(3), layout_named(layout_name, left=True)
    points, count, result = code.arguments
    with code.loop(count) as i:
        numbers = Array(points).after(i * layout.width)
        point: Any = [numbers[j] for j in range(layout.width)]
        with code.when(~moves.is_on_its_group(layout, point, reflects, eps)):
            integers(result)[0] = 0
    return code.compiled()


def compile_moves(layout_name: str, left: bool, reflects: bool) -> Function:
    """``moves(points, count, steps, diagonal, free)``, in place, for a group that has no bounds."""
    code, layout = Body(5), layout_named(layout_name, left)
    points, count, *vectors = code.arguments
    size = len(layout.metric)
    with code.loop(count) as i:
        numbers = Array(points).after(i * layout.width)
        values, diagonal, free = (
            [Array(each)[i * size + j] for j in range(size)] for each in vectors
        )
        step = moves.Step(values, diagonal, free, low=[], high=[])
        point = [numbers[j] for j in range(layout.width)]
        for j, number in enumerate(moves.moved(layout, point, step, reflects)):
            numbers[j] = number
    return code.compiled()
