"""The sparse matrix JᵀJ: its pattern and ordering, which are worked out once, and its factors."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Slot(NamedTuple):
    """Where a part of each row's Jacobian lies among the unknowns: a run of `width` columns."""

    starts: np.ndarray  # for each row, or one for all
    width: int


class _Product(NamedTuple):
    """Of two slots. Rows that join the same two runs add to one block."""

    term: int
    first: int
    second: int
    block_of_row: Tensor
    blocks: int


class NormalMatrix:
    def __init__(self, terms: Sequence[Sequence[Slot]], size: int) -> None:
        """Each term is a set of rows that have the same slots."""
        self._terms, self._size = terms, size
        self._products: list[_Product] = []
        # An entry of the upper triangle has the key column × size + row, which sorts as CSC does.
        keys = [np.arange(size) * (size + 1)]
        weights = []
        for term, slots in enumerate(terms):
            for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(slots), 2):
                pairs, block_of_row = np.unique(a.starts * size + b.starts, return_inverse=True)
                product = _Product(term, i, j, torch.from_numpy(block_of_row), len(pairs))
                self._products.append(product)
                rows = (pairs // size)[:, None, None] + np.arange(a.width)[:, None]
                columns = (pairs % size)[:, None, None] + np.arange(b.width)
                keys.append((np.maximum(rows, columns) * size + np.minimum(rows, columns)).ravel())
                # A slot's product with itself holds each entry off the diagonal twice. That of two
                # slots stands for its transpose too, which on the diagonal is the same entry.
                halves = np.where(rows == columns, 2, 1).astype(np.int8)
                weights.append((halves if i == j else 2 * halves).ravel())
        entries, places = np.unique(np.concatenate(keys), return_inverse=True)
        self._diagonal, self._places = places[:size].copy(), places[size:]
        self._halves = np.concatenate(weights)
        self._indices = (entries % size).astype(np.int32 if len(entries) < 2**31 else np.int64)
        self._starts = np.searchsorted(entries, np.arange(size + 1) * size)
        self._solver: Any = None

    def has_pattern(self, terms: Sequence[Sequence[Slot]], size: int) -> bool:
        if size != self._size or [*map(len, terms)] != [*map(len, self._terms)]:
            return False
        pairs = zip(itertools.chain(*terms), itertools.chain(*self._terms), strict=True)
        return all(a.width == b.width and np.array_equal(a.starts, b.starts) for a, b in pairs)

    def values(self, jacobians: Sequence[Sequence[Tensor]]) -> np.ndarray:
        """Of the upper triangle, from each slot's Jacobians ``(rows, m, width)``."""
        sums = []
        for term, first, second, block_of_row, blocks in self._products:
            a, b = jacobians[term][first], jacobians[term][second]
            if blocks == 1:
                sums.append((a.flatten(0, 1).T @ b.flatten(0, 1)).flatten())
            else:
                products = torch.bmm(a.mT, b).flatten(1)
                total = products.new_zeros(blocks, products.shape[1])
                sums.append(total.index_add_(0, block_of_row, products).flatten())
        terms = torch.cat(sums).numpy() * self._halves
        return np.bincount(self._places, terms, len(self._indices)) / 2

    def diagonal(self, values: np.ndarray) -> np.ndarray:
        return values[self._diagonal]

    def factor(self, values: np.ndarray, diagonal: np.ndarray) -> bool:
        """With `diagonal` in place of its own, and false on a zero pivot. It orders only once."""
        import qdldl
        from scipy import sparse

        values[self._diagonal] = diagonal
        matrix = sparse.csc_matrix((values, self._indices, self._starts), (self._size,) * 2)
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(matrix, upper=True)
            else:
                self._solver.update(matrix, upper=True)
        except RuntimeError:
            return False
        return True

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return self._solver.solve(vector)
