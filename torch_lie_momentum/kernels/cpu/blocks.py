"""Walks arrays of records a block at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from llvmlite import ir
from numba.core import cgutils

from .simd import INT64


class Array(NamedTuple):
    address: ir.Value  # of its first element
    scratch: ir.Value  # room for one block
    stride: int  # the bytes of an element
    written: bool


class Block(NamedTuple):
    pointers: list[ir.Value]  # one for each array
    live: ir.Value  # the number of its elements


def smaller(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


@contextmanager
def each_block(
    builder: ir.IRBuilder, arrays: Sequence[Array], start: ir.Value, stop: ir.Value, count: int
) -> Iterator[Block]:
    """A loop at run time over the elements from `start` to `stop`, `count` at a time.

    A last, short block goes through zeroed scratch, so that one body serves both.
    """
    with cgutils.for_range_slice(builder, start, stop, INT64(count)) as (first, _):
        live = smaller(builder, builder.sub(stop, first), INT64(count))
        short = builder.icmp_signed("<", live, INT64(count))
        homes = []
        for array in arrays:
            address = builder.add(array.address, builder.mul(first, INT64(array.stride)))
            homes.append(builder.inttoptr(address, array.scratch.type))
        pairs = list(zip(arrays, homes, strict=True))
        with builder.if_then(short, likely=False):
            for array, home in pairs:
                cgutils.memset(builder, array.scratch, INT64(array.stride * count), 0)
                cgutils.raw_memcpy(builder, array.scratch, home, live, INT64(array.stride))
        yield Block([builder.select(short, array.scratch, home) for array, home in pairs], live)
        with builder.if_then(short, likely=False):
            for array, home in pairs:
                if array.written:
                    cgutils.raw_memcpy(builder, home, array.scratch, live, INT64(array.stride))
