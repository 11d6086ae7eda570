"""Sends batches down their paths, at once or through a graph of torch.compile."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common import reads, torch_internals
from ..common.scalars import VARYING, Scalars
from ..groups.base import Group, Motion
from ..parameters import gate, placement
from ..parameters.state import extents
from . import kernel_path, tensor_path
from .batch import Batch, Rule
from .staging import Member, Part

# Batches that share a wait hold their temporaries together, which are several times their size. The
# CPU waits for nothing, and does better to keep them in its cache.
_BYTES_FOR_A_WAIT, _BYTES_ON_THE_CPU = 1 << 28, 1 << 23


def step_all(work: Iterable[tuple[Batch, Scalars]]) -> None:
    """The batches that must read from their device go last, and do so together."""
    reading = []
    for batch, scalars in work:
        slot = batch.slot
        if slot.group.multiplies and slot.rule.propose and not (slot.group.custom or slot.is_split):
            reading.append((batch, scalars))
        else:
            step(batch, scalars)
    if len(reading) < 2 or gate.overlapping([extents(batch.params) for batch, _ in reading]):
        for batch, scalars in reading:
            step(batch, scalars)
        return
    rounds, waits = defaultdict(list), 0.0
    for batch, scalars in reading:
        rounds[int(waits)].append(_step_by_reading(batch, scalars))
        most = _BYTES_ON_THE_CPU if batch.slot.device.type == "cpu" else _BYTES_FOR_A_WAIT
        waits += sum(map(Tensor.numel, batch.params)) * batch.slot.dtype.itemsize / most
    for jobs in rounds.values():
        reads.together(jobs)


def _step_by_reading(batch: Batch, scalars: Scalars) -> reads.Reading[None]:
    yield from tensor_path.step_by_reading(batch, scalars)
    _count(batch)


def step(batch: Batch, scalars: Scalars) -> None:
    (kernel_path if batch.kernels else tensor_path).step(batch, scalars)
    _count(batch)


def total(batches: Iterable[tuple[Batch, Scalars]], device: torch.device) -> float | Tensor:
    """The rule's sum over all elements on all ranks. It stays on the device if it starts there."""
    sums: dict[Any, list[float | Tensor]] = {}
    for batch, scalars in batches:
        path = kernel_path if batch.kernels else tensor_path
        sums.setdefault(batch.slot.sharding, []).extend(path.total(batch, scalars))

    def add(parts: Iterable[float | Tensor]) -> float | Tensor:
        first, *rest = [p.to(device) if isinstance(p, Tensor) else p for p in parts] or [0.0]
        return sum(rest, first)

    return add(placement.sum_over_ranks(add(parts), key) for key, parts in sums.items())


class GraphUpdate(NamedTuple):
    """The part of a batch's step that is traced."""

    rule: Rule
    group: Group
    members: list[Member]
    scalars: Scalars
    motion: Motion


def prepare_graph(
    work: Iterable[tuple[Batch, Scalars]], params: list[Tensor]
) -> tuple[list[GraphUpdate], list[Callable[[], None]]]:
    """Do all that is not traced. Returns the updates for `graph`, and what must follow them."""
    tied = {id(params[i]) for i in gate.overlapping([extents([param]) for param in params])}
    updates, write_backs = [], []
    for batch, scalars in work:
        if not _traceable(batch) or tied & {*map(id, batch.params)}:
            step(batch, scalars)
            continue
        with tensor_path.mode(batch.slot, traced=True):
            members, undo = tensor_path.members_of(batch)
            if members and tensor_path.may_be_due(batch.drift_passes):
                rule, group = batch.slot.rule, batch.slot.group
                members = tensor_path.remove_drift(rule, group, members, batch.drift_passes)
        if members:
            updates.append(_graph_update(batch, members, scalars))
        write_backs += undo
        torch.autograd.graph.increment_version(batch.params)
        _count(batch)
    return updates, write_backs


def _traceable(batch: Batch) -> bool:
    param = batch.params[0]
    # A sparse gradient's shape changes at every step.
    odd = param.is_complex() or param.grad.layout is not torch.strided
    return not (batch.kernels or batch.slot.group.multiplies or odd)


def _graph_update(batch: Batch, members: list[Member], scalars: Scalars) -> GraphUpdate:
    detached = [member._replace(arrays=member.arrays.map(Tensor.detach)) for member in members]
    like = members[0].arrays.point
    scalars = scalars._replace(**{name: _input(getattr(scalars, name), like) for name in VARYING})
    return GraphUpdate(batch.slot.rule, batch.slot.group, detached, scalars, batch.motion)


def graph(updates: list[GraphUpdate]) -> None:
    for each in updates:
        fields = [v.squeeze(0) if isinstance(v, Tensor) else v for v in each.scalars]
        tensor_path.update(each.rule, each.group, Part(each.members), Scalars(*fields), each.motion)


def _input(value: float | Tensor, like: Tensor) -> Tensor:
    """With one dimension, or the compiler takes a float64 tensor for a float and starts over."""
    blank = torch.empty(1, dtype=like.dtype, device=like.device)
    if isinstance(value, Tensor) and not value.is_cpu:
        value = value.to(like.device)
    return blank.fill_(value)


def _count(batch: Batch) -> None:
    if isinstance(batch.states[0]["step"], Tensor):
        torch_internals.add_each([state["step"] for state in batch.states], [1] * len(batch.states))
        return
    for state in batch.states:
        state["step"] += 1
