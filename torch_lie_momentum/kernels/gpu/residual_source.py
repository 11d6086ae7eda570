"""Prints the Triton kernel of a residual. A program takes one block of its tiles."""

from __future__ import annotations

from ..residuals.program import Program
from ..residuals.straight_line import StraightLine
from ..residuals.tables import Stream
from .printer import Line, Printer

BLOCK = 128  # tiles, one for each thread
INTEGERS = ("count", "columns")
_FIND_THE_TILES = f"""
lane = tl.arange(0, {BLOCK})
tile = tl.program_id(0).to(tl.int64) * {BLOCK} + lane
live = tile < count
row = tile // columns
column = tile % columns
"""


class _Kernel(Printer):
    def pointer(self, number: int, is_indexed: bool = False) -> Line:
        """To each tile's number in that stream."""
        words = len(Stream._fields)
        stream = Stream(*(f"tl.load(streams + {number * words + i})" for i in range(words)))
        row = "row"
        if is_indexed:
            index = f"{stream.index}.to(tl.pointer_type(tl.int64)) + row * {stream.index_stride}"
            row = f"tl.load({index}, mask=live, other=0)"
        offset = f"{row} * {stream.row_stride} + column * {stream.column_stride}"
        return self.define(f"{stream.address}.to(tl.pointer_type({self.real})) + ({offset})")


def source(program: Program, arithmetic: StraightLine) -> str:
    """A function ``residual``. Its streams are the inputs, and the outputs from the Jacobian on."""
    kernel, sizes = _Kernel("float64"), program.output_sizes
    kernel.print(_FIND_THE_TILES)
    skipped = sizes.loss + sizes.weighted_residuals
    inputs = [kernel.pointer(i, i < program.point_numbers) for i in range(arithmetic.inputs)]
    outputs = [kernel.pointer(len(inputs) + i) for i in range(sum(sizes) - skipped)]
    with kernel.once([inputs, outputs]):
        found = arithmetic.emit(lambda i: kernel.load([inputs[i]])[0], like=inputs[0])
        kernel.store(outputs, found[skipped:], "live")
    header = "def residual(streams, count: tl.int64, columns: tl.int64):"
    return "\n".join([header, *kernel.lines, ""])
