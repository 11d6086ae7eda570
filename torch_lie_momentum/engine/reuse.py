"""Tells in bulk that a param group is as at the last step, so that its batches still hold."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import repeat
from operator import attrgetter, itemgetter
from typing import Any

from torch import Tensor

from ..parameters import gate
from ..parameters.state import State
from .slot import Slot

_grad, _step = attrgetter("grad"), itemgetter("step")


class Snapshot:
    """What a param group's tensors and state were like at the last step.

    It holds no tensor. Its loops are `map`s, as they run at every step, on every parameter.
    """

    def __init__(self, params: list[Tensor], states: list[State], slots: Sequence[Slot]) -> None:
        self._readers = [slot.read for slot in slots]
        self._manifolds = _manifolds(params)
        self._tensors = gate.Fingerprint(self._tensors_of(params, states))
        self._grads = gate.MovingFingerprint([*map(_grad, params)])
        self._next_steps = [step + 1 for step in map(_step, states)]

    def advance(self, params: list[Tensor], states: list[State]) -> list[int] | None:
        """The gradients' addresses, if they and one more step are all that has changed."""
        try:
            if [*map(_step, states)] != self._next_steps:
                return None
            tensors = self._tensors_of(params, states)
        except (KeyError, TypeError, RuntimeError):  # a state or a key is missing, or malformed
            return None
        if _manifolds(params) != self._manifolds or not self._tensors.matches(tensors):
            return None
        self._next_steps = [step + 1 for step in self._next_steps]
        return self._grads.relocate([*map(_grad, params)])

    def _tensors_of(self, params: list[Tensor], states: list[State]) -> list[Tensor]:
        pairs = zip(self._readers, states, strict=True)
        return params + [tensor for read, state in pairs for tensor in read(state)]


def _manifolds(params: list[Tensor]) -> list[Any]:
    return [*map(getattr, params, repeat("manifold"), repeat(None))]
