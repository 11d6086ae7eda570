"""The backend of the compiled loop for one sparse problem, whose vectors lie in memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...compiler import code as emitted
from ...compiler.code import Array, Code, Int, State, arguments_like, mapped, selected
from ...compiler.host import LANES
from ...compiler.lanes import Lanes, Values, choose
from ...linear import cholesky
from ...linear.sparse import BLANK_FACTOR
from ..fused.cpu import BLOCK, blocks_of
from ..model import Model, Result
from .problem import Problem
from .sums import SparseSums
from .tables import MOST_LONG_VECTORS, Tables


class Long(Lanes):
    """A vector of any length. It emits nothing until a loop asks for a block, so ops are fused."""

    finfo = np.finfo(np.float64)

    def __init__(self, code: Code, emit: Callable[[Int, dict[Long, Any]], Any]) -> None:
        self._code, self._emit = code, emit
        #: Where it lies, if it does.
        self.address: Int | None = None

    def block(self, number: Int, emitted: dict[Long, Any]) -> Any:
        """`emitted` has the vectors whose block of that number has been."""
        if self not in emitted:
            emitted[self] = self._emit(number, emitted)
        return emitted[self]

    def constant(self, value: float) -> Long:
        return Long(self._code, lambda *_: self._code.lane_numbers(LANES).constant(value))

    def operate(self, name: str, *others: Any) -> Long:
        def emit(number: Int, emitted: dict[Long, Any]) -> Any:
            first, *rest = (each.block(number, emitted) for each in (self, *others))
            return first.operate(name, *rest)

        return Long(self._code, emit)


class _Packed(NamedTuple):
    """A `Long`, as it goes through a branch or a loop."""

    address: Int


class LargeProblem(Problem):
    """Each place in the code that stores a vector has memory of its own."""

    _sums_kind = SparseSums

    def __init__(self, code: Code, tables: Tables, number: Int) -> None:
        self._vectors_taken = 0
        (self._factor,) = arguments_like(tables.job.factor, [BLANK_FACTOR])
        super().__init__(code, tables, number, has_bounds=False)

    def _new_vector(self) -> Int:
        self._vectors_taken += 1
        assert self._vectors_taken <= MOST_LONG_VECTORS
        return self._scratch.work + self._stride * (8 * (self._vectors_taken - 1))

    def _at(self, address: Int) -> Long:
        found = Long(self._code, lambda number, _: Array(address, BLOCK)[number])
        found.address = address
        return found

    def _address_of(self, values: Long) -> Int:
        if values.address is not None:
            return values.address
        self._write(address := self._new_vector(), values)
        return address

    def _read(self, address: Int) -> Values:
        self._write(copy := self._new_vector(), self._at(address))
        return self._at(copy)

    def _write(self, address: Int, values: Values) -> None:
        with self._code.loop(blocks_of(self._size)) as number:
            Array(address, BLOCK)[number] = values.block(number, {})

    def _reduced(self, function: Callable[[Any, Any], Any], values: Long) -> Values:
        def add(number: Int, found: Any) -> Any:
            is_own = self._code.first_lanes(self._size - number * LANES, LANES)
            return function(found, choose(is_own, values.block(number, {}), 0))

        zeros = self._code.lane_numbers(LANES).constant(0)
        return emitted.reduced(function, self._code.fold(0, blocks_of(self._size), add, zeros))

    def spread(self, values: Values) -> Values:
        block = emitted.spread(values, LANES)
        return Long(self._code, lambda *_: block)

    def factor(self, model: Model, damping: Values) -> Values:
        (matrix,), counters = model.jacobians, self._factor.counters
        cholesky.fill(self._code, self._factor, Array(matrix), Array(self._address_of(damping)))
        cholesky.decompose(self._code, self._factor)
        return counters[counters.length - 1] > 0

    def solve(self, vector: Values) -> Values:
        given, found = self._address_of(vector), self._new_vector()
        cholesky.solve(self._code, self._factor, Array(given), Array(found))
        return self._at(found)

    def normal_times(self, model: Model, vector: Values) -> Values:
        raise NotImplementedError("only bounds need it")

    # Branches and loops

    def _packed(self, state: Any) -> Any:
        return mapped(lambda values: _Packed(self._address_of(values)), state, leaves=Long)

    def _unpacked(self, state: Any) -> Any:
        return mapped(lambda stored: self._at(stored.address), state, leaves=_Packed)

    def selected(self, condition: Values, if_true: State, if_false: State) -> State:
        return self._unpacked(selected(condition, self._packed(if_true), self._packed(if_false)))

    def only_if(self, is_needed: Values, function: Callable[[], Result], other: Result) -> Result:
        found = self._code.either(is_needed, lambda: self._packed(function()), self._packed(other))
        return self._unpacked(found)

    def looping(
        self, body: Callable[[State], tuple[State, Values, Result]], start: State
    ) -> Result:
        """Each vector takes turns between two places, so that the last stays valid throughout."""

        def first(values: Long) -> _Packed:
            self._write(address := self._new_vector(), values)
            twins.append(address + self._new_vector())
            return _Packed(address)

        def packed_body(carried: Any) -> tuple[Any, Values, Result]:
            def following(values: Long, last: _Packed) -> _Packed:
                self._write(address := next(sums) - last.address, values)
                return _Packed(address)

            state, again, result = body(self._unpacked(carried))
            sums = iter(twins)
            return mapped(following, state, carried, leaves=Long), again, result

        twins: list[Int] = []  # the sums of the two addresses
        return self._code.repeated(packed_body, mapped(first, start, leaves=Long))
