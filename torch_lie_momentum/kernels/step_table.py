"""What the engine hands to either kernel."""

from __future__ import annotations

from typing import NamedTuple


class Variant(NamedTuple):
    """All that is compiled into a kernel."""

    rule: str
    layout: str
    dtype: str  # of the parameter and its gradient
    retraction: str
    left: bool
    #: The shape of a matrix whose point and gradient lie column by column, as QR leaves them.
    transposed: tuple[int, ...] | None = None

    @property
    def half(self) -> bool:
        return self.dtype in ("bfloat16", "float16")

    @property
    def itemsize(self) -> int:
        """Of the numbers that it computes with."""
        return 8 if self.dtype == "float64" else 4

    @property
    def sums(self) -> bool:
        """Whether it adds up a number for each element, and takes no step."""
        return self.rule == "alignment"


class RowVariant(NamedTuple):
    """All that is compiled into `PoseAdam`'s kernel for rows of several elements."""

    runs: tuple[tuple[str, int], ...]  # a layout, and how many of it follow each other
    elements: int  # as which a row counts
    dtype: str


class Table(NamedTuple):
    """Raw addresses, as 8-byte words. Only `parameters/gate.py` may make one.

    A row holds those of a parameter, of its master if it is in half precision, of its buffers and
    of its counts of skipped and of saturated elements. It ends with its number of elements.
    """

    rows: bytes
    grads: bytes  # an address for each row
    elements: int  # in all rows
    numbers: int  # in all parameters
