"""`PoseAdam`'s step on rows of several elements, whose matrix is too large for straight-line code.

It has the steps of `whitening.update`, as loops over one row at a time. Its lanes are the poles.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from ..common.scalars import Scalars
from ..compiler import simd
from ..compiler.code import REAL, Array, Body, Int, integers, selected, spread, total
from ..compiler.host import address, aligned
from ..compiler.lanes import choose, size
from . import rules, step, whitening
from .layouts import GroupLayout
from .packed_layouts import layout_named
from .variants import RowVariant, Table
from .whitening import SHIFT, TURN, tiny

_POLES = 4


class _RowJob(NamedTuple):
    """The kernel's arguments. The first six are a row of the `Table`."""

    points: Any
    first: Any
    second: Any
    skipped: Any
    saturated: Any
    elements: Any
    grads: Any
    scalars: Any
    drift_passes: Any
    scratch: Any


class _Element(NamedTuple):
    layout: GroupLayout
    start: Int  # among the numbers of its row
    entries: list[Int]  # the places of its coordinates in the row's vector


class _Emitter:
    def __init__(self, variant: RowVariant) -> None:
        self.variant, self.code = variant, Body(len(_RowJob._fields))
        self.job = _RowJob(*self.code.arguments)
        self.real = REAL if variant.dtype == "float64" else ir.FloatType()
        self.s = Scalars(*(each.to(self.real) for each in Array(self.job.scalars).record(Scalars)))
        self.zero = self.s.lr.constant(0)

        self.runs = [(layout_named(name, False), length) for name, length in variant.runs]
        self.width = sum(layout.width * length for layout, length in self.runs)
        kinds = itertools.zip_longest(
            *([n * k for n in x.blocks] for x, k in self.runs), fillvalue=0
        )
        #: Where the turns, the shifts and the growths start in the row's vector, and where it ends.
        self.starts = [*itertools.accumulate(map(sum, kinds), initial=0)]
        self.entries, self.has_shift = self.starts[-1], len(self.starts) > SHIFT + 1
        self.turns = self.starts[SHIFT] // 3

        self.scratch_bytes = 0
        self.point = self._scratch(self.width)
        self.grad, self.first, self.surprise = (self._scratch(self.entries + 1) for _ in range(3))
        self.variances, self.units, self.step = (self._scratch(self.entries) for _ in range(3))
        by_pole = ir.VectorType(self.real, _POLES)
        self.matrix = self._scratch(self.entries**2, by_pole)
        self.by_diagonal, self.solved = (self._scratch(self.entries, by_pole) for _ in range(2))

    def _scratch(self, count: int, kind: ir.Type | None = None) -> Array:
        array = Array(self.job.scratch + self.scratch_bytes, kind or self.real)
        self.scratch_bytes += 8 * _POLES * count
        return array

    def _loop(self, stop: int, start: Int | int = 0) -> Any:
        return self.code.loop(self.code.integer(stop), start)

    def _sum(self, start: int, stop: int, term: Callable[[Int], Any]) -> Any:
        return self.code.fold(start, self.code.integer(stop), lambda i, x: x + term(i), self.zero)

    def _mean(self, kind: int, term: Callable[[Int], Any]) -> Any:
        start, stop = self.starts[kind : kind + 2]
        return self._sum(start, stop, term) * (1 / (stop - start))

    def _elements(self) -> Iterator[_Element]:
        """The body of a loop over these is emitted once for each run."""
        start, firsts = 0, self.starts[:-1]
        for layout, length in self.runs:
            blocks = list(zip(firsts, layout.blocks, strict=False))
            with self._loop(length) as i:
                entries = [i * n + (first + j) for first, n in blocks for j in range(n)]
                yield _Element(layout, i * layout.width + start, entries)
            start += layout.width * length
            firsts = [first + n * length for first, n in blocks] + firsts[len(blocks) :]

    def _blocks(self) -> Iterator[list[Int]]:
        """The same, for each turn, shift and growth."""
        for (start, stop), n in zip(itertools.pairwise(self.starts), (3, 3, 1), strict=False):
            with self._loop((stop - start) // n) as i:
                yield [i * n + (start + j) for j in range(n)]

    def emit(self) -> None:
        job, n, count = self.job, self.entries, self.variant.elements
        with self.code.loop(job.elements // count) as row:
            point, grad = (
                Array(x, self.real).after(row * self.width) for x in (job.points, job.grads)
            )
            first = Array(job.first, self.real).after(row * (n + self.has_shift))
            second = Array(job.second, self.real).after(row * n**2)
            self._read(point, grad)
            variance = self._measure(first, second)
            self._solve(second, variance)
            self._cut()
            is_sound = rules.in_range(self._sum(0, n, lambda i: abs(self.step[i])) + variance)
            with self.code.when(is_sound):
                self._write(point, first, second)
            with self.code.when(~is_sound):
                integers(job.skipped)[0] += count

    def _read(self, point: Array, grad: Array) -> None:
        """Into `self.point`, mended and decayed, and into `self.grad`, by the coordinates."""
        loop = functools.partial(self.code.replacing, self.job.drift_passes)
        whole = self._sum(0, self.width, lambda i: abs(grad[i]))
        for layout, start, entries in self._elements():
            places = [start + j for j in range(layout.width)]
            stored, by_numbers = [point[i] for i in places], [grad[i] for i in places]
            is_unseen = (whole if self.variant.elements == 1 else size(by_numbers)) <= 0
            ready = step.prepared(layout, stored, by_numbers, is_unseen, self.s, loop)
            for i, value in zip(places, ready.point, strict=True):
                self.point[i] = value
            for i, value in zip(entries, ready.coordinates, strict=True):
                self.grad[i] = value

    def _averaged(self, second: Array, i: Int, j: Int) -> Any:
        before = second[i * self.entries + j]
        return before + (self.surprise[i] * self.surprise[j] - before) * self.s.fresh_second

    def _measure(self, last: Array, second: Array) -> Any:
        """The new first moment, each entry's unit, and its block's variance. Returns their mean."""
        s, n = self.s, self.entries
        with self._loop(n) as i:
            self.first[i] = last[i] + (self.grad[i] - last[i]) * s.fresh_first
            self.surprise[i] = self.grad[i] - last[i] * s.unbias_last
            self.variances[i], self.units[i] = self._averaged(second, i, i), self.zero + 1
        if self.has_shift:
            turn, shift = (self._mean(kind, self.variances.__getitem__) for kind in (TURN, SHIFT))
            unit = whitening.unit_of_length(turn, shift, s.eps)

            def product(a: Array, b: Array) -> Any:
                return self._mean(SHIFT, lambda i: a[i] * b[i])

            lengths = product(self.grad, self.grad).sqrt() * product(last, last).sqrt()
            cosine = product(self.grad, last) / (lengths + tiny(lengths))
            is_seen = self._sum(0, n, lambda i: abs(self.grad[i])) > 0
            self.first[n] = whitening.next_stride(last[n], cosine, is_seen, unit)
            with self._loop(self.starts[SHIFT + 1], self.starts[SHIFT]) as i:
                self.units[i] = unit.stretched(self.first[n])
        for block in self._blocks():
            mean = size([self.variances[i] for i in block]) * (1 / len(block))
            for i in block:
                self.variances[i] = mean * self.units[i] * self.units[i]
        return self._sum(0, n, self.variances.__getitem__) * (1 / n)

    def _by_pole(self, values: list[float]) -> Any:
        kind = ir.VectorType(self.real, _POLES)
        return simd.Simd(self.code.builder, ir.Constant(kind, values))

    def _solve(self, second: Array, variance: Any) -> None:
        """The inverse root, into `self.step`, by elimination on the upper triangle."""
        s, n, matrix, solved = self.s, self.entries, self.matrix, self.solved
        poles = whitening.poles(n, self.turns)
        poles += [poles[0]._replace(weight=0.0)] * (_POLES - len(poles))
        shifts, weights = (self._by_pole(list(each)) for each in zip(*poles, strict=True))
        floor = s.eps * s.eps + tiny(variance)
        shrink = 1 / (variance * (s.damping + 1) + floor).sqrt()
        with self._loop(n) as i:
            scale = self.units[i] * shrink
            with self._loop(n, i) as j:
                entry = self._averaged(second, i, j) * scale * (self.units[j] * shrink)
                matrix[i * n + j] = spread(entry, _POLES)
            added = (self.variances[i] * s.damping + floor) * shrink * shrink
            matrix[i * n + i] += spread(added, _POLES) + shifts
            solved[i] = spread(self.first[i] * scale * s.unbias, _POLES)
            self.by_diagonal[i] = solved[i] / matrix[i * n + i]

        least_pivot = self.code.fold(0, self.code.integer(n), self._eliminate, shifts)
        with self._loop(n) as count:
            i = self.code.integer(n - 1) - count
            row = matrix.after(i * n)

            def subtract(j: Int, rest: Any, row: Array = row) -> Any:
                return rest - row[j] * solved[j]

            solved[i] = self.code.fold(i + 1, self.code.integer(n), subtract, solved[i]) / row[i]
            # Where rounding has left a matrix indefinite, its diagonal stands in.
            self.step[i] = total(choose(least_pivot > 0, solved[i], self.by_diagonal[i]) * weights)

    def _eliminate(self, j: Int, least_pivot: Any) -> Any:
        n, row = self.entries, self.matrix.after(j * self.entries)
        inverse = 1 / row[j]
        with self._loop(n, j + 1) as i:
            factor, target = row[i] * inverse, self.matrix.after(i * n)
            self.solved[i] -= factor * self.solved[j]
            with self._loop(n, i) as k:
                target[k] -= factor * row[k]
        return least_pivot.minimum(row[j])

    def _cut(self) -> None:
        """One pose is cut as a whole, and the blocks of a longer row each on its own."""

        def mean_square(block: list[Int]) -> Any:
            return size([self.step[i].square() for i in block]) * (1 / len(block))

        longest = None
        if self.turns == 1:
            kinds = range(len(self.starts) - 1)
            parts = [self._mean(kind, lambda i: self.step[i].square()) for kind in kinds]
            longest = functools.reduce(simd.Simd.maximum, parts)
        for block in self._blocks():
            rate = -self.s.lr / (longest or mean_square(block)).clamp_min(1).sqrt()
            for i in block:
                self.step[i] *= self.units[i] * rate

    def _write(self, point: Array, first: Array, second: Array) -> None:
        n = self.entries
        with self._loop(n + self.has_shift) as i:
            first[i] = self.first[i]
        with self._loop(n) as i, self._loop(n) as j:
            second[i * n + j] = self._averaged(second, i, j)
        for layout, start, entries in self._elements():
            places = [start + j for j in range(layout.width)]
            old, own = [self.point[i] for i in places], [self.step[i] for i in entries]
            moved, saturated = step.moved(layout, old, own)
            for i, value in zip(places, moved, strict=True):
                point[i] = value
            if saturated is not None:
                integers(self.job.saturated)[0] += selected(saturated, self.code.integer(1), 0)


class RowKernel:
    def __init__(self, variant: RowVariant) -> None:
        emitter = _Emitter(variant)
        emitter.emit()
        self._function, self._scratch_bytes = emitter.code.compiled(), emitter.scratch_bytes

    def step(self, table: Table, scalars: Scalars, drift_passes: int) -> None:
        numbers, scratch = np.array([*map(float, scalars)]), aligned(self._scratch_bytes // 8)
        grads = np.frombuffer(table.grads, np.int64).tolist()
        rows = np.frombuffer(table.rows, np.int64).reshape(len(grads), -1).tolist()
        for row, grad in zip(rows, grads, strict=True):
            self._function.ctypes(*row, grad, address(numbers), drift_passes, address(scratch))
