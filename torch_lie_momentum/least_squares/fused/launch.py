"""Runs a residual's kernel, on the CPU or in Triton."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch

from ...compiler import host, loading
from ...compiler.host import Scratch, address, words
from ...compiler.printer import Printed, Printer, for_the_device, jit, launching_on, options
from ...compiler.straight_line import StraightLine
from .program import Compilable, ResidualJob, Stream, Tiles, scratch_size

OPERATIONS_FOR_A_THREAD = 200_000  # of a residual


class CpuResidual:
    def __init__(self, program: Compilable, arithmetic: StraightLine) -> None:
        self.function = loading.imported("least_squares.fused.cpu.compile_kernel")(arithmetic)
        self.operations = arithmetic.cost
        self.scratch_size = scratch_size(arithmetic.inputs, len(arithmetic.outputs))
        sizes = program.output_sizes
        self._size, self._inputs = sizes.weighted_residuals, arithmetic.inputs
        self.unknowns = sizes.jacobian // max(1, self._size)
        #: Those that add a tile to JᵀJ.
        self.products = sizes.jacobian * self.unknowns // 2

    def tiles(self, rows: int, columns: int, inputs: int) -> Tiles:
        kernel = self.function.address
        return Tiles(kernel, rows, columns, self._size, self.unknowns, inputs, self._inputs)

    def run(self, rows: int, columns: int, inputs: list[Stream], outputs: list[Stream]) -> None:
        team = host.team_for(rows * columns * self.operations // OPERATIONS_FOR_A_THREAD)
        read, written = words(inputs), words(outputs)
        tiles = words(self.tiles(rows, columns, address(read)))
        scratch = Scratch(team, self.scratch_size)
        evaluation = ResidualJob(
            next_chunk=0,
            next_scratch=0,
            scratch=scratch.address,
            scratch_size=scratch.size,
            tiles=address(tiles),
            outputs=address(written),
            output_count=len(written),
        )
        job = words(evaluation)
        host.run(_evaluation(), address(job), team)


@functools.cache
def _evaluation() -> Any:
    return loading.imported("least_squares.fused.cpu.compile_evaluation")()


def residual_function(program: Compilable, arithmetic: StraightLine) -> Any:
    text = _source(program, arithmetic)
    return jit(text, "residual", INTEGERS, f"residual {hash(text):x}")


class TritonResidual:
    def __init__(self, program: Compilable, arithmetic: StraightLine, device: torch.device) -> None:
        self.function = for_the_device(residual_function(program, arithmetic), device)
        self._device, self._streams = device, arithmetic.inputs + len(arithmetic.outputs)

    def build(self) -> None:
        """Triton compiles at the first launch. This one has no tile, and so touches no number."""
        self.run(0, 1, [Stream(0)] * self._streams, [])

    def run(self, rows: int, columns: int, inputs: list[Stream], outputs: list[Stream]) -> None:
        streams = torch.tensor([*inputs, *outputs], dtype=torch.int64, device="cpu")
        if self._device.type != "cpu":
            streams = streams.pin_memory().to(self._device, non_blocking=True)
        blocks = max(1, math.ceil(rows * columns / BLOCK))
        with launching_on(self._device):
            # Each product is rounded, as in torch.
            own = options(amd=torch.version.hip is not None) | {"enable_fp_fusion": False}
            self.function[(blocks,)](streams, rows * columns, columns, **own)


BLOCK = 128  # tiles, one for each thread
INTEGERS = ("count", "columns")
_FIND_THE_TILES = f"""
lane = tl.arange(0, {BLOCK})
tile = tl.program_id(0).to(tl.int64) * {BLOCK} + lane
live = tile < count
row = tile // columns
column = tile % columns
"""


class _ResidualPrinter(Printer):
    def stream(self, number: int) -> Stream:
        words = len(Stream._fields)
        return Stream(*(f"tl.load(streams + {number * words + i})" for i in range(words)))

    def rows_of(self, numbers: Sequence[int]) -> list[Printed]:
        """That those streams take for each tile. They load in a loop, for the reason in `once`."""
        kind = "tl.pointer_type(tl.int64)"
        streams = map(self.stream, numbers)
        pointers = [self.define(f"{x.index}.to({kind}) + row * {x.index_stride}") for x in streams]
        rows = [self.define("row * 0") for _ in pointers]
        with self.once([pointers]):
            for row, pointer in zip(rows, pointers, strict=True):
                self.print(f"{row} = tl.load({pointer}, mask=live, other=0)")
        return rows

    def pointer(self, number: int, row: Printed | str = "row") -> Printed:
        """To each tile's number in that stream."""
        stream = self.stream(number)
        offset = f"{row} * {stream.row_stride} + column * {stream.column_stride}"
        return self.define(f"{stream.address}.to(tl.pointer_type({self.real})) + ({offset})")


def _source(program: Compilable, arithmetic: StraightLine) -> str:
    """A function ``residual``. Its streams are the inputs, and the outputs from the Jacobian on."""
    kernel, sizes = _ResidualPrinter("float64"), program.output_sizes
    kernel.print(_FIND_THE_TILES)
    skipped = sizes.loss + sizes.weighted_residuals
    # The numbers of an element share their index.
    widths = program.widths
    rows = kernel.rows_of([*itertools.accumulate(widths, initial=0)][:-1])
    by_number = [row for row, width in zip(rows, widths, strict=True) for _ in range(width)]
    taken_rows = by_number + ["row"] * (arithmetic.inputs - len(by_number))
    inputs = [*map(kernel.pointer, range(arithmetic.inputs), taken_rows)]
    outputs = [kernel.pointer(len(inputs) + i) for i in range(sum(sizes) - skipped)]
    with kernel.once([inputs, outputs]):
        found = arithmetic.emit(lambda i: kernel.load([inputs[i]])[0], like=inputs[0])
        kernel.store(outputs, found[skipped:], "live")
    header = "def residual(streams, count: tl.int64, columns: tl.int64):"
    return "\n".join([header, *kernel.lines, ""])
