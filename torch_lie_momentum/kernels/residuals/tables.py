"""The records, of int64s, that tell a residual's kernel where its numbers are."""

from __future__ import annotations

from typing import Any, NamedTuple

#: The most tiles in one call of the CPU's kernel.
CHUNK = 64


class Stream(NamedTuple):
    """One number of 8 bytes for each tile of a grid. Its strides count numbers."""

    address: Any
    row_stride: Any = 0
    column_stride: Any = 0
    index: Any = 0  # the address of the row to take for each of the grid's, or zero for its own
    index_stride: Any = 0


class Tiles(NamedTuple):
    """A term, for the CPU."""

    kernel: Any
    rows: Any
    columns: Any
    size: Any  # the residuals in one tile
    unknowns: Any
    inputs: Any  # the address of a `Stream` for each
    input_count: Any


class Evaluation(NamedTuple):
    """The job of writing a term's outputs to memory, from its Jacobian on."""

    next_chunk: Any  # counters that the threads share
    next_scratch: Any
    scratch: Any
    scratch_size: Any  # for each thread
    tiles: Any  # the address of a `Tiles`
    outputs: Any  # the address of a `Stream` for each
    output_count: Any


def scratch_size(inputs: int, outputs: int) -> int:
    """In numbers. A chunk has a row and a column for each tile, and then its inputs and outputs."""
    return (2 + inputs + outputs) * CHUNK
