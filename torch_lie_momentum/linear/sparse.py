"""One large sparse matrix, which is factored on the host by supernodes of its blocks.

The factorization is our own, as no library has all that it needs: a permissive licence, wheels for
each platform, a factor that covariances can read, and the same bits on any number of threads.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..compiler import host
from ..compiler.host import LANES, aligned, routine
from . import runs
from .pattern import Ordering, inverse

_MULTIPLICATIONS_FOR_A_THREAD = 3e6


class Panels(NamedTuple):
    """The first four have an entry for each panel, and one more for the end."""

    first_column: np.ndarray
    first_row: np.ndarray  # among the `rows`
    first_number: np.ndarray
    first_update: np.ndarray
    rows: np.ndarray
    #: For each update of a panel: the earlier one that it comes from, and where among that one's
    #: rows the panel's columns start.
    sources: np.ndarray
    source_rows: np.ndarray
    #: The panels, each after all that update it, and with neighbours that are mostly independent.
    schedule: np.ndarray


class Factor(NamedTuple):
    """All that the loops of `cholesky` work on."""

    panels: Panels
    targets: np.ndarray  # the place of each value among the `numbers`
    pivots: np.ndarray  # that of each unknown's entry on the diagonal
    columns: np.ndarray  # that of each unknown among the factor's columns
    numbers: np.ndarray
    vector: np.ndarray  # for a solve, with a block to spare
    #: One for each panel that is done; then those taken, the threads, and whether it has failed.
    counters: np.ndarray
    indices: np.ndarray  # for each thread, one for each column
    room: np.ndarray  # likewise, for the square of the widest panel


_INTEGERS, _REALS = np.empty(0, np.int64), np.empty(0)
#: It shows the kinds of the arrays.
BLANK_FACTOR = Factor(Panels(*[_INTEGERS] * 8), *[_INTEGERS] * 8)._replace(
    numbers=_REALS, vector=_REALS, room=_REALS
)


def padded(width: Any) -> Any:
    return (width + LANES - 1) // LANES * LANES


class Sparse:
    """Its Cholesky factor. Its values are the blocks of the upper triangle, column by column."""

    def __init__(self, ordering: Ordering, value_count: int) -> None:
        first_column = _edges(ordering.widths)
        self._cost, self._size = ordering.cost, int(first_column[-1])
        panel_of = np.empty_like(ordering.order)
        routine("linear.symbolic.join_into_panels", ordering, panel_of)
        with _naming_the_factors(self._size):
            self._panels = panels = _panels(ordering, first_column, panel_of)
        self._factor: Factor | None = None  # until the first factorization
        self._targets = np.empty(value_count, np.int64)
        self._columns = runs.ranges(first_column[ordering.places], ordering.widths[ordering.places])
        routine(
            "linear.symbolic.find_entries", ordering, first_column, panel_of, panels, self._targets
        )
        widths = np.diff(panels.first_column)
        self._panel_of, within = runs.entries(widths)
        strides = padded(widths)[self._panel_of]
        on_the_diagonal = panels.first_number[self._panel_of] + within * (strides + 1)
        self._pivots = on_the_diagonal[self._columns]
        self._widest = int(padded(widths.max()))

    def blank(self, team: int) -> Factor:
        """With memory of its own."""
        with _naming_the_factors(self._size):
            numbers = aligned(int(self._panels.first_number[-1]))
        return Factor(
            panels=self._panels,
            targets=self._targets,
            pivots=self._pivots,
            columns=self._columns,
            numbers=numbers,
            vector=np.empty(self._size + LANES),
            counters=np.empty(len(self._panels.schedule) + 3, np.int64),
            indices=np.empty((team, self._size), np.int64),
            room=aligned(team * self._widest**2).reshape(team, -1),
        )

    def factor(self, values: Tensor, damping: Tensor) -> Tensor:
        """Tells whether it is not positive definite."""
        team = host.team_for(int(self._cost // _MULTIPLICATIONS_FOR_A_THREAD))
        if not (self._factor and len(self._factor.room) == team):
            self._factor = self.blank(team)
        routine("linear.cholesky.fill", self._factor, *map(_on_the_host, (values, damping)))
        routine("linear.cholesky.decompose", self._factor, team=team)
        return torch.tensor([bool(self._factor.counters[-1])], device=values.device)

    def solve(self, vector: Tensor) -> Tensor:
        found = np.full(self._size, np.nan)
        if self._factor and not self._factor.counters[-1]:
            routine("linear.cholesky.solve", self._factor, _on_the_host(vector), found)
        return torch.from_numpy(found).to(vector.device)

    def inverse(self) -> Tensor:
        """Its entries in the places of the values, on the host."""
        if not self._factor or self._factor.counters[-1]:
            return torch.full([len(self._targets)], torch.nan, dtype=torch.float64, device="cpu")
        panels, numbers = self._panels, self._factor.numbers
        largest = np.diff(panels.first_row).max() * self._widest
        with _naming_the_factors(self._size):
            found, room = aligned(len(numbers)), aligned(2 * largest).reshape(2, -1)
        routine("linear.cholesky.invert", panels, numbers, found, self._panel_of, room)
        return torch.from_numpy(found[self._targets])


def _on_the_host(vector: Tensor) -> np.ndarray:
    return vector.to("cpu", torch.float64).contiguous().numpy()


def _edges(lengths: np.ndarray) -> np.ndarray:
    """Where each run starts, and where the last ends."""
    return np.append(0, lengths).cumsum(dtype=np.int64)


class _Filling(NamedTuple):
    """What the loop that finds the rows works on. The first three are for each panel."""

    parents: np.ndarray
    ends: np.ndarray  # of its rows so far
    seen_from: np.ndarray  # the last node that has reached it
    rows: np.ndarray
    levels: np.ndarray
    updates: np.ndarray  # each has its target, its source, and its first row among all
    update_count: np.ndarray


def _panels(ordering: Ordering, first_column: np.ndarray, panel_of: np.ndarray) -> Panels:
    """The other two arguments are for each node."""
    first_node = _edges(np.bincount(panel_of))
    last_node, columns = first_node[1:] - 1, first_column[first_node]
    widths, below = np.diff(columns), ordering.heights[last_node]
    first_row, first_number = _edges(widths + below), _edges((widths + below) * padded(widths))
    parents = np.append(panel_of, -1)[ordering.parents[last_node]]

    work = _Filling(
        parents=parents,
        ends=first_row.copy(),
        seen_from=np.full_like(widths, -1),
        rows=np.empty(first_row[-1], np.int64),
        levels=np.zeros_like(widths),
        updates=np.empty((below.sum() // ordering.widths.min(), 3), np.int64),
        update_count=np.zeros(1, np.int64),
    )
    routine("linear.symbolic.fill_rows", ordering, first_column, panel_of, work)
    targets, sources, source_rows = work.updates[: work.update_count[0]].T
    schedule = np.argsort(work.levels, kind="stable")
    # A panel takes its updates in the order in which they are likely to be ready.
    order = np.argsort(targets * len(widths) + inverse(schedule)[sources])
    first_update = _edges(np.bincount(targets, minlength=len(widths)))
    return Panels(
        columns,
        first_row,
        first_number,
        first_update,
        work.rows,
        sources[order],
        (source_rows - first_row[sources])[order],
        schedule,
    )


@contextmanager
def _naming_the_factors(size: int) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise MemoryError(
            f"the factors of the normal equations, with {size:,} unknowns, do not fit in memory. "
            "Their size grows with the loops that residuals form. Drop residuals that join distant "
            "rows, or use LieLBFGS with no preconditioner"
        ) from None
