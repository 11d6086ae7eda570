"""Runs the kernel of a step or of a formula, on the CPU or in Triton."""

from __future__ import annotations

import functools
import math
import struct
from array import array
from ctypes import addressof, c_char
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common import torch_internals
from ..common.scalars import Scalars
from ..compiler import host, loading
from ..compiler.host import VECTOR_BYTES
from ..compiler.printer import for_the_device, jit, launching_on, options
from . import gpu
from .gpu import INTEGERS, block_size, step_source
from .variants import FORMULA_PIECE, PIECE_BLOCKS, Header, Pass, Sizes, Table, Variant

# Runs the CPU kernels: those of a step, of a formula and of a residual.


# Below this many bytes of parameters a second thread costs more than it saves.
_BYTES_FOR_A_THREAD = 128 * 1024
_ELEMENTS_FOR_A_THREAD = 2048  # of a formula
_PREFIX = struct.Struct(f"{len(Header._fields)}q{len(Scalars._fields)}d").pack


class CpuKernel:
    def __init__(self, variant: Variant) -> None:
        self.function = loading.imported("kernels.cpu.compile_step")(variant)
        self._itemsize = variant.itemsize

    def step(self, table: Table, scalars: Scalars, drift_passes: Any, sums: int = 0) -> None:
        team = host.team_for(table.numbers * self._itemsize // _BYTES_FOR_A_THREAD)
        numbering, rows = host.numbering() if team > 1 else 0, len(table.grads) // 8
        prefix = _PREFIX(rows, table.elements, team, numbering, int(drift_passes), sums, *scalars)
        job = bytearray().join((prefix, table.rows, table.grads, bytes(8 * team)))
        host.run(self.function, addressof(c_char.from_buffer(job)), team)

    def total(self, table: Table, scalars: Scalars) -> float:
        piece = PIECE_BLOCKS * VECTOR_BYTES // self._itemsize
        sums = bytearray((len(table.grads) // 8 + table.elements // piece) * VECTOR_BYTES)
        self.step(table, scalars, 0, addressof(c_char.from_buffer(sums)))
        return float(np.add.reduce(np.frombuffer(sums, f"f{self._itemsize}"), dtype=np.float64))


class CpuFormula:
    #: The elements of a row that add up to one element of an output that `Pass.sums`.
    piece = FORMULA_PIECE

    def __init__(self, variant: Pass) -> None:
        self.function = loading.imported("kernels.cpu.compile_formula")(variant)

    def run(self, sizes: Sizes, addresses: list[int]) -> None:
        team = host.team_for(sizes.rows * sizes.columns // _ELEMENTS_FOR_A_THREAD)
        job = array("q", (sizes.rows, sizes.columns, *sizes.row_steps, *addresses, 0))
        host.run(self.function, job.buffer_info()[0], team)


_DOUBLES, _WORDS = (struct.Struct(f"{len(gpu.NUMBERS)}{code}") for code in "dq")


def triton_function(variant: Variant | Pass) -> Any:
    label = "-".join(map(str, variant))
    if isinstance(variant, Pass):
        integers = tuple(gpu.formula_arguments(variant))
        return jit(gpu.formula_source(variant), "formula", integers, label)
    return jit(step_source(variant), "step", INTEGERS, label)


class TritonKernel:
    def __init__(self, variant: Variant, device: torch.device) -> None:
        self.function, self._device = for_the_device(triton_function(variant), device), device
        self._size = block_size(variant)
        self._dtype = torch.float32 if variant.itemsize == 4 else torch.float64

    def step(self, table: Table, scalars: Scalars, drift_passes: Any) -> None:
        self._launch(table, scalars, drift_passes, sums=False)

    def total(self, table: Table, scalars: Scalars) -> Tensor:
        """Each block writes a sum of its own, so the order of the additions is fixed."""
        return self._launch(table, scalars, 0, sums=True).sum()

    def _launch(self, table: Table, scalars: Scalars, passes: Any, sums: bool) -> Tensor:
        device, cpu, numbers = self._device, self._device.type == "cpu", (*scalars, passes)
        # These stay alive until the launch is queued, and the stream keeps them valid after that.
        held = {
            i: value.to(device, self._dtype)
            for i, value in enumerate(numbers)
            if isinstance(value, Tensor) and (cpu or not value.is_cpu)
        }
        floats = (0.0 if i in held else value for i, value in enumerate(numbers))
        words = list(_WORDS.unpack(_DOUBLES.pack(*floats)))
        for i, value in held.items():
            words[i] = value.data_ptr()
        with launching_on(device):
            if table.kept is None:
                stream = None if cpu else torch.cuda.current_stream()
                addresses, blocks = _cached_upload(
                    table.rows, table.grads, self._size, device, stream
                )
            else:
                addresses, blocks = _kept_upload(table, self._size, device)
            partial = torch.empty(blocks if sums else 1, dtype=self._dtype, device=device)
            rows, mask = len(table.grads) // 8, sum(1 << i for i in held)
            own = options(amd=torch.version.hip is not None)
            self.function[(blocks,)](addresses, partial, rows, mask, *words, **own)
        return partial


class TritonFormula:
    #: The elements of a row that add up to one element of an output that `Pass.sums`.
    piece = gpu.FORMULA_BLOCK

    def __init__(self, variant: Pass, device: torch.device) -> None:
        self.function, self._device = for_the_device(triton_function(variant), device), device

    def run(self, sizes: Sizes, addresses: list[int]) -> None:
        blocks = sizes.rows * math.ceil(sizes.columns / self.piece)
        job = sizes.rows, sizes.columns, *sizes.row_steps, *addresses
        with launching_on(self._device):
            self.function[(blocks,)](*job, **options(amd=torch.version.hip is not None))


@functools.lru_cache(maxsize=256)
def _cached_upload(
    rows: bytes, grads: bytes, size: int, device: torch.device, stream: Any
) -> tuple[Tensor, int]:
    """It is valid only on that stream.

    The allocator tends to give gradients the same addresses again, and then nothing is copied.
    """
    return _upload(rows, grads, size, device)


def _kept_upload(table: Table, size: int, device: torch.device) -> tuple[Tensor, int]:
    """The gradients' addresses are an op's arguments, so a replay reads no memory of the host."""
    assert table.kept is not None
    grads = array("q", table.grads).tolist()
    if not table.kept:
        table.kept.extend(_upload(table.rows, table.grads, size, device))
    words, blocks = table.kept
    torch_internals.add_each(words[-len(grads) :].zero_().unbind(), grads)
    return words, blocks


def _upload(
    row_words: bytes, grad_words: bytes, size: int, device: torch.device
) -> tuple[Tensor, int]:
    """A table on the device, and its number of blocks."""
    grads = np.frombuffer(grad_words, np.int64)
    rows = np.frombuffer(row_words, np.int64).reshape(len(grads), -1)
    blocks = -(-rows[:, -1] // size)
    words = torch.from_numpy(np.concatenate([blocks.cumsum() - blocks, rows.ravel(), grads]))
    if device.type != "cpu":
        words = words.pin_memory().to(device, non_blocking=True)
    return words, int(blocks.sum())
