"""Some entries of a sparse matrix's inverse, by the recurrence of Takahashi, Fagan and Chen (1973).

It gives those on the pattern of the factor, which holds the matrix's own, and needs no others.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...kernels import loading

# Fewer entries in the factor are not worth a compiler.
_WORTH_A_KERNEL = 2000


def inverse_at(upper: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`upper` is the upper triangle of a positive definite matrix, with an entry at each place."""
    import qdldl

    lower, pivots, order = qdldl.Solver(upper, upper=True).factors()
    lower = lower.tocsc()
    lower.sort_indices()
    starts, indices = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    below, diagonal = np.zeros(len(indices)), 1 / pivots
    kernel = lower.nnz >= _WORTH_A_KERNEL and loading.load_or_warn("takahashi", False, _compiled)
    if kernel:
        # Unsigned, or Numba would test each index for a negative one.
        kernel(starts.view(np.uint64), indices.view(np.uint64), lower.data, below, diagonal)
    else:  # where NumPy 1 would make a float of an unsigned index plus one
        _recurrence(starts, indices, lower.data, below, diagonal)

    size, places = len(order), np.argsort(order)
    first = np.minimum(places[rows], places[columns])
    last = np.maximum(places[rows], places[columns])
    keys = np.arange(size, dtype=np.int64).repeat(np.diff(starts)) * size + indices
    found, is_below = diagonal[first], first != last
    found[is_below] = below[np.searchsorted(keys, (first * size + last)[is_below])]
    return found


def _recurrence(starts: Any, rows: Any, factor: Any, below: Any, diagonal: Any) -> None:
    """For A = L D Lᵀ, from the last column to the first: Z = D⁻¹ L⁻¹ + (I − Lᵀ) Z.

    `diagonal` comes as D⁻¹. It and `below` end as Z's.
    """
    column, sums = np.zeros(len(diagonal)), np.zeros(len(diagonal))
    for j in range(len(diagonal) - 1, -1, -1):
        own = range(starts[j], starts[j + 1])
        for p in own:
            column[rows[p]], sums[rows[p]] = factor[p], 0.0
        # Each stored entry of Z stands for two. Sums in rows that this column lacks are never read.
        for p in own:
            k, entry = rows[p], factor[p]
            total = diagonal[k] * entry
            for q in range(starts[k], starts[k + 1]):
                total += below[q] * column[rows[q]]
                sums[rows[q]] += below[q] * entry
            sums[k] += total
        for p in own:
            below[p], column[rows[p]] = -sums[rows[p]], 0.0
            diagonal[j] += factor[p] * sums[rows[p]]


def _compiled() -> Any:
    import numba

    from ...kernels.cpu.compiler import cached

    indices, numbers = numba.uint64[::1], numba.float64[::1]
    signature = numba.void(indices, indices, numbers, numbers, numbers)
    return cached(numba.njit, signature, _recurrence, "takahashi")
