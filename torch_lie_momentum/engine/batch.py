"""Parameters that take one step together, on either path."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..groups.base import Motion
from ..kernels.step_table import Table
from ..parameters.state import State
from .slot import Slot


class Batch(NamedTuple):
    """Parameters of one kind, with their state, for the length of one step."""

    slot: Slot  # of the first parameter. The others have the same group, rule, dtype and device
    motion: Motion
    #: The kernels of the rule's update, and of its total if it has one. Empty on the tensor path.
    kernels: tuple[Any, ...]
    #: The addresses, if the gate has passed every tensor as it lies. Otherwise they are staged.
    table: Table | None
    params: list[Any]  # tensors with a gradient
    states: list[State]
    drift_passes: int
