"""Emits the left-looking factorization (Ng and Peyton, 1993), its solves, and its inverse.

A **panel** is a run of columns that share their rows: a supernode, or a part of a wide one. It is
dense, and lies row by row, each padded with zeros to whole vectors. Its first rows are its own
columns', and the rest follow in order.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..compiler.code import Array, Code, Int, lane, selected, spread, total, vector_of
from ..compiler.host import LANES
from ..compiler.lanes import choose

_BLOCK = vector_of(LANES)
# Of a product at once. Their sums fill twelve of the sixteen registers that AVX2 has.
_ROWS = 6


@dataclass(frozen=True)
class _Strided:
    numbers: Array
    row_stride: Any
    column_stride: Any = 1

    def __getitem__(self, place: Any) -> Any:
        return self.at(*place).numbers[0]

    def __setitem__(self, place: Any, value: Any) -> None:
        self.at(*place).numbers[0] = value

    def at(self, row: Any, column: Any = 0) -> _Strided:
        """From that entry on."""
        numbers = self.numbers.after(row * self.row_stride).after(column * self.column_stride)
        return _Strided(numbers, self.row_stride, self.column_stride)

    def vectors(self, row: Any) -> Array:
        return Array(self.at(row).numbers.address, _BLOCK)

    def transposed(self) -> _Strided:
        return _Strided(self.numbers, self.column_stride, self.row_stride)


class _Panel:
    def __init__(self, panels: Any, number: Int) -> None:
        self.first_column, first_row = panels.first_column[number], panels.first_row[number]
        self.width = panels.first_column[number + 1] - self.first_column
        self.rows, self.height = (
            panels.rows.after(first_row),
            panels.first_row[number + 1] - first_row,
        )
        self.vectors = _vectors_for(self.width)
        self._first_number = panels.first_number[number]

    def within(self, numbers: Array) -> _Strided:
        return _Strided(numbers.after(self._first_number), self.vectors * LANES)


def _vectors_for(width: Int) -> Int:
    return (width + (LANES - 1)) // LANES


class _ProductSizes(NamedTuple):
    """Of a product A B."""

    height: Int
    depth: Int
    vectors: Int  # in a row of B


def _subtract_product(
    code: Code, target: Callable[[Int], Array], a: _Strided, b: _Strided, sizes: _ProductSizes
) -> None:
    """`target` gives the vectors that each row is taken from."""
    zeros = [code.lane_numbers(LANES).constant(0)] * _ROWS
    with code.loop(sizes.height, 0, _ROWS) as first:
        rows = [first + i for i in range(_ROWS)]
        sources = [a.at(i.minimum(sizes.height - 1)) for i in rows]
        with code.loop(sizes.vectors) as column:

            def add(k: Int, sums: list[Any]) -> list[Any]:
                right, pairs = b.vectors(k)[column], zip(sums, sources, strict=True)
                return [so_far + spread(source[0, k], LANES) * right for so_far, source in pairs]

            for i, product in zip(rows, code.fold(0, sizes.depth, add, zeros), strict=True):
                with code.when(i < sizes.height):
                    target(i)[column] -= product


def _leading(code: Code, count: Int, holds: Callable[[Int], Any]) -> Int:
    """For how many of the first numbers it holds. It does for zero."""
    found = code.variable(1)
    with code.as_long_as(lambda: (found < count) & holds(found.minimum(count - 1))):
        found.set(found + 1)
    return found


def fill(code: Code, factor: Any, values: Any, damping: Any) -> None:
    """Puts a matrix in the place of its factor."""
    for each in factor.numbers, factor.counters:
        code.clear(each.address, each.length * 8)
    with code.loop(factor.targets.length) as i:
        factor.numbers[factor.targets[i]] = values[i]
    with code.loop(factor.pivots.length) as i:
        factor.numbers[factor.pivots[i]] += damping[i]


def decompose(code: Code, factor: Any) -> None:
    """In place, on each thread of a team. One does all of a panel, so the bits never change."""
    panels, numbers, counters = factor.panels, factor.numbers, factor.counters
    count = panels.schedule.length
    thread = counters.next_number(count + 1)
    places, room = (each.after(thread * each.row_length) for each in (factor.indices, factor.room))
    with code.taking_turns(counters.after(count), count) as task:
        number = panels.schedule[task]
        panel = _Panel(panels, number)
        own = panel.within(numbers)
        with code.loop(panel.height) as i:
            places[panel.rows[i]] = i
        with code.loop(panels.first_update[number + 1], panels.first_update[number]) as update:
            source, top = _Panel(panels, panels.sources[update]), panels.source_rows[update]
            counters.wait_for(panels.sources[update])
            part = _LastRows(source.within(numbers).at(top), source.height - top, source.width)
            _update(code, own, panel.width, part, lambda i: places[source.rows[top + i]], room)
        with code.loop(panel.width, 0, LANES) as left:
            right = (left + LANES).minimum(panel.width)
            with code.when(left > 0):
                part = _LastRows(own.at(left), panel.height - left, left)
                _update(code, own, right, part, lambda i: i + left, room)
            _factor_columns(code, own.at(left, left), panel.height - left, right - left, room)
        with code.loop(panel.width) as i, code.when(~((own[i, i] > 0) & own[i, i].isfinite())):
            counters[count + 2] = 1
        counters.next_number(number)


class _LastRows(NamedTuple):
    """The last rows of a panel."""

    numbers: _Strided
    height: Int
    width: Int


def _update(
    code: Code, own: _Strided, stop: Int, part: _LastRows, row_of: Callable[[Int], Int], room: Array
) -> None:
    """Takes ``part @ part.T`` from its rows of a panel, in that panel's columns before `stop`."""
    count = _leading(code, part.height, lambda i: row_of(i) < stop)
    left = row_of(code.integer(0)) // LANES * LANES
    vectors = _vectors_for(row_of(count - 1) + 1 - left)
    transposed = _Strided(room, vectors * LANES)
    with code.loop(part.width * vectors) as i:
        transposed.vectors(0)[i] = code.lane_numbers(LANES).constant(0)
    with code.loop(count) as j:
        source, target = part.numbers.at(j), transposed.at(0, row_of(j) - left)
        with code.loop(part.width) as k:
            target[k, 0] = source[0, k]
    sizes = _ProductSizes(part.height, part.width, vectors)
    _subtract_product(
        code, lambda i: own.at(0, left).vectors(row_of(i)), part.numbers, transposed, sizes
    )


