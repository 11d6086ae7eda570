"""The tensors that a step works on, and how several parameters' are joined and taken apart.

Small members are joined, which saves launches. A large one on the CPU is cut into blocks, which fit
the cache.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..common import torch_internals
from ..common.products import by_columns
from ..groups.base import Group, Outcome
from ..parameters import placement
from .slot import Slot

# Joining costs two copies and saves every launch, so it pays for small tensors.
_SMALL_BYTES = 1 << 18
JOINED_BYTES = 1 << 25
# Elements in a block: its temporaries stay in the cache, and its ops are still split over threads.
_BLOCK = 1 << 15
_WORTH_BLOCKS = 1 << 14  # numbers in a parameter
_FEWEST_ELEMENTS = 1024


class Arrays(NamedTuple):
    """Plain tensors in working precision, each with a row for each element."""

    point: Tensor
    grad: Tensor
    buffers: Sequence[Tensor]

    def map(self, function: Callable[[Tensor], Tensor]) -> Arrays:
        buffers = [function(buffer) for buffer in self.buffers]
        return Arrays(function(self.point), function(self.grad), buffers)

    def written(self) -> list[Tensor]:
        return [self.point, *self.buffers]


class Member(NamedTuple):
    """One parameter's share of a step."""

    arrays: Arrays
    skipped: Tensor
    saturated: Tensor


class Part(NamedTuple):
    """The members that are stepped at once."""

    members: list[Member]
    is_block: bool = False


def join_key(slot: Slot, param: Tensor) -> Hashable:
    """Equal for parameters that can be joined. None for one that is better left alone."""
    small = slot.elements and param.numel() * slot.dtype.itemsize <= _SMALL_BYTES
    fits = small and slot.group.uniform and not slot.is_split
    return (param.dim(), placement.shard(param).shape[1:]) if fits else None


def parts(group: Group, members: list[Member]) -> list[Part]:
    if len(members) != 1:
        return [Part(members)] if members else []
    (member,) = members
    point = member.arrays.point
    many = point.numel() >= max(_WORTH_BLOCKS, _FEWEST_ELEMENTS * math.prod(group.shape))
    in_rows = point.is_contiguous() or (len(group.shape) == 2 and by_columns(point))
    if not (many and point.is_cpu and group.is_tiny and in_rows):
        return [Part(members)]
    batch_dims = point.dim() - len(group.shape)
    rows = member.arrays.map(lambda whole: whole.flatten(0, batch_dims - 1))
    starts = range(0, len(rows.point), _BLOCK)
    return [Part([member._replace(arrays=_block(rows, start))], True) for start in starts]


def _block(rows: Arrays, start: int) -> Arrays:
    count = min(_BLOCK, len(rows.point) - start)
    return rows.map(lambda whole: whole.narrow(0, start, count))


def join(group: Group, part: Part) -> Arrays:
    """The arrays of all its members as one. Those of a lone member are its own, and no copy."""
    first = part.members[0].arrays
    if part.is_block:
        return first.map(_with_batch_innermost)
    if len(part.members) == 1:
        return first
    each = [member.arrays for member in part.members]
    combine = torch.stack if _is_one_row(group, first) else torch.cat
    points, grads, buffers = zip(*each, strict=True)
    by_kind = zip(*buffers, strict=True)
    return Arrays(combine(points), combine(grads), [combine(kind) for kind in by_kind])


def _is_one_row(group: Group, arrays: Arrays) -> bool:
    return arrays.point.dim() == len(group.repeats + group.shape)


def _with_batch_innermost(tensor: Tensor) -> Tensor:
    """A copy on which CPU ops vectorise.

    The extra dimension keeps it from torch's routine for transposing, which is far slower.
    """
    return tensor[None].movedim(1, -1).contiguous().movedim(-1, 1)[0]


def split(group: Group, members: list[Member], whole: Tensor) -> list[Tensor]:
    """Each member's rows of a joined tensor."""
    if len(members) == 1:
        return [whole]
    if _is_one_row(group, members[0].arrays):
        return list(whole.unbind())
    return list(whole.split([member.arrays.point.shape[0] for member in members]))


def scatter(group: Group, members: list[Member], joined: Arrays) -> None:
    """Undo `join`, for what a step writes."""
    if joined is members[0].arrays:
        return
    homes = [member.arrays.written() for member in members]
    for i, whole in enumerate(joined.written()):
        if len(members) == 1:
            homes[0][i][None].copy_(whole[None])  # see _with_batch_innermost
        else:
            torch_internals.copy_each([home[i] for home in homes], split(group, members, whole))


def count(group: Group, members: list[Member], outcome: Outcome) -> None:
    if outcome.skipped is not None:
        _add(group, members, [member.skipped for member in members], outcome.skipped)
    if outcome.saturated is not None:
        _add(group, members, [member.saturated for member in members], outcome.saturated)


def _add(group: Group, members: list[Member], counters: list[Tensor], mask: Tensor) -> None:
    if len(members) == 1:
        counters[0].add_(mask.count_nonzero())
        return
    counts = torch.stack(torch_internals.norm_each(split(group, members, mask.float()), 1))
    torch_internals.add_each(counters, list(counts.long().unbind()))
