"""The step in tensor ops, for any device."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..common import conversions, reads, torch_internals
from ..common.precision import exact_matmuls
from ..common.scalars import Scalars
from ..groups.base import Constrained, Group, Motion, last
from ..parameters.state import State
from .batch import Batch, Rule, Slot
from .staging import Arrays, Member, Part, count, join, parts, scatter, split, stage


def step(batch: Batch, scalars: Scalars) -> None:
    slot, group = batch.slot, batch.slot.group
    scalars = _placed(scalars, slot)
    with mode(slot, torch.compiler.is_compiling()), _precision(slot):
        members, write_backs = members_of(batch)
        whole = members and slot.rule.couples_rows
        for part in [Part(members)] if whole else parts(group, members):
            update(slot.rule, group, part, scalars, batch.motion, batch.drift_passes)
        for write_back in write_backs:
            write_back()


def step_by_reading(batch: Batch, scalars: Scalars) -> reads.Reading[None]:
    """For a group that multiplies."""
    slot, group, motion = batch.slot, batch.slot.group, batch.motion

    def job() -> reads.Reading[None]:
        assert slot.rule.propose
        members, write_backs = members_of(batch)
        if members:
            point, _, buffers = joined = join(group, Part(members))
            grad = _gradient_without_drift(slot.rule, group, joined, batch.drift_passes)
            proposed = slot.rule.propose(
                group, point, grad, buffers, _placed(scalars, slot), motion
            )
            outcome = yield from group.move_by_reading(point, proposed.step, motion)
            proposed.store(outcome.skipped)
            scatter(group, members, joined)
            count(group, members, outcome)
        for write_back in write_backs:
            write_back()

    return reads.within(job(), lambda: mode(slot, traced=False), lambda: _precision(slot))


def update(
    rule: Rule,
    group: Group,
    part: Part,
    scalars: Scalars,
    motion: Motion,
    drift_passes: int | Tensor = 0,
) -> None:
    """torch.compile can trace this, once `remove_drift` has been run on its own."""
    joined = join(group, part)
    grad = _gradient_without_drift(rule, group, joined, drift_passes)
    outcome = rule.update(group, joined.point, grad, joined.buffers, scalars, motion)
    scatter(group, part.members, joined)
    count(group, part.members, outcome)


def _gradient_without_drift(
    rule: Rule, group: Group, arrays: Arrays, passes: int | Tensor
) -> Tensor:
    """The points lose theirs too, if that is due."""
    return _remove_drift(rule, group, arrays, passes) if may_be_due(passes) else arrays.grad


def may_be_due(passes: int | Tensor) -> bool:
    return isinstance(passes, Tensor) or passes > 0


def remove_drift(
    rule: Rule, group: Group, members: list[Member], passes: int | Tensor
) -> list[Member]:
    """Returns the members for `update`."""
    without_buffers = [m._replace(arrays=m.arrays._replace(buffers=())) for m in members]
    joined = join(group, Part(without_buffers))
    grads = split(group, members, _remove_drift(rule, group, joined, passes))
    scatter(group, without_buffers, joined)
    return [
        member._replace(arrays=member.arrays._replace(grad=grad))
        for member, grad in zip(members, grads, strict=True)
    ]


def total(batch: Batch, scalars: Scalars) -> list[float | Tensor]:
    slot, group = batch.slot, batch.slot.group
    scalars = _placed(scalars, slot)
    assert slot.rule.total
    sums: list[float | Tensor] = []
    with mode(slot, torch.compiler.is_compiling()), _precision(slot):
        members, _ = members_of(batch)
        for part in parts(group, members):
            point, grad, buffers = join(group, part)
            terms = slot.rule.total.terms(group, point, grad, buffers, scalars, batch.motion)
            sums.append(terms.sum())
    return sums


def members_of(batch: Batch) -> tuple[list[Member], list[Callable[[], None]]]:
    """Those that have elements, and what must be called once they have been stepped."""
    slot, pairs = batch.slot, zip(batch.params, batch.states, strict=True)
    if batch.table and not slot.has_master:
        return [_as_it_lies(slot, param, state) for param, state in pairs], []
    staged = [stage(slot, param, state, contiguous=False) for param, state in pairs]
    members = [each.member for each in staged if each.member.arrays.point.numel()]
    return members, [each.write_back for each in staged]


def _as_it_lies(slot: Slot, param: Any, state: State) -> Member:
    *buffers, skipped, saturated = (state[key] for key in slot.keys)  # a graph cannot `read`
    arrays = Arrays(slot.group.as_points(param), slot.group.as_points(param.grad), buffers)
    if slot.stored.is_complex:
        arrays = arrays.map(conversions.real)
    return Member(arrays, skipped, saturated)


def mode(slot: Slot, traced: bool) -> AbstractContextManager[Any]:
    # Inference mode makes each op cheaper, but graphs, subclasses and autograd refuse its tensors.
    quick = not (slot.subclassed or slot.group.custom or traced)
    return torch_internals.inference_mode(True) if quick else torch.no_grad()


def _precision(slot: Slot) -> AbstractContextManager[Any]:
    return exact_matmuls(slot.device) if slot.group.multiplies else nullcontext()


def _placed(scalars: Scalars, slot: Slot) -> Scalars:
    if {*map(type, scalars)} <= {float, int}:
        return scalars

    def place(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        # A copy from the host would block, and reading a number there costs nothing.
        from_host = value.is_cpu and slot.device.type != "cpu" and type(value) is Tensor
        return value.item() if from_host else value.to(slot.device, slot.dtype)

    return Scalars(*map(place, scalars))


def _remove_drift(rule: Rule, group: Group, arrays: Arrays, passes: int | Tensor) -> Tensor:
    """In place. Returns the gradient, with NaN to skip the elements that are too far off."""
    assert isinstance(group, Constrained)
    better = point = arrays.point
    for _ in range(1 if isinstance(passes, Tensor) else passes):
        better = group.without_drift(better)
    grad = group.gradient_without_drift(point, arrays.grad)
    if isinstance(passes, Tensor):
        better, grad = torch.where(passes, better, point), torch.where(passes, grad, arrays.grad)
    if rule.spares_unseen:
        is_seen = arrays.grad.any(last(len(group.shape)), True)
        better, grad = torch.where(is_seen, better, point), torch.where(is_seen, grad, 0)
    # Such a group reads back anyway, which on a CPU costs less than the masks.
    if group.multiplies and point.is_cpu and math.isfinite((better + grad).sum().item()):
        point.copy_(better)
        return grad
    grad = grad + group.poison(better)
    torch_internals.copy_each([point], [torch.where(group.poison(grad).bool(), point, better)])
    return grad
