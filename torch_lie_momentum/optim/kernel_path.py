"""The step on the CPU kernel."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch

from ..groups.base import Motion
from ..kernels import launch
from ..kernels.job import Scalars, Variant
from .batch import Batch
from .slot import Slot
from .staging import Staged, finish
from .tensor_path import Deferred


def find_kernel(slot: Slot, rule: str, motion: Motion, required: bool) -> Any:
    """None where the tensor path must serve."""
    group = slot.group
    if group.kernel is None or not slot.in_memory:
        if required:
            raise ValueError(
                f"fused=True, but there is no kernel for the group {group.name!r} on "
                f"{slot.param.device}. Pass fused=None"
            )
        return None
    # Options that make no difference must not cost another compilation.
    retraction = "exp" if group.flat or rule == "alignment" else motion.retraction
    left = motion.left and not group.flat
    variant = Variant(rule, group.kernel, slot.working_dtype.itemsize, retraction, left)
    return launch.load(variant, required)


@dataclass
class KernelBatch(Batch):
    kernel: Any

    def _tables(self, write: bool) -> Iterator[tuple[list[int], int, int]]:
        """Tables, with their rows and bytes: one for each staged parameter, one for the rest."""
        table: list[int] = []
        params, nbytes = [], 0
        for slot in self.slots:
            grad: Any = slot.param.grad
            if (
                slot.row is not None
                and grad.layout is torch.strided
                and grad.dtype is slot.dtype
                and grad.is_contiguous()
            ):
                table += slot.row
                table.append(grad.data_ptr())
                params.append(slot.param)
                nbytes += slot.nbytes
                continue
            with torch.no_grad():
                staged = Staged(slot, contiguous=True)
            point, grad, buffers = staged.elements
            elements = point.numel() // math.prod(slot.group.shape)
            row = launch.row(point, [*buffers, *slot.counters], elements)
            yield [*row, grad.data_ptr()], 1, point.nbytes
            if write:
                finish([staged])
        if params:
            if write:
                torch.autograd.graph.increment_version(params)
            yield table, len(params), nbytes

    def step(self, scalars: Scalars, deferred: Deferred | None) -> None:
        for table, rows, nbytes in self._tables(write=True):
            launch.step(self.kernel, table, rows, nbytes, scalars, self.drift_passes)

    def alignment(self, scalars: Scalars) -> float:
        slot = self.slots[0]
        kernel = find_kernel(slot, "alignment", self.motion, required=True)
        itemsize = slot.working_dtype.itemsize
        return sum(launch.total(kernel, *job, scalars, itemsize) for job in self._tables(False))
