"""A shortcut for a param group of many small parameters, whose step is mostly checking."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import chain
from operator import attrgetter, itemgetter
from typing import Any

import torch
from torch import Tensor

from ..kernels.launch import row_end
from .slot import Slot

WORTH_A_ROSTER = 8  # parameters

_grad, _shape, _dtype = attrgetter("grad"), attrgetter("shape"), attrgetter("dtype")
_layout, _is_cpu, _step = attrgetter("layout"), attrgetter("is_cpu"), itemgetter("step")


class Roster:
    """Slots that were one batch at the last step, all with a row for the kernel.

    It makes the checks of `Slot.is_current` and `KernelBatch`, each on all parameters in one loop
    that runs in C. If any fails, the plan goes through them one by one.
    """

    def __init__(self, slots: list[Slot], keys: tuple[str, ...]) -> None:
        self.slots, self._buffers = slots, itemgetter(*keys)
        self._rows, self._nbytes = [slot.row for slot in slots], [slot.nbytes for slot in slots]
        self._shapes, self._dtypes = [slot.shape for slot in slots], {slots[0].dtype}
        self._identities = self._identify([s.param for s in slots], [s.state for s in slots])
        self.nbytes = sum(self._nbytes)

    def _identify(self, params: list[Tensor], states: list[Any]) -> list[int]:
        buffers = chain.from_iterable(map(self._buffers, states))
        return [*map(id, params), *map(id, states), *map(Tensor.data_ptr, chain(params, buffers))]

    def _alike(self, tensors: list[Tensor]) -> bool:
        return (
            {*map(_dtype, tensors)} == self._dtypes
            and [*map(_shape, tensors)] == self._shapes
            and all(map(Tensor.is_contiguous, tensors))
        )

    def table(self, params: list[Tensor], all_states: Mapping[Tensor, Any]) -> list[bytes] | None:
        """The kernel's table, or None if anything but the gradients' values has changed."""
        grads = [*map(_grad, params)]
        states: list[Any] = [*map(all_states.get, params)]
        try:
            unchanged = (
                {*map(_layout, grads)} == {torch.strided}
                and self._identify(params, states) == self._identities
                and len({*map(_step, states)}) == 1
                and self._alike(params)
                and self._alike(grads)
                and all(map(_is_cpu, grads))
                and not any(map(Tensor.is_neg, grads))
                and all(addresses := [*map(Tensor.data_ptr, grads)])
            )
        except (AttributeError, KeyError, TypeError):  # a gradient, a state or a key is missing
            return None
        if not unchanged:
            return None
        return [*map(bytes.__add__, self._rows, map(row_end, self._nbytes, addresses))]