def _factor_columns(code: Code, own: _Strided, height: Int, width: Int, room: Array) -> None:
    """Of one vector of columns. Row by row, `room` gets the transpose of its unit triangle."""
    numbers, unit = code.lane_numbers(LANES), _Strided(room, LANES)
    for k in range(LANES):
        unit.vectors(k)[0] = numbers.constant(0)

    def eliminated(i: Int) -> Any:
        row = own.vectors(i)[0]
        for k in range(LANES - 1):
            row -= spread(lane(row, code.integer(k)), LANES) * unit.vectors(k)[0]
        return row

    def add_row(i: Int, inverses: Any) -> Any:
        is_own, is_before = numbers.eq(spread(i.real(), LANES)), numbers < spread(i.real(), LANES)
        row = choose(is_before, eliminated(i) * inverses, 0)
        root = spread((own[i, i] - total(row * row)).sqrt(), LANES)
        own.vectors(i)[0] = choose(is_own, root, row)
        with code.loop(i) as k:
            unit[k, i] = lane(row * inverses, k)
        return choose(is_own, 1 / root, inverses)

    inverses = code.fold(0, width, add_row, numbers.constant(0))
    with code.loop(height, width) as i:
        own.vectors(i)[0] = eliminated(i) * inverses


def solve(code: Code, factor: Any, given: Any, found: Any) -> None:
    """With L and then with Lᵀ."""
    code.clear(factor.vector.address, factor.vector.length * 8)
    with code.loop(factor.columns.length) as i:
        factor.vector[factor.columns[i]] = given[i]
    _substitute(code, factor.panels, factor.numbers, factor.vector)
    with code.loop(factor.columns.length) as i:
        found[i] = factor.vector[factor.columns[i]]


