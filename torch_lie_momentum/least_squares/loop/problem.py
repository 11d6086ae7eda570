"""The backend of the iterations for one problem, which emits the code of what it is asked."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from ...compiler import code as emitted
from ...compiler.code import Array, Code, Int, integers, selected, vector_of
from ...compiler.lanes import Lanes, Values, choose
from ...linear.products import ColumnSums
from ...linear.small_matrices import Factors, Matrix
from ..memory import Memory
from ..model import Backend, Model, Precision, Result, State, Trial
from ..space import Point, Room, Unknowns
from .sums import DenseSums, Sums
from .tables import Tables, Unknown, slots_from


class Problem(Backend):
    """A point stays in the job's tables. A model has the addresses of JᵀJ and of its losses."""

    _sums_kind: type[Sums]

    def __init__(self, code: Code, tables: Tables, number: Int, has_bounds: bool) -> None:
        self._code, self._tables, self._number = code, tables, number
        self._job, self._scratch, structure = tables.job, tables.scratch, tables.structure
        first, self._stride = integers(structure.first_unknowns)[number], structure.stride
        self._size = integers(structure.first_unknowns)[number + 1] - first
        self._unknowns = integers(structure.unknowns).after(first * len(Unknown._fields))
        self._slots = slots_from(Array(self._scratch.vectors), self._stride)
        self._zeros = self.spread(code.real(0))
        numbers = self.read_vectors(structure.of_unknowns, Unknowns)
        self.unknowns = numbers._replace(free=numbers.free > 0, is_weight=numbers.is_weight > 0)
        self.precision = self.read(structure.precision, Precision)
        self.is_underdetermined = Array(structure.is_underdetermined)[number] > 0
        self._bounds = self.read_vectors(self._job.bounds, Room) if has_bounds else None
        low, high = self._bounds or map(self._zeros.constant, (-math.inf, math.inf))
        self._fill(free=numbers.free, low=low, high=high)

    # How it holds a vector

    @abstractmethod
    def _read(self, address: Int) -> Values: ...

    @abstractmethod
    def _write(self, address: Int, values: Values) -> None: ...

    @abstractmethod
    def _reduced(self, function: Callable[[Any, Any], Any], values: Values) -> Values:
        """Of its own lanes, and of zeros."""

    @abstractmethod
    def selected(self, condition: Values, if_true: State, if_false: State) -> State: ...

    @abstractmethod
    def looping(
        self, body: Callable[[State], tuple[State, Values, Result]], start: State
    ) -> Result:
        """As `repeated`, with no limit."""

    def _fill(self, **vectors: Values) -> None:
        for name, values in vectors.items():
            self._write(getattr(self._slots, name).address, values)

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

    def _row(self, table: Int, number: int) -> Array:
        return Array(table).after(self._tables.structure.size * number)

    def _unknown(self, lane: Int) -> Unknown:
        return self._unknowns.record(Unknown, lane)

    def _gathered(self, row: Array) -> Values:
        self._fill(result=self._zeros)
        with self._code.loop(self._size) as lane:
            self._slots.result[lane] = row[self._unknown(lane).number]
        return self._read(self._slots.result.address)

    def read_vectors(self, table: Int, fields: Any) -> Any:
        """From a table with a row for each field, and a column for each unknown."""
        return fields._make(self._gathered(self._row(table, i)) for i in range(len(fields._fields)))

    def write_vectors(self, table: Int, vectors: tuple[Values, ...]) -> None:
        for i, values in enumerate(vectors):
            self._fill(result=values)
            with self._code.loop(self._size) as lane:
                self._row(table, i)[self._unknown(lane).number] = self._slots.result[lane]

    # What the iterations ask for

    def total(self, values: Values) -> Values:
        return self._reduced(Lanes.__add__, values)

    def largest(self, values: Values) -> Values:
        return self._reduced(Lanes.maximum, values).clamp_min(0)

    def strongest(self, values: Values) -> Values:
        """The unknowns of a kind follow each other, so it takes a pass each way."""
        numbers, kinds = self._slots.result, Array(self._tables.structure.kinds)

        def raise_to(lane: Int, other: Int) -> None:
            own, others = (kinds[self._unknown(each).number] for each in (lane, other))
            numbers[lane] = choose(
                own.eq(others), numbers[lane].maximum(numbers[other]), numbers[lane]
            )

        self._fill(result=values)
        with self._code.loop(self._size - 1) as lane:
            raise_to(lane + 1, lane)
        with self._code.backwards(self._size - 1) as lane:
            raise_to(lane, lane + 1)
        return self._read(numbers.address)

    def exact_normal_times(self, model: Model, vector: Values) -> Values:
        """It runs the kernels again, as no Jacobian is kept."""
        self._fill(given=vector, result=self._zeros)
        self._sums().normal_times(self._slots.result)
        return self._read(self._slots.result.address)

    def repeated(
        self, function: Callable[[State], tuple[State, Values, Result]], start: State, most: int
    ) -> Result:
        def counted(state: tuple[State, Int]) -> tuple[tuple[State, Int], Values, Result]:
            following, again, result = function(state[0])
            return (following, state[1] + 1), again & (state[1] < most), result

        return self.looping(counted, (start, self._code.integer(1)))

    def chosen(
        self, accepted: Values, trial: Trial, point: Point, model: Model
    ) -> tuple[Point, Model]:
        code, job = self._code, self._job
        kept, lost = selected(accepted, (job.trial, job.point), (job.point, job.trial))
        with code.loop(self._size) as lane:
            unknown = self._unknown(lane)
            with code.loop(unknown.first + unknown.width, start=unknown.first) as i:
                Array(lost)[i] = Array(kept)[i]
        return point, self.selected(accepted, trial.model, model)

    # The residuals

    def at_the_start(self) -> tuple[Model, Int]:
        """Also tells how many tiles it has."""
        matrix, losses = self._scratch.matrices, self._scratch.losses
        trial, tiles = self._evaluated(self._zeros, self._zeros, matrix, losses, losses)
        return trial.model, tiles

    def tried(self, first: Model, point: Point, diagonal: Values, step: Values) -> Trial:
        """It takes the half of the scratch memory that `first` does not hold."""
        scratch, structure = self._scratch, self._tables.structure
        matrix = scratch.matrices * 2 + structure.matrix_size * 8 - first.jacobians[0]
        losses = scratch.losses * 2 + structure.most_tiles * 8 - first.row_losses
        return self._evaluated(step, diagonal, matrix, losses, first.row_losses)[0]

    def _sums(self) -> Sums:
        return self._sums_kind(self._code, self._tables, self._number, self._slots.given)

    def _evaluated(
        self, step: Values, diagonal: Values, matrix: Any, losses: Int, last_losses: Int
    ) -> tuple[Trial, Int]:
        code, slots, zeros = self._code, self._slots, self._zeros
        self._fill(values=step, diagonal=diagonal, magnitudes=zeros, weights=zeros)
        with code.loop(self._size) as lane:
            unknown = self._unknown(lane)
            with code.when(unknown.width > 0):
                element = self._job.trial + unknown.first * 8
                code.call(unknown.move, element, self._scratch.vectors + lane * 8, self._stride)
        magnitudes = self._read(slots.magnitudes.address)

        self._fill(
            given=magnitudes * self.unknowns.eps, result=zeros, diagonal=zeros, scatter=zeros
        )
        code.clear(matrix, self._tables.structure.matrix_size * 8)
        columns = ColumnSums(slots.result, slots.diagonal, slots.scatter)
        totals = self._sums().model(Array(matrix), columns, Array(losses), Array(last_losses))
        gradient, diagonal, scatter = (self._read(each.address) for each in columns)
        room = self._bounds and Room(*(x - self._read(slots.weights.address) for x in self._bounds))
        model = Model(
            jacobians=[matrix],
            row_losses=losses,
            losses=totals.loss,
            squares=totals.squares,
            roundings=totals.roundings,
            gradient=gradient,
            diagonal=diagonal,
            scatter=scatter,
            magnitudes=magnitudes,
            room=room,
        )
        return Trial([], model, totals.reduction, totals.change), totals.tiles


