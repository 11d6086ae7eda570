"""A residual's kernel on the CPU, and the code that feeds any such kernel, a chunk at a time.

The kernel holds only arithmetic, so that it is quick to compile. It takes each input as a run of
vectors, one after another, and gives its outputs likewise.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from ...compiler.code import Array, Body, Code, Function, Int, integers, selected, spread, vector_of
from ...compiler.host import LANES
from ...compiler.lanes import choose
from ...compiler.simd import Simd, Strict
from ...compiler.straight_line import StraightLine
from .program import CHUNK, ResidualJob, Stream, Tiles

BLOCK = vector_of(LANES)
_CHUNKS_AT_ONCE = 8  # that a thread takes
_LONGEST_BASIC_BLOCK = 500  # in instructions


def compile_kernel(arithmetic: StraightLine) -> Function:
    """``kernel(inputs, outputs, tiles)``. Outputs past the last tile are zero."""
    code = Body(3)
    inputs, outputs = (Array(address, BLOCK) for address in code.arguments[:2])
    count = code.arguments[2]
    blocks = blocks_of(count)

    def strict(lanes: Simd) -> Strict:
        return Strict(code.builder, lanes.value)

    outputs_of = defaultdict(list)
    for output, operation in enumerate(arithmetic.outputs):
        outputs_of[operation].append(output)

    with code.loop(blocks) as block:
        is_live = code.first_lanes(count - block * LANES, LANES)
        like = strict(code.lane_numbers(LANES))
        results = arithmetic.emit_each(lambda i: strict(inputs[blocks * i + block]), like)
        for operation, values in results:
            # At once, or LLVM would sink all the arithmetic into the last basic block.
            for output in outputs_of[operation]:
                outputs[blocks * output + block] = choose(is_live, values, 0)
                _split_if_long(code, count)
            _split_if_long(code, count)
    return code.compiled()


def _split_if_long(code: Code, count: Int) -> None:
    """Ends a long basic block, with a return that is never taken as the count is not negative.

    LLVM schedules a basic block in a time that grows with the square of its length. In one piece, a
    kernel with a thousand outputs takes up to eight times as long to compile, and runs no faster.
    """
    if len(code.builder.block.instructions) >= _LONGEST_BASIC_BLOCK:
        with code.when(count < 0):
            code.builder.ret_void()


def blocks_of(tiles: Int) -> Int:
    return (tiles + (LANES - 1)) // LANES


class Chunk:
    """Runs a term's kernel on some of its tiles, in a thread's scratch memory."""

    def __init__(self, code: Code, tiles: Tiles, scratch: Int, first: Int, count: Int) -> None:
        """It has `count` tiles from the `first`, row by row."""
        self._code, self._tiles, self.count, self.blocks = code, tiles, count, blocks_of(count)
        self._first = first
        self.rows = integers(scratch)
        self.columns = self.rows.after(CHUNK)
        self._inputs = Array(self.columns.after(CHUNK).address, BLOCK)
        self.outputs = self._inputs.after(tiles.input_count * self.blocks)

    def run(self, order: Array | None = None) -> None:
        """With an `order` of the rows, all of the tiles must take the same nodes."""
        code, tiles = self._code, self._tiles
        self._find_tiles(order)
        with code.loop(tiles.input_count) as i:
            stream = integers(tiles.inputs).record(Stream, i)
            is_shared = (stream.row_stride.eq(0) & stream.column_stride.eq(0)) | self.count.eq(1)
            if order:
                is_shared = is_shared | ~stream.index.eq(0)
            self._load(stream, self._inputs.after(i * self.blocks), is_shared)
        code.call(tiles.kernel, self._inputs.address, self.outputs.address, self.count)

    def _find_tiles(self, order: Array | None) -> None:
        """The lanes past the last tile repeat it."""
        columns = self._tiles.columns

        def note(i: Int, place: tuple[Int, Int]) -> tuple[Int, Int]:
            row, column = place
            self.rows[i], self.columns[i] = order[row] if order else row, column
            following = selected(column + 1 < columns, (row, column + 1), (row + 1, 0))
            return selected(i + 1 < self.count, following, place)

        row = self._first // columns
        self._code.fold(0, self.blocks * LANES, note, (row, self._first - row * columns))

    def _load(self, stream: Stream, target: Array, is_shared: Any) -> None:
        code = self._code
        with code.when(is_shared):
            number = spread(Array(self.element(stream, 0))[0], LANES)
            with code.loop(self.blocks) as block:
                target[block] = number
        # The test for an index stays out of the loops, which are a third of a tile's time.
        has_an_index, numbers = ~stream.index.eq(0), Array(target.address)
        with code.when(~is_shared & has_an_index), code.loop(self.blocks * LANES) as i:
            row = integers(stream.index)[self.rows[i] * stream.index_stride]
            numbers[i] = Array(stream.address)[row * stream.row_stride]
        with code.when(~is_shared & ~has_an_index), code.loop(self.blocks) as block:
            for i in (block * LANES + lane for lane in range(LANES)):
                numbers[i] = Array(stream.address)[self.place(stream, i)]

    def place(self, stream: Stream, tile: Int) -> Int:
        """In a stream with no index."""
        return self.rows[tile] * stream.row_stride + self.columns[tile] * stream.column_stride

    def element(self, stream: Stream, tile: Int | int) -> Int:
        """The address of a tile's number."""
        row, column = self.rows[tile], self.columns[tile]
        taken = self._code.either(
            ~stream.index.eq(0), lambda: integers(stream.index)[row * stream.index_stride], row
        )
        return stream.address + (taken * stream.row_stride + column * stream.column_stride) * 8


def compile_evaluation() -> Function:
    """Takes the address of a `ResidualJob`, on each thread."""
    code = Body(1)
    words = integers(code.arguments[0])
    job = words.record(ResidualJob)
    tiles = integers(job.tiles).record(Tiles)
    own = words.next_number(ResidualJob._fields.index("next_scratch"))
    scratch = Array(job.scratch).after(own * job.scratch_size).address
    count = tiles.rows * tiles.columns

    span, counter = CHUNK * _CHUNKS_AT_ONCE, words.after(ResidualJob._fields.index("next_chunk"))
    with (
        code.taking_turns(counter, (count + (span - 1)) // span) as turn,
        code.loop(count.minimum((turn + 1) * span), turn * span, CHUNK) as first,
    ):
        chunk = Chunk(code, tiles, scratch, first, (count - first).minimum(CHUNK))
        chunk.run()
        _store(code, chunk, chunk.outputs.after((tiles.size + 1) * chunk.blocks), job)
    return code.compiled()


def _store(code: Code, chunk: Chunk, outputs: Array, job: ResidualJob) -> None:
    with code.loop(job.output_count) as i:
        stream = integers(job.outputs).record(Stream, i)
        source, target = Array(outputs.after(i * chunk.blocks).address), Array(stream.address)
        with code.loop(chunk.count) as tile:
            target[chunk.place(stream, tile)] = source[tile]
