"""The step in tensor ops, for any device.

A member is one parameter's points, gradient and buffers, and then its two counters. Small members
are joined, which saves launches. A large one on the CPU is cut into blocks, which fit the cache.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .. import _torch
from .._precision import exact_matmuls
from .._scalars import Scalars
from ..groups.base import Constrained, Group, Motion, Outcome
from . import placement
from .batch import Batch
from .rule import Update
from .slot import Slot
from .staging import stage

Member = Sequence[Tensor]

# Joining costs two copies and saves every launch, so it pays for small tensors.
_SMALL_BYTES, JOINED_BYTES = 1 << 18, 1 << 25
# Elements in a block: its temporaries stay in the cache, and its ops are still split over threads.
_BLOCK = 1 << 15
_WORTH_BLOCKS = 1 << 14  # numbers in a parameter


def join_key(slot: Slot, param: Tensor) -> Hashable:
    """Equal for parameters that can be joined. None for one that is better left alone."""
    small = slot.elements and param.numel() * slot.dtype.itemsize <= _SMALL_BYTES
    fits = small and slot.group.uniform and not param.is_complex()
    return (param.dim(), placement.shard(param).shape[1:]) if fits else None


def step(batch: Batch, scalars: Scalars) -> None:
    slot, group, scalars = batch.slot, batch.slot.group, _placed(scalars, batch.slot)
    with mode(slot, traced=False), _precision(slot):
        members, write_backs = members_of(batch)
        for part, block in _parts(group, members):
            point, grad, *buffers = wholes = _join(group, part, block)
            if batch.drift_passes:
                grad = _remove_drift(group, point, grad, batch.drift_passes)
            outcome = slot.rule.update(group, point, grad, buffers, scalars, batch.motion)
            _scatter(group, part, wholes, outcome)
        for write_back in write_backs:
            write_back()


def total(batch: Batch, scalars: Scalars) -> list[float | Tensor]:
    slot, group, scalars = batch.slot, batch.slot.group, _placed(scalars, batch.slot)
    assert slot.rule.total
    sums: list[float | Tensor] = []
    with mode(slot, traced=False), _precision(slot):
        for part, block in _parts(group, members_of(batch)[0]):
            point, grad, *buffers = _join(group, part, block)
            sums.append(
                slot.rule.total[1](group, point, grad, buffers, scalars, batch.motion).sum()
            )
    return sums


def remove_drift(group: Group, members: list[Member], passes: int) -> list[Member]:
    """The first half of a step on its own. Returns the members for `update`."""
    point, grad = _join(group, [(*member[:2], *member[-2:]) for member in members], False)
    grads = _split(group, members, _remove_drift(group, point, grad, passes))
    _scatter(group, members, [point], Outcome())
    return [(old[0], new, *old[2:]) for old, new in zip(members, grads, strict=True)]


def update(rule: Update, group: Group, members: list[Member], s: Scalars, motion: Motion) -> None:
    """The second half, which torch.compile can trace."""
    point, grad, *buffers = wholes = _join(group, members, False)
    _scatter(group, members, wholes, rule(group, point, grad, buffers, s, motion))


def members_of(batch: Batch) -> tuple[list[Member], list[Callable[[], None]]]:
    slot, pairs = batch.slot, zip(batch.params, batch.states, strict=True)
    if batch.table and not slot.has_master:
        return [(param, param.grad, *slot.read(state)) for param, state in pairs], []
    staged = [stage(slot, param, state, contiguous=False) for param, state in pairs]
    return [member for member, _ in staged if member[0].numel()], [undo for _, undo in staged]


def mode(slot: Slot, traced: bool) -> AbstractContextManager[Any]:
    # Inference mode makes each op cheaper, but graphs, subclasses and autograd refuse its tensors.
    quick = not (slot.subclassed or slot.group.caches or traced)
    return _torch.inference_mode(True) if quick else torch.no_grad()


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


def _remove_drift(group: Group, point: Tensor, grad: Tensor, passes: int) -> Tensor:
    """In place. Returns `grad` with NaN for the elements too far off, so that they are skipped."""
    assert isinstance(group, Constrained)
    better = point
    for _ in range(passes):
        better = group.without_drift(better)
    grad = grad + group.poison(better)
    torch.where(group.poison(grad).bool(), point, better, out=point)
    return grad


def _parts(group: Group, members: list[Member]) -> list[tuple[list[Member], bool]]:
    """The members that are stepped at once, and whether they are a block."""
    if len(members) != 1:
        return [(members, False)] if members else []
    (*arrays, skipped, saturated), point = members[0], members[0][0]
    small = group.flat or group.multiplies or point.numel() < _WORTH_BLOCKS
    if small or not (point.is_cpu and point.is_contiguous()):
        return [(members, False)]
    last = point.dim() - len(group.shape) - 1
    pieces = zip(*(whole.flatten(0, last).split(_BLOCK) for whole in arrays), strict=True)
    return [([(*piece, skipped, saturated)], True) for piece in pieces]


def _join(group: Group, members: list[Member], block: bool) -> Sequence[Tensor]:
    """The members' points, gradients and buffers, each kind as one tensor.

    A block is copied with its batch innermost, so that CPU ops vectorise. An extra dimension keeps
    each copy from torch's routine for transposing, which is far slower.
    """
    if block:
        return [t[None].movedim(1, -1).contiguous().movedim(-1, 1)[0] for t in members[0][:-2]]
    if len(members) == 1:
        return members[0][:-2]
    join = torch.stack if members[0][0].dim() == len(group.shape) else torch.cat
    return [join([member[i] for member in members]) for i in range(len(members[0]) - 2)]


def _split(group: Group, members: list[Member], whole: Tensor) -> list[Tensor]:
    if len(members) == 1:
        return [whole]
    if members[0][0].dim() == len(group.shape):
        return list(whole.unbind())
    return list(whole.split([member[0].shape[0] for member in members]))


def _scatter(
    group: Group, members: list[Member], wholes: Sequence[Tensor], outcome: Outcome
) -> None:
    """Undo `_join` for all but the gradient, and count."""
    first = members[0]
    for i in (0, *range(2, len(wholes))):
        if len(members) > 1:
            _torch.copy_each([m[i] for m in members], _split(group, members, wholes[i]))
        elif wholes[i] is not first[i]:
            first[i][None].copy_(wholes[i][None])
    for i, mask in zip((-2, -1), outcome, strict=True):
        if mask is not None and len(members) == 1:
            first[i].add_(mask.count_nonzero())
        elif mask is not None:
            counts = torch.stack(_torch.norm_each(_split(group, members, mask.float()), 1))
            _torch.add_each([member[i] for member in members], list(counts.long().unbind()))
