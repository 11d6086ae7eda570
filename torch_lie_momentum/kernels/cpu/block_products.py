"""Has Numba compile the sums of small products AᵀB that make up the normal equations."""

from __future__ import annotations

from typing import Any

import numba

from .compiler import cached

# Unsigned indices spare the test for negative ones.
_MATRICES, _INDICES = numba.float64[:, :, ::1], numba.uint32[::1]


def compile_block_products(first_width: int, second_width: int) -> Any:
    """The widths are compiled in, as loops this short are several times faster unrolled."""

    def kernel(sums: Any, blocks: Any, first: Any, left: Any, second: Any, right: Any) -> None:
        for pair in range(len(blocks)):
            block, a, b = blocks[pair], left[pair], right[pair]
            for k in range(first.shape[1]):
                for i in range(first_width):
                    factor = first[a, k, i]
                    for j in range(second_width):
                        sums[block, i, j] += factor * second[b, k, j]

    signature = numba.void(*[_MATRICES, _INDICES] * 3)
    name = f"block_products_{first_width}_{second_width}"
    return cached(numba.njit, signature, kernel, name)
