"""Where each number of a symmetric matrix of blocks is stored. Each problem is dense or sparse."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..compiler import loading
from ..compiler.host import routine
from . import runs

# An order in which to eliminate the nodes of a graph, which keeps the factor sparse.


class Graph(NamedTuple):
    """The neighbours of each node, and where those start."""

    starts: np.ndarray
    neighbours: np.ndarray


class Ordering(NamedTuple):
    upper: Graph  # each node's blocks on and above the diagonal
    graph: Graph  # all of its blocks
    order: np.ndarray  # a postorder of the elimination tree
    places: np.ndarray  # of each node in that order, by which the rest go
    widths: np.ndarray
    parents: np.ndarray
    heights: np.ndarray  # the rows below each node's own
    cost: float  # in multiplications


def ordering_of(upper: Any, widths: np.ndarray, most: float) -> Ordering | None:
    """None if it would cost more than `most`, or if no loop compiles.

    `upper` is a triangle of blocks, by columns.
    """
    symmetric = upper + upper.T
    graphs, order = (_graph_of(upper), _graph_of(symmetric)), _order_of(symmetric)
    parents, heights, new_places = np.empty((3, len(order)), np.int64)
    tree = Ordering(*graphs, order, inverse(order), widths[order], parents, heights, cost=0)
    cost, work = np.zeros(1), np.ones((3, len(order) + 1), np.int64)
    try:
        routine("linear.symbolic.elimination_tree", tree, work[0], cost, np.full(1, float(most)))
    except loading.Unavailable as failure:
        loading.warn_once(False, f"{failure}, so no sparse factorization is used.")
        return None
    if cost[0] > most:
        return None
    routine("linear.symbolic.postorder", parents, new_places, *work[1:])
    old_places = inverse(new_places)
    order = order[old_places]
    return tree._replace(
        order=order,
        places=inverse(order),
        widths=widths[order],
        parents=np.append(new_places, -1)[parents[old_places]],
        heights=heights[old_places],
        cost=cost[0].item(),
    )


def _graph_of(matrix: Any) -> Graph:
    return Graph(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64))


def inverse(permutation: np.ndarray) -> np.ndarray:
    found = np.empty(len(permutation), np.int64)
    found[permutation] = np.arange(len(permutation))
    return found


def _order_of(graph: Any) -> np.ndarray:
    degrees = np.diff(graph.indptr)
    # As in AMD, the few nodes that touch very many go last. They would make the search quadratic.
    is_hub = degrees > 10 * np.sqrt(len(degrees))
    others = np.flatnonzero(~is_hub)
    if len(others):
        others = others[_by_minimum_degree(graph[others][:, others] if is_hub.any() else graph)]
    return np.concatenate([others, np.flatnonzero(is_hub)])


def _by_minimum_degree(graph: Any) -> np.ndarray:
    """SciPy finds that order only for a factorization, so ask for one that drops all its entries.

    It does not promise to take such a request. A narrow band gives the same answers, more slowly.
    """
    from scipy.sparse import csgraph, linalg

    columns = np.arange(graph.shape[1]).repeat(np.diff(graph.indptr))
    graph.data = np.where(graph.indices == columns, 1, 1e-9)
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    try:
        found = linalg.spilu(graph, 1, 1, diag_pivot_thresh=0, relax=1, panel_size=1, **options)
        return inverse(found.perm_c)
    except (AttributeError, RuntimeError, TypeError, ValueError):
        return csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)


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
