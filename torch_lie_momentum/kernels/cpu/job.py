"""What Python hands to the kernel: one array of 8-byte words.

It holds the `Header`, the `Scalars` as doubles, and the `Table`'s rows and gradients. Then comes a
word for each share of the work, which the thread that takes it sets.
"""

from __future__ import annotations

from typing import Any, NamedTuple

VECTOR_BYTES = 64
LANES = VECTOR_BYTES // 8  # of float64
# Shares are made of pieces of this many blocks, so that no sum depends on the number of threads.
PIECE_BLOCKS = 256
# The same for a formula, in elements.
FORMULA_PIECE = 1024


class Header(NamedTuple):
    rows: int
    elements: int  # in all rows
    shares: int
    thread_number: int  # the address of a function that tells a thread its own share, or zero
    drift_passes: int
    sums: int  # the address of one vector for each piece, or zero


class Products(NamedTuple):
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
