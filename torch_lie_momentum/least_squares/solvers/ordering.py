"""An order in which to eliminate the nodes of a graph, which keeps the factor sparse."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...kernels import loading
from ...kernels.cpu.launch import routine

SYMBOLIC = "torch_lie_momentum.kernels.sparse.symbolic"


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
        routine(SYMBOLIC, "elimination_tree", tree, work[0], cost, np.full(1, float(most)))
    except loading.Unavailable as failure:
        loading.warn_once(False, f"{failure}, so no sparse factorization is used.")
        return None
    if cost[0] > most:
        return None
    routine(SYMBOLIC, "postorder", parents, new_places, *work[1:])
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
