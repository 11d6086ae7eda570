"""Sums of small products AᵀB: in a kernel on the CPU, and otherwise in tensor ops."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...kernels.cpu import threads
from ...kernels.cpu.job import Products
from ...kernels.cpu.launch import address, words
from .. import loops
from .chunks import Chunks, Pairs

_NUMBERS_FOR_A_THREAD = 100_000  # of the products


class ProductSums:
    def __init__(
        self, pairs: Pairs, count: int, shape: tuple[int, int], device: torch.device
    ) -> None:
        """There are `count` sums of that shape."""
        self._shape = count, *shape
        fits = max(each.max(initial=0) for each in pairs) < 2**31
        self._kernel: Any = fits and loops.kernel(
            "compile_block_products", shape, len(pairs.blocks), device
        )
        self._pairs: Pairs | Chunks
        if not self._kernel:
            self._pairs = Chunks(pairs, shape, device)
            return
        self._pairs = Pairs(*(each.astype(np.int32) for each in pairs))
        team = threads.team_for(len(pairs.blocks) * shape[0] * shape[1] // _NUMBERS_FOR_A_THREAD)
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
        job = Products(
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
        threads.run(self._kernel, address(table), min(team, torch.get_num_threads()))
        return sums
