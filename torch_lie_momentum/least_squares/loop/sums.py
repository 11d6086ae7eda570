"""Emits the sums over one problem's tiles: its loss, its gradient and its JᵀJ, or Jᵀ(J v)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from ...compiler.code import Array, Code, Int, State, integers, reduced, selected, spread, total
from ...compiler.host import LANES
from ...compiler.lanes import Lanes, choose
from ...linear.products import ColumnSums
from ..fused.cpu import BLOCK, Chunk
from ..fused.program import CHUNK, Stream, Tiles
from ..model import AT_ZERO
from .tables import Tables, TermSegment

#: From a place in the runs of a chunk's outputs, some vectors to add up.
Terms = Callable[[Int], list[Any]]
#: It gets a tile, and those sums over all the tiles that take the same nodes.
Adder = Callable[[Int, list[Any]], None]


class Totals(NamedTuple):
    tiles: Int
    loss: Any
    reduction: Any  # since the last losses, tile by tile
    change: Any
    squares: Any
    roundings: Any


class _Rows(NamedTuple):
    """What a kernel has given for a chunk. The residuals and each column are a run of vectors."""

    segment: TermSegment
    chunk: Chunk
    length: Int  # of each run
    unknowns: Int

    @property
    def residuals(self) -> Array:
        return self.chunk.outputs.after(self.chunk.blocks)

    def column(self, unknown: Int) -> Array:
        return self.residuals.after((unknown + 1) * self.length)


class Sums(ABC):
    """An unknown of a tile has a **lane** in its problem's vectors, or −1 if it is fixed."""

    def __init__(self, code: Code, tables: Tables, problem: Int, given: Array) -> None:
        """`given` has a number for each lane."""
        self._code, self._tables, self._problem, self._given = code, tables, problem, given
        self._lanes, self._weights = integers(tables.scratch.lanes), Array(tables.scratch.weights)
        self._zeros = code.lane_numbers(LANES).constant(0)

    @abstractmethod
    def _run(self, rows: _Rows) -> None:
        """Runs the kernel, and notes the lanes and their given numbers."""

    @abstractmethod
    def _lane(self, unknown: Int, tile: Int) -> Int: ...

    @abstractmethod
    def _weight(self, rows: _Rows, unknown: Int, i: Int) -> Any:
        """Its given numbers, for that place in a run."""

    @abstractmethod
    def _add_up(self, rows: _Rows, terms: Terms, count: int, add: Adder) -> None: ...

    @abstractmethod
    def _entry_adder(self, matrix: Array, rows: _Rows, a: Int, b: Int) -> Adder:
        """To JᵀJ, for two unknowns of a tile, of which `b` is not the later."""

    def model(
        self, matrix: Array, columns: ColumnSums, losses: Array, last_losses: Array
    ) -> Totals:
        """Adds to JᵀJ and the column sums, and writes each tile's loss. It is given resolutions."""

        def add(rows: _Rows, so_far: Totals) -> Totals:
            with self._code.loop(rows.unknowns) as a:
                self._add_products(rows, a, matrix, columns)
            found = self._add_losses(rows.chunk, so_far, losses, last_losses)
            # One error beyond its rounding is all that needs to be known.
            is_open = reduced(Lanes.maximum, so_far.roundings) <= AT_ZERO
            roundings = self._code.either(
                is_open, lambda: self._roundings(rows, so_far.roundings), so_far.roundings
            )
            squares = self._code.fold(
                0, rows.length, lambda i, x: x + rows.residuals[i].square() * 0.5, found.squares
            )
            return found._replace(squares=squares, roundings=roundings)

        zeros = self._zeros
        nothing = Totals(self._code.integer(0), zeros, zeros, zeros, zeros, zeros)
        tiles, *sums, roundings = self._over_chunks(add, nothing)
        return Totals._make([tiles, *map(total, sums), reduced(Lanes.maximum, roundings)])

    def normal_times(self, result: Array) -> None:
        """Adds Jᵀ(J v) to the result, for the given v."""

        def add(rows: _Rows, _: None) -> None:
            with self._code.loop(rows.length) as i:
                rows.residuals[i] = self._along_a_row(rows, i, lambda term: term)
            with self._code.loop(rows.unknowns) as a:
                self._add_to([result], rows, a, lambda i: [rows.column(a)[i] * rows.residuals[i]])

        self._over_chunks(add, None)

    def _over_chunks(self, add: Callable[[_Rows, State], State], start: State) -> State:
        code, structure = self._code, self._tables.structure
        first = integers(structure.first_segments)

        def add_segment(number: Int, so_far: State) -> State:
            segment = integers(structure.segments).record(TermSegment, number)
            tiles = integers(segment.tiles).record(Tiles)
            tiles = tiles._replace(inputs=self._tables.job.inputs + tiles.inputs)

            def add_chunk(i: Int, so_far: State) -> State:
                count = (segment.tile_count - i * CHUNK).minimum(CHUNK)
                chunk = Chunk(code, tiles, self._tables.scratch.chunk, i * CHUNK, count)
                rows = _Rows(segment, chunk, tiles.size * chunk.blocks, tiles.unknowns)
                self._run(rows)
                return add(rows, so_far)

            return code.fold(0, (segment.tile_count + (CHUNK - 1)) // CHUNK, add_chunk, so_far)

        return code.fold(first[self._problem], first[self._problem + 1], add_segment, start)

    def _note_lane(self, rows: _Rows, unknown: Int, tile: Int | int, place: Int) -> None:
        stream = integers(rows.segment.lanes).record(Stream, unknown)
        self._lanes[place] = lane = integers(rows.chunk.element(stream, tile))[0]
        self._weights[place] = selected(lane < 0, self._code.real(0), self._given[lane.maximum(0)])

    def _along_a_row(self, rows: _Rows, i: Int, function: Callable[[Any], Any]) -> Any:
        """The sum of that function of each free unknown's derivative times its given number."""

        def add(a: Int, found: Any) -> Any:
            weight = self._weight(rows, a, i)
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

    def _add_to(self, vectors: list[Array], rows: _Rows, unknown: Int, terms: Terms) -> None:
        def add(tile: Int, sums: list[Any]) -> None:
            with self._code.when((lane := self._lane(unknown, tile)) > -1):
                for vector, value in zip(vectors, sums, strict=True):
                    vector[lane] += value

        self._add_up(rows, terms, len(vectors), add)

    def _add_products(self, rows: _Rows, a: Int, matrix: Array, columns: ColumnSums) -> None:
        own = rows.column(a)

        def of_the_column(i: Int) -> list[Any]:
            product = own[i] * rows.residuals[i]
            return [*ColumnSums(product, own[i].square(), product.square())]

        self._add_to([*columns], rows, a, of_the_column)
        with self._code.loop(a + 1) as b:
            other, add = rows.column(b), self._entry_adder(matrix, rows, a, b)
            self._add_up(rows, lambda i: [own[i] * other[i]], 1, add)

    def _summed(self, stop: Int, terms: Terms, count: int) -> list[Any]:
        def add(i: Int, sums: list[Any]) -> list[Any]:
            return [so_far + term for so_far, term in zip(sums, terms(i), strict=True)]

        return self._code.fold(0, stop, add, [self._zeros] * count)


class DenseSums(Sums):
    """All the tiles of a segment take the same nodes. JᵀJ has a whole vector for each column."""

    def _run(self, rows: _Rows) -> None:
        rows.chunk.run(order=integers(rows.segment.rows))
        with self._code.loop(rows.unknowns) as a:
            self._note_lane(rows, a, tile=0, place=a)

    def _lane(self, unknown: Int, tile: Int) -> Int:
        return self._lanes[unknown]

    def _weight(self, rows: _Rows, unknown: Int, i: Int) -> Any:
        return spread(self._weights[unknown], LANES)

    def _add_up(self, rows: _Rows, terms: Terms, count: int, add: Adder) -> None:
        add(self._code.integer(0), [*map(total, self._summed(rows.length, terms, count))])

    def _entry_adder(self, matrix: Array, rows: _Rows, a: Int, b: Int) -> Adder:
        row, column, stride = self._lanes[a], self._lanes[b], self._tables.structure.stride

        def add(_: Int, sums: list[Any]) -> None:
            with self._code.when(row.minimum(column) > -1):
                matrix[row * stride + column] += sums[0]
                with self._code.when(b < a):
                    matrix[column * stride + row] += sums[0]

        return add


class SparseSums(Sums):
    """A segment is a whole term, each of whose tiles has its own lanes. JᵀJ has a `Pattern`."""

    def _run(self, rows: _Rows) -> None:
        rows.chunk.run()
        with (
            self._code.loop(rows.unknowns) as a,
            self._code.loop(rows.chunk.blocks * LANES) as tile,
        ):
            self._note_lane(rows, a, tile, place=a * CHUNK + tile)

    def _lane(self, unknown: Int, tile: Int) -> Int:
        return self._lanes[unknown * CHUNK + tile]

    def _weight(self, rows: _Rows, unknown: Int, i: Int) -> Any:
        return Array(self._weights.after(unknown * CHUNK).address, BLOCK)[i % rows.chunk.blocks]

    def _add_up(self, rows: _Rows, terms: Terms, count: int, add: Adder) -> None:
        code, blocks = self._code, rows.chunk.blocks
        sums, size = (
            [code.memory(BLOCK, CHUNK // LANES) for _ in range(count)],
            rows.length // blocks,
        )
        with code.loop(blocks) as block:
            found = self._summed(size, lambda i: terms(i * blocks + block), count)
            for each, vector in zip(sums, found, strict=True):
                each[block] = vector
        with code.loop(rows.chunk.count) as tile:
            add(tile, [Array(each.address)[tile] for each in sums])

    def _entry_adder(self, matrix: Array, rows: _Rows, a: Int, b: Int) -> Adder:
        segment, pair = rows.segment, a * (a + 1) // 2 + b
        places = integers(segment.places).after(pair * segment.row_count)

        def add(tile: Int, sums: list[Any]) -> None:
            matrix[places[rows.chunk.rows[tile].minimum(segment.row_count - 1)]] += sums[0]

        return add
