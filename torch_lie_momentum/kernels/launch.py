"""Finds a kernel and runs it on a table of tensors."""

from __future__ import annotations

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
_PREFIX = struct.Struct(f"{len(Header._fields)}q{len(Scalars._fields)}d").pack
_WORDS = [struct.Struct(f"{count}q").pack for count in range(5)]
_address = Tensor.data_ptr
_ZERO = bytes(8)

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


def row(point: Tensor, buffers: Sequence[Tensor]) -> bytes:
    """A row of the table, but for its `row_end`. Every tensor must be contiguous."""
    return _WORDS[len(buffers) + 1](point.data_ptr(), *map(_address, buffers))


#: Takes the number of bytes of the points, and the address of their gradient.
row_end = _WORDS[2]


def step(
    kernel: Any,
    table: list[bytes],
    rows: int,
    nbytes: int,
    scalars: Scalars,
    drift_passes: int = 0,
    sums: int = 0,
) -> list[list[int]]:
    """Run `kernel` on `rows` tensors that hold `nbytes` bytes of parameters in all.

    Returns the skipped and the saturated count of each row, or nothing if all are zero.
    """
    team = nbytes // _BYTES_FOR_A_THREAD
    team = min(team, torch.get_num_threads()) if team > 1 else 1
    numbering = threads.numbering() if team > 1 else 0
    prefix = _PREFIX(0, rows, nbytes, team, numbering, drift_passes, sums, *scalars)
    job = bytearray().join((prefix, *table, bytes(8 * (2 * rows + team))))
    threads.run(kernel, addressof(c_char.from_buffer(job)), team)
    if job[:8] == _ZERO:
        return []
    return np.frombuffer(job, np.int64)[-2 * rows - team : -team].reshape(rows, 2).tolist()


def total(
    kernel: Any, table: list[bytes], rows: int, nbytes: int, scalars: Scalars, itemsize: int
) -> float:
    """Run a kernel that sums over the elements."""
    most_pieces = rows + nbytes // (PIECE_BLOCKS * VECTOR_BYTES)
    sums = bytearray(most_pieces * VECTOR_BYTES)
    step(kernel, table, rows, nbytes, scalars, sums=addressof(c_char.from_buffer(sums)))
    return float(np.add.reduce(np.frombuffer(sums, f"f{itemsize}"), dtype=np.float64))
