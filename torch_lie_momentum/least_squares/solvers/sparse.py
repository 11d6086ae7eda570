"""One large sparse matrix, which is factored on the host."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import takahashi
from .factorizations import Band, Cholmod, Qdldl


class Sparse:
    """Its Cholesky factor. It reads the upper triangle."""

    def __init__(
        self, rows: np.ndarray, lengths: np.ndarray, suits_a_band: Callable[[], bool]
    ) -> None:
        """The row of each value, and the length of each column."""
        from scipy import sparse

        size, self._rows, self._lengths = len(lengths), rows.astype(np.int32), lengths
        self._upper = np.flatnonzero(rows <= np.arange(size).repeat(lengths))
        starts = np.searchsorted(self._upper, np.append(0, lengths.cumsum()))
        values = np.zeros(len(self._upper))
        self._matrix = sparse.csc_matrix((values, rows[self._upper], starts), (size, size))
        self._is_factored = False
        with _naming_the_factors(size):
            self._factorization = _factorization(self._matrix, suits_a_band)

    def factor(self, values: Tensor, damping: Tensor) -> Tensor:
        """Tells whether it is not positive definite."""
        self._matrix.data = values.cpu().numpy()[self._upper]
        self._matrix.data[self._matrix.indptr[1:] - 1] += damping.cpu().numpy()
        self._is_factored = False
        if np.isfinite(self._matrix.data).all():
            with _naming_the_factors(len(damping)):
                self._is_factored = self._factorization.factor(self._matrix)
        return torch.tensor([not self._is_factored], device=values.device)

    def solve(self, vector: Tensor) -> Tensor:
        if not self._is_factored:
            return torch.full_like(vector, torch.nan)
        return torch.from_numpy(self._factorization.solve(vector.cpu().numpy())).to(vector.device)

    def inverse(self) -> Tensor:
        """Its entries in the places of the values, on the host."""
        if not self._is_factored:
            return torch.full([len(self._rows)], torch.nan, dtype=torch.float64, device="cpu")
        columns = np.arange(len(self._lengths)).repeat(self._lengths)
        with _naming_the_factors(len(self._lengths)):
            return torch.from_numpy(takahashi.inverse_at(self._matrix, self._rows, columns))


def _factorization(upper: Any, suits_a_band: Callable[[], bool]) -> Band | Cholmod | Qdldl:
    try:
        return Cholmod(upper)
    except ImportError:
        return Band(upper) if suits_a_band() else Qdldl()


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
