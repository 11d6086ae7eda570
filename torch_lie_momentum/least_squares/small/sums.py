"""Emits the sums over one problem's tiles: its loss, its gradient and its JᵀJ, or Jᵀ(J v)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ...kernels.cpu.code import Array, Code, Int, State, integers, reduced, spread, total
from ...kernels.cpu.job import LANES
from ...kernels.cpu.residuals import BLOCK, Chunk
from ...kernels.cpu.small_matrices import Matrix
from ...kernels.lanes import Lanes, choose
from ...kernels.residuals.tables import CHUNK, Stream, Tiles
from ..model import AT_ZERO
from ..products import ColumnSums
from .tables import Segment, Tables


class Totals(NamedTuple):
    tiles: Int
    loss: Any
    reduction: Any  # since the last losses, tile by tile
    change: Any
    squares: Any
    roundings: Any


class _Rows(NamedTuple):
    """What a kernel has given for a chunk. The residuals and each column are a run of vectors."""

    chunk: Chunk
    length: Int  # of each run
    unknowns: Int

    @property
    def residuals(self) -> Array:
        return self.chunk.outputs.after(self.chunk.blocks)

    def column(self, unknown: Int) -> Array:
        return self.residuals.after((unknown + 1) * self.length)


class Sums:
    def __init__(
        self, code: Code, tables: Tables, problem: Int, given: Array, result: Array
    ) -> None:
        """`given` and `result` have a number for each lane."""
        self._code, self._tables, self._problem = code, tables, problem
        self._given, self._result, scratch = given, result, tables.scratch
        #: For each unknown of a tile, its lane and its `given` number. A fixed one has −1 and 0.
        self._lanes, self._weights = integers(scratch.lanes), Array(scratch.weights)
        self._zeros = code.lane_numbers(LANES).constant(0)

    def model(self, matrix: Matrix, scatter: Array, losses: Array, last_losses: Array) -> Totals:
        """From each unknown's resolution, it adds JᵀJ to `matrix` and the gradient to the result.

        It also adds to the `Model.scatter`, and writes the loss of each tile.
        """

        def add(rows: _Rows, so_far: Totals) -> Totals:
            self._add_products(rows, matrix, scatter)
            found = self._add_losses(rows.chunk, so_far, losses, last_losses)
            # One error beyond its rounding is all that needs to be known.
            is_open = reduced(Lanes.maximum, so_far.roundings) <= AT_ZERO
            roundings = self._code.either(
                is_open, lambda: self._roundings(rows, so_far.roundings), so_far.roundings
            )
            squares = found.squares + self._dot(rows, rows.residuals, rows.residuals) * 0.5
            return found._replace(squares=squares, roundings=roundings)

        zeros = self._zeros
        nothing = Totals(self._code.integer(0), zeros, zeros, zeros, zeros, zeros)
        tiles, *sums, roundings = self._over_chunks(add, nothing)
        return Totals._make([tiles, *map(total, sums), reduced(Lanes.maximum, roundings)])

    def normal_times(self) -> None:
        """Adds Jᵀ(J v) to the result, for the given v."""

        def add(rows: _Rows, _: None) -> None:
            with self._code.loop(rows.length) as i:
                rows.residuals[i] = self._along_a_row(rows, i, lambda term: term)
            with self._code.loop(rows.unknowns) as a, self._code.when(self._lanes[a] > -1):
                lane, slope = self._lanes[a], self._dot(rows, rows.column(a), rows.residuals)
                self._result[lane] = self._result[lane] + total(slope)

        self._over_chunks(add, None)

    def _over_chunks(self, add: Callable[[_Rows, State], State], start: State) -> State:
        code, structure = self._code, self._tables.structure
        first = integers(structure.first_segments)

        def add_segment(number: Int, so_far: State) -> State:
            segment = integers(structure.segments).record(Segment, number)
            tiles = integers(segment.tiles).record(Tiles)
            tiles = tiles._replace(inputs=self._tables.job.inputs + tiles.inputs)

            def add_chunk(i: Int, so_far: State) -> State:
                count = (segment.tile_count - i * CHUNK).minimum(CHUNK)
                chunk = Chunk(code, tiles, self._tables.chunk, i * CHUNK, count)
                chunk.run(order=integers(segment.rows))
                with code.loop(tiles.unknowns) as a:
                    stream = integers(segment.lanes).record(Stream, a)
                    self._lanes[a] = lane = integers(chunk.element(stream, 0))[0]
                    given = self._given.after(lane)
                    self._weights[a] = code.either(lane > -1, lambda: given[0], code.real(0))
                return add(_Rows(chunk, tiles.size * chunk.blocks, tiles.unknowns), so_far)

            return code.fold(0, (segment.tile_count + (CHUNK - 1)) // CHUNK, add_chunk, so_far)

        return code.fold(first[self._problem], first[self._problem + 1], add_segment, start)

    def _along_a_row(self, rows: _Rows, i: Int, function: Callable[[Any], Any]) -> Any:
        """The sum of that function of each free unknown's derivative times its given number."""

        def add(a: Int, found: Any) -> Any:
            weight = spread(self._weights[a], LANES)
            return found + choose(weight.eq(0), 0, function(rows.column(a)[i] * weight))

        return self._code.fold(0, rows.unknowns, add, self._zeros)

    def _roundings(self, rows: _Rows, so_far: Any) -> Any:
        def raised(i: Int, found: Any) -> Any:
            square = rows.residuals[i].square()
            ratio = square / self._along_a_row(rows, i, Lanes.square)
            return choose(square > 0, found.maximum(ratio), found)

        return self._code.fold(0, rows.length, raised, so_far)

    def _add_losses(
        self, chunk: Chunk, so_far: Totals, losses: Array, last_losses: Array
    ) -> Totals:
        new, old = (
            Array(each.after(so_far.tiles).address, BLOCK) for each in (losses, last_losses)
        )

        def add_block(block: Int, sums: Totals) -> Totals:
            is_live = self._code.first_lanes(chunk.count - block * LANES, LANES)
            new[block] = loss = chunk.outputs[block]
            reduction = choose(is_live, old[block] - loss, 0)
            return sums._replace(
                loss=sums.loss + loss,
                reduction=sums.reduction + reduction,
                change=sums.change + abs(reduction),
            )

        found = self._code.fold(0, chunk.blocks, add_block, so_far)
        return found._replace(tiles=so_far.tiles + chunk.count)

    def _dot(self, rows: _Rows, a: Array, b: Array) -> Any:
        """For each lane."""
        return self._code.fold(1, rows.length, lambda i, found: found + a[i] * b[i], a[0] * b[0])

    def _column_sums(self, rows: _Rows, column: Array) -> ColumnSums:
        def add(i: Int, sums: ColumnSums) -> ColumnSums:
            product = column[i] * rows.residuals[i]
            return ColumnSums(
                sums.gradient + product,
                sums.diagonal + column[i].square(),
                sums.scatter + product.square(),
            )

        nothing = ColumnSums(*[self._zeros] * 3)
        return ColumnSums(*map(total, self._code.fold(0, rows.length, add, nothing)))

    def _add_products(self, rows: _Rows, matrix: Matrix, scatter: Array) -> None:
        code = self._code
        with code.loop(rows.unknowns) as a, code.when((row := self._lanes[a]) > -1):
            own = rows.column(a)
            sums = self._column_sums(rows, own)
            self._result[row] = self._result[row] + sums.gradient
            scatter[row] = scatter[row] + sums.scatter
            matrix.add(row, row, sums.diagonal)
            with code.loop(a) as b, code.when((other := self._lanes[b]) > -1):
                product = total(self._dot(rows, own, rows.column(b)))
                matrix.add(row, other, product)
                matrix.add(other, row, product)
