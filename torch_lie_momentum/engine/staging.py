"""Presents any parameter as plain dense tensors in working precision, and writes them back.

It deals with shards, subclasses, complex numbers, sparse rows and strides.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.complex_numbers import real
from ..groups.base import Group, last
from ..kernels import memory
from ..parameters import placement, split
from ..parameters.state import State
from .members import Arrays, Member
from .slot import Slot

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
    grad, *wholes = split.gather([param.grad, param, *arrays], param, slot.group)
    staged = _stage(slot, wholes[0], grad, [*wholes[1:], skipped, saturated], contiguous)

    def write_back() -> None:
        staged.write_back()
        for home, whole in zip([param, *arrays], wholes, strict=True):
            placement.shard(home).copy_(split.share(whole, home, param, slot.group))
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
    point, *buffers = map(placement.real, copies)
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
