"""Where each number of a symmetric matrix of blocks is stored. Each problem is dense or sparse."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from . import runs
from .ordering import Ordering, ordering_of

# Up to this many unknowns a problem is dense. So is a larger one that has this share of its blocks.
_SMALL, _DENSE_SHARE = 192, 0.2
# The multiplications in about a minute's factorization.
_MOST_COST = 1e12
# A dense factorization does each about this much faster, and stays on its device.
_SPEED_OF_DENSE = 3


class TooCostly(Exception):
    """A factorization would take minutes."""


class Submatrix(NamedTuple):
    """One sparse problem, or a batch of dense ones that are padded to one size."""

    problems: np.ndarray
    nodes: np.ndarray
    size: int
    ordering: Ordering | None  # if it is sparse
    values: slice
    unknowns: slice


class Pattern:
    """The sparsity pattern.

    The values are those of the blocks on and above the diagonal, column by column.

    The parts lie end to end, in the values and in an order of the unknowns that is its own.
    """

    def __init__(
        self, widths: np.ndarray, problem_of: np.ndarray, blocks: np.ndarray, cheap: float = 0
    ) -> None:
        """A node whose problem is −1 is left out. `blocks` holds two rows of nodes.

        A problem is never dense if a sparse factorization takes only `cheap` multiplications.
        """
        self._cheap = cheap
        self._widths, self._graph = widths, _upper_graph(len(widths), blocks)
        self.parts: list[Submatrix] = []
        self.value_count = self.size = 0
        #: For each node, its first unknown in the order of the parts.
        self.first_unknown = np.zeros(len(widths), np.int64)
        self._first_row = np.zeros(len(widths), np.int64)  # within its problem
        self._first_value = np.zeros(len(widths), np.int64)
        self._is_sparse = np.zeros(len(widths), bool)
        # In a sparse column, the blocks follow each other with no gap.
        block_heights, blocks_in_column = widths[self._graph.indices], np.diff(self._graph.indptr)
        columns = np.arange(len(widths), dtype=np.int64).repeat(blocks_in_column)
        tops = runs.starts(block_heights)
        self._block_keys = columns * len(widths) + self._graph.indices
        self._block_tops = tops - tops[self._graph.indptr[:-1]][columns]
        self._height = np.add.reduceat(block_heights, self._graph.indptr[:-1])
        self._add_problems(problem_of, blocks_in_column)

    def _add_problems(self, problem_of: np.ndarray, blocks_in_column: np.ndarray) -> None:
        nodes = np.flatnonzero(problem_of >= 0)
        nodes = nodes[np.argsort(problem_of[nodes], kind="stable")]
        problems, firsts, counts = np.unique(
            problem_of[nodes], return_index=True, return_counts=True
        )
        sizes = np.add.reduceat(self._widths[nodes], firsts)
        problem_starts = runs.starts(sizes).repeat(counts)
        self._first_row[nodes] = runs.starts(self._widths[nodes]) - problem_starts
        shares = np.add.reduceat(blocks_in_column[nodes], firsts) / (counts * (counts + 1) / 2)

        is_dense = sizes <= (0 if self._cheap else _SMALL)
        for i in np.flatnonzero(~is_dense):
            own = nodes[firsts[i] : firsts[i] + counts[i]]
            ordering = self._ordering_of(own) if self._cheap or shares[i] < _DENSE_SHARE else None
            is_dense[i] = ordering is None
            if ordering:
                self._add_sparse(problems[i : i + 1], own, int(sizes[i]), ordering)
            elif _dense_cost(sizes[i]) > _MOST_COST:
                raise TooCostly
        # The sizes in a batch differ by at most a fifth.
        classes = np.ceil(4 * np.log2(sizes))
        for each in np.unique(classes[is_dense]):
            chosen = is_dense & (classes == each)
            own = nodes[chosen.repeat(counts)]
            self._add_dense(problems[chosen], own, counts[chosen], int(sizes[chosen].max()))

    def _ordering_of(self, nodes: np.ndarray) -> Ordering | None:
        """None if these nodes, which no block joins to others, fill in too much."""
        most = min(_MOST_COST, _dense_cost(self._widths[nodes].sum()) / _SPEED_OF_DENSE)
        columns = self._graph[:, nodes]
        structure = (
            columns.data,
            np.searchsorted(nodes, columns.indices).astype(columns.indices.dtype),
            columns.indptr,
        )
        return ordering_of(
            type(columns)(structure, (len(nodes),) * 2), self._widths[nodes], self._cheap or most
        )

    def _add_sparse(
        self, problems: np.ndarray, nodes: np.ndarray, size: int, ordering: Ordering
    ) -> None:
        areas = self._height[nodes] * self._widths[nodes]
        self._is_sparse[nodes] = True
        self._first_value[nodes] = self.value_count + runs.starts(areas)
        self.first_unknown[nodes] = self.size + self._first_row[nodes]
        self._append(problems, nodes, size, ordering, int(areas.sum()))

    def _add_dense(
        self, problems: np.ndarray, nodes: np.ndarray, counts: np.ndarray, size: int
    ) -> None:
        columns = np.arange(len(problems), dtype=np.int64).repeat(counts) * size
        columns += self._first_row[nodes]
        self._height[nodes] = size
        self._first_value[nodes] = self.value_count + columns * size
        self.first_unknown[nodes] = self.size + columns
        self._append(problems, nodes, size, None, len(problems) * size * size)

    def _append(
        self,
        problems: np.ndarray,
        nodes: np.ndarray,
        size: int,
        ordering: Ordering | None,
        value_count: int,
    ) -> None:
        values = slice(self.value_count, self.value_count + value_count)
        unknowns = slice(self.size, self.size + len(problems) * size)
        self.parts.append(Submatrix(problems, nodes, size, ordering, values, unknowns))
        self.value_count, self.size = values.stop, unknowns.stop

    def column_starts(self) -> np.ndarray:
        """For each unknown of the parts' nodes, the place of its column's first value."""
        nodes = np.hstack([part.nodes for part in self.parts])
        own, within = runs.entries(self._widths[nodes])
        return self._first_value[nodes[own]] + within * self._height[nodes[own]]

    def tops(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """For blocks, in either order: how far below its row each number lies in its column."""
        row, column = np.minimum(first, second), np.maximum(first, second)
        tops, sparse = np.zeros_like(row), self._is_sparse[column]
        row, keys = row[sparse], column[sparse] * len(self._widths) + row[sparse]
        tops[sparse] = (
            self._block_tops[np.searchsorted(self._block_keys, keys)] - self._first_row[row]
        )
        return tops

    def places(self, first: np.ndarray, second: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """Of the numbers ``(blocks, *shape)`` in the rows of `first` and the columns of `second`.

        A block below the diagonal lies where its transpose does.
        """
        row, column = np.minimum(first, second), np.maximum(first, second)
        tops = self.tops(row, column) + self._first_row[row]
        is_upper, height = first <= second, self._height[column]
        down, across = np.where(is_upper, 1, height), np.where(is_upper, height, 1)
        rows = (self._first_value[column] + tops)[:, None] + down[:, None] * np.arange(shape[0])
        return rows[:, :, None] + (across[:, None] * np.arange(shape[1]))[:, None]


def _dense_cost(size: int) -> float:
    return float(size) ** 3 / 6


def _upper_graph(count: int, blocks: np.ndarray) -> Any:
    """By columns, in order, and with the whole diagonal."""
    from scipy import sparse

    rows, columns = (np.append(ends, np.arange(count)) for ends in (blocks.min(0), blocks.max(0)))
    graph = sparse.csc_matrix((np.ones(len(rows)), (rows, columns)), (count, count))
    graph.sort_indices()
    return graph
