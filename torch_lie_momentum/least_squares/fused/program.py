"""The arithmetic of a few residuals, and from it their Jacobian.

A kernel runs it once for each **tile**: the fewest numbers of a function's result that share their
arithmetic, such as the two of a pixel. It holds no size of a batch and no value of any data.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from ...compiler.lanes import Lanes, Vector, dot
from ...compiler.reverse import Tape
from ...compiler.straight_line import StraightLine, TooLong
from ...kernels.layouts import GroupLayout
from ...kernels.packed_layouts import layout_named

#: The sources of a `Value` that are no instruction. Those follow them.
VARIABLES, DATA, FIRST_INSTRUCTION = range(3)
#: With more, a function is mostly matmuls, and recording it takes much memory.
MOST_UNKNOWNS_IN_A_TILE = 100
_MOST_DERIVATIVES = 4096


class Value(NamedTuple):
    source: int
    component: int


class Instruction(NamedTuple):
    function: Callable[..., Sequence[Any]]  # from a list of lanes for each operand
    operands: tuple[tuple[Value, ...], ...]


class Trace(NamedTuple):
    instructions: tuple[Instruction, ...]
    results: tuple[Value, ...]

    def run(self, variables: Sequence[Any], data: Sequence[Any]) -> list[Any]:
        sources = [variables, data]
        for function, operands in self.instructions:
            vectors = [[sources[i][j] for i, j in operand] for operand in operands]
            sources.append([*map(variables[0].like, function(*vectors))])
        return [sources[i][j] for i, j in self.results]


class Elements(NamedTuple):
    """Those of one variable that a tile depends on."""

    layout_name: str
    left: bool
    length: int

    @property
    def layout(self) -> GroupLayout:
        return layout_named(self.layout_name, self.left)


class Outputs(NamedTuple):
    """What a kernel gives for a tile, in this order."""

    loss: Any
    weighted_residuals: Any  # by √ρ'
    jacobian: Any  # for each unknown, the derivatives of the residuals, under the same weights
    residuals: Any
    robust_losses: Any  # ρ of each error, if there is a ρ
    robust_slopes: Any


class Compilable(Protocol):
    """Its inputs are the numbers of some elements, and then data."""

    @property
    def widths(self) -> list[int]:
        """The numbers of each element."""

    @property
    def output_sizes(self) -> Outputs: ...

    def code(self) -> StraightLine: ...


class Program(NamedTuple):
    elements: tuple[Elements, ...]
    data: int
    residuals: Trace
    robust: Trace | None  # from the squared length of each error

    @property
    def widths(self) -> list[int]:
        return [each.layout.width for each in self.elements for _ in range(each.length)]

    @property
    def point_numbers(self) -> int:
        return sum(each.length * each.layout.width for each in self.elements)

    @property
    def unknowns(self) -> int:
        return sum(each.length * len(each.layout.metric) for each in self.elements)

    @property
    def output_sizes(self) -> Outputs:
        tile, errors = len(self.residuals.results), len(self.robust.results) if self.robust else 0
        return Outputs(1, tile, self.unknowns * tile, tile, errors, errors)

    def code(self) -> StraightLine:
        if self.output_sizes.jacobian > _MOST_DERIVATIVES:
            raise TooLong
        return StraightLine(self._outputs, self.point_numbers + self.data)

    def _outputs(self, inputs: Vector) -> Vector:
        outputs = self.linearized(inputs[: self.point_numbers], inputs[self.point_numbers :])
        return [number for output in outputs for number in output]

    def linearized(self, point: Sequence[Any], data: Sequence[Any]) -> Outputs:
        residuals, by_numbers = _with_derivatives(self.residuals, point, data)
        rows = [self.by_unknowns(point, each) for each in by_numbers]
        weighted, loss = residuals, dot(residuals, residuals)
        losses: Vector = []
        slopes: Vector = []
        if self.robust:
            m = len(residuals) // len(self.robust.results)
            losses, by_squares = _with_derivatives(self.robust, _squares(residuals, m), data)
            slopes = [each[i] for i, each in enumerate(by_squares)]
            roots = [slopes[i // m].clamp_min(0).sqrt() for i in range(len(residuals))]
            rows = [[entry * root for entry in row] for row, root in zip(rows, roots, strict=True)]
            weighted = [value * root for value, root in zip(residuals, roots, strict=True)]
            loss = sum(losses[1:], losses[0])
        jacobian = [entry for column in zip(*rows, strict=True) for entry in column]
        return Outputs([loss * 0.5], weighted, jacobian, residuals, losses, slopes)

    def gradient(
        self, point: Sequence[Any], data: Sequence[Any], corrections: Sequence[Any]
    ) -> Vector:
        """Of the loss by the unknowns, in one backward pass. The `corrections` add to residuals."""
        tape = Tape()
        watched, constants = tape.watched(point), tape.watched(data, varies=False)
        pairs = zip(
            self.residuals.run(watched, constants), tape.watched(corrections, False), strict=True
        )
        residuals = [value + correction for value, correction in pairs]
        if self.robust:
            m = len(residuals) // len(self.robust.results)
            losses = self.robust.run(_squares(residuals, m), constants)
        else:
            losses = [dot(residuals, residuals)]
        halves = [point[0].constant(0.5)] * len(losses)
        return self.by_unknowns(point, tape.gradients(losses, halves, [watched])[0])

    def by_unknowns(self, point: Sequence[Any], by_numbers: Vector) -> Vector:
        found, start = [], 0
        for layout in (each.layout for each in self.elements for _ in range(each.length)):
            own = slice(start, start + layout.width)
            gradient = layout.gradient([*point[own]], by_numbers[own])
            pairs = zip(gradient, layout.metric, strict=True)
            found += [entry if weight == 1 else entry * weight for entry, weight in pairs]
            start = own.stop
        return found


def _squares(residuals: Vector, m: int) -> Vector:
    """Of the length of each error, which has m numbers."""
    errors = [residuals[start : start + m] for start in range(0, len(residuals), m)]
    return [*map(dot, errors, errors)]


def _with_derivatives(
    trace: Trace, variables: Sequence[Any], data: Sequence[Any]
) -> tuple[Vector, list[Vector]]:
    """Its results, and for each of them the derivatives by the variables."""
    tape = Tape()
    watched = tape.watched(variables)
    results = trace.run(watched, tape.watched(data, varies=False))
    one: Lanes = variables[0].constant(1)
    derivatives = [tape.gradients([result], [one], [watched])[0] for result in results]
    return [result.value for result in results], derivatives


#: The most tiles in one call of the CPU's kernel.
CHUNK = 64


class Stream(NamedTuple):
    """One number of 8 bytes for each tile of a grid. Its strides count numbers."""

    address: Any
    row_stride: Any = 0
    column_stride: Any = 0
    index: Any = 0  # the address of the row to take for each of the grid's, or zero for its own
    index_stride: Any = 0


class Tiles(NamedTuple):
    """A term, for the CPU."""

    kernel: Any
    rows: Any
    columns: Any
    size: Any  # the residuals in one tile
    unknowns: Any
    inputs: Any  # the address of a `Stream` for each
    input_count: Any


class ResidualJob(NamedTuple):
    """The job of writing a term's outputs to memory, from its Jacobian on."""

    next_chunk: Any  # counters that the threads share
    next_scratch: Any
    scratch: Any
    scratch_size: Any  # for each thread
    tiles: Any  # the address of a `Tiles`
    outputs: Any  # the address of a `Stream` for each
    output_count: Any


def scratch_size(inputs: int, outputs: int) -> int:
    """In numbers. A chunk has a row and a column for each tile, and then its inputs and outputs."""
    return (2 + inputs + outputs) * CHUNK
