"""What is compiled into the kernel of a step or of a formula, and what that is handed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ..compiler import reverse
from ..compiler.lanes import Vector
from .formulas import FORMULAS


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
    #: A place for its copy on the device, if that must last as long as a CUDA graph.
    kept: list[Any] | None = None


# What Python hands to the kernel: one array of 8-byte words.
#
# It holds the `Header`, the `Scalars` as doubles, and the `Table`'s rows and gradients. Then comes
# a word for each share of the work, which the thread that takes it sets.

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


# A formula over a whole batch: what is compiled in, and what either kernel is handed.


class Pass(NamedTuple):
    """All that is compiled into the kernel of a formula."""

    formula: str
    dtype: str
    widths: tuple[int, ...]  # the numbers in an element of each input
    shared: int | None  # the input, if any, that has one element for each whole row
    wanted: tuple[bool, ...] = (True,)  # for each output
    backward: bool = False

    @property
    def itemsize(self) -> int:
        return 8 if self.dtype == "float64" else 4

    @property
    def result_width(self) -> int:
        shape = FORMULAS[self.formula].shape
        return self.widths[0] if shape is None else math.prod(shape)

    @property
    def output_widths(self) -> tuple[int, ...]:
        return self.widths if self.backward else (self.result_width,)

    def sums(self, output: int) -> bool:
        """Whether that output has one element for each piece of a row: its sum over that piece."""
        return self.backward and output == self.shared

    def outputs(self, inputs: Sequence[Vector], seed: Vector | None) -> list[Vector]:
        """The result, or with a `seed` the gradient by each input."""
        function = FORMULAS[self.formula].function
        if seed is not None:
            return reverse.gradients(function, inputs, seed)
        return [[inputs[0][0].like(entry) for entry in function(*inputs)]]


class Sizes(NamedTuple):
    """The shape of a call.

    The batch is a table of rows and columns.
    """

    rows: int
    columns: int
    row_steps: tuple[int, ...]  # for each input, the elements from one row to the next


class FormulaJob(NamedTuple):
    """A kernel's own values for the 8-byte words that it is handed, which come in this order.

    The addresses are of contiguous tensors that `memory` passes.
    """

    rows: Any
    columns: Any
    row_steps: list[Any]
    inputs: list[Any]
    seed: Any  # only in a backward pass
    outputs: dict[int, Any]  # only those that are wanted

    @staticmethod
    def read(words: Iterable[Any], variant: Pass) -> FormulaJob:
        """Takes as many words as it needs."""
        rest = iter(words)
        return FormulaJob(
            rows=next(rest),
            columns=next(rest),
            row_steps=[next(rest) for _ in variant.widths],
            inputs=[next(rest) for _ in variant.widths],
            seed=next(rest) if variant.backward else None,
            outputs={i: next(rest) for i, wanted in enumerate(variant.wanted) if wanted},
        )


def word_count(variant: Pass) -> int:
    return 2 + 2 * len(variant.widths) + variant.backward + sum(variant.wanted)
