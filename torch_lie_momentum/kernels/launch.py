"""Finds a kernel and runs it on a table of tensors."""

from __future__ import annotations

import functools
import struct
import threading
import warnings
from collections.abc import Sequence
from ctypes import addressof, c_char
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import threads
from .job import PIECE_BLOCKS, VECTOR_BYTES, Header, Scalars, Variant

# Below this many bytes of parameters a second thread costs more than it saves.
_BYTES_FOR_A_THREAD = 128 * 1024
_PREFIX = f"{len(Header._fields)}q{len(Scalars._fields)}d"

_lock = threading.Lock()
_kernels: dict[Variant, Any] = {}
_failure: str | None = None


def load(variant: Variant, required: bool) -> Any:
    """The compiled kernel. If Numba fails: an error if `required`, else None and one warning."""
    global _failure
    if variant in _kernels:
        return _kernels[variant]
    with _lock:
        if _failure is None and variant not in _kernels:
            try:
                from .compiler import compile_kernel

                _kernels[variant] = compile_kernel(variant)
            except Exception as error:  # a broken install may raise anything
                _failure = f"Numba is missing or broken ({type(error).__name__}: {error})"
                if not required:
                    advice = "Reinstall numba, or pass fused=False to silence this."
                    message = f"{_failure}, so steps take the slower tensor path. {advice}"
                    warnings.warn(message, RuntimeWarning, stacklevel=2)
    if required and variant not in _kernels:
        raise ValueError(f"fused=True needs the kernel, but {_failure}. Reinstall numba.")
    return _kernels.get(variant)


def row(point: Tensor, state: Sequence[Tensor], elements: int) -> list[int]:
    """A row of the table, but for the gradient's address. Every tensor must be contiguous."""
    return [point.data_ptr(), *map(Tensor.data_ptr, state), elements]


@functools.lru_cache(maxsize=64)
def _format(words: int) -> struct.Struct:
    return struct.Struct(f"{_PREFIX}{words}q")


def step(
    kernel: Any,
    table: list[int],
    rows: int,
    nbytes: int,
    scalars: Scalars,
    drift_passes: int = 0,
    sums: int = 0,
) -> None:
    """Run `kernel` on `rows` tensors that hold `nbytes` bytes of parameters in all."""
    job = bytearray(_format(len(table)).pack(0, rows, drift_passes, sums, *scalars, *table))
    team = nbytes // _BYTES_FOR_A_THREAD
    team = min(team, torch.get_num_threads()) if team > 1 else 1
    threads.run(kernel, addressof(c_char.from_buffer(job)), team)


def total(
    kernel: Any, table: list[int], rows: int, nbytes: int, scalars: Scalars, itemsize: int
) -> float:
    """Run a kernel that sums over the elements."""
    most_pieces = rows + nbytes // (PIECE_BLOCKS * VECTOR_BYTES)
    sums = bytearray(most_pieces * VECTOR_BYTES)
    step(kernel, table, rows, nbytes, scalars, sums=addressof(c_char.from_buffer(sums)))
    return float(np.add.reduce(np.frombuffer(sums, f"f{itemsize}"), dtype=np.float64))
