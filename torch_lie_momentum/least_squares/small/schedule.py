"""Sorts the unknowns and the rows by their problems, as the compiled loop goes through them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...kernels.cpu.launch import address, words
from ...kernels.layout_names import layout_named
from ..fused.term import FusedTerm
from ..start import Start
from .tables import Segment, Unknown


class Schedule:
    def __init__(
        self, start: Start, terms: Sequence[FusedTerm], moves: Sequence[int], trial: np.ndarray
    ) -> None:
        """`moves` has a kernel's address for each variable. The terms will read the `trial`."""
        layout, problems = start.space.layout, start.problems
        problem_of = problems.of_unknown.numpy()
        order = np.argsort(problem_of, kind="stable")
        self.first_unknowns = np.searchsorted(problem_of[order], np.arange(problems.count))
        #: Where the numbers of each variable start in a point, and where the last end.
        self.first_numbers = np.cumsum([0, *(x.numel() for x in start.point)], dtype=np.int64)
        self.unknowns = _unknowns(start, moves, self.first_numbers).take(order, 0)

        lanes = np.empty(layout.size, np.int64)
        lanes[order] = np.arange(layout.size) - self.first_unknowns[problem_of[order]]
        lanes[~layout.free.numpy()] = -1
        spans = dict(enumerate(layout.spans))
        points = {i: address(trial) + 8 * int(self.first_numbers[i]) for i in spans}
        numbers = {i: start.point[i].numel() // span.length for i, span in spans.items()}
        first_lanes = {i: address(lanes) + 8 * span.first_unknown for i, span in spans.items()}
        widths = {i: span.width for i, span in spans.items()}

        self._kept: list[np.ndarray] = [lanes]  # what the tables point to
        segments, owners = [], []
        for term, of_rows in zip(terms, problems.of_rows_by_term, strict=True):
            inputs = self._keep(words(term.inputs(points, numbers)))
            tiles = self._keep(words(term.kernel.launcher.tiles(*term.grid[:2], inputs)))
            lane_streams = self._keep(words(term.by_node(first_lanes, widths)))
            rows, edges, owner = _runs(term, of_rows.numpy())
            found = Segment(
                address(tiles),
                address(lane_streams),
                address(self._keep(rows)) + 8 * edges[:-1],
                np.diff(edges) * term.grid.columns,
            )
            segments.append(_table(found, len(owner)))
            owners.append(owner)
        owner = np.concatenate(owners)
        order = np.argsort(owner, kind="stable")
        self.segments = np.concatenate(segments).take(order, 0)
        self.first_segments = np.searchsorted(owner[order], np.arange(problems.count))
        #: For each problem.
        self.tiles = np.bincount(owner[order], self.segments[:, -1], problems.count)[:-1]

    def _keep(self, table: np.ndarray) -> np.ndarray:
        self._kept.append(table)
        return table


def _table(record: Segment | Unknown, length: int) -> np.ndarray:
    """From a record of columns."""
    table = np.empty((length, len(record)), np.int64)
    for i, column in enumerate(record):
        table[:, i] = column
    return table


def _unknowns(start: Start, moves: Sequence[int], first_numbers: np.ndarray) -> np.ndarray:
    """An `Unknown` for each, in the layout's order."""
    tables = []
    for i, (variable, span) in enumerate(
        zip(start.space.variables, start.space.layout.spans, strict=True)
    ):
        layout = layout_named(variable.group.kernel, variable.left)
        own = np.arange(span.length * span.width, dtype=np.int64)
        element, within = np.divmod(own, len(layout.metric))
        first, width = first_numbers[i] + element * layout.width, (within == 0) * layout.width
        tables.append(_table(Unknown(span.first_unknown + own, moves[i], first, width), len(own)))
    return np.concatenate(tables)


def _runs(term: FusedTerm, problem_of: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An order of the rows, the edges of its runs that take the same nodes, and their problems."""
    if len(problem_of) == 1:  # as in a term with no index, whose grid may have more rows
        return np.arange(term.grid.rows, dtype=np.int64), words([0, term.grid.rows]), problem_of
    nodes = np.concatenate([incidence.indices.numpy().T for incidence in term.incidences])
    rows = np.lexsort(nodes)
    nodes = nodes.take(rows, 1)
    changes = np.flatnonzero((nodes[:, 1:] != nodes[:, :-1]).any(0)) + 1
    edges = np.concatenate([[0], changes, [len(rows)]])
    return rows, edges, problem_of[rows[edges[:-1]]]
