"""Compiles the Triton kernels, and runs them: those of a step, of a formula and of a residual."""

from __future__ import annotations

import functools
import linecache
import math
import struct
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.scalars import Scalars
from ..calls import Pass, Sizes
from ..residuals.program import Program
from ..residuals.straight_line import StraightLine
from ..residuals.tables import Stream
from ..step_table import Table, Variant
from . import formula_source, residual_source
from .source import INTEGERS, block_size, source

_DOUBLES, _WORDS = (struct.Struct(f"{len(Scalars._fields)}{code}") for code in "dq")


def triton_function(variant: Variant | Pass) -> Any:
    label = "-".join(map(str, variant))
    if isinstance(variant, Pass):
        integers = tuple(formula_source.arguments(variant))
        return _jit(formula_source.source(variant), "formula", integers, label)
    return _jit(source(variant), "step", INTEGERS, label)


def residual_function(program: Program, arithmetic: StraightLine) -> Any:
    text = residual_source.source(program, arithmetic)
    return _jit(text, "residual", residual_source.INTEGERS, f"residual {hash(text):x}")


def _jit(text: str, entry: str, integers: tuple[str, ...], label: str) -> Any:
    import triton

    name = f"<torch_lie_momentum {label}>"
    # Triton reads a function's source. An entry with no time is never checked against the disk.
    linecache.cache[name] = (len(text), None, text.splitlines(keepends=True), name)
    namespace = {"__name__": __name__, "tl": triton.language}
    exec(compile(text, name, "exec", dont_inherit=True), namespace)
    return triton.jit(namespace[entry], do_not_specialize=integers)


def _for_the_device(function: Any, device: torch.device) -> Any:
    from triton.runtime import JITFunction

    if isinstance(function, JITFunction) == (device.type == "cpu"):
        raise RuntimeError(
            "it runs on CPU tensors under TRITON_INTERPRET=1, and on a GPU without that"
        )
    return function


def _on(device: torch.device) -> AbstractContextManager[Any]:
    # The interpreter computes with NumPy, in the unused lanes too.
    return np.errstate(all="ignore") if device.type == "cpu" else torch.cuda.device(device)


def options(amd: bool) -> dict[str, Any]:
    """128 threads. With more, several would load and store each element."""
    common = {"num_stages": 1, "enable_fp_fusion": True}
    # Left to itself, ptxas spills a few registers to get down to a round number of them.
    return common | ({"num_warps": 2} if amd else {"num_warps": 4, "maxnreg": 255})


class TritonKernel:
    def __init__(self, variant: Variant, device: torch.device) -> None:
        self.function, self._device = _for_the_device(triton_function(variant), device), device
        self._size = block_size(variant)
        self._dtype = torch.float32 if variant.itemsize == 4 else torch.float64

    def step(self, table: Table, scalars: Scalars, drift_passes: int) -> None:
        self._launch(table, scalars, drift_passes, sums=False)

    def total(self, table: Table, scalars: Scalars) -> Tensor:
        """Each block writes a sum of its own, so the order of the additions is fixed."""
        return self._launch(table, scalars, 0, sums=True).sum()

    def _launch(self, table: Table, scalars: Scalars, passes: int, sums: bool) -> Tensor:
        device, cpu = self._device, self._device.type == "cpu"
        # These stay alive until the launch is queued, and the stream keeps them valid after that.
        held = {
            i: value.to(device, self._dtype)
            for i, value in enumerate(scalars)
            if isinstance(value, Tensor) and (cpu or not value.is_cpu)
        }
        floats = (0.0 if i in held else value for i, value in enumerate(scalars))
        words = list(_WORDS.unpack(_DOUBLES.pack(*floats)))
        for i, value in held.items():
            words[i] = value.data_ptr()
        with _on(device):
            stream = None if cpu else torch.cuda.current_stream()
            addresses, blocks = _upload(table, self._size, device, stream)
            partial = torch.empty(blocks if sums else 1, dtype=self._dtype, device=device)
            rows, mask = len(table.grads) // 8, sum(1 << i for i in held)
            self.function[(blocks,)](
                addresses,
                partial,
                rows,
                passes,
                mask,
                *words,
                **options(amd=torch.version.hip is not None),
            )
        return partial


class TritonFormula:
    #: The elements of a row that add up to one element of an output that `Pass.sums`.
    piece = formula_source.BLOCK

    def __init__(self, variant: Pass, device: torch.device) -> None:
        self.function, self._device = _for_the_device(triton_function(variant), device), device

    def run(self, sizes: Sizes, addresses: list[int]) -> None:
        blocks = sizes.rows * math.ceil(sizes.columns / self.piece)
        job = sizes.rows, sizes.columns, *sizes.row_steps, *addresses
        with _on(self._device):
            self.function[(blocks,)](*job, **options(amd=torch.version.hip is not None))


class TritonResidual:
    def __init__(self, program: Program, arithmetic: StraightLine, device: torch.device) -> None:
        self.function = _for_the_device(residual_function(program, arithmetic), device)
        self._device = device

    def run(self, rows: int, columns: int, inputs: list[Stream], outputs: list[Stream]) -> None:
        streams = torch.tensor([*inputs, *outputs], dtype=torch.int64, device="cpu")
        if self._device.type != "cpu":
            streams = streams.pin_memory().to(self._device, non_blocking=True)
        blocks = math.ceil(rows * columns / residual_source.BLOCK)
        with _on(self._device):
            # Each product is rounded, as in torch.
            own = options(amd=torch.version.hip is not None) | {"enable_fp_fusion": False}
            self.function[(blocks,)](streams, rows * columns, columns, **own)


@functools.lru_cache(maxsize=256)
def _upload(table: Table, size: int, device: torch.device, stream: Any) -> tuple[Tensor, int]:
    """The table on the device, and its number of blocks. It is valid only on that stream.

    The allocator tends to give gradients the same addresses again, and then nothing is copied.
    """
    grads = np.frombuffer(table.grads, np.int64)
    rows = np.frombuffer(table.rows, np.int64).reshape(len(grads), -1)
    blocks = -(-rows[:, -1] // size)
    words = torch.from_numpy(np.concatenate([blocks.cumsum() - blocks, rows.ravel(), grads]))
    if device.type != "cpu":
        words = words.pin_memory().to(device, non_blocking=True)
    return words, int(blocks.sum())
