"""Presents any parameter as plain dense elements in working precision, and writes them back.

This is the one place that knows about shards, half precision, sparse rows and strides.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..groups.base import Group
from .placement import local
from .rule import Elements
from .slot import Slot

Rows = tuple[Tensor, ...]


def dense_rows(grad: Tensor, element_dims: int, dtype: torch.dtype) -> tuple[Rows | None, Tensor]:
    """The elements that a gradient touches (None for all), and its dense values there."""
    if grad.layout == torch.strided:
        return None, grad.to(dtype)
    batch_dims = grad.dim() - element_dims
    sparse = grad.to_sparse().to(dtype).coalesce()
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


class Staged:
    def __init__(self, slot: Slot, contiguous: bool = False) -> None:
        param, grad = slot.param, slot.param.grad
        assert grad is not None
        self.slot, self._contiguous = slot, contiguous
        self._rows, grad = dense_rows(grad, len(slot.group.shape), slot.buffers[0].dtype)
        grad = local(grad, like=param)
        self._visible = local(param)
        self._homes = [self._visible if slot.master is None else local(slot.master)]
        self._homes += map(local, slot.buffers)
        self._copies = [self._take(home) for home in self._homes]
        point, *buffers = self._copies
        if slot.master is not None:
            _accept_overwrites(slot.group, point, self._take(self._visible))
        if contiguous:
            # Autograd can leave zeros that have no memory, and values whose sign is only a flag.
            grad = (grad if grad.data_ptr() else torch.zeros_like(point)).resolve_neg().contiguous()
        self.elements = Elements(point, grad, buffers)

    def _take(self, home: Tensor) -> Tensor:
        taken = home if self._rows is None else home[self._rows]
        return taken.contiguous() if self._contiguous else taken

    def _put(self, home: Tensor, values: Tensor) -> None:
        if self._rows is not None:
            home.index_put_(self._rows, values.to(home.dtype))
        elif values is not home:
            home.copy_(values)

    def write_back(self) -> None:
        for home, values in zip(self._homes, self._copies, strict=True):
            self._put(home, values)
        if self.slot.master is not None:
            self._put(self._visible, self._copies[0])


def _accept_overwrites(group: Group, master: Tensor, visible: Tensor) -> None:
    """An element that is no longer its master, rounded, was written by the user."""
    changed = master.to(visible.dtype) != visible
    if group.shape:
        changed = changed.any(tuple(range(-len(group.shape), 0)), keepdim=True)
    torch.where(changed, visible, master, out=master)


@torch.no_grad()
def finish(staged: Sequence[Staged]) -> None:
    for item in staged:
        item.write_back()
    torch.autograd.graph.increment_version([item.slot.param for item in staged])
