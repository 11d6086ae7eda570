"""Emits the sums over one problem's tiles: its loss, its gradient and its JᵀJ."""

from __future__ import annotations

from typing import Any, NamedTuple

from ...kernels.cpu.code import Array, Code, Int, integers, total
from ...kernels.cpu.job import LANES
from ...kernels.cpu.residuals import BLOCK, Chunk
from ...kernels.cpu.small_matrices import Matrix
from ...kernels.lanes import choose
from ...kernels.residuals.tables import CHUNK, Stream, Tiles
from .tables import Job, Segment


class Totals(NamedTuple):
    tiles: Int
    loss: Any
    reduction: Any  # since the last losses, tile by tile
    change: Any


class Sums:
    def __init__(
        self, code: Code, scratch: Int, lanes: Array, matrix: Matrix, gradient: Array
    ) -> None:
        """It adds to the matrix and the gradient. The other two are memory to work in."""
        self._code, self._scratch, self._lanes = code, scratch, lanes
        self._matrix, self._gradient = matrix, gradient
        self._zeros = code.lane_numbers(LANES).constant(0)

    def over(self, job: Job, problem: Int, losses: Array, last_losses: Array) -> Totals:
        """It also writes the loss of each tile."""
        code, first = self._code, integers(job.first_segments)

        def add_segment(number: Int, so_far: Totals) -> Totals:
            segment = integers(job.segments).record(Segment, number)
            tiles = integers(segment.tiles).record(Tiles)

            def add_chunk(i: Int, so_far: Totals) -> Totals:
                count = (segment.tile_count - i * CHUNK).minimum(CHUNK)
                chunk = Chunk(code, tiles, self._scratch, i * CHUNK, count)
                chunk.run(order=integers(segment.rows))
                self._add_products(chunk, tiles, integers(segment.lanes))
                return self._add_losses(chunk, so_far, losses, last_losses)

            return code.fold(0, (segment.tile_count + (CHUNK - 1)) // CHUNK, add_chunk, so_far)

        nothing = Totals(code.integer(0), self._zeros, self._zeros, self._zeros)
        tiles, *vectors = code.fold(first[problem], first[problem + 1], add_segment, nothing)
        return Totals(tiles, *map(total, vectors))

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
            return Totals(
                sums.tiles,
                sums.loss + loss,
                sums.reduction + reduction,
                sums.change + abs(reduction),
            )

        found = self._code.fold(0, chunk.blocks, add_block, so_far)
        return found._replace(tiles=so_far.tiles + chunk.count)

    def _add_products(self, chunk: Chunk, tiles: Tiles, lane_streams: Array) -> None:
        """An unknown that is fixed has a lane below zero."""
        code, length = self._code, tiles.size * chunk.blocks
        residuals = chunk.outputs.after(chunk.blocks)

        def column(unknown: Int) -> Array:
            return residuals.after((unknown + 1) * length)

        def dot(a: Array, b: Array) -> Any:
            return total(code.fold(1, length, lambda i, found: found + a[i] * b[i], a[0] * b[0]))

        with code.loop(tiles.unknowns) as a:
            self._lanes[a] = row = integers(chunk.element(lane_streams.record(Stream, a), 0))[0]
            with code.when(row > -1):
                own = column(a)
                self._gradient[row] = self._gradient[row] + dot(own, residuals)
                self._matrix.add(row, row, dot(own, own))
                with code.loop(a) as b, code.when((other := self._lanes[b]) > -1):
                    product = dot(own, column(b))
                    self._matrix.add(row, other, product)
                    self._matrix.add(other, row, product)
