"""The backend of the iterations for one problem, which emits the code of what it is asked."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...kernels.cpu import code as emitted
from ...kernels.cpu.code import Array, Code, Int, integers, selected, vector_of
from ...kernels.cpu.small_matrices import Factors, Matrix
from ...kernels.lanes import Lanes, Values, choose, filled_like
from ..backend import Backend, Precision, Result, State, Trial
from ..model import Model
from ..space import Point, Room, Unknowns
from .sums import Sums
from .tables import (
    MOST_UNKNOWNS,
    OF_PROBLEMS,
    OF_UNKNOWNS,
    TRUTHS,
    VECTORS,
    Job,
    Scratch,
    Unknown,
)


class Problem(Backend):
    """A point stays in the job's tables. A model has the addresses of JᵀJ and of its losses."""

    def __init__(
        self,
        code: Code,
        job: Job,
        scratch: Scratch,
        chunk: Int,
        number: Int,
        lanes: int,
        has_bounds: bool,
    ) -> None:
        self._code, self._job, self._scratch, self._chunk = code, job, scratch, chunk
        self._number, self._lanes, self._has_bounds = number, lanes, has_bounds
        first = integers(job.first_unknowns)[number]
        self._size = integers(job.first_unknowns)[number + 1] - first
        self._unknowns = integers(job.unknowns).after(first * len(Unknown._fields))
        self.unknowns = Unknowns(*map(self.read_vector, Unknowns._fields))
        self.precision = Precision(*map(self.read, Precision._fields))
        self._kinds, self._low, self._high = map(self.read_vector, ("kind", "low", "high"))
        self._slot("free")[0] = choose(self.unknowns.free, self._kinds.constant(1), 0)
        self._slot("low")[0], self._slot("high")[0] = self._low, self._high

    # The tables

    def _cell(self, name: str) -> Array:
        row = (self._job.problems + 1) * OF_PROBLEMS.index(name)
        return Array(self._job.of_problems).after(row + self._number)

    def read(self, name: str) -> Values:
        value = self._cell(name)[0]
        return value > 0 if name in TRUTHS else value

    def write(self, name: str, value: Values) -> None:
        self._cell(name)[0] = choose(value, self._code.real(1), 0) if name in TRUTHS else value

    def _slot(self, name: str = "result") -> Array:
        """A vector in memory, of which single numbers can be read and written."""
        number = VECTORS.index(name)
        return Array(self._scratch.vectors + 8 * MOST_UNKNOWNS * number, vector_of(self._lanes))

    def _row(self, name: str) -> Array:
        return Array(self._job.of_unknowns).after(self._job.size * OF_UNKNOWNS.index(name))

    def _unknown(self, lane: Int) -> Unknown:
        return self._unknowns.record(Unknown, lane)

    def _vector(self, number_in: Callable[[Int], Values]) -> Values:
        """With zeros past the problem's unknowns."""
        slot = self._slot()
        slot[0] = self._code.lane_numbers(self._lanes).constant(0)
        with self._code.loop(self._size) as lane:
            Array(slot.address)[lane] = number_in(lane)
        return slot[0]

    def read_vector(self, name: str) -> Values:
        row = self._row(name)
        values = self._vector(lambda lane: row[self._unknown(lane).number])
        return values > 0 if name in TRUTHS else values

    def write_vector(self, name: str, values: Values) -> None:
        row, slot = self._row(name), self._slot()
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
        losses = scratch.losses * 2 + self._job.most_tiles * 8 - first.row_losses
        return self._evaluated(step, diagonal, matrix, losses, first.row_losses)[0]

    def _sums(self, given: Values) -> Sums:
        """They read that vector, and add to the slot "result", which starts at zero."""
        self._slot("given")[0], self._slot("result")[0] = given, filled_like(given, 0)
        vectors = (Array(self._slot(name).address) for name in ("given", "result"))
        return Sums(self._code, self._job, self._number, self._scratch, self._chunk, *vectors)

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
            room=Room(self._low - weights, self._high - weights) if self._has_bounds else None,
        )
        return Trial([], model, totals.reduction, totals.change), totals.tiles
