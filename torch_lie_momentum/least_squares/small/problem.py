"""The backend of the iterations for one problem, which emits the code of what it is asked."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from ...kernels.cpu import code as emitted
from ...kernels.cpu.code import Array, Code, Int, integers, selected, vector_of
from ...kernels.cpu.small_matrices import Factors, Matrix
from ...kernels.lanes import Lanes, Values, choose, filled_like
from ..backend import Backend, Precision, Result, State, Trial
from ..memory import Memory
from ..model import Model
from ..space import Point, Room, Unknowns
from .sums import Sums
from .tables import MOST_UNKNOWNS, VECTORS, Tables, Unknown


class Problem(Backend):
    """A point stays in the job's tables. A model has the addresses of JᵀJ and of its losses."""

    def __init__(
        self, code: Code, tables: Tables, number: Int, lanes: int, has_bounds: bool
    ) -> None:
        self._code, self._tables, self._number, self._lanes = code, tables, number, lanes
        self._job, self._scratch, structure = tables.job, tables.scratch, tables.structure
        first = integers(structure.first_unknowns)[number]
        self._size = integers(structure.first_unknowns)[number + 1] - first
        self._unknowns = integers(structure.unknowns).after(first * len(Unknown._fields))
        numbers = self.read_vectors(structure.of_unknowns, Unknowns)
        self.unknowns = numbers._replace(free=numbers.free > 0, is_weight=numbers.is_weight > 0)
        self.precision = self.read(structure.precision, Precision)
        self.is_underdetermined = Array(structure.is_underdetermined)[number] > 0
        self._kinds = self._gathered(Array(structure.kinds))
        self._bounds = self.read_vectors(self._job.bounds, Room) if has_bounds else None
        low, high = self._bounds or (filled_like(self._kinds, x) for x in (-math.inf, math.inf))
        self._slot("free")[0], self._slot("low")[0], self._slot("high")[0] = numbers.free, low, high

    # The tables

    def read(self, table: Int, fields: Any) -> Any:
        """From a table with a record for each problem."""
        return Array(table).record(fields, self._number)

    def write(self, table: Int, record: tuple[Values, ...]) -> None:
        for i, value in enumerate(record):
            Array(table)[self._number * len(record) + i] = value

    def stored(self) -> Memory:
        def raised(lane: Int, found: Memory) -> Memory:
            own = Array(self._job.stored).record(Memory, self._unknown(lane).node)
            return Memory(*map(Lanes.maximum, own, found))

        zeros = Memory(*[self._code.real(0)] * len(Memory._fields))
        return self._code.fold(0, self._size, raised, zeros)

    def _slot(self, name: str = "result") -> Array:
        """A vector in memory, of which single numbers can be read and written."""
        number = VECTORS.index(name)
        return Array(self._scratch.vectors + 8 * MOST_UNKNOWNS * number, vector_of(self._lanes))

    def _row(self, table: Int, number: int) -> Array:
        return Array(table).after(self._tables.structure.size * number)

    def _unknown(self, lane: Int) -> Unknown:
        return self._unknowns.record(Unknown, lane)

    def _vector(self, number_in: Callable[[Int], Values]) -> Values:
        """With zeros past the problem's unknowns."""
        slot = self._slot()
        slot[0] = self._code.lane_numbers(self._lanes).constant(0)
        with self._code.loop(self._size) as lane:
            Array(slot.address)[lane] = number_in(lane)
        return slot[0]

    def _gathered(self, row: Array) -> Values:
        return self._vector(lambda lane: row[self._unknown(lane).number])

    def read_vectors(self, table: Int, fields: Any) -> Any:
        """From a table with a row for each field, and a column for each unknown."""
        return fields._make(self._gathered(self._row(table, i)) for i in range(len(fields._fields)))

    def write_vectors(self, table: Int, vectors: tuple[Values, ...]) -> None:
        for i, values in enumerate(vectors):
            row, slot = self._row(table, i), self._slot()
            slot[0] = values
            with self._code.loop(self._size) as lane:
                row[self._unknown(lane).number] = Array(slot.address)[lane]

    # What the iterations ask for

    def _own(self, values: Values) -> Values:
        return choose(self._code.first_lanes(self._size, self._lanes), values, 0)

    def total(self, values: Values) -> Values:
        return emitted.total(self._own(values))

    def largest(self, values: Values) -> Values:
        return emitted.reduced(Lanes.maximum, self._own(values)).clamp_min(0)

    def spread(self, values: Values) -> Values:
        return emitted.spread(values, self._lanes)

    def strongest(self, values: Values) -> Values:
        def raised(lane: Int, found: Values) -> Values:
            kind, value = (self.spread(emitted.lane(each, lane)) for each in (self._kinds, values))
            return choose(self._kinds.eq(kind), found.maximum(value), found)

        return self._code.fold(0, self._size, raised, values)

    def _matrix(self, address: Any) -> Matrix:
        return Matrix(self._code, address, self._lanes, self._size)

    def factor(self, model: Model, damping: Values) -> Values:
        matrix = self._matrix(model.jacobians[0])
        self._factors = Factors(self._code, matrix, damping, self._scratch.factors)
        return ~(emitted.reduced(Lanes.minimum, self._factors.pivots) > 0)

    def solve(self, vector: Values) -> Values:
        return self._factors.solve(self._own(vector))

    def normal_times(self, model: Model, vector: Values) -> Values:
        return self._matrix(model.jacobians[0]).times(vector)

    def exact_normal_times(self, model: Model, vector: Values) -> Values:
        """It runs the kernels again, as no Jacobian is kept."""
        self._sums(vector).normal_times()
        return self._slot()[0]

    def only_if(self, is_needed: Values, function: Callable[[], Result], other: Result) -> Result:
        return self._code.either(is_needed, function, other)

    def repeated(
        self, function: Callable[[State], tuple[State, Values, Result]], start: State, most: int
    ) -> Result:
        def counted(state: tuple[State, Int]) -> tuple[tuple[State, Int], Values, Result]:
            following, again, result = function(state[0])
            return (following, state[1] + 1), again & (state[1] < most), result

        return self._code.repeated(counted, (start, self._code.integer(1)))

    def chosen(
        self, accepted: Values, trial: Trial, point: Point, model: Model
    ) -> tuple[Point, Model]:
        code, job = self._code, self._job
        kept, lost = selected(accepted, (job.trial, job.point), (job.point, job.trial))
        with code.loop(self._size) as lane:
            unknown = self._unknown(lane)
            with code.loop(unknown.first + unknown.width, start=unknown.first) as i:
                Array(lost)[i] = Array(kept)[i]
        return point, selected(accepted, trial.model, model)

    # The residuals

    def at_the_start(self) -> tuple[Model, Int]:
        """Also tells how many tiles it has."""
        zeros = filled_like(self._kinds, 0)
        trial, tiles = self._evaluated(
            zeros, zeros, self._scratch.matrices, self._scratch.losses, self._scratch.losses
        )
        return trial.model, tiles

    def tried(self, first: Model, point: Point, diagonal: Values, step: Values) -> Trial:
        """It takes the half of the scratch memory that `first` does not hold."""
        scratch = self._scratch
        matrix = scratch.matrices * 2 + 8 * self._lanes**2 - first.jacobians[0]
        losses = scratch.losses * 2 + self._tables.structure.most_tiles * 8 - first.row_losses
        return self._evaluated(step, diagonal, matrix, losses, first.row_losses)[0]

    def _sums(self, given: Values) -> Sums:
        """They read that vector, and add to the slot "result", which starts at zero."""
        self._slot("given")[0], self._slot("result")[0] = given, filled_like(given, 0)
        vectors = (Array(self._slot(name).address) for name in ("given", "result"))
        return Sums(self._code, self._tables, self._number, *vectors)

    def _evaluated(
        self, step: Values, diagonal: Values, address: Any, losses: Int, last_losses: Int
    ) -> tuple[Trial, Int]:
        code, job = self._code, self._job
        self._slot("values")[0], self._slot("diagonal")[0] = step, diagonal
        with code.loop(self._size) as lane:
            unknown = self._unknown(lane)
            with code.when(unknown.width > 0):
                element = job.trial + unknown.first * 8
                code.call(unknown.move, element, element, self._scratch.vectors + lane * 8)
        magnitudes, weights = (self._own(self._slot(name)[0]) for name in ("magnitudes", "weights"))

        matrix, zeros = self._matrix(address), filled_like(step, 0)
        with code.loop(self._size) as column:
            matrix.columns[column] = zeros
        sums = self._sums(magnitudes * self.unknowns.eps)
        scatter = self._slot("scatter")
        scatter[0] = zeros
        totals = sums.model(matrix, Array(scatter.address), Array(losses), Array(last_losses))
        gradient = self._slot()[0]
        model = Model(
            jacobians=[address],
            row_losses=losses,
            losses=totals.loss,
            squares=totals.squares,
            roundings=totals.roundings,
            gradient=gradient,
            diagonal=self._vector(lambda lane: matrix[lane, lane]),
            scatter=scatter[0],
            magnitudes=magnitudes,
            room=self._bounds and Room(*(end - weights for end in self._bounds)),
        )
        return Trial([], model, totals.reduction, totals.change), totals.tiles
