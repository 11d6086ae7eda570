"""Runs the CPU kernels: a step's on a table, and a formula's on a job."""

from __future__ import annotations

import struct
from array import array
from ctypes import addressof, c_char

import numpy as np

from ...common.scalars import Scalars
from ..calls import Pass, Sizes
from ..step_table import Table, Variant
from . import threads
from .job import FORMULA_PIECE, PIECE_BLOCKS, VECTOR_BYTES, Header

# Below this many bytes of parameters a second thread costs more than it saves.
_BYTES_FOR_A_THREAD = 128 * 1024
_ELEMENTS_FOR_A_THREAD = 2048  # of a formula
_PREFIX = struct.Struct(f"{len(Header._fields)}q{len(Scalars._fields)}d").pack


class CpuKernel:
    def __init__(self, variant: Variant) -> None:
        from .compiler import compile_kernel

        self.function, self._itemsize = compile_kernel(variant), variant.itemsize

    def step(self, table: Table, scalars: Scalars, drift_passes: int, sums: int = 0) -> None:
        team = threads.team_for(table.numbers * self._itemsize // _BYTES_FOR_A_THREAD)
        numbering, rows = threads.numbering() if team > 1 else 0, len(table.grads) // 8
        prefix = _PREFIX(rows, table.elements, team, numbering, drift_passes, sums, *scalars)
        job = bytearray().join((prefix, table.rows, table.grads, bytes(8 * team)))
        threads.run(self.function, addressof(c_char.from_buffer(job)), team)

    def total(self, table: Table, scalars: Scalars) -> float:
        piece = PIECE_BLOCKS * VECTOR_BYTES // self._itemsize
        sums = bytearray((len(table.grads) // 8 + table.elements // piece) * VECTOR_BYTES)
        self.step(table, scalars, 0, addressof(c_char.from_buffer(sums)))
        return float(np.add.reduce(np.frombuffer(sums, f"f{self._itemsize}"), dtype=np.float64))


class CpuFormula:
    #: The elements of a row that add up to one element of an output that `Pass.sums`.
    piece = FORMULA_PIECE

    def __init__(self, variant: Pass) -> None:
        from .compiler import compile_kernel

        self.function = compile_kernel(variant)

    def run(self, sizes: Sizes, addresses: list[int]) -> None:
        team = threads.team_for(sizes.rows * sizes.columns // _ELEMENTS_FOR_A_THREAD)
        job = array("q", (sizes.rows, sizes.columns, *sizes.row_steps, *addresses, 0))
        threads.run(self.function, job.buffer_info()[0], team)
