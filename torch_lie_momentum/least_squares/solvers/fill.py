"""What a sparse factorization would cost, from the graph of its nodes alone."""

from __future__ import annotations

from typing import Any

import numpy as np


def costs_more_than(most: float, graph: Any, widths: np.ndarray) -> bool:
    """In multiplications. `graph` is a symmetric sparse matrix with an entry for each block.

    Eliminating a node joins all its later neighbours, so the first of them inherits the others.
    """
    from scipy import sparse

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
