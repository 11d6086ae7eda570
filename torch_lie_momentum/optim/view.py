"""The param groups and the state as a step sees them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from torch import Tensor

from ..parameters.places import Options
from ..parameters.state import State


class View(NamedTuple):
    """They are the optimizer's own, but where a tensor stands in for some of its parameters."""

    param_groups: list[Options]
    states: Mapping[Tensor, State]


class Redirected(Mapping[Tensor, State]):
    """An optimizer's `state`, in which a stand-in finds that of its owner."""

    def __init__(self, states: Mapping[Tensor, State], owners: dict[Tensor, Tensor]) -> None:
        self._states, self._owners = states, owners

    def __getitem__(self, tensor: Tensor) -> State:
        return self._states[self._owners.get(tensor, tensor)]

    def get(self, tensor: Tensor, default: State | None = None) -> State | None:  # type: ignore[override]
        """It adds no entry, as `state[tensor]` would."""
        return self._states.get(self._owners.get(tensor, tensor), default)

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self._states)

    def __len__(self) -> int:
        return len(self._states)
