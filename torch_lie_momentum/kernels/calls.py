"""A formula over a whole batch: what is compiled in, and what either kernel is handed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from . import reverse
from .formulas import FORMULAS
from .lanes import Vector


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


class Job(NamedTuple):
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
    def read(words: Iterable[Any], variant: Pass) -> Job:
        """Takes as many words as it needs."""
        rest = iter(words)
        return Job(
            rows=next(rest),
            columns=next(rest),
            row_steps=[next(rest) for _ in variant.widths],
            inputs=[next(rest) for _ in variant.widths],
            seed=next(rest) if variant.backward else None,
            outputs={i: next(rest) for i, wanted in enumerate(variant.wanted) if wanted},
        )


def word_count(variant: Pass) -> int:
    return 2 + 2 * len(variant.widths) + variant.backward + sum(variant.wanted)
