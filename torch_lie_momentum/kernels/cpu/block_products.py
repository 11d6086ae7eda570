"""Has Numba compile the sums of small products that make up the normal equations."""

from __future__ import annotations

from typing import Any

import numba

from .compiler import cached

# Unsigned indices spare the test for negative ones.
_MATRICES, _INDICES = numba.float64[:, :, ::1], numba.uint32[::1]


def compile_block_products(first_width: int, second_width: int) -> Any:
    """Of AᵀB. The widths are compiled in, as loops this short are far faster unrolled."""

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


def compile_column_sums(width: int) -> Any:
    """Of Jᵀr, and of the squares in each column of J."""

    def kernel(gradient: Any, squares: Any, nodes: Any, jacobian: Any, residuals: Any) -> None:
        for row in range(nodes.shape[0]):
            for column in range(nodes.shape[1]):
                node = numba.uint64(nodes[row, column])
                for k in range(residuals.shape[1]):
                    for i in range(width):
                        entry = jacobian[row, column, k, i]
                        gradient[node, i] += entry * residuals[row, k]
                        squares[node, i] += entry * entry

    table, jacobians = numba.float64[:, ::1], numba.float64[:, :, :, ::1]
    signature = numba.void(table, table, numba.int64[:, ::1], jacobians, table)
    return cached(numba.njit, signature, kernel, f"column_sums_{width}")
