"""The sums of small products that make up the normal equations."""

from __future__ import annotations

from typing import Any

import numba

from .code import Array, Body, Function, Int, integers, spread, vector_of
from .compiler import cached
from .job import Products
from .simd import INT32


def compile_block_products(first_width: int, second_width: int) -> Function:
    """Of AᵀB, for a team, from the address of a `Products`.

    Each block belongs to one share, whose thread adds its products in their order.
    """
    code = Body(1)
    words = integers(code.arguments[0])
    job, row = words.record(Products), vector_of(second_width)
    blocks, left, right = (Array(each, INT32) for each in (job.blocks, job.left, job.right))

    def add_product(block: Int, first: Array, second: Array) -> None:
        own = Array(job.sums).after(block * (first_width * second_width))
        rows = [Array(own.after(i * second_width).address, row) for i in range(first_width)]

        def add(k: Int, sums: list[Any]) -> list[Any]:
            numbers = Array(second.after(k * second_width).address, row)[0]
            factors = (
                first[k * job.row_stride + job.column_stride * i] for i in range(first_width)
            )
            return [
                so_far + spread(x, second_width) * numbers
                for so_far, x in zip(sums, factors, strict=True)
            ]

        for target, total in zip(
            rows, code.fold(0, job.height, add, [each[0] for each in rows]), strict=True
        ):
            target[0] = total

    def one_share(_: None) -> tuple[None, Any, None]:
        share = words.next_number(Products._fields.index("next_share"))
        with code.when(share < job.share_count):
            start, stop = integers(job.shares)[share], integers(job.shares)[share + 1]
            with (
                code.loop(job.count) as pair,
                code.when(~((block := blocks[pair]) < start) & (block < stop)),
            ):
                first = Array(job.first).after(left[pair] * job.height * first_width)
                second = Array(job.second).after(right[pair] * job.height * second_width)
                add_product(block, first, second)
        return None, share < job.share_count, None

    code.repeated(one_share, None)
    return code.compiled()


def compile_column_sums(width: int) -> Any:
    """For each column of J: the sums of J r, of J² and of (J r)²."""

    def kernel(
        gradient: Any, squares: Any, scatter: Any, nodes: Any, jacobian: Any, residuals: Any
    ) -> None:
        for row in range(nodes.shape[0]):
            for column in range(nodes.shape[1]):
                node = numba.uint64(nodes[row, column])
                for i in range(width):
                    slope = square = spread = 0.0
                    for k in range(residuals.shape[1]):
                        entry = jacobian[row, column, k, i]
                        product = entry * residuals[row, k]
                        slope += product
                        square += entry * entry
                        spread += product * product
                    gradient[node, i] += slope
                    squares[node, i] += square
                    scatter[node, i] += spread

    table, jacobians = numba.float64[:, ::1], numba.float64[:, :, :, ::1]
    signature = numba.void(table, table, table, numba.int64[:, ::1], jacobians, table)
    return cached(numba.njit, signature, kernel, f"column_sums_{width}")
