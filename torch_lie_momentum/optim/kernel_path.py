"""The step on the CPU kernel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch.autograd.graph import increment_version

from ..groups.base import Motion
from ..kernels import launch
from ..kernels.job import Scalars, Variant
from ..kernels.launch import row_end
from .batch import Batch
from .slot import Slot
from .staging import Staged, finish
from .tensor_path import Deferred

Job = tuple[list[Slot], list[bytes], int]


def find_kernel(slot: Slot, rule: str, motion: Motion, required: bool) -> Any:
    """None where the tensor path must serve."""
    group = slot.group
    if group.kernel is None or not slot.kind.in_memory:
        if required:
            raise ValueError(
                f"fused=True, but there is no kernel for the group {group.name!r} on "
                f"{slot.param.device}. Pass fused=None"
            )
        return None
    # Options that make no difference must not cost another compilation.
    retraction = "exp" if group.flat or rule == "alignment" else motion.retraction
    left = motion.left and not group.flat
    variant = Variant(rule, group.kernel, slot.kind.working_dtype.itemsize, retraction, left)
    return launch.load(variant, required)


def _direct_job(slots: list[Slot], table: list[bytes], nbytes: int, write: bool) -> Job:
    if write:  # autograd cannot see the kernel's writes
        increment_version([slot.param for slot in slots])
    return slots, table, nbytes


@dataclass
class KernelBatch(Batch):
    kernel: Any
    #: The table and its bytes, if a roster has made them.
    ready: tuple[list[bytes], int] | None = None

    def _jobs(self, write: bool) -> Iterator[Job]:
        """Slots with their table and its bytes: a job for each staged one, and one for the rest."""
        if self.ready:
            yield _direct_job(self.slots, *self.ready, write)
            return
        table: list[bytes] = []
        direct, nbytes, strided = [], 0, torch.strided
        for slot in self.slots:
            grad: Any = slot.param.grad
            if (
                slot.row
                and grad.layout is strided
                and grad.dtype is slot.dtype
                and grad.is_contiguous()
                and (address := grad.data_ptr())
                and not grad.is_neg()
            ):
                table += slot.row, row_end(slot.nbytes, address)
                direct.append(slot)
                nbytes += slot.nbytes
                continue
            with torch.no_grad():
                staged = Staged(slot, contiguous=True)
            point, grad, buffers = staged.elements
            row = [launch.row(point, buffers), row_end(point.nbytes, grad.data_ptr())]
            yield [slot], row, point.nbytes
            if write:
                finish([staged])
        if direct:
            yield _direct_job(direct, table, nbytes, write)

    def step(self, scalars: Scalars, deferred: Deferred | None) -> None:
        for slots, table, nbytes in self._jobs(write=True):
            counts = launch.step(self.kernel, table, len(slots), nbytes, scalars, self.drift_passes)
            for slot, found in zip(slots, counts, strict=False):
                for counter, count in zip(slot.counters, found, strict=True):
                    if count:
                        counter.add_(count)

    def alignment(self, scalars: Scalars) -> float:
        kernel = find_kernel(self.slots[0], "alignment", self.motion, required=True)
        itemsize = self.slots[0].kind.working_dtype.itemsize
        return sum(
            launch.total(kernel, table, len(slots), nbytes, scalars, itemsize)
            for slots, table, nbytes in self._jobs(write=False)
        )
