"""The formulas' functions of an angle t, on tensors of rotation vectors ``(..., 3)``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..kernels import solvers
from ..kernels.formulas import series
from ..kernels.lengths import length_of


def _on_tensors(function: Callable[[solvers.Turn], Any]) -> Callable[[Tensor], Tensor]:
    """Its result is ``(..., 1, 1)``, to multiply matrices."""

    def evaluate(vector: Tensor) -> Tensor:
        numbers: Any = vector.unbind(-1)
        return function(solvers.turn(numbers, "exp"))[..., None, None]

    return evaluate


versine = _on_tensors(series.versine)
sine_rest = _on_tensors(series.sine_rest)
cotangent_rest = _on_tensors(series.cotangent_rest)


def quaternion_parts(vector: Tensor) -> tuple[Tensor, Tensor]:
    """cos(t/2), and the axis times sin(t/2)."""
    numbers: Any = vector.split(1, -1)
    length = length_of(numbers)
    turn: Any = solvers.by_half_angle(length, length.far * 0.5)
    return turn.scalar, turn.factor * vector
