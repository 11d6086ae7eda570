"""Solves the normal equations by building JᵀJ and factoring it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..layout import Layout, Slot
from ..problems import Problems
from .block_matrix import BlockMatrix
from .block_sums import BlockSums, Items


class _Product(NamedTuple):
    """Of the Jacobians of two slots of one term, by their places among all slots."""

    first: int
    second: int
    sums: BlockSums


class Direct:
    def __init__(self, layout: Layout, problems: Problems) -> None:
        self._problems = problems
        self._products = _products(layout, problems)
        problem_of = np.where(problems.is_free, problems.of_node, -1)
        sums = [product.sums for product in self._products]
        self._matrix = BlockMatrix(layout.widths(), problem_of, sums, layout.device)
        self._places = [*map(self._matrix.places, sums)]
        self._values = torch.empty(0)

    def assemble(self, jacobians: Sequence[Tensor]) -> None:
        """From a Jacobian ``(rows, columns, m, width)`` for each slot."""
        items = [jacobian.flatten(0, 1) for jacobian in jacobians]
        self._values = self._matrix.zeros()
        for product, places in zip(self._products, self._places, strict=True):
            blocks = product.sums(items[product.first], items[product.second])
            self._values.index_add_(0, places, blocks.flatten())

    def factor(self, damping: Tensor) -> Tensor:
        """With `damping` added to the diagonal. Tells for each problem whether that failed."""
        failed = damping.new_zeros(self._problems.count, dtype=torch.bool)
        found = self._matrix.factor(self._values, damping)
        return failed.index_copy_(0, self._matrix.problems, found)

    def solve(self, vector: Tensor) -> Tensor:
        return self._matrix.solve(vector)


def _products(layout: Layout, problems: Problems) -> list[_Product]:
    products, numbers = [], itertools.count()
    for slots in layout.slots:
        items = {next(numbers): _free_items(slot, problems) for slot in slots}
        for first, second in itertools.combinations_with_replacement(items, 2):
            sums = BlockSums(items[first], items[second], layout.device)
            products.append(_Product(first, second, sums))
    return products


def _free_items(slot: Slot, problems: Problems) -> Items:
    nodes = slot.nodes().ravel()
    places = np.flatnonzero(problems.is_free[nodes])
    return Items(places, places // slot.indices.shape[1], nodes[places], slot.span.width)
