"""The sums of small products that make up the normal equations."""

from __future__ import annotations

from typing import Any

from ..compiler.code import Array, Body, Function, Int, integers, spread, vector_of
from ..compiler.simd import INT32
from .block_sums import ProductsJob


def compile_block_products(first_width: int, second_width: int) -> Function:
    """Of AᵀB, for a team, from the address of a `Products`.

    Each block belongs to one share, whose thread adds its products in their order.
    """
    code = Body(1)
    words = integers(code.arguments[0])
    job, row = words.record(ProductsJob), vector_of(second_width)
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

    counter = words.after(ProductsJob._fields.index("next_share"))
    with code.taking_turns(counter, job.share_count) as share:
        start, stop = integers(job.shares)[share], integers(job.shares)[share + 1]
        with (
            code.loop(job.count) as pair,
            code.when(~((block := blocks[pair]) < start) & (block < stop)),
        ):
            first = Array(job.first).after(left[pair] * job.height * first_width)
            second = Array(job.second).after(right[pair] * job.height * second_width)
            add_product(block, first, second)
    return code.compiled()


def compile_column_sums(width: int) -> Function:
    """``sums(gradient, squares, scatter, nodes, jacobian, residuals, rows, columns, m)``.

    For each column of J, it adds to the sums of J r, of J² and of (J r)².
    """
    code, row = Body(9), vector_of(width)
    *tables, nodes, jacobian, residuals, rows, columns, m = code.arguments
    with code.loop(rows) as i, code.loop((i + 1) * columns, i * columns) as item:

        def add(k: Int, sums: list[Any]) -> list[Any]:
            entries = Array(jacobian + (item * m + k) * (8 * width), row)[0]
            products = entries * spread(Array(residuals)[i * m + k], width)
            terms = products, entries.square(), products.square()
            return [so_far + term for so_far, term in zip(sums, terms, strict=True)]

        own = [Array(table + integers(nodes)[item] * (8 * width), row) for table in tables]
        for target, total in zip(own, code.fold(0, m, add, [x[0] for x in own]), strict=True):
            target[0] = total
    return code.compiled()
