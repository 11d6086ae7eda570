"""Three libraries' Cholesky factorizations of a sparse matrix, whose pattern stays the same.

Each takes the upper triangle by columns, orders the unknowns once, and tells whether the matrix is
positive definite.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

# A sound factorization leaves a few roundings of a solution's size in its equations.
_MOST_ERROR = 1e-10


class Qdldl:
    """It works one number at a time, which suits graphs with few loops."""

    def __init__(self) -> None:
        self._solver: Any = None

    def factor(self, upper: Any) -> bool:
        import qdldl

        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except RuntimeError:
            return False
        return self._solves_a_random_vector(upper)

    @np.errstate(all="ignore")
    def _solves_a_random_vector(self, upper: Any) -> bool:
        """qdldl takes a negative pivot. At a zero one `update` stops, and keeps its old numbers."""
        diagonal = upper.data[upper.indptr[1:] - 1]
        scale = np.sqrt(diagonal)
        vector = scale * np.random.default_rng(0).standard_normal(len(scale))
        found = self.solve(vector)
        errors = upper @ found + upper.T @ found - diagonal * found - vector
        # No np.dot: the threads of NumPy's BLAS would go on spinning, and hold up torch's.
        is_small = abs(errors / scale).max() <= _MOST_ERROR * abs(found * scale).max()
        return bool(is_small and (found * vector).sum() > 0)

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return self._solver.solve(vector)


class Band:
    """LAPACK's, about ten times as fast for each multiplication. It suits a long, even sequence."""

    def __init__(self, upper: Any) -> None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        pattern = type(upper)((np.ones(upper.nnz), upper.indices, upper.indptr), upper.shape)
        self._order = reverse_cuthill_mckee(pattern + pattern.T, symmetric_mode=True)
        self._places = np.argsort(self._order)
        rows, columns = self._places[upper.indices], self._places.repeat(np.diff(upper.indptr))
        depths = abs(rows - columns)
        self._shape = len(self._order), int(depths.max()) + 1
        self._entries = np.minimum(rows, columns) * self._shape[1] + depths
        self._factor: Any = None

    def factor(self, upper: Any) -> bool:
        from scipy.linalg.lapack import dpbtrf

        self._factor = None  # to free it first
        band = np.zeros(self._shape)
        band.ravel()[self._entries] = upper.data
        # More threads gain nothing here. They would go on spinning, and hold up torch's.
        with _thread_pools().limit(limits=1, user_api="blas"):
            self._factor, info = dpbtrf(band.T, lower=True, overwrite_ab=True)
        return info == 0

    def solve(self, vector: np.ndarray) -> np.ndarray:
        from scipy.linalg.lapack import dpbtrs

        return dpbtrs(self._factor, vector[self._order], lower=True)[0][self._places]


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class Cholmod:
    """Supernodal, and the fastest on a graph with many loops. cvxopt has it, under the GPL."""

    def __init__(self, upper: Any) -> None:
        """An ImportError without cvxopt."""
        from cvxopt import cholmod, matrix, spmatrix

        self._library, self._dense = cholmod, matrix
        lengths = np.diff(upper.indptr)
        columns = np.arange(upper.shape[1], dtype=np.int64).repeat(lengths)
        rows = upper.indices.astype(np.int64)
        # cvxopt scans a column for each entry that it adds. So those of a long one go in as a row.
        is_flipped = lengths[columns] > np.bincount(rows)[rows]
        straight = spmatrix(1.0, rows[~is_flipped], columns[~is_flipped], upper.shape)
        flipped = spmatrix(1.0, columns[is_flipped], rows[is_flipped], upper.shape)
        self._matrix = straight + flipped.T
        self._factor = cholmod.symbolic(self._matrix, uplo="U")

    def factor(self, upper: Any) -> bool:
        self._matrix.V = self._dense(upper.data)
        try:
            self._library.numeric(self._matrix, self._factor)
        except ArithmeticError:
            return False
        return True

    def solve(self, vector: np.ndarray) -> np.ndarray:
        found = self._dense(vector)
        self._library.solve(self._factor, found)
        return np.array(found).ravel()
