"""Sums of small products AᵀB, one sum for each pair of nodes that share a row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import runs
from .chunks import Pairs
from .product_sums import ProductSums


class Items(NamedTuple):
    """Describes some of the matrices in a tensor ``(items, height, width)``."""

    places: np.ndarray  # in that tensor
    rows: np.ndarray  # ascending
    nodes: np.ndarray
    width: int


class BlockSums:
    """Multiplies each item of `first` by each of `second` in its row, and adds up by nodes."""

    def __init__(self, first: Items, second: Items, device: torch.device) -> None:
        """Of items with themselves, it leaves out the blocks below the diagonal."""
        left, right = sharing_a_row(first.rows, second.rows)
        if first is second:
            kept = first.nodes[left] <= first.nodes[right]
            left, right = left[kept], right[kept]
        base = int(second.nodes.max(initial=0)) + 1
        keys, blocks = ranked(first.nodes[left] * base + second.nodes[right])
        #: Of each block.
        self.first_nodes, self.second_nodes = np.divmod(keys, base)
        self.shape = first.width, second.width
        pairs = Pairs(blocks, first.places[left], second.places[right])
        self._sums = ProductSums(pairs, len(keys), self.shape, device)

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        """``(blocks, first's width, second's width)``."""
        return self._sums(first, second)


def sharing_a_row(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All (i, j) with first[i] == second[j]."""
    counts = np.bincount(second, minlength=first.max(initial=0) + 1)
    partners = counts[first]
    left = np.arange(len(first), dtype=np.int64).repeat(partners)
    return left, runs.ranges(runs.starts(counts)[first], partners)


def ranked(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys in order, and each key's place among them."""
    if not len(keys) or np.ptp(keys) > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    least = keys.min()
    is_there = np.bincount(keys - least) > 0  # far quicker than sorting
    return np.flatnonzero(is_there) + least, (is_there.cumsum(dtype=np.int64) - 1)[keys - least]
