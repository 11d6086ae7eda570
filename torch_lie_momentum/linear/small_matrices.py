"""The linear algebra of one small symmetric matrix, each of whose columns is one vector."""

from __future__ import annotations

import functools
from typing import Any

from ..compiler.code import Array, Code, Int, lane, spread, total, vector_of
from ..compiler.lanes import choose


class Matrix:
    """Its first `size` columns count. Their other lanes are zero."""

    def __init__(self, code: Code, address: Int, lanes: int, size: Int) -> None:
        self._code, self._lanes, self.size = code, lanes, size
        self.columns, self._numbers = Array(address, vector_of(lanes)), Array(address)

    def __getitem__(self, place: tuple[Int, Int]) -> Any:
        row, column = place
        return self._numbers[column * self._lanes + row]

    def times(self, vector: Any) -> Any:
        def add(j: Int, found: Any) -> Any:
            return found + self.columns[j] * spread(lane(vector, j), self._lanes)

        return self._code.fold(0, self.size, add, vector.constant(0))


class Factors:
    """L D Lᵀ, where L has a unit diagonal that is not stored."""

    def __init__(self, code: Code, matrix: Matrix, damping: Any, scratch: Int) -> None:
        """Of the matrix with `damping` on its diagonal. The scratch memory holds two matrices."""
        self._code, self._size, self._lanes = code, matrix.size, damping.value.type.count
        self._lower = Matrix(code, scratch, self._lanes, self._size)
        self._scaled = Matrix(code, scratch + 8 * self._lanes**2, self._lanes, self._size)
        factor = functools.partial(self._factor_column, matrix, damping)
        #: D, with ones past the matrix's size.
        self.pivots = code.fold(0, self._size, factor, damping.constant(1))

    def _compared(self, j: Int) -> tuple[Any, Any]:
        """The lane j, and those after it."""
        numbers, own = self._code.lane_numbers(self._lanes), spread(j.real(), self._lanes)
        return numbers.eq(own), numbers > own

    def _factor_column(self, matrix: Matrix, damping: Any, j: Int, pivots: Any) -> Any:
        def eliminate(k: Int, column: Any) -> Any:
            return column - self._lower.columns[k] * spread(self._scaled[j, k], self._lanes)

        is_own, is_below = self._compared(j)
        column = self._code.fold(0, j, eliminate, matrix.columns[j] + choose(is_own, damping, 0))
        self._scaled.columns[j] = column
        pivot = self._scaled[j, j]
        self._lower.columns[j] = choose(is_below, column * spread(1 / pivot, self._lanes), 0)
        return choose(is_own, column, pivots)

    def solve(self, vector: Any) -> Any:
        def forward(j: Int, rest: Any) -> Any:
            return rest - self._lower.columns[j] * spread(lane(rest, j), self._lanes)

        def backward(count: Int, found: Any) -> Any:
            j = self._size - 1 - count
            known = spread(total(self._lower.columns[j] * found), self._lanes)
            return choose(self._compared(j)[0], found - known, found)

        halfway = self._code.fold(0, self._size, forward, vector) / self.pivots
        return self._code.fold(0, self._size, backward, halfway)
