"""Turns a `Record` into the `Program` of one tile, and says where each tile finds its data.

The result is cut into a grid of tiles. Going back from it, each number that a tile needs must lie
at even steps along the grid, and each variable's must be in the tile's own row. So no op needs a
rule for which of its dimensions are rows, and a function that mixes its rows has no program.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import ops
from .program import (
    DATA,
    FIRST_INSTRUCTION,
    VARIABLES,
    Elements,
    Instruction,
    Program,
    Trace,
    Value,
)
from .record import Op, Record, value_of
from .symbols import Addresses, Arithmetic, Constant, Data, Node, Refused, Symbols, Variables

_LARGEST_TILE, _LONGEST_OPERAND = 256, 256
_MOST_INSTRUCTIONS, _MOST_OPERANDS = 10_000, 40_000
_NUMBERS_AT_ONCE = 1 << 16
TOO_LONG = "the arithmetic of one row is too long"
_UNEVEN = "its rows do not all take their own numbers, in the same way"
_AS_IN_NUMPY = {"axis": "dim", "keepdims": "keepdim"}
#: The source of the numbers that the function gave as Python's. Those of addresses count down.
CONSTANTS = -1


class Grid(NamedTuple):
    rows: int
    columns: int  # of tiles
    tile: int  # the numbers in one


class Slice(NamedTuple):
    """One number for each tile."""

    start: int
    row_stride: int = 0
    column_stride: int = 0


class Tiling(NamedTuple):
    program: Program
    grid: Grid
    data: list[tuple[int, Slice]]  # for each input of the program, a tensor and a slice of it
    constants: list[float]
    addresses: list[Addresses]


class Call(NamedTuple):
    """All that a tiling depends on."""

    function: Record
    robust: Record | None
    variables: tuple[Variables, ...]  # for each argument that moves
    elements: tuple[Elements, ...]
    rows: int | None  # None if no input has an index


@functools.lru_cache(maxsize=128)
def tiling_of(call: Call) -> Tiling | str:
    """That with the smallest tiles, or why there is none."""
    try:
        function = _Replayed(call.function, call.variables)
        robust = call.robust and _Replayed(call.robust, [Variables(0, is_indexed=True)])
    except Refused as refusal:
        return str(refusal)
    cause = TOO_LONG
    for grid in _grids(call):
        try:
            return _tiled(call, grid, function, robust)
        except Refused as refusal:
            cause = str(refusal)
    return cause


def _grids(call: Call) -> list[Grid]:
    """A result may have been flattened, so each shape of its size on the way suggests some."""
    shapes = call.function.shapes
    result = shapes[call.function.result]
    size, error = result.numel(), result[-1] if call.robust else 1
    grids = set()
    for shape in (each for each in shapes if each and each.numel() == size):
        for dim in range(len(shape) + 1):
            rows, tile = call.rows or (shape[0] if dim else 1), shape[dim:].numel()
            if size and tile <= _LARGEST_TILE and tile % error == 0 and size % (rows * tile) == 0:
                grids.add(Grid(rows, size // (rows * tile), tile))
    return sorted(grids, key=lambda grid: (grid.tile, -grid.rows))


def _tiled(call: Call, grid: Grid, function: _Replayed, robust: _Replayed | None) -> Tiling:
    data = _Inputs()
    residuals = _Tracer(function, grid, data, own_numbers=None).trace(grid.tile)
    losses = None
    if robust:
        errors = grid.tile // call.function.shapes[call.function.result][-1]
        losses = _Tracer(robust, grid, data, own_numbers=errors).trace(errors)
    program = Program(call.elements, len(data.slices), residuals, losses)
    return Tiling(program, grid, data.slices, data.constants, data.addresses)


class _Replayed:
    """A record, run on symbols."""

    def __init__(self, record: Record, variables: Sequence[Variables]) -> None:
        self.symbols = Symbols()
        self._traced = [*map(self.symbols.new, variables, record.arguments)]
        for op in record.ops:
            try:
                self._traced += self._results(op)
            except (TypeError, ValueError, LookupError, ArithmeticError, RuntimeError) as error:
                raise Refused(f"it calls {op.kind.name} with such arguments") from error
        self.result = self._traced[record.result]

    def _results(self, op: Op) -> list[Tensor]:
        symbols = self.symbols
        symbols.dtype = op.dtype

        def datum(source: int, own_shape: Sequence[int], shape: Sequence[int]) -> Tensor:
            return symbols.new(Data(source), own_shape).expand(shape)

        args = [value_of(token, self._traced, datum) for token in op.args]
        kwargs = {name: value_of(token, self._traced, datum) for name, token in op.kwargs}
        if op.kind.rule is ops.rearranged:
            if op.kind.name.endswith("__setitem__"):
                ops.check_no_repeats(*args[:2])
            edited = args[0] = args[0].clone() if op.is_in_place else args[0]
            found = ops.rearranged(symbols, op.kind.function, *args, **kwargs)
            found = edited if op.is_in_place else found
        else:
            assert op.kind.rule
            kwargs = {_AS_IN_NUMPY.get(name, name): value for name, value in kwargs.items()}
            found = op.kind.rule(symbols, *args, **kwargs)
        results = [found] if isinstance(found, Tensor) else found
        if [(each.shape, each.dtype) for each in results] != [(s, torch.int64) for s in op.shapes]:
            raise ValueError("its rule gives another result")
        if op.gives_truth:
            return [ops.as_truth(symbols, each) for each in results]
        return [each.contiguous() for each in results]


class _Inputs:
    """The data that a program reads."""

    def __init__(self) -> None:
        self.slices: list[tuple[int, Slice]] = []
        self.constants: list[float] = []
        self.addresses: list[Addresses] = []

    def value(self, origin: Data | Addresses | Constant, within: Slice) -> Value:
        if isinstance(origin, Constant):
            self.slices.append((CONSTANTS, Slice(len(self.constants))))
            self.constants.append(origin.value)
        elif isinstance(origin, Addresses):
            self.addresses.append(origin)
            self.slices.append((CONSTANTS - len(self.addresses), within))
        else:
            self.slices.append((origin.source, within))
        return Value(DATA, len(self.slices) - 1)


class _Tracer:
    """Finds the slices of symbols that a tile needs, from the last node to the first."""

    def __init__(
        self, replayed: _Replayed, grid: Grid, data: _Inputs, own_numbers: int | None
    ) -> None:
        """A tile has `own_numbers` of the variables to itself, or else it shares its row's."""
        self._symbols, self._result = replayed.symbols, replayed.result
        self._grid, self._data, self._own_numbers = grid, data, own_numbers
        #: By the number of a node. It serves as a set that keeps its order.
        self._needed: dict[int, dict[Slice, None]] = defaultdict(dict)
        self._values: dict[Slice, Value] = {}
        self._instructions: list[Instruction] = []
        self._operands = 0  # of those, in all

    def trace(self, tile: int) -> Trace:
        results = self._need(
            self._result.numpy().reshape(-1, tile), Slice(0, self._grid.columns, 1)
        )
        nodes, calls = self._symbols.nodes, {}
        for number in reversed(range(len(nodes))):
            if isinstance(nodes[number].origin, Arithmetic):
                calls[number] = self._calls(nodes[number], [*self._needed[number]])
                if sum(map(len, self._needed.values())) > _MOST_INSTRUCTIONS:
                    raise Refused(TOO_LONG)
        for needed in self._needed[-1]:
            self._values[needed] = Value(self._add(_literal(needed.start), []), 0)
        for number, node in enumerate(nodes):
            sources = {
                entry: self._add(node.origin.function, operands)  # type: ignore[union-attr]
                for entry, operands in calls.get(number, {}).items()
            }
            for needed in self._needed[number]:
                self._values[needed] = self._value(node, needed, sources)
        return Trace(tuple(self._instructions), tuple(self._values[each] for each in results))

    def _need(self, table: np.ndarray, entries: Slice) -> list[Slice]:
        """A slice within one node for each column of a table of symbols, at those of its rows.

        The rows may have several dimensions. Those may be broadcast, so a copy could be huge.
        """
        rows, columns, _ = self._grid

        def at(row: Any, column: Any) -> np.ndarray:
            numbers = entries.start + row * entries.row_stride + column * entries.column_stride
            # Flat, since NumPy 2.4 unravels a long column wrongly.
            places = np.unravel_index(np.ravel(numbers), table.shape[:-1])
            return table[places].reshape(*np.shape(numbers), table.shape[-1])

        starts = at(0, 0)
        down, across = at(min(1, rows - 1), 0) - starts, at(0, min(1, columns - 1)) - starts
        step = max(1, _NUMBERS_AT_ONCE // (columns * len(starts)))
        for first in range(0, rows, step):
            row = np.arange(first, min(rows, first + step), dtype=np.int64)[:, None]
            column = np.arange(columns, dtype=np.int64)
            even = starts + row[..., None] * down + column[:, None] * across
            if not np.array_equal(at(row, column), even):
                raise Refused(_UNEVEN)
        slices = [*map(Slice, starts.tolist(), down.tolist(), across.tolist())]
        corners = at(
            np.array([0, 0, rows - 1, rows - 1]), np.array([0, columns - 1] * 2)
        ).T.tolist()
        for needed, own in zip(slices, corners, strict=True):
            number = self._symbols.number_of(min(own))
            if number != self._symbols.number_of(max(own)) or (number < 0 and any(needed[1:])):
                raise Refused(_UNEVEN)
            self._needed[number][needed] = None
        return slices

    def _calls(self, node: Node, needed: list[Slice]) -> dict[Slice, list[list[Slice]]]:
        """The operands of each slice of its batch that gives any of the `needed`."""
        assert isinstance(node.origin, Arithmetic)
        if not needed:
            return {}
        entries = dict.fromkeys(_in_the_batch(node, each)[0] for each in needed)
        widths = [each.shape[-1] for each in node.origin.operands]
        self._operands += len(entries) * sum(widths)
        if max(widths) > _LONGEST_OPERAND or self._operands > _MOST_OPERANDS:
            raise Refused(TOO_LONG)
        tables = [each[None].numpy() for each in node.origin.operands]
        return {entry: [self._need(table, entry) for table in tables] for entry in entries}

    def _add(self, function: Any, operands: list[list[Slice]]) -> int:
        """An instruction. It returns that one's number as a source."""
        values = tuple(tuple(self._values[each] for each in operand) for operand in operands)
        self._instructions.append(Instruction(function, values))
        return FIRST_INSTRUCTION + len(self._instructions) - 1

    def _value(self, node: Node, needed: Slice, sources: dict[Slice, int]) -> Value:
        origin, within = node.origin, needed._replace(start=needed.start - node.symbols.start)
        if isinstance(origin, Arithmetic):
            entry, component = _in_the_batch(node, needed)
            return Value(sources[entry], component)
        if not isinstance(origin, Variables):
            return self._data.value(origin, within)
        rows, columns, _ = self._grid
        in_a_row = len(node.symbols) // rows if origin.is_indexed else 0
        own = self._own_numbers or 0
        strides = in_a_row * (rows > 1), own * (columns > 1)
        if within[1:] != strides or within.start >= (own or in_a_row or math.inf):
            raise Refused(_UNEVEN)
        return Value(VARIABLES, origin.first + within.start)


def _in_the_batch(node: Node, needed: Slice) -> tuple[Slice, int]:
    """The entries of an arithmetic node's batch that give these numbers, and which of their own."""
    assert isinstance(node.origin, Arithmetic)
    width = node.origin.width
    if needed.row_stride % width or needed.column_stride % width:
        raise Refused(_UNEVEN)
    entry, component = divmod(needed.start - node.symbols.start, width)
    return Slice(entry, needed.row_stride // width, needed.column_stride // width), component


@functools.lru_cache(maxsize=256)
def _literal(value: int) -> Any:
    return lambda: [float(value)]
