"""Sums of small products in tensor ops, for any device and any width."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import runs

_NUMBERS_AT_ONCE = 1 << 20
_LONGEST = 1024  # in pairs. A chunk is copied whole, and a longer one is no quicker.


class Pairs(NamedTuple):
    """For each product: the block that it adds to, and the places of its two matrices."""

    blocks: np.ndarray
    left: np.ndarray
    right: np.ndarray


class Chunks:
    """Cuts the pairs of each block into chunks of one length.

    A chunk is a single product of two stacked matrices. That is far quicker than a product for each
    pair, and needs less memory.
    """

    def __init__(self, pairs: Pairs, shape: tuple[int, int], device: torch.device) -> None:
        counts = np.bincount(pairs.blocks)
        length = _best_length(counts, *shape)
        block_of_chunk, within = runs.entries(_chunks_for(counts, length))
        offsets = within[:, None] * length + np.arange(length)
        is_padding = offsets >= counts[block_of_chunk, None]
        # Padding repeats a pair of its own block, so that a NaN reaches no other.
        places = runs.starts(counts)[block_of_chunk, None] + np.where(is_padding, 0, offsets)
        chosen = np.argsort(pairs.blocks, kind="stable")[places]

        def on_device(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(device)

        self._left, self._right = on_device(pairs.left[chosen]), on_device(pairs.right[chosen])
        self._padding = on_device(is_padding) if is_padding.any() else None
        self._blocks = on_device(block_of_chunk)

    def add_products(self, sums: Tensor, first: Tensor, second: Tensor) -> None:
        (count, length), (_, first_width, second_width) = self._left.shape, sums.shape
        stacked = length * first.shape[1] * (first_width + second_width)
        step = max(1, _NUMBERS_AT_ONCE // (stacked + first_width * second_width))
        # New copies in each round would leave holes in the heap, of several times their size.
        most = min(step, count) * length
        room_a, room_b = (each.new_empty(most, *each.shape[1:]) for each in (first, second))
        for start in range(0, count, step):
            part = slice(start, start + step)
            left, right = self._left[part].flatten(), self._right[part].flatten()
            a = torch.index_select(first, 0, left, out=room_a[: len(left)])
            b = torch.index_select(second, 0, right, out=room_b[: len(right)])
            if self._padding is not None:
                a.masked_fill_(self._padding[part].view(-1, 1, 1), 0)
            a, b = (each.unflatten(0, (-1, length)).flatten(1, 2) for each in (a, b))
            sums.index_add_(0, self._blocks[part], torch.bmm(a.mT, b))


def _chunks_for(counts: np.ndarray, length: int) -> np.ndarray:
    return (counts + length - 1) // length


def _best_length(counts: np.ndarray, first_width: int, second_width: int) -> int:
    """Long chunks waste time on padding, and short ones on adding their products up."""
    longest = min(int(counts.max(initial=1)), _LONGEST)

    def numbers_moved(length: int) -> int:
        chunks = int(_chunks_for(counts, length).sum())
        return chunks * (length * (first_width + second_width) + first_width * second_width)

    return min([longest, *(1 << power for power in range(longest.bit_length()))], key=numbers_moved)
