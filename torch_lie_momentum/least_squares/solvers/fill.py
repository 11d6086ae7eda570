"""What a sparse factorization would cost, from the graph of its nodes alone."""

from __future__ import annotations

from typing import Any

import numpy as np

# LAPACK factors a band of at least this many unknowns this much faster, for each multiplication.
_NARROWEST_BAND, _SPEED_OF_A_BAND = 64, 8
# Edges for each node. A grid has two. With far fewer there is little fill, and no need to look.
_MANY_LOOPS = 1.75


def costs_more_than(most: float, graph: Any, widths: np.ndarray) -> bool:
    """In multiplications. `graph` is a symmetric sparse matrix with an entry for each block.

    Eliminating a node joins all its later neighbours, so the first of them inherits the others.
    """
    from scipy import sparse

    # A good order does better than a band, whose cost is quick to find.
    if (_reaches(graph) ** 2).sum() * float(widths.max()) ** 3 / 2 <= most:
        return False
    order = _minimum_degree_order(graph)
    later = sparse.triu(graph[order][:, order], 1, "csr")
    neighbours, starts = later.indices.tolist(), later.indptr.tolist()
    mean_width = float(widths.mean())
    inherited: dict[int, set[int]] = {}
    total = 0.0
    for node, width in enumerate(widths[order].tolist()):
        column = inherited.pop(node, set())
        column.update(neighbours[starts[node] : starts[node + 1]])
        total += width * (len(column) * mean_width + width / 2) ** 2 / 2
        if total > most:
            return True
        if column:
            heir = min(column)
            column.remove(heir)
            smaller, larger = sorted([column, inherited.get(heir, set())], key=len)
            larger |= smaller
            inherited[heir] = larger
    return False


def suits_a_band(graph: Any, widths: np.ndarray) -> bool:
    """Whether a band, though it takes more multiplications, is quicker than qdldl."""
    import qdldl
    from scipy import sparse

    edges = (graph.nnz - len(widths)) / 2
    if edges < _MANY_LOOPS * len(widths):
        return False
    reach = _reaches(graph).max()
    if reach * widths.mean() < _NARROWEST_BAND:
        return False
    # With one number for each node, the factorization itself is cheap.
    matrix = graph.sign() + sparse.diags(2.0 * np.diff(graph.indptr))
    columns = np.diff(qdldl.Solver(matrix.tocsc()).factors()[0].tocsc().indptr) + 1.0
    return len(widths) * reach**2 < _SPEED_OF_A_BAND * (columns**2).sum()


def _reaches(graph: Any) -> np.ndarray:
    """In Cuthill and McKee's order, the nodes from each one's first neighbour to itself."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    return places - np.minimum.reduceat(places[graph.indices], graph.indptr[:-1]) + 1.0


def _minimum_degree_order(graph: Any) -> np.ndarray:
    """SciPy finds one only for a factorization, so ask for one that drops all its entries."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    degrees = np.diff(graph.indptr)
    # As in AMD, the few nodes that touch very many go last. They would make the search quadratic.
    is_hub = degrees > 10 * np.sqrt(len(degrees))
    others = np.flatnonzero(~is_hub)
    if len(others):
        matrix = graph[others][:, others].sign() + sparse.diags(2.0 * degrees[others] + 1)
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        places = spilu(matrix.tocsc(), 1, 1, diag_pivot_thresh=0, **options).perm_c
        others = others[np.argsort(places)]
    return np.concatenate([others, np.flatnonzero(is_hub)])
