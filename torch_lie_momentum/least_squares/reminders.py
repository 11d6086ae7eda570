"""Tells an optimizer that a gradient has come through `Residuals` with bounds or held parts.

All but `LieLeastSquares` see only the gradient, and would else ignore those in silence.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary


class Reminder(NamedTuple):
    """It does not hold its parameter, which would keep that alive."""

    ends: tuple[Tensor, Tensor] | None  # of its bounds
    has_held_parts: bool

    def joined(self, other: Reminder) -> Reminder:
        ends = self.ends or other.ends
        if self.ends and other.ends:
            ends = self.ends[0].maximum(other.ends[0]), self.ends[1].minimum(other.ends[1])
        return Reminder(ends, self.has_held_parts or other.has_held_parts)


#: By parameter, until its optimizer takes them.
waiting = WeakTensorKeyDictionary()


def leave(reminder: Reminder, param: Tensor, values: Tensor) -> None:
    """Once a backward pass reaches the `values`, which were made from the parameter."""

    def note(_: Tensor) -> None:
        waiting[param] = reminder.joined(waiting[param]) if param in waiting else reminder

    values.register_hook(note)


def take(params: Iterable[Tensor]) -> list[tuple[Tensor, Reminder]]:
    return [(param, waiting.pop(param)) for param in params if param in waiting]
