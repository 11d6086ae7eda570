"""Sorts the parameters of a param group into batches that can take one step together."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.scalars import PROJECTION_PASSES
from ..groups.base import Group, Motion
from ..kernels.variants import Table
from ..parameters import gate
from ..parameters.places import Place
from ..parameters.state import State
from . import backends, staging
from .batch import Batch, Rule, Slot


class Settings(NamedTuple):
    """All that the sorting depends on, besides the tensors."""

    rule_of: Callable[[Group], Rule]
    traced: bool
    manifold: Any
    retraction: str
    trivialization: str
    fused: bool | str | None
    stabilize: int | None
    capturable: bool


class Entry(NamedTuple):
    """A parameter that has a gradient, and has been admitted."""

    place: Place
    state: State
    slot: Slot
    grad_address: int  # zero unless the gate passes the gradient and all of the slot as they lie


class BatchKey(NamedTuple):
    """What the parameters of one batch have in common."""

    kernels: tuple[Any, ...]
    direct: bool  # whether the gate passes all their tensors
    sparse: bool
    group: Group
    stored: torch.dtype
    device: torch.device
    sharding: Any
    #: One of these two is None. A first step and Adam's bias correction depend on the step itself,
    #: and drift removal only on where the step lies in its period.
    step: int | None
    drift_phase: int | None
    #: On the tensor path, what lets them be joined.
    join_key: Hashable = None
    #: Tells apart batches that are otherwise alike.
    serial: Hashable = None


class BatchOutline(NamedTuple):
    """A batch without its tensors, which can be kept from step to step."""

    indices: list[int]  # among the entries
    slot: Slot
    motion: Motion
    kernels: tuple[Any, ...]
    table: Table | None
    sparse: bool
    stabilize: int | None

    def fill(self, params: list[Tensor], states: list[State], addresses: list[int]) -> Batch:
        """From the parameters, states and gradients' addresses of all the entries."""
        if len(self.indices) != len(params):
            params = [params[i] for i in self.indices]
            states = [states[i] for i in self.indices]
            addresses = [addresses[i] for i in self.indices]
        table = self.table
        if table and self.kernels:
            table = gate.with_gradients(table, addresses)
        passes = self.drift_passes(states[0]["step"])
        return Batch(self.slot, self.motion, self.kernels, table, params, states, passes)

    def drift_passes(self, step: Any) -> int | Tensor:
        group, is_on_the_device = self.slot.group, isinstance(step, Tensor)
        # The rows of a sparse gradient have no age of their own: any may be new.
        if not is_on_the_device and (step == 0 or self.sparse):
            return 0 if group.flat else PROJECTION_PASSES
        period = 1 if self.slot.rule.spares_unseen else self.stabilize
        if not (period and group.drifts):
            return 0
        if period == 1:
            return 1
        return step % period == 0 if is_on_the_device else int(step % period == 0)


def partition(entries: Sequence[Entry], settings: Settings) -> list[BatchOutline]:
    motion = Motion(settings.retraction, settings.trivialization == "left")
    # Parameters that share memory, as tied weights can, step one after the other.
    tied = gate.overlapping([entry.slot.extents for entry in entries])
    batches: dict[BatchKey, list[int]] = defaultdict(list)
    kernels_of: dict[Hashable, tuple[Any, ...]] = {}
    joined_bytes: Counter[BatchKey] = Counter()
    for index, entry in enumerate(entries):
        key = _key(entry, settings, motion, kernels_of)
        can_join = key.direct if key.kernels else key.join_key is not None
        if index in tied or not can_join:
            key = key._replace(serial=("alone", index))
        elif not key.kernels:
            joined_bytes[key] += entry.place.param.numel() * entry.slot.dtype.itemsize
            key = key._replace(serial=joined_bytes[key] // staging.JOINED_BYTES)
        batches[key].append(index)

    outlines = []
    for key, indices in batches.items():
        slots = [entries[i].slot for i in indices]
        table = _table(slots, settings.capturable) if key.direct else None
        outlines.append(
            BatchOutline(
                indices, slots[0], motion, key.kernels, table, key.sparse, settings.stabilize
            )
        )
    return outlines


def _key(
    entry: Entry, settings: Settings, motion: Motion, kernels_of: dict[Hashable, tuple[Any, ...]]
) -> BatchKey:
    """`kernels_of` remembers the kernels for each kind of parameter."""
    slot, step = entry.slot, entry.state["step"]
    param: Any = entry.place.param
    direct = entry.grad_address != 0
    sparse = not direct and param.grad.layout is not torch.strided
    kind = slot.group, slot.stored, slot.device, slot.has_values, slot.is_transposed, direct
    if (kernels := kernels_of.get(kind)) is None:
        with entry.place:
            kernels = backends.find(slot, motion, direct, settings.fused, settings.traced)
        if settings.capturable and not direct:  # a copy's address could not be replayed
            kernels = ()
        kernels_of[kind] = kernels
    step_matters = step == 0 or slot.rule.averages
    return BatchKey(
        kernels=kernels,
        direct=direct,
        sparse=sparse,
        group=slot.group,
        stored=slot.stored,
        device=slot.device,
        sharding=slot.sharding,
        step=step if step_matters else None,
        drift_phase=None if step_matters else step % (settings.stabilize or 1),
        join_key=None if kernels or sparse else staging.join_key(slot, param),
    )


def _table(slots: Sequence[Slot], is_kept: bool) -> Table:
    """Without the gradients, which move from step to step."""
    rows = [slot.row for slot in slots if slot.row]
    table = gate.table(rows, [slot.elements for slot in slots], slots[0].group.shape)
    return table._replace(kept=[]) if is_kept else table
