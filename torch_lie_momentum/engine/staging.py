"""The tensors that a step works on, and how several parameters' are joined and taken apart.

Small members are joined, which saves launches. A large one on the CPU is cut into blocks, which fit
the cache.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common import conversions, torch_internals
from ..common.conversions import real
from ..common.products import by_columns
from ..compiler import memory
from ..groups.base import Group, Outcome, last
from ..parameters import placement
from ..parameters.state import State
from .batch import Slot

# Joining costs two copies and saves every launch, so it pays for small tensors. Off the CPU, large
# orthogonal weights are joined too, as each would take dozens of launches.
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
    launches_often = slot.group.multiplies and slot.device.type != "cpu"
    most = JOINED_BYTES // 2 if launches_often else _SMALL_BYTES
    small = slot.elements and param.numel() * slot.dtype.itemsize <= most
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


# Presents any parameter as plain dense tensors in working precision, and writes them back.
#
# It deals with shards, subclasses, complex numbers, sparse rows and strides.


Rows = tuple[Tensor, ...]


class Staged(NamedTuple):
    member: Member
    write_back: Callable[[], None]


def dense_rows(grad: Tensor, element_dims: int, dtype: torch.dtype) -> tuple[Rows | None, Tensor]:
    """The elements that a gradient touches (None for all), and its dense values there."""
    if grad.layout == torch.strided:
        return None, grad
    batch_dims = grad.dim() - element_dims
    sparse = grad if grad.is_sparse and grad.dtype is dtype else grad.to_sparse().to(dtype)
    sparse = sparse.coalesce()
    if batch_dims == 0:
        return None, sparse.to_dense()
    indices, values = sparse.indices(), sparse.values()
    if len(indices) <= batch_dims:
        return tuple(indices), values
    # The entries are listed one by one, as by torch.gather(sparse_grad=True), and sorted.
    starts = torch.ones_like(indices[0], dtype=torch.bool)
    starts[1:] = indices[:batch_dims].diff().ne(0).any(0)
    rows = indices[:batch_dims, starts]
    dense = values.new_zeros(rows.shape[1], *grad.shape[batch_dims:])
    dense[(starts.cumsum(0) - 1, *indices[batch_dims:])] = values
    return tuple(rows), dense


def plain(tensor: Tensor, dtype: torch.dtype, contiguous: bool = False) -> Tensor:
    """`tensor` if the gate passes it, or else a copy that torch's own ops have written out."""
    if tensor.dtype is dtype and memory.passes(tensor, contiguous):
        return tensor
    if not placement.has_values(tensor):
        return tensor if tensor.dtype is dtype else tensor.to(dtype)
    copy = torch.empty(tensor.shape, dtype=dtype, device=tensor.device)
    copy.copy_(tensor)  # of a subclass, this returns another subclass
    return copy


def stage(slot: Slot, param: Any, state: State, contiguous: bool) -> Staged:
    if slot.is_split:
        return _stage_split(slot, param, state, contiguous)
    return _stage(slot, param, param.grad, slot.read(state), contiguous)


def _stage_split(slot: Slot, param: Any, state: State, contiguous: bool) -> Staged:
    """Every rank steps the whole elements, and keeps its own share of them."""
    *arrays, skipped, saturated = slot.read(state)
    grad, *wholes = placement.gather([param.grad, param, *arrays], param, slot.group)
    staged = _stage(slot, wholes[0], grad, [*wholes[1:], skipped, saturated], contiguous)

    def write_back() -> None:
        staged.write_back()
        for home, whole in zip([param, *arrays], wholes, strict=True):
            placement.shard(home).copy_(placement.share(whole, home, param, slot.group))
        torch.autograd.graph.increment_version(param)

    return Staged(staged.member, write_back)


def _stage(
    slot: Slot, param: Tensor, grad: Tensor, state: Sequence[Tensor], contiguous: bool
) -> Staged:
    *arrays, skipped, saturated = state
    dtype = arrays[0].dtype
    rows, grad = dense_rows(grad, slot.group.element_dims, dtype)
    grad = plain(placement.shard(grad, like=param), dtype, contiguous)
    visible = placement.shard(param)
    homes = [*map(placement.shard, arrays)]
    if not slot.has_master:
        homes.insert(0, visible)
    copies = [plain(_taken(home, rows), home.dtype, contiguous) for home in homes]
    point, *buffers = map(conversions.real, copies)
    point, grad = map(slot.group.as_points, (point, real(grad)))
    if slot.has_master:
        shown = plain(_taken(visible, rows), visible.dtype)
        _accept_overwrites(slot.group, point, slot.group.as_points(real(shown)))
        homes.append(visible)
        copies.append(copies[0])

    def write_back() -> None:
        for home, values in zip(homes, copies, strict=True):
            if rows is not None:
                rounded = values if values.dtype is home.dtype else values.to(home.dtype)
                home.index_put_(rows, rounded)
            elif values is not home:
                home.copy_(values)
        torch.autograd.graph.increment_version(param)

    member = Member(Arrays(point, grad, buffers), skipped, saturated)
    return Staged(member, write_back)


def _taken(tensor: Tensor, rows: Rows | None) -> Tensor:
    if rows is None:
        return tensor
    return tensor.index_select(0, rows[0]) if len(rows) == 1 else tensor[rows]


def _accept_overwrites(group: Group, master: Tensor, visible: Tensor) -> None:
    """An element that is no longer its master, rounded, was written by the user."""
    changed = master.to(visible.dtype) != visible
    if group.shape:
        changed = changed.any(last(len(group.shape)), keepdim=True)
    torch.where(changed, visible, master, out=master)
