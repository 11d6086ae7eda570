"""Runs the CPU kernel on a table."""

from __future__ import annotations

import struct
from ctypes import addressof, c_char

import numpy as np
import torch

from ..._scalars import Scalars
from ..table import Table, Variant
from . import threads
from .job import PIECE_BLOCKS, VECTOR_BYTES, Header

# Below this many bytes of parameters a second thread costs more than it saves.
_BYTES_FOR_A_THREAD = 128 * 1024
_PREFIX = struct.Struct(f"{len(Header._fields)}q{len(Scalars._fields)}d").pack


class CpuKernel:
    def __init__(self, variant: Variant) -> None:
        from .compiler import compile_kernel

        self.function, self._itemsize = compile_kernel(variant), variant.itemsize

    def step(self, table: Table, scalars: Scalars, drift_passes: int, sums: int = 0) -> None:
        team = table.numbers * self._itemsize // _BYTES_FOR_A_THREAD
        team = min(team, torch.get_num_threads()) if team > 1 else 1
        numbering, rows = threads.numbering() if team > 1 else 0, len(table.grads) // 8
        prefix = _PREFIX(rows, table.elements, team, numbering, drift_passes, sums, *scalars)
        job = bytearray().join((prefix, table.rows, table.grads, bytes(8 * team)))
        threads.run(self.function, addressof(c_char.from_buffer(job)), team)

    def total(self, table: Table, scalars: Scalars) -> float:
        piece = PIECE_BLOCKS * VECTOR_BYTES // self._itemsize
        sums = bytearray((len(table.grads) // 8 + table.elements // piece) * VECTOR_BYTES)
        self.step(table, scalars, 0, addressof(c_char.from_buffer(sums)))
        return float(np.add.reduce(np.frombuffer(sums, f"f{self._itemsize}"), dtype=np.float64))