class SmallProblem(Problem):
    """Its vectors are in registers, and its JᵀJ is dense."""

    _sums_kind = DenseSums

    def __init__(
        self, code: Code, tables: Tables, number: Int, has_bounds: bool, lanes: int
    ) -> None:
        self._lanes = lanes
        super().__init__(code, tables, number, has_bounds)

    def _read(self, address: Int) -> Values:
        return Array(address, vector_of(self._lanes))[0]

    def _write(self, address: Int, values: Values) -> None:
        Array(address, vector_of(self._lanes))[0] = values

    def _own(self, values: Values) -> Values:
        return choose(self._code.first_lanes(self._size, self._lanes), values, 0)

    def _reduced(self, function: Callable[[Any, Any], Any], values: Values) -> Values:
        return emitted.reduced(function, self._own(values))

    def spread(self, values: Values) -> Values:
        return emitted.spread(values, self._lanes)

    def _matrix(self, model: Model) -> Matrix:
        (address,) = model.jacobians
        return Matrix(self._code, address, self._lanes, self._size)

    def factor(self, model: Model, damping: Values) -> Values:
        self._factors = Factors(self._code, self._matrix(model), damping, self._scratch.work)
        return ~(emitted.reduced(Lanes.minimum, self._factors.pivots) > 0)

    def solve(self, vector: Values) -> Values:
        return self._factors.solve(self._own(vector))

    def normal_times(self, model: Model, vector: Values) -> Values:
        return self._matrix(model).times(vector)

    def selected(self, condition: Values, if_true: State, if_false: State) -> State:
        return selected(condition, if_true, if_false)

    def only_if(self, is_needed: Values, function: Callable[[], Result], other: Result) -> Result:
        return self._code.either(is_needed, function, other)

    def looping(
        self, body: Callable[[State], tuple[State, Values, Result]], start: State
    ) -> Result:
        return self._code.repeated(body, start)
