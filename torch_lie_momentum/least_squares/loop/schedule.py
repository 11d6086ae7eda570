"""Sorts the unknowns and the rows by their problems, as the compiled loop goes through them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from ...compiler import loading
from ...compiler.host import LANES, address, words
from ...kernels.packed_layouts import layout_named
from ...linear import runs
from ...linear.pattern import Pattern, TooCostly
from ...linear.sparse import Sparse, padded
from ..batched import Start
from ..fused.launch import OPERATIONS_FOR_A_THREAD, CpuResidual
from ..fused.program import CHUNK
from ..fused.term import FusedTerm
from ..plan import Plan
from ..variables import Variable
from .tables import (
    MOST_LONG_VECTORS,
    MOST_UNKNOWNS,
    ScratchParts,
    Slots,
    Structure,
    TermSegment,
    Unknown,
)

# One problem has one thread, and no pause within an iteration.
_MOST_OPERATIONS = 5e8
_MANY_PROBLEMS = 8
# Past these, in one evaluation and in one factorization, the batched iterations' threads pay.
_MOST_OF_A_LARGE_ONE, _MOST_MULTIPLICATIONS = 1.5e7, 2e7
_COST_OF_A_SPARSE_PRODUCT = 3


def schedule_of(start: Start, terms: Sequence[FusedTerm]) -> Schedule | None:
    """None unless all kernels are on the CPU, nothing swings, and the problems suit the loop."""
    layout, problems, variables = start.plan.layout, start.plan.problems, start.space.variables
    taken = {incidence.variable for incidence in layout.all_incidences()}
    if not all(isinstance(term.kernel.launcher, CpuResidual) for term in terms):
        return None
    if not problems.rest or len(taken) < len(variables) or any(v.swing for v in variables):
        return None
    size = int(np.bincount(problems.of_unknown.numpy())[: problems.rest].max())
    has_bounds = any(variable.bounds for variable in variables)
    # Each width is a loop to compile. So a graph, which may grow, takes the widest at once.
    is_a_graph = any(each.indices.shape[1] > 1 for each in layout.all_incidences())
    lanes = max(LANES, 1 << (size - 1).bit_length())
    if (is_a_graph or size > LANES) and problems.rest < _MANY_PROBLEMS:
        lanes = max(lanes, MOST_UNKNOWNS)
    is_alone = problems.rest == 1 and not has_bounds
    pattern = (
        _pattern_of(start.plan, terms)
        if is_alone and (is_a_graph or size > MOST_UNKNOWNS)
        else None
    )
    if not (pattern or size <= MOST_UNKNOWNS):
        return None
    loop = loading.for_the_cpu(
        "least_squares.loop.driver.compile_loop", None if pattern else lanes, has_bounds
    )
    moves = [_move_of(variable) for variable in variables]
    if not (loop and all(moves)):
        return None
    found = Schedule(start, terms, pattern or lanes, loop, [move.address for move in moves])
    return found if found.most_operations <= _MOST_OPERATIONS else None


def _nodes_of(term: FusedTerm) -> np.ndarray:
    """``(rows, columns)``."""
    return np.hstack([incidence.nodes() for incidence in term.incidences])


def _pattern_of(plan: Plan, terms: Sequence[FusedTerm]) -> Pattern | None:
    """Of a large problem, or None if it is too large."""
    kernels = [(term.grid.rows * term.grid.columns, term.kernel.launcher) for term in terms]
    work = sum(
        n * (each.operations + _COST_OF_A_SPARSE_PRODUCT * each.products) for n, each in kernels
    )
    if work > _MOST_OF_A_LARGE_ONE:
        return None
    is_free = plan.problems.is_free
    pairs = np.hstack([_pairs_of(_nodes_of(term)) for term in terms])
    blocks = pairs[:, is_free[pairs].all(0)]
    if (blocks[0] == blocks[1]).any():  # a row takes a node twice
        return None
    with suppress(TooCostly):
        pattern = Pattern(plan.layout.widths(), is_free - 1, blocks, cheap=_MOST_MULTIPLICATIONS)
        return pattern if pattern.parts[0].ordering else None
    return None


def _pairs_of(nodes: np.ndarray) -> np.ndarray:
    """Two rows, with each two nodes of each row."""
    return nodes.T[np.stack(np.triu_indices(nodes.shape[1], 1))].reshape(2, -1)


def _places(term: FusedTerm, pattern: Pattern, lane_of: np.ndarray) -> np.ndarray:
    """As `TermSegment.places`. What belongs to a fixed unknown goes past the last value."""
    spans = [each.span for each in term.incidences for _ in range(each.indices.shape[1])]
    nodes, (own, within) = _nodes_of(term).T, runs.entries(words([span.width for span in spans]))
    firsts = [
        x.first_unknown + (i - x.first_node) * x.width for x, i in zip(spans, nodes, strict=True)
    ]
    lanes = lane_of[np.stack(firsts)[own] + within[:, None]]
    tops = pattern.tops(*np.broadcast_arrays(nodes[:, None], nodes))
    a, b = np.tril_indices(len(own))
    row, column = np.minimum(lanes[a], lanes[b]), np.maximum(lanes[a], lanes[b])
    places = pattern.column_starts()[column] + tops[own[a], own[b]] + row
    return np.where(row < 0, pattern.value_count, places)


def _move_of(variable: Variable) -> Any:
    group, is_single = variable.group, variable.param.dtype == torch.float32
    return loading.for_the_cpu(
        "least_squares.loop.driver.compile_move",
        group.kernel,
        variable.left,
        group.reflects,
        is_single,
    )


class Schedule:
    """A part of a plan. It holds no number of a point, and no data."""

    def __init__(
        self,
        start: Start,
        terms: Sequence[FusedTerm],
        form: int | Pattern,
        loop: Any,
        moves: Sequence[int],
    ) -> None:
        """`form` is the lanes, or a large problem's pattern. `moves` are the variables' kernels."""
        layout, problems = start.plan.layout, start.plan.problems
        self.loop, self._pattern = loop, form if isinstance(form, Pattern) else None
        self._kept: list[Any] = [(term.kernel, term.tiling) for term in terms]  # and the tables
        #: Where the numbers of each variable start in a point, and where the last end.
        self.first_numbers = np.cumsum([0, *(x.numel() for x in start.point)]).tolist()

        problem_of = problems.of_unknown.numpy()
        order = np.argsort(problem_of, kind="stable")
        first_unknowns = np.searchsorted(problem_of[order], np.arange(problems.count))
        lane_of = np.empty(layout.size, np.int64)
        lane_of[order] = np.arange(layout.size) - first_unknowns[problem_of[order]]
        lane_of[~layout.free.numpy()] = -1
        self._inputs, self._sources = _inputs(start, terms, self.first_numbers)
        segments, owners = self._segments(start, terms, lane_of)
        tiles = np.bincount(owners, TermSegment(*segments.T).tile_count, problems.count)[:-1]
        most_tiles = (int(tiles.max()) // LANES + 2) * LANES
        kernels = [term.kernel.launcher for term in terms]
        #: A large problem's factorization.
        self.sparse: Sparse | None = None
        if isinstance(form, Pattern):
            stride, matrix_size = padded(form.size), padded(form.value_count + 1)
            work, in_a_chunk = MOST_LONG_VECTORS * stride, CHUNK
            assert form.parts[0].ordering
            self.sparse = Sparse(form.parts[0].ordering, form.value_count)
        else:
            stride, matrix_size, work, in_a_chunk = form, form**2, 2 * form**2, 1
        unknowns = padded(max(each.unknowns for each in kernels)) * in_a_chunk
        sizes = ScratchParts(
            vectors=len(Slots._fields) * stride,
            work=work,
            matrices=2 * matrix_size,
            losses=2 * most_tiles,
            lanes=unknowns,
            weights=unknowns,
            chunk=max(each.scratch_size for each in kernels),
        )
        self.scratch_size = sum(sizes)

        traits = start.traits()
        kinds = start.space.strongest(torch.arange(layout.size, dtype=torch.float64, device="cpu"))
        structure = Structure(
            problems=problems.rest,
            size=layout.size,
            most_tiles=most_tiles,
            stride=stride,
            matrix_size=matrix_size,
            scratch_starts=self._address(8 * runs.starts(words(sizes))),
            precision=self._address(np.stack(traits.precision, 1)),
            is_underdetermined=self._address(traits.is_underdetermined.double().numpy()),
            of_unknowns=self._address(np.stack(start.plan.unknowns)),
            kinds=self._address(kinds.numpy()),
            unknowns=self._address(_unknowns(start, moves, self.first_numbers).take(order, 0)),
            first_unknowns=self._address(first_unknowns),
            segments=self._address(segments),
            first_segments=self._address(np.searchsorted(owners, np.arange(problems.count))),
        )
        #: The address of its `Structure`.
        self.structure = self._address(words(structure))

        self.tile_operations = max(each.operations + each.products for each in kernels)
        #: In one evaluation of a problem.
        self.most_operations = self.tile_operations * tiles.max()
        work = int((tiles.sum() + len(tiles) * LANES) * self.tile_operations)
        #: As `threads.team_for` takes them.
        self.shares = min(len(tiles), work // OPERATIONS_FOR_A_THREAD)

    def _address(self, table: np.ndarray) -> int:
        self._kept.append(table)
        return address(table)

    def _segments(
        self, start: Start, terms: Sequence[FusedTerm], lane_of: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """In the order of their problems, and those problems."""
        spans = dict(enumerate(start.plan.layout.spans))
        table = self._address(lane_of)
        first_lanes = {i: table + 8 * span.first_unknown for i, span in spans.items()}
        widths = {i: span.width for i, span in spans.items()}
        segments, owners, first_input = [], [], 0
        for term, of_rows in zip(terms, start.plan.problems.of_rows_by_term, strict=True):
            tiles = term.kernel.launcher.tiles(*term.grid[:2], first_input)
            first_input += tiles.input_count * self._inputs.strides[0]
            lanes = self._address(words(term.by_node(first_lanes, widths)))
            found = TermSegment(self._address(words(tiles)), lanes, tiles.rows * tiles.columns)
            if self._pattern:
                places, owner = _places(term, self._pattern, lane_of), words([0])
                found = found._replace(places=self._address(places), row_count=len(of_rows))
            else:
                rows, edges, owner = _runs(term, of_rows.numpy())
                counts = np.diff(edges) * term.grid.columns
                found = found._replace(rows=self._address(rows) + 8 * edges[:-1], tile_count=counts)
            segments.append(_table(found, len(owner)))
            owners.append(owner)
        owner = np.concatenate(owners)
        order = np.argsort(owner, kind="stable")
        return np.concatenate(segments).take(order, 0), owner[order]

    def inputs(self, point: int, terms: Sequence[FusedTerm]) -> np.ndarray:
        """The `Stream`s of the terms, which read their data, and a point at that address."""
        addresses = words([point, *(datum.data_ptr() for term in terms for datum in term.data)])
        streams = self._inputs.copy()
        streams[:, 0] += addresses[self._sources]
        return streams


def _inputs(
    start: Start, terms: Sequence[FusedTerm], first_numbers: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The terms' `Stream`s, with addresses that count from their sources, and those sources.

    Source zero is the point. The data of each term follow.
    """
    spans = dict(enumerate(start.plan.layout.spans))
    offsets = {i: 8 * first_numbers[i] for i in spans}
    widths = {i: start.point[i].numel() // span.length for i, span in spans.items()}
    streams, sources, first_datum = [], [], 1
    for term in terms:
        of_the_point = term.by_node(offsets, widths)
        streams += of_the_point + term.data_streams([0] * len(term.data))
        sources += [0] * len(of_the_point)
        sources += [first_datum + source % len(term.data) for source, _ in term.tiling.data]
        first_datum += len(term.data)
    return words(streams), words(sources)


def _table(record: TermSegment | Unknown, length: int) -> np.ndarray:
    """From a record of columns."""
    table = np.empty((length, len(record)), np.int64)
    for i, column in enumerate(record):
        table[:, i] = column
    return table


def _unknowns(start: Start, moves: Sequence[int], first_numbers: Sequence[int]) -> np.ndarray:
    """An `Unknown` for each, in the layout's order."""
    tables, pairs = [], zip(start.space.variables, start.plan.layout.spans, strict=True)
    for i, (variable, span) in enumerate(pairs):
        layout = layout_named(variable.group.kernel, variable.left)
        own = np.arange(span.length * span.width, dtype=np.int64)
        element, within = np.divmod(own, len(layout.metric))
        found = Unknown(
            number=span.first_unknown + own,
            node=span.first_node + own // span.width,
            move=moves[i],
            first=first_numbers[i] + element * layout.width,
            width=(within == 0) * layout.width,
        )
        tables.append(_table(found, len(own)))
    return np.concatenate(tables)


def _runs(term: FusedTerm, problem_of: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An order of the rows, the edges of its runs that take the same nodes, and their problems."""
    if len(problem_of) == 1:  # as in a term with no index, whose grid may have more rows
        return np.arange(term.grid.rows, dtype=np.int64), words([0, term.grid.rows]), problem_of
    nodes = _nodes_of(term).T
    rows = np.lexsort(nodes)
    nodes = nodes.take(rows, 1)
    changes = np.flatnonzero((nodes[:, 1:] != nodes[:, :-1]).any(0)) + 1
    edges = np.concatenate([[0], changes, [len(rows)]])
    return rows, edges, problem_of[rows[edges[:-1]]]
