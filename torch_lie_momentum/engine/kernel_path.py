"""The step on a kernel, the CPU's or Triton's."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..common.scalars import Scalars
from ..kernels.variants import Table
from ..parameters import gate
from .batch import Batch
from .staging import stage


def step(batch: Batch, scalars: Scalars) -> None:
    if batch.table:
        torch.autograd.graph.increment_version(batch.params)  # autograd cannot see the writes
        batch.kernels[0].step(batch.table, scalars, batch.drift_passes)
        return
    for table in _staged(batch, write=True):
        batch.kernels[0].step(table, scalars, batch.drift_passes)


def total(batch: Batch, scalars: Scalars) -> list[float | Tensor]:
    tables = [batch.table] if batch.table else _staged(batch, write=False)
    return [batch.kernels[1].total(table, scalars) for table in tables]


@torch.no_grad()
def _staged(batch: Batch, write: bool) -> Iterator[Table]:
    """A table for each parameter that has elements. It is valid until the next is asked for."""
    slot = batch.slot
    for param, state in zip(batch.params, batch.states, strict=True):
        member, write_back = stage(slot, param, state, contiguous=True)
        if elements := member.arrays.point.numel() // math.prod(slot.group.shape):
            forms = slot.forms(elements)
            tensors = [*member.arrays.written(), member.skipped, member.saturated]
            row = gate.row(tensors, forms, slot.device)
            grad_address = gate.address(member.arrays.grad, forms[0], slot.device)
            if not (row and grad_address):
                raise TypeError(
                    f"the parameter of shape {tuple(param.shape)} has no plain copy in memory for "
                    "a kernel to work on. Pass fused=False"
                )
            table = gate.table([row], [elements], slot.group.shape)
            yield gate.with_gradients(table, [grad_address])
            if write:
                write_back()
