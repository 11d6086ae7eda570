"""One large sparse matrix, which is factored on the host."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from ...kernels.cpu.launch import aligned
from ...kernels.sparse import cholesky, launch, symbolic, takahashi
from ...kernels.sparse.launch import run
from ...kernels.sparse.panels import Panels, padded
from . import runs
from .ordering import Ordering, inverse


class Sparse:
    """Its Cholesky factor. Its values are the blocks of the upper triangle, column by column."""

    def __init__(self, ordering: Ordering, value_count: int) -> None:
        first_column = _edges(ordering.widths)
        self._cost, self._size = ordering.cost, int(first_column[-1])
        panel_of = np.empty_like(ordering.order)
        run(
            symbolic.join_into_panels, ordering.parents, ordering.widths, ordering.heights, panel_of
        )
        with _naming_the_factors(self._size):
            self._panels = panels = _panels(ordering, first_column, panel_of)
        self._numbers = np.empty(0)  # until the first factorization
        #: The place of each value in the factor, and that of each unknown among its columns.
        self._targets = np.empty(value_count, np.int64)
        self._columns = runs.ranges(first_column[ordering.places], ordering.widths[ordering.places])
        structure = panels.first_row, panels.rows, panels.first_number
        run(
            symbolic.find_entries,
            *ordering.upper,
            ordering.places,
            first_column,
            panel_of,
            *structure,
            self._targets,
        )
        widths = np.diff(panels.first_column)
        self._panel_of, within = runs.entries(widths)
        strides = padded(widths)[self._panel_of]
        on_the_diagonal = panels.first_number[self._panel_of] + within * (strides + 1)
        self._pivots = on_the_diagonal[self._columns]
        self._is_factored = False

    def factor(self, values: Tensor, damping: Tensor) -> Tensor:
        """Tells whether it is not positive definite."""
        if not len(self._numbers):
            with _naming_the_factors(self._size):
                self._numbers = aligned(int(self._panels.first_number[-1]))
        self._is_factored, numbers = False, self._numbers
        torch.from_numpy(numbers).zero_()
        numbers[self._targets] = values.cpu().numpy()
        with np.errstate(invalid="ignore"):
            numbers[self._pivots] += damping.cpu().numpy()
        launch.factor(self._panels, numbers, self._cost)
        pivots = numbers[self._pivots]
        self._is_factored = bool(((pivots > 0) & (pivots < np.inf)).all())
        return torch.tensor([not self._is_factored], device=values.device)

    def solve(self, vector: Tensor) -> Tensor:
        if not self._is_factored:
            return torch.full_like(vector, torch.nan)
        found = np.empty(self._size)
        found[self._columns] = vector.cpu().numpy()
        run(cholesky.solve, self._panels, self._numbers, found)
        return torch.from_numpy(found[self._columns]).to(vector.device)

    def inverse(self) -> Tensor:
        """Its entries in the places of the values, on the host."""
        if not self._is_factored:
            return torch.full([len(self._targets)], torch.nan, dtype=torch.float64, device="cpu")
        panels = self._panels
        largest = np.diff(panels.first_row).max() * padded(np.diff(panels.first_column).max())
        with _naming_the_factors(self._size):
            found, room = aligned(len(self._numbers)), aligned(2 * largest)
        run(takahashi.invert, panels, self._numbers, found, self._panel_of, room)
        return torch.from_numpy(found[self._targets])


def _edges(lengths: np.ndarray) -> np.ndarray:
    """Where each run starts, and where the last ends."""
    return np.append(0, lengths).cumsum(dtype=np.int64)


def _panels(ordering: Ordering, first_column: np.ndarray, panel_of: np.ndarray) -> Panels:
    """The other two arguments are for each node."""
    first_node = _edges(np.bincount(panel_of))
    last_node, columns = first_node[1:] - 1, first_column[first_node]
    widths, below = np.diff(columns), ordering.heights[last_node]
    first_row, first_number = _edges(widths + below), _edges((widths + below) * padded(widths))
    parents = np.append(panel_of, -1)[ordering.parents[last_node]]

    rows, levels = np.empty(first_row[-1], np.int64), np.zeros_like(widths)
    updates = np.empty(3 * (below.sum() // ordering.widths.min()), np.int64)
    graph = *ordering.graph, ordering.order, ordering.places
    count = run(
        symbolic.fill_rows,
        *graph,
        first_column,
        panel_of,
        parents,
        first_row,
        rows,
        updates,
        levels,
    )
    targets, sources, source_rows = updates[: 3 * count].reshape(-1, 3).T
    schedule = np.argsort(levels, kind="stable")
    # A panel takes its updates in the order in which they are likely to be ready.
    order = np.argsort(targets * len(widths) + inverse(schedule)[sources])
    first_update = _edges(np.bincount(targets, minlength=len(widths)))
    return Panels(
        columns,
        first_row,
        first_number,
        first_update,
        rows,
        sources[order],
        source_rows[order],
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
