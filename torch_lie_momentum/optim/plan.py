"""Gathers one param group for a step. Whatever can fail fails here, before anything changes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from operator import is_, itemgetter
from typing import Any

import torch
from torch import Tensor

from ..groups.base import Motion
from ..groups.declared import manifold_of
from . import checks, placement
from .batch import Batch
from .kernel_path import KernelBatch, find_kernel
from .options import Check, validate
from .roster import WORTH_A_ROSTER, Roster
from .rule import Rule
from .slot import Kind, Slot
from .tensor_path import TensorBatch

# Each pass about squares the distance: four take the largest that is accepted down to rounding.
_PROJECTION_PASSES = 4

Buckets = dict[tuple[Kind, int, int], list[Slot]]


def _drift_passes(step: int, period: int | None) -> int:
    if step == 0:
        return _PROJECTION_PASSES
    return 1 if period and step % period == 0 else 0


class Plan:
    """Keeps what it learnt at earlier steps, for as long as that still holds."""

    def __init__(self, index: int, rule: Rule, option_checks: Mapping[str, Check]) -> None:
        self.index, self.rule, self._checks = index, rule, option_checks
        self._read = itemgetter(*option_checks)
        self._values: tuple[Any, ...] = ()
        self._declaration: tuple[Any, ...] = ()
        self._slots: list[Slot | None] = []
        self._roster: Roster | None = None
        #: Slots whose state the optimizer has yet to take over.
        self.new: list[Slot] = []
        #: Undeclared parameters that look like elements of a group, with that group's name.
        self.suspects: list[tuple[str, str]] = []

    def gather(
        self, options: dict[str, Any], states: Mapping[Tensor, Any], traced: bool
    ) -> list[Batch]:
        self._read_options(options)
        self.new, self.suspects = [], []
        roster, params = self._roster, options["params"]
        if roster and (table := roster.table(params, states)):
            passes = _drift_passes(roster.slots[0].state["step"], options["stabilize"])
            batch = self._batch(options, roster.slots, passes, traced)
            if isinstance(batch, KernelBatch):
                batch.ready = table, roster.nbytes
            return [batch]
        buckets = self._sort(options, states)
        batches = [self._batch(options, alike, key[1], traced) for key, alike in buckets.items()]
        # New slots wait a step, by which time the optimizer holds their state.
        if len(params) >= WORTH_A_ROSTER and len(batches) == 1 and not self.new:
            slots = batches[0].slots
            if len(slots) == len(params) and all(slot.row for slot in slots):
                self._roster = Roster(slots, self.rule.vectors + self.rule.numbers)
        return batches

    def _sort(self, options: dict[str, Any], states: Mapping[Tensor, Any]) -> Buckets:
        """The slots to step, by their kind, their passes of drift removal, and their step."""
        params, slots, strided = options["params"], self._slots, torch.strided
        if len(slots) != len(params):
            slots[:] = [None] * len(params)
        self._roster = None
        # Adam's bias correction depends on the step itself; drift removal only on its phase.
        by_step = self.rule.averages
        buckets: Buckets = defaultdict(list)
        for i, param in enumerate(params):
            grad = param.grad
            if grad is None:
                continue
            slot = slots[i]
            if slot is None or not slot.is_current(param, states.get(param)):
                slot = self._renew(options, i, states.get(param))
            if grad.shape != slot.shape or (slot.kind.in_memory and not grad.is_cpu):
                raise ValueError(
                    f"{checks.describe(options, self.index, i)}: its gradient has the shape "
                    f"{tuple(grad.shape)} and is on {grad.device}. Call zero_grad() and backward()"
                )
            if not slot.checked and not self._admit(options, i, slot):
                continue
            step = slot.state["step"]
            # The rows of a sparse gradient have no age of their own: any may be new.
            passes = _drift_passes(step if grad.layout is strided else 0, options["stabilize"])
            buckets[slot.kind, passes, step if by_step else 0].append(slot)
        return buckets

    def _read_options(self, options: dict[str, Any]) -> None:
        values = self._read(options)
        if self._values and all(map(is_, values, self._values)):
            return
        try:
            validate(options, self._checks, read_tensors=False)
        except (ValueError, TypeError):
            with checks.naming(f"param group {self.index}"):
                raise
        self._values = values
        self._motion = Motion(options["retraction"], options["trivialization"] == "left")
        if self._declaration != (options["manifold"], options["retraction"]):
            self._declaration = (options["manifold"], options["retraction"])
            self._slots, self._roster = [], None

    def _renew(self, options: dict[str, Any], i: int, state: dict[str, Any] | None) -> Slot:
        param, old = options["params"][i], self._slots[i]
        with checks.naming(checks.describe(options, self.index, i)):
            checks.check_storage(param)
            slot = Slot(param, checks.checked_group(param, options), self.rule, state or {})
        slot.checked = bool(state and old and old.checked and old.param is param)
        self._slots[i] = slot
        self.new.append(slot)
        return slot

    def _admit(self, options: dict[str, Any], i: int, slot: Slot) -> bool:
        """Check the values at a parameter's first step. False if that step is only a dummy."""
        if slot.state["step"] == 0 and self._is_dummy(options["lr"], slot):
            return False
        subject = checks.describe(options, self.index, i)
        with checks.naming(subject):
            checks.check_values(slot.param, slot.group)
        undeclared = manifold_of(slot.param, options["manifold"]) is None
        if undeclared and (name := checks.resemblance(slot.param)):
            self.suspects.append((subject, name))
        slot.checked = True
        return True

    def _is_dummy(self, lr: float | Tensor, slot: Slot) -> bool:
        """Distributed checkpoints step with a zero lr and zero gradients to make state appear."""
        if (isinstance(lr, Tensor) and not placement.has_values(lr)) or lr != 0:
            return False
        if not self.rule.averages:  # with no moments to feed, the gradient makes no difference
            return True
        grad: Any = slot.param.grad
        if grad.layout is not torch.strided or not placement.has_values(grad):
            return False
        nonzero = placement.local(grad, like=slot.param).count_nonzero()
        return bool(placement.sum_over_ranks(nonzero, slot.kind.sharding) == 0)

    def _batch(
        self, options: dict[str, Any], slots: list[Slot], passes: int, traced: bool
    ) -> Batch:
        first, fused = slots[0], options["fused"]
        passes = 0 if first.group.flat else passes
        kernel = None
        if fused or (fused is None and not traced):
            try:
                kernel = find_kernel(first, self.rule.name, self._motion, required=bool(fused))
            except ValueError:
                with checks.naming(checks.describe(options, self.index, self._slots.index(first))):
                    raise
        if kernel is None:
            return TensorBatch(slots, self.rule, self._motion, passes)
        return KernelBatch(slots, self.rule, self._motion, passes, kernel)