def _substitute(code: Code, panels: Any, numbers: Array, vector: Array) -> None:
    with code.loop(panels.schedule.length) as number:
        panel = _Panel(panels, number)
        own, known = panel.within(numbers), vector.after(panel.first_column)
        with code.loop(panel.width) as i:
            rest = code.fold(0, i, lambda k, rest: rest - own[i, k] * known[k], known[i])
            known[i] = rest / own[i, i]
        blocks, zeros = Array(known.address, _BLOCK), code.lane_numbers(LANES).constant(0)
        with code.loop(panel.height, panel.width) as i:
            sums = code.fold(
                0, panel.vectors, lambda k, x: x + own.vectors(i)[k] * blocks[k], zeros
            )
            vector[panel.rows[i]] -= total(sums)
    with code.backwards(panels.schedule.length) as number:
        panel = _Panel(panels, number)
        own, wanted = panel.within(numbers), vector.after(panel.first_column)
        with code.loop(panel.vectors) as k:

            def subtract(i: Int, rest: Any) -> Any:
                return rest - own.vectors(i)[k] * spread(vector[panel.rows[i]], LANES)

            blocks = Array(wanted.address, _BLOCK)
            blocks[k] = code.fold(panel.width, panel.height, subtract, blocks[k])
        with code.backwards(panel.width) as i:
            wanted[i] = value = wanted[i] / own[i, i]
            with code.loop(i) as k:
                wanted[k] -= own[i, k] * value


def invert(code: Code, panels: Any, numbers: Any, inverse: Any, panel_of: Any, room: Any) -> None:
    """The inverse on the factor's pattern, by the recurrence of Takahashi, Fagan and Chen (1973).

    For a panel with the triangle T on top of B, let U = B T⁻¹. With Z for the inverse among the
    later rows, the panel's part of the inverse is T⁻ᵀ T⁻¹ + Uᵀ Z U on top of −Z U. The pattern
    holds that Z. `inverse` starts as zeros, `panel_of` is for each column, and `room` has two rows.
    """
    spare = room.after(room.row_length)
    with code.backwards(panels.schedule.length) as number:
        panel = _Panel(panels, number)
        width, height, found = panel.width, panel.height, panel.within(inverse)
        divided = _Strided(room, found.row_stride)
        _divide(code, panel, panel.within(numbers), divided)

        def subtract(top: Any, a: _Strided, b: _Strided, height: Int, depth: Int) -> None:
            _subtract_product(
                code, found.at(top).vectors, a, b, _ProductSizes(height, depth, panel.vectors)
            )

        top = code.variable(width)
        with code.as_long_as(lambda: top < height):
            source = _Panel(panels, panel_of[panel.rows[top]])
            part = _gathered(code, source, inverse, panel.rows.after(top), height - top, spare)
            below = part.numbers.at(part.width).transposed()
            subtract(top, part.numbers, divided.at(top), part.height, part.width)
            subtract(top, below, divided.at(top + part.width), part.width, part.height - part.width)
            top.set(top + part.width)
        negated = _Strided(spare, found.row_stride)
        with code.loop(width * panel.vectors) as i:
            negated.vectors(0)[i] = -divided.vectors(0)[i]
        subtract(0, divided.transposed(), negated, width, width)
        subtract(0, divided.at(width).transposed(), found.at(width), width, height - width)


def _divide(code: Code, panel: _Panel, own: _Strided, divided: _Strided) -> None:
    """T⁻¹ on top of U."""
    with code.loop(panel.height) as i:
        row = divided.at(i).numbers
        with code.loop(own.row_stride) as j:
            row[j] = selected(i < panel.width, choose(j.eq(i), code.real(1), 0), own[i, j])
        with code.backwards((i + 1).minimum(panel.width)) as j:
            row[j] = value = row[j] / own[j, j]
            with code.loop(j) as k:
                row[k] -= value * own[j, k]


def _gathered(
    code: Code, source: _Panel, inverse: Array, rows: Array, height: Int, room: Array
) -> _LastRows:
    """The inverse at the `rows`, and at those first of them that are the source's columns."""
    count = _leading(code, height, lambda i: rows[i] < source.first_column + source.width)
    found, place = _Strided(room, count), code.variable(0)
    with code.loop(height) as i:
        with code.as_long_as(lambda: source.rows[place] < rows[i]):
            place.set(place + 1)
        by_column = source.within(inverse).at(place, source.first_column * -1).numbers
        with code.loop(count) as j:
            found[i, j] = by_column[rows[j]]
    return _LastRows(found, height, count)
