"""A batch of dense matrices of one size, which stays on its device."""

from __future__ import annotations

import torch
from torch import Tensor


class Dense:
    """Their Cholesky factors. It reads the upper triangles, stored column by column."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._factors = torch.empty(0)

    def factor(self, values: Tensor, damping: Tensor) -> Tensor:
        """Tells which matrices are not positive definite."""
        matrices = values.view(-1, self._size, self._size).clone()
        matrices.diagonal(dim1=1, dim2=2).add_(damping.view(-1, self._size))
        self._factors, info = torch.linalg.cholesky_ex(matrices)
        return info != 0

    def solve(self, vector: Tensor) -> Tensor:
        # cholesky_solve would read a status back from a GPU.
        columns = vector.view(-1, self._size, 1)
        halfway = torch.linalg.solve_triangular(self._factors, columns, upper=False)
        return torch.linalg.solve_triangular(self._factors.mT, halfway, upper=True).flatten()

    def inverse(self) -> Tensor:
        """In the order of the values."""
        eye = torch.eye(self._size).to(self._factors)
        roots = torch.linalg.solve_triangular(self._factors, eye, upper=False)
        return (roots.mT @ roots).flatten()
