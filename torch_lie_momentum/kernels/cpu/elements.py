"""A loop that tells whether some points are all on their group, to within a few roundings."""

from __future__ import annotations

from typing import Any

from ..residuals import moves
from ..residuals.program import layout_of
from .code import Array, Body, Function, integers


def compile_check(layout_name: str, reflects: bool, eps: float) -> Function:
    """``check(points, count, result)``, on float64. It clears the int64 `result` if one is not."""
    code, layout = Body(3), layout_of(layout_name, left=True)
    points, count, result = code.arguments
    with code.loop(count) as i:
        numbers = Array(points).after(i * layout.width)
        point: Any = [numbers[j] for j in range(layout.width)]
        with code.when(~moves.is_on_its_group(layout, point, reflects, eps)):
            integers(result)[0] = 0
    return code.compiled()
