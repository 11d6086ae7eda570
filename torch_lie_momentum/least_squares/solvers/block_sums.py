"""Sums of small products AᵀB, one sum for each pair of nodes that share a row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import runs

_NUMBERS_AT_ONCE = 1 << 21


class Items(NamedTuple):
    """Describes some of the matrices in a tensor ``(items, height, width)``."""

    places: np.ndarray  # in that tensor
    rows: np.ndarray  # ascending
    nodes: np.ndarray
    width: int


class BlockSums:
    """Multiplies each item of `first` by each of `second` in its row, and adds up by their nodes.

    The pairs of one block are cut into chunks of one length, and each chunk is a single product of
    two stacked matrices. That is far quicker than a product for each pair, and needs less memory.
    """

    def __init__(self, first: Items, second: Items, device: torch.device) -> None:
        """Of items with themselves, it leaves out the blocks below the diagonal."""
        left, right = _pairs(first.rows, second.rows)
        if first is second:
            kept = first.nodes[left] <= first.nodes[right]
            left, right = left[kept], right[kept]
        keys = first.nodes[left] * (int(second.nodes.max(initial=0)) + 1) + second.nodes[right]
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        counts = np.diff(starts, append=len(order))
        #: Of each block.
        self.first_nodes = first.nodes[left[order[starts]]]
        self.second_nodes = second.nodes[right[order[starts]]]
        self.shape = first.width, second.width

        length = _chunk_length(counts, *self.shape)
        block_of_chunk, within = runs.entries(-(-counts // length))
        offsets = within[:, None] * length + np.arange(length)
        is_padding = offsets >= counts[block_of_chunk, None]
        # Padding repeats a pair of its own block, so that a NaN reaches no other.
        pairs = order[starts[block_of_chunk, None] + np.where(is_padding, 0, offsets)]

        def on_device(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(device)

        self._left = on_device(first.places[left[pairs]])
        self._right = on_device(second.places[right[pairs]])
        self._padding = on_device(is_padding) if is_padding.any() else None
        self._block_of_chunk = on_device(block_of_chunk)

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        """``(blocks, first's width, second's width)``."""
        sums = first.new_zeros(len(self.first_nodes), *self.shape)
        (chunks, length), height = self._left.shape, first.shape[1]
        numbers = length * height * sum(self.shape) + self.shape[0] * self.shape[1]
        step = max(1, _NUMBERS_AT_ONCE // numbers)
        for start in range(0, chunks, step):
            part = slice(start, start + step)
            a = first.index_select(0, self._left[part].flatten())
            b = second.index_select(0, self._right[part].flatten())
            if self._padding is not None:
                a.masked_fill_(self._padding[part].view(-1, 1, 1), 0)
            a, b = (each.unflatten(0, (-1, length)).flatten(1, 2) for each in (a, b))
            sums.index_add_(0, self._block_of_chunk[part], torch.bmm(a.mT, b))
        return sums


def _pairs(first_rows: np.ndarray, second_rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All (i, j) with first_rows[i] == second_rows[j]."""
    counts = np.bincount(second_rows, minlength=first_rows.max(initial=0) + 1).astype(np.int64)
    partners = counts[first_rows]
    left = np.arange(len(first_rows), dtype=np.int64).repeat(partners)
    return left, runs.ranges(runs.starts(counts)[first_rows], partners)


def _chunk_length(counts: np.ndarray, first_width: int, second_width: int) -> int:
    """Long chunks waste time on padding, and short ones on adding their products up."""
    longest = int(counts.max(initial=1))

    def numbers_moved(length: int) -> int:
        chunks = int((-(-counts // length)).sum())
        return chunks * (length * (first_width + second_width) + first_width * second_width)

    return min([longest, *(1 << power for power in range(longest.bit_length()))], key=numbers_moved)
