"""Gathers one param group for a step. Whatever can fail fails here, before anything changes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import repeat
from operator import attrgetter, is_, itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..parameters import admission, checks, gate, placement
from ..parameters.lost_manifolds import Watch
from ..parameters.places import Options, Place, places
from ..parameters.state import State, for_tracing
from . import batching
from .batch import Batch, Slot
from .batching import BatchOutline, Entry, Settings


class Gathered(NamedTuple):
    batches: list[Batch]
    #: State that was made or fitted, to take over once every param group has passed.
    new_states: list[tuple[Tensor, State]]
    #: The parameters whose values were checked for the first time.
    fresh: list[Place]


_NOTHING = Gathered([], [], [])
_NOT_AS_BEFORE = (
    "a step can be captured only if it is like the last one. Take a step outside the graph first, "
    "with the same options, and with gradients for the same parameters"
)


class GroupPlan:
    """Admits the parameters one by one and batches them, and reuses that while nothing changes.

    Beyond one look at each parameter's gradient, its time goes only on those that have one.
    """

    def __init__(self, group_index: int, watch: Watch) -> None:
        self._group_index, self._watch = group_index, watch
        self._settings: Settings | None = None
        self._slots: dict[int, Slot] = {}  # by the id of the parameter
        self._positions: list[int] = []  # of the parameters that last had a gradient
        self._outlines: list[BatchOutline] = []
        self._snapshot: Snapshot | None = None
        #: Under `capturable`, each parameter's count of steps on its device, by its id.
        self._counts: dict[int, Tensor] = {}
        self._captured: list[list[BatchOutline]] = []  # whose tables a CUDA graph reads

    def gather(
        self,
        options: Options,
        settings_of: Callable[[Options, bool], Settings],
        states: Mapping[Tensor, State],
        traced: bool,
    ) -> Gathered:
        every = options["params"]
        positions = [i for i, param in enumerate(every) if param.grad is not None]
        if not positions:
            return _NOTHING
        settings = settings_of(options, traced)
        # Where other parameters have gradients at each step, a snapshot would never be of use.
        steady = positions == self._positions or not self._positions
        is_captured = settings.capturable and checks.is_capturing()
        if steady and self._snapshot and settings == self._settings:
            params = every if len(positions) == len(every) else [every[i] for i in positions]
            found: list[Any] = [*map(states.get, params)]
            if (addresses := self._snapshot.advance(params, found)) is not None:
                if is_captured:
                    self._captured.append(self._outlines)
                return Gathered(self._batches(params, found, addresses), [], [])
        if is_captured:
            raise RuntimeError(_NOT_AS_BEFORE)
        self._positions = positions
        return self._gather_anew(options, settings, states, steady or settings.capturable)

    def count_on_the_device(self, options: Options, states: Mapping[Tensor, State]) -> None:
        """After a step. A count keeps its place, where an earlier graph may look for it."""
        if not self._snapshot or self._snapshot.counts:
            return
        for param in map(options["params"].__getitem__, self._positions):
            count = torch.zeros((), dtype=torch.float64, device=placement.shard(param).device)
            count = self._counts.setdefault(id(param), count).fill_(states[param]["step"])
            states[param]["step"] = count
            self._snapshot.counts.append(count)

    def frozen(
        self, options: Options, settings: Settings, states: Mapping[Tensor, State]
    ) -> list[Batch] | None:
        """The last step's batches, for torch.compile to trace. None if they no longer hold."""
        params = [param for param in options["params"] if param.grad is not None]
        if not params:
            return []
        counts = self._snapshot.counts if self._snapshot else []
        if len(params) != len(counts) or settings != self._settings:
            return None
        batches = []
        for outline in self._outlines:
            slot = outline.slot
            if not outline.table or slot.has_master or slot.stored.is_complex:
                return None
            for i in outline.indices:
                state = for_tracing(states.get(params[i], {}))
                if state.get("step") is not counts[i]:
                    return None
                passes = outline.drift_passes(counts[i])
                batches.append(
                    Batch(slot, outline.motion, (), outline.table, [params[i]], [state], passes)
                )
        return batches

    def _batches(
        self, params: list[Tensor], states: list[State], addresses: list[int]
    ) -> list[Batch]:
        return [outline.fill(params, states, addresses) for outline in self._outlines]

    def _gather_anew(
        self, options: Options, settings: Settings, states: Mapping[Tensor, State], steady: bool
    ) -> Gathered:
        self._settings, self._snapshot = settings, None
        active = places(options, self._group_index, self._positions)
        current = [self._current(place, settings, states) for place in active]
        if not all(current):
            self._note_newcomers(options)
        entries, new_states, fresh = [], [], []
        for place, slot in zip(active, current, strict=True):
            param = place.param
            with place:
                if slot:
                    state = states[param]
                else:
                    slot, state = self._admit(place, settings, states.get(param))
                    new_states.append((param, state))
                if not (address := slot.grad_address(param)):
                    checks.check_gradient(param)
                if settings.capturable:
                    _check_can_be_captured(slot, param)
                if slot.is_split:
                    checks.check_can_gather(param)
                if not slot.checked and not _is_dummy_step(place, slot, state):
                    checks.check_values(param, slot.group)
                    checks.check_twists(param, slot.group)
                    slot.checked = True
                    fresh.append(place)
            if slot.checked:
                entries.append(Entry(place, state, slot, address))

        self._outlines = batching.partition(entries, settings)
        params = [entry.place.param for entry in entries]
        fitted = [entry.state for entry in entries]
        dense = not any(outline.sparse for outline in self._outlines)
        if steady and dense and len(entries) == len(active):
            self._snapshot = Snapshot(params, fitted, [entry.slot for entry in entries])
        batches = self._batches(params, fitted, [entry.grad_address for entry in entries])
        return Gathered(batches, new_states, fresh)

    def _current(
        self, place: Place, settings: Settings, states: Mapping[Tensor, State]
    ) -> Slot | None:
        """The parameter's last slot, if that still holds."""
        param = place.param
        slot = self._slots.get(id(param))
        if not slot or slot.declared != (place.manifold, settings.retraction):
            return None
        same_rule = slot.rule is settings.rule_of(slot.group)
        return slot if same_rule and slot.is_current(param, states.get(param)) else None

    def _note_newcomers(self, options: Options) -> None:
        """They may have taken the place of others."""
        self._watch.check(Place(options, self._group_index))
        for gone in self._slots.keys() - map(id, options["params"]):
            del self._slots[gone]
            self._counts.pop(gone, None)

    def _admit(self, place: Place, settings: Settings, state: State | None) -> tuple[Slot, State]:
        param, rule_of = place.param, settings.rule_of
        declared = place.manifold, settings.retraction
        old = self._slots.get(id(param))
        group, fitted = admission.admit(place, state, lambda group: rule_of(group).tails(group))
        slot = self._slots[id(param)] = Slot(param, fitted, group, rule_of(group), declared)
        slot.checked = bool(state and old and old.checked and old.group == group)
        return slot, fitted


def _check_can_be_captured(slot: Slot, param: Any) -> None:
    group, rule = slot.group, slot.rule
    if not group.kernel or (rule.couples_rows and not rule.kernel):
        raise ValueError(
            f"capturable=True takes ordinary weights and the groups that have a kernel on a GPU, "
            f"and not {group.declared_as!r}. Give it an optimizer of its own, outside the graph"
        )
    if param.grad.layout is not torch.strided:
        raise ValueError(
            "its gradient is sparse, so its size changes, which capturable=True forbids"
        )
    if slot.device.type == "mps":
        raise ValueError("capturable=True counts its steps in float64, which MPS lacks")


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
    return bool(placement.sum_over_ranks(nonzero, placement.sharding(place.param)) == 0)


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
        #: The tensors that have taken the place of the steps, if any have.
        self.counts: list[Tensor] = []

    def advance(self, params: list[Tensor], states: list[State]) -> list[int] | None:
        """The gradients' addresses, if they and one more step are all that has changed."""
        try:
            steps = [*map(_step, states)]
            if not (
                all(map(is_, steps, self.counts)) if self.counts else steps == self._next_steps
            ):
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
