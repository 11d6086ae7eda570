"""Factors a symmetric matrix of blocks, part by part."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from . import runs
from .block_sums import BlockSums
from .pattern import Pattern, Submatrix
from .sparse import Sparse


class BlockMatrix:
    def __init__(
        self,
        widths: np.ndarray,
        problem_of: np.ndarray,
        sums: Sequence[BlockSums],
        device: torch.device,
    ) -> None:
        """It has the blocks of the `sums`, and leaves out each node whose problem is −1."""
        blocks = np.hstack([[each.first_nodes, each.second_nodes] for each in sums])
        pattern = self._pattern = Pattern(widths, problem_of, blocks)
        self._device = device
        self._solvers = [*map(self._solver, pattern.parts)]
        held = problem_of >= 0
        # Its unknowns, as the callers number them and as the pattern does.
        self._outer = self._tensor(runs.ranges(runs.starts(widths)[held], widths[held]))
        self._inner = self._tensor(runs.ranges(pattern.first_unknown[held], widths[held]))
        #: In the order in which `factor` tells of them.
        self.problems = self._tensor(np.hstack([part.problems for part in pattern.parts]))

    def twin(self) -> BlockMatrix:
        twin = copy.copy(self)
        twin._solvers = [*map(copy.copy, self._solvers)]
        return twin

    def _solver(self, part: Submatrix) -> Dense | Sparse:
        if part.ordering:
            return Sparse(part.ordering, part.values.stop - part.values.start)
        return Dense(part.size)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._device)

    def zeros(self) -> Tensor:
        """Its values."""
        return torch.zeros(self._pattern.value_count, dtype=torch.float64, device=self._device)

    def places(self, sums: BlockSums) -> Tensor:
        """Where their numbers lie among its values."""
        return self.places_of(sums.first_nodes, sums.second_nodes, sums.shape).flatten()

    def places_of(self, first: np.ndarray, second: np.ndarray, shape: tuple[int, int]) -> Tensor:
        """``(blocks, *shape)``, for blocks that it has."""
        return self._tensor(self._pattern.places(first, second, shape))

    def inverse(self) -> Tensor:
        """The entries of the last factored matrix's inverse, in the places of its values."""
        return torch.cat([solver.inverse().to(self._device) for solver in self._solvers])

    def _inward(self, vector: Tensor, padding: float) -> Tensor:
        inner = vector.new_full([self._pattern.size], padding)
        return inner.index_copy_(0, self._inner, vector.index_select(0, self._outer))

    def factor(self, values: Tensor, damping: Tensor) -> Tensor:
        """With `damping` added to the diagonal. Tells which problems are not positive definite."""
        damping = self._inward(damping, padding=1)
        pairs = zip(self._solvers, self._pattern.parts, strict=True)
        return torch.cat([s.factor(values[p.values], damping[p.unknowns]) for s, p in pairs])

    def solve(self, vector: Tensor) -> Tensor:
        """Zero for the unknowns that it leaves out."""
        inner = self._inward(vector, padding=0)
        pairs = zip(self._solvers, self._pattern.parts, strict=True)
        found = torch.cat([solver.solve(inner[part.unknowns]) for solver, part in pairs])
        own = found.index_select(0, self._inner)
        return torch.zeros_like(vector).index_copy_(0, self._outer, own)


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
