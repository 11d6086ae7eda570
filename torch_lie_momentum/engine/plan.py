"""Gathers one param group for a step. Whatever can fail fails here, before anything changes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..groups.base import Group
from . import admission, batching, checks, placement
from .admission import Options, Place
from .batch import Batch
from .batching import Entry, Pattern, Settings
from .lost_manifolds import Watch
from .reuse import Snapshot
from .rule import Rule
from .slot import Slot
from .state import State

_batching_options = itemgetter("manifold", "retraction", "trivialization", "fused", "stabilize")


class Gathered(NamedTuple):
    batches: list[Batch]
    #: State that was made or fitted, to take over once every param group has passed.
    new_states: list[tuple[Tensor, State]]
    #: The parameters whose values were checked for the first time.
    fresh: list[Place]


class Plan:
    """Admits the parameters one by one and batches them, and reuses that while nothing changes."""

    def __init__(self, group_index: int, watch: Watch) -> None:
        self._group_index, self._watch = group_index, watch
        self._settings: Settings | None = None
        self._slots: dict[int, Slot] = {}  # by the id of the parameter
        self._patterns: list[Pattern] = []
        self._snapshot: Snapshot | None = None

    def gather(
        self,
        options: Options,
        rule_of: Callable[[Group], Rule],
        states: Mapping[Tensor, State],
        traced: bool,
    ) -> Gathered:
        settings: tuple[Any, ...] = (rule_of, traced, *_batching_options(options))
        if self._snapshot and settings == self._settings:
            params = [param for param in options["params"] if param.grad is not None]
            found: list[Any] = [*map(states.get, params)]
            if (addresses := self._snapshot.advance(params, found)) is not None:
                return Gathered(self._batches(params, found, addresses), [], [])
        return self._gather_anew(options, Settings(*settings), states)

    def _batches(
        self, params: list[Tensor], states: list[State], addresses: list[int]
    ) -> list[Batch]:
        return [pattern.fill(params, states, addresses) for pattern in self._patterns]

    def _gather_anew(
        self, options: Options, settings: Settings, states: Mapping[Tensor, State]
    ) -> Gathered:
        self._settings, self._snapshot = settings, None
        self._watch.check(Place(options, self._group_index))
        present = {*map(id, options["params"])}
        self._slots = {key: slot for key, slot in self._slots.items() if key in present}
        entries, new_states, fresh = [], [], []
        all_checked = True
        for position, param in enumerate(options["params"]):
            if param.grad is None:
                continue
            with Place(options, self._group_index, position) as place:
                slot, state = self._admit(place, settings, states.get(param))
                checks.check_gradient(param)
                if not slot.checked and not _is_dummy_step(place, slot, state):
                    checks.check_values(param, slot.group)
                    slot.checked = True
                    fresh.append(place)
            if state is not states.get(param):
                new_states.append((param, state))
            if slot.checked:
                entries.append(Entry(place, state, slot, slot.grad_address(param)))
            else:
                all_checked = False

        self._patterns = batching.partition(entries, settings)
        params = [entry.place.param for entry in entries]
        fitted = [entry.state for entry in entries]
        if all_checked:
            self._snapshot = Snapshot(params, fitted, [entry.slot for entry in entries])
        batches = self._batches(params, fitted, [entry.grad_address for entry in entries])
        return Gathered(batches, new_states, fresh)

    def _admit(self, place: Place, settings: Settings, state: State | None) -> tuple[Slot, State]:
        """The last slot and the state itself if they still hold, or else new ones."""
        param, rule_of = place.param, settings.rule_of
        declared = settings.manifold, settings.retraction
        old = self._slots.get(id(param))
        same_options = old and old.declared == declared and old.rule is rule_of(old.group)
        if old and state and same_options and old.is_current(param, state):
            return old, state
        group, fitted = admission.admit(place, state, lambda group: rule_of(group).tails(group))
        slot = self._slots[id(param)] = Slot(param, fitted, group, rule_of(group), declared)
        slot.checked = bool(state and old and old.checked and old.group == group)
        return slot, fitted


def _is_dummy_step(place: Place, slot: Slot, state: State) -> bool:
    """Distributed checkpoints step with a zero lr and zero gradients to make state appear."""
    lr = place.options["lr"]
    if state["step"] or (isinstance(lr, Tensor) and not placement.has_values(lr)) or lr != 0:
        return False
    if not slot.rule.averages:  # with no moments to feed, the gradient makes no difference
        return True
    grad: Any = place.param.grad
    if grad.layout is not torch.strided or not placement.has_values(grad):
        return False
    nonzero = placement.shard(grad, like=place.param).count_nonzero()
    return bool(placement.sum_over_ranks(nonzero, slot.sharding) == 0)
