"""One large sparse matrix, which is factored on the host."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

# A sound factorization leaves a few roundings of a solution's size in its equations.
_MOST_ERROR = 1e-10


class Sparse:
    """It reads the upper triangle, and orders the unknowns only once."""

    def __init__(self, rows: np.ndarray, lengths: np.ndarray) -> None:
        """The row of each value, and the length of each column."""
        from scipy import sparse

        size = len(lengths)
        self._upper = np.flatnonzero(rows <= np.arange(size).repeat(lengths))
        starts = np.searchsorted(self._upper, np.append(0, lengths.cumsum()))
        values = np.zeros(len(self._upper))
        self._matrix = sparse.csc_matrix((values, rows[self._upper], starts), (size, size))
        self._probe = np.random.default_rng(0).standard_normal(size)
        self._solver: Any = None

    def factor(self, values: Tensor, damping: Tensor) -> Tensor:
        """Tells whether it is not positive definite."""
        self._matrix.data = values.cpu().numpy()[self._upper]
        self._matrix.data[self._matrix.indptr[1:] - 1] += damping.cpu().numpy()
        try:
            is_sound = self._factor()
        except MemoryError:
            self._solver = None
            raise MemoryError(
                f"the factors of the normal equations, with {len(self._probe):,} unknowns, do not "
                "fit in memory. Their size grows with the loops that residuals form. Drop "
                "residuals that join distant rows, or use LieLBFGS with no preconditioner"
            ) from None
        return torch.tensor([not is_sound], device=values.device)

    def _factor(self) -> bool:
        import qdldl

        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            else:
                self._solver.update(self._matrix, upper=True)
        except RuntimeError:
            return False
        return self._solves_a_probe()

    @np.errstate(all="ignore")
    def _solves_a_probe(self) -> bool:
        """qdldl takes a negative pivot. At a zero one `update` stops, and keeps its old numbers."""
        diagonal = self._matrix.diagonal()
        scale = np.sqrt(diagonal)
        vector = scale * self._probe
        found = self._solver.solve(vector)
        errors = self._matrix @ found + self._matrix.T @ found - diagonal * found - vector
        size = np.linalg.norm(scale * found)
        return bool(np.linalg.norm(errors / scale) <= _MOST_ERROR * size and found @ vector > 0)

    def solve(self, vector: Tensor) -> Tensor:
        if self._solver is None:
            return torch.full_like(vector, torch.nan)
        return torch.from_numpy(self._solver.solve(vector.cpu().numpy())).to(vector.device)
