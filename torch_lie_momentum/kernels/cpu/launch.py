"""Runs the CPU kernels: those of a step, of a formula and of a residual."""

from __future__ import annotations

import functools
import importlib
import struct
from array import array
from collections.abc import Sequence
from ctypes import addressof, c_char
from typing import Any

import numpy as np

from ...common.scalars import Scalars
from .. import loading
from ..calls import Pass, Sizes
from ..residuals.program import Program
from ..residuals.straight_line import StraightLine
from ..residuals.tables import Evaluation, Stream, Tiles, scratch_size
from ..step_table import Table, Variant
from . import threads
from .job import FORMULA_PIECE, LANES, PIECE_BLOCKS, VECTOR_BYTES, Header

# Below this many bytes of parameters a second thread costs more than it saves.
_BYTES_FOR_A_THREAD = 128 * 1024
_ELEMENTS_FOR_A_THREAD = 2048  # of a formula
OPERATIONS_FOR_A_THREAD = 200_000  # of a residual
_PREFIX = struct.Struct(f"{len(Header._fields)}q{len(Scalars._fields)}d").pack


class CpuKernel:
    def __init__(self, variant: Variant) -> None:
        from .loop import compile_step

        self.function, self._itemsize = compile_step(variant), variant.itemsize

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
        from .loop import compile_formula

        self.function = compile_formula(variant)

    def run(self, sizes: Sizes, addresses: list[int]) -> None:
        team = threads.team_for(sizes.rows * sizes.columns // _ELEMENTS_FOR_A_THREAD)
        job = array("q", (sizes.rows, sizes.columns, *sizes.row_steps, *addresses, 0))
        threads.run(self.function, job.buffer_info()[0], team)


class CpuResidual:
    def __init__(self, program: Program, arithmetic: StraightLine) -> None:
        from .residuals import compile_kernel

        self.function, self.operations = compile_kernel(arithmetic), arithmetic.cost
        self.scratch_size = scratch_size(arithmetic.inputs, len(arithmetic.outputs))
        #: Those that add a tile to JᵀJ.
        self.products = program.output_sizes.jacobian * program.unknowns // 2
        self._program, self.unknowns = program, program.unknowns

    def tiles(self, rows: int, columns: int, inputs: int) -> Tiles:
        program, kernel = self._program, self.function.address
        size, input_count = len(program.residuals.results), program.point_numbers + program.data
        return Tiles(kernel, rows, columns, size, program.unknowns, inputs, input_count)

    def run(self, rows: int, columns: int, inputs: list[Stream], outputs: list[Stream]) -> None:
        team = threads.team_for(rows * columns * self.operations // OPERATIONS_FOR_A_THREAD)
        read, written = words(inputs), words(outputs)
        tiles = words(self.tiles(rows, columns, address(read)))
        scratch = Scratch(team, self.scratch_size)
        evaluation = Evaluation(
            next_chunk=0,
            next_scratch=0,
            scratch=scratch.address,
            scratch_size=scratch.size,
            tiles=address(tiles),
            outputs=address(written),
            output_count=len(written),
        )
        job = words(evaluation)
        threads.run(_evaluation(), address(job), team)


@functools.cache
def _evaluation() -> Any:
    from .residuals import compile_evaluation

    return compile_evaluation()


def routine(module: str, name: str, *arguments: Any, team: int = 1) -> None:
    """Runs the loops that a function of that module emits.

    Each argument is a contiguous array of float64 or int64, or a record, whose other fields are
    left out. They must be of the same kinds at each call.
    """

    def make() -> Any:
        from .code import Body, arguments_like

        code, emit = Body(1), getattr(importlib.import_module(module), name)
        emit(code, *arguments_like(code.arguments[0], arguments))
        return code.compiled()

    if isinstance(function := loading.load((module, name), False, make), str):
        raise loading.Unavailable(function)
    job = job_of(arguments)
    threads.run(function, address(job), team)


def job_of(arguments: Sequence[Any]) -> array[int]:
    """Each array's address, its length, and that of its rows."""
    job = array("q")
    for each in arguments:
        if isinstance(each, np.ndarray):
            job.extend((address(each) if each.size else 0, len(each), each.shape[-1]))
        elif isinstance(each, tuple):
            job += job_of(each)
    return job


class Scratch:
    """Memory for each thread of a team, which starts at a line of the cache."""

    def __init__(self, team: int, numbers: int) -> None:
        self.size = -(-numbers // LANES) * LANES
        self._memory = aligned(team * self.size)
        self.address = address(self._memory)


def aligned(count: int) -> np.ndarray:
    """That many float64 zeros, which start at a line of the cache."""
    memory = np.zeros(count + LANES)
    return memory[-address(memory) % VECTOR_BYTES // 8 :][:count]


def words(records: Any) -> np.ndarray:
    return np.array(records, np.int64)


def address(values: Any) -> int:
    """Of an array that is contiguous and not empty."""
    return addressof(c_char.from_buffer(values))
