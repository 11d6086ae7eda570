"""Gathers one param group for a step. Whatever can fail fails here, before anything changes."""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Callable, Mapping
from itertools import repeat
from operator import attrgetter, itemgetter
from typing import Any

import torch
from torch import Tensor

from ..groups.base import Group, Motion
from . import admission, backends, checks, gate, placement, tensor_path
from .admission import Place, Suspect
from .batch import Batch
from .rule import Rule
from .slot import Slot
from .state import State

# Each pass about squares the distance: four take the largest that is accepted down to rounding.
PROJECTION_PASSES = 4

_grad, _step = attrgetter("grad"), itemgetter("step")
_settings = itemgetter("manifold", "retraction", "trivialization", "fused", "stabilize")
States = Mapping[Tensor, State]
New = list[tuple[Tensor, State]]


class Plan:
    """It sorts parameters one by one, and then reuses that for as long as nothing has changed."""

    def __init__(self, index: int) -> None:
        self._index = index
        self._settings: tuple[Any, ...] = ()
        self._slots: dict[int, Slot] = {}  # by the id of the parameter
        self._steps: list[int] | None = None  # expected at the next step, if that may reuse this
        #: Undeclared parameters that look like elements of a group, with that group's name.
        self.suspects: list[Suspect] = []

    def gather(
        self,
        options: dict[str, Any],
        rule_of: Callable[[Group], Rule],
        states: States,
        traced: bool,
    ) -> tuple[list[Batch], New]:
        """The batches, and the state to take over once every param group has passed."""
        settings = (rule_of, traced, _settings(options))
        if settings != self._settings:
            self._settings, self._steps = settings, None
            self._rule_of, self._traced, self._period = rule_of, traced, options["stabilize"]
            self._motion = Motion(options["retraction"], options["trivialization"] == "left")
        params = [param for param in options["params"] if param.grad is not None]
        found: list[Any] = [*map(states.get, params)]
        new: New = []
        addresses = self._unchanged(params, found)
        if addresses is None:
            params, found, addresses = self._sort(options, states, new)
        self._steps = [step + 1 for step in map(_step, found)] if self._reusable else None
        return [self._batch(*part, params, found, addresses) for part in self._parts], new

    def _unchanged(self, params: list[Tensor], states: list[State]) -> list[int] | None:
        """The gradients' addresses, if nothing else differs from the last step."""
        try:
            if [*map(_step, states)] != self._steps or _manifolds(params) != self._manifolds:
                return None
            tensors = self._tensors(params, states)
        except (KeyError, TypeError, RuntimeError):  # a state or a key is missing, or malformed
            return None
        addresses = self._grads.locate([*map(_grad, params)])
        if addresses is None or [*map(bool, addresses)] != self._located:
            return None
        return addresses if self._fingerprint.matches(tensors) else None

    def _tensors(self, params: list[Tensor], states: list[State]) -> list[Tensor]:
        pairs = zip(self._readers, states, strict=True)
        return params + [tensor for read, state in pairs for tensor in read(state)]

    def _batch(
        self,
        members: list[int],
        first: Batch,
        params: list[Tensor],
        states: list[State],
        addresses: list[int],
    ) -> Batch:
        slot, motion, kernels, table, *_, always = first
        if len(members) != len(params):
            params, states = [params[i] for i in members], [states[i] for i in members]
            addresses = [addresses[i] for i in members]
        if table and kernels:
            table = table._replace(grads=array("q", addresses).tobytes())
        passes = always or self._drift_passes(slot.group, states[0]["step"])
        return Batch(slot, motion, kernels, table, params, states, passes)

    def _drift_passes(self, group: Group, step: int) -> int:
        if step == 0:
            return 0 if group.flat else PROJECTION_PASSES
        return int(group.drifts and bool(self._period) and step % self._period == 0)

    def _sort(
        self, options: dict[str, Any], states: States, new: New
    ) -> tuple[list[Tensor], list[State], list[int]]:
        """Check each parameter, and sort those that will step into `_parts`."""
        self._steps, self._reusable, self.suspects = None, True, []
        self._slots = {
            key: self._slots[key] for key in map(id, options["params"]) if key in self._slots
        }
        positions, params, found, slots = [], [], [], []
        for i, param in enumerate(options["params"]):
            if param.grad is None:
                continue
            with Place(options, self._index, i):
                slot, state = self._admit(options, i, states.get(param))
            if state is not states.get(param):
                new.append((param, state))
            self._reusable &= slot.checked
            if slot.checked:
                positions.append(i)
                params.append(param)
                found.append(state)
                slots.append(slot)

        grads = [*map(_grad, params)]
        rows = [
            slot.row and gate.row([grad], [(param.numel(), slot.stored)], slot.device)
            for slot, param, grad in zip(slots, params, grads, strict=True)
        ]
        self._parts = self._partition(options, positions, slots, found, rows)
        self._manifolds, self._readers = _manifolds(params), [slot.read for slot in slots]
        self._fingerprint = gate.Fingerprint(self._tensors(params, found))
        self._grads = gate.Fingerprint(grads)
        self._located = [*map(bool, self._grads.locate(grads) or ())]
        return params, found, [array("q", row)[0] if row else 0 for row in rows]

    def _admit(self, options: dict[str, Any], i: int, state: State | None) -> tuple[Slot, State]:
        param, place = options["params"][i], Place(options, self._index, i)
        slot = old = self._slots.get(id(param))
        if not (slot and state and slot.is_current(param, state) and self._declares(options, slot)):
            known = bool(state)
            group, state = admission.admit(place, state, lambda g: self._rule_of(g).tails(g))
            rule = self._rule_of(group)
            slot = self._slots[id(param)] = Slot(param, state, group, rule)
            slot.checked = bool(known and old and old.checked and old.group == group)
            slot.declared = options["manifold"], options["retraction"]
        checks.check_gradient(param)
        if not slot.checked and not (state["step"] == 0 and _is_dummy(options["lr"], param, slot)):
            checks.check_values(param, slot.group)
            if suspect := admission.suspect(place):
                self.suspects.append(suspect)
            slot.checked = True
        return slot, state

    def _declares(self, options: dict[str, Any], slot: Slot) -> bool:
        same = slot.declared == (options["manifold"], options["retraction"])
        return same and slot.rule is self._rule_of(slot.group)

    def _partition(
        self,
        options: dict[str, Any],
        positions: list[int],
        slots: list[Slot],
        states: list[State],
        grads: list[bytes | None],
    ) -> list[tuple[list[int], Batch]]:
        """The members of each batch, with a batch that holds no tensor as its pattern."""
        # Parameters that share memory, as tied weights can, step one after the other.
        shared = gate.overlapping([slot.extents for slot in slots])
        parts: dict[Any, list[int]] = defaultdict(list)
        filled: dict[Any, int] = defaultdict(int)
        for i, (position, slot, state) in enumerate(zip(positions, slots, states, strict=True)):
            param, step, direct = options["params"][position], state["step"], bool(grads[i])
            with Place(options, self._index, position):
                kernels = backends.find(slot, self._motion, direct, options["fused"], self._traced)
            sparse = param.grad.layout is not torch.strided
            company = direct if kernels else not sparse and tensor_path.join_key(slot, param)
            # Adam's bias correction depends on the step itself; drift removal only on its phase.
            age = step if slot.rule.averages or not step else step % (self._period or 1) - 0.5
            key = (
                kernels,
                direct,
                sparse,
                slot.group,
                slot.stored,
                slot.device,
                slot.sharding,
                age,
            )
            if i in shared or not company:
                parts[key, "alone", i].append(i)
            elif kernels:
                parts[key, None, 0].append(i)
            else:
                filled[key, company] += param.numel() * slot.dtype.itemsize
                parts[key, company, filled[key, company] // tensor_path.JOINED_BYTES].append(i)

        batches = []
        for ((kernels, direct, sparse, *_), *_), members in parts.items():
            first, table = slots[members[0]], None
            if direct:
                rows, counts = zip(
                    *((slots[i].row, slots[i].elements) for i in members), strict=True
                )
                table = gate.table(rows, b"", counts, first.group.shape)
            # The rows of a sparse gradient have no age of their own: any may be new.
            passes = self._drift_passes(first.group, 0) if sparse else 0
            batches.append((members, Batch(first, self._motion, kernels, table, [], [], passes)))
        return batches


def _manifolds(params: list[Tensor]) -> list[Any]:
    return [*map(getattr, params, repeat("manifold"), repeat(None))]


def _is_dummy(lr: float | Tensor, param: Any, slot: Slot) -> bool:
    """Distributed checkpoints step with a zero lr and zero gradients to make state appear."""
    if (isinstance(lr, Tensor) and not placement.has_values(lr)) or lr != 0:
        return False
    if not slot.rule.averages:  # with no moments to feed, the gradient makes no difference
        return True
    if param.grad.layout is not torch.strided or not placement.has_values(param.grad):
        return False
    nonzero = placement.shard(param.grad, like=param).count_nonzero()
    return bool(placement.sum_over_ranks(nonzero, slot.sharding) == 0)
