"""Sums of small products AᵀB, one sum for each pair of nodes that share a row."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..compiler import host
from ..compiler.host import address, words
from . import products, runs

# Sums of small products in tensor ops, for any device and any width.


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


class ProductsJob(NamedTuple):
    """The job of adding up products AᵀB. All are int64s."""

    next_share: Any  # a counter that the threads share
    share_count: Any
    shares: Any  # the first block of each, and the end of the last
    count: Any  # of the products
    blocks: Any  # for each product, as int32s: its sum, its A and its B
    left: Any
    right: Any
    sums: Any
    first: Any  # the As, with these strides within each
    row_stride: Any
    column_stride: Any
    second: Any
    height: Any  # of both


# Sums of small products AᵀB: in a kernel on the CPU, and otherwise in tensor ops.


_NUMBERS_FOR_A_THREAD = 100_000  # of the products


class ProductSums:
    def __init__(
        self, pairs: Pairs, count: int, shape: tuple[int, int], device: torch.device
    ) -> None:
        """There are `count` sums of that shape."""
        self._shape = count, *shape
        pairs = _narrow(pairs)
        self._kernel: Any = pairs.blocks.dtype == np.int32 and products.kernel_for(
            "compile_block_products", shape, len(pairs.blocks), device
        )
        self._pairs: Pairs | Chunks
        if not self._kernel:
            self._pairs = Chunks(pairs, shape, device)
            return
        self._pairs = pairs
        team = host.team_for(len(pairs.blocks) * shape[0] * shape[1] // _NUMBERS_FOR_A_THREAD)
        # The threads get runs of blocks with about equally many products.
        so_far = np.bincount(pairs.blocks).cumsum() if team > 1 else np.zeros(1)
        self._shares = words(
            [0, *so_far.searchsorted(np.arange(1, team) * so_far[-1] / team), count]
        )

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        """From matrices ``(items, height, width)``. The first may be a transposed view."""
        sums, pairs = first.new_zeros(self._shape), self._pairs
        if isinstance(pairs, Chunks):
            pairs.add_products(sums, first, second)
            return sums
        first = first if first.mT.is_contiguous() else first.contiguous()
        second = second.contiguous()
        team = len(self._shares) - 1
        job = ProductsJob(
            next_share=0,
            share_count=team,
            shares=address(self._shares),
            count=len(pairs.blocks),
            blocks=address(pairs.blocks),
            left=address(pairs.left),
            right=address(pairs.right),
            sums=sums.data_ptr(),
            first=first.data_ptr(),
            row_stride=first.stride(1),
            column_stride=first.stride(2),
            second=second.data_ptr(),
            height=first.shape[1],
        )
        table = words(job)
        host.run(self._kernel, address(table), min(team, torch.get_num_threads()))
        return sums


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
        self._pairs = _narrow(Pairs(blocks, first.places[left], second.places[right]))
        self._sums = ProductSums(self._pairs, len(keys), self.shape, device)
        self._backward: dict[tuple[bool, int], ProductSums] = {}

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        """``(blocks, first's width, second's width)``."""
        return self._sums(first, second)

    def by_first(self, seeds: Tensor, second: Tensor, count: int) -> Tensor:
        """The derivatives by each of `count` items, of Σ seeds × blocks.

        A block on the diagonal counts half, as any other stands for its transpose too.
        """
        return self._derivatives(True, seeds.mT, second, count)

    def by_second(self, seeds: Tensor, first: Tensor, count: int) -> Tensor:
        return self._derivatives(False, seeds, first, count)

    def _derivatives(self, of_first: bool, seeds: Tensor, others: Tensor, count: int) -> Tensor:
        key = of_first, others.shape[1]
        if key not in self._backward:
            blocks, left, right = self._pairs
            pairs = Pairs(left, right, blocks) if of_first else Pairs(right, left, blocks)
            shape = others.shape[1], seeds.shape[2]
            self._backward[key] = ProductSums(pairs, count, shape, seeds.device)
        shares = torch.from_numpy(np.where(self.first_nodes == self.second_nodes, 0.5, 1))
        return self._backward[key](others.mT, seeds * shares.to(seeds.device)[:, None, None])


def _narrow(pairs: Pairs) -> Pairs:
    """In int32s, if they fit."""
    fits = max(each.max(initial=0) for each in pairs) < 2**31
    return Pairs(*(each.astype(np.int32, copy=False) for each in pairs)) if fits else pairs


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
