"""Prints the Triton kernel of a step.

A program finds its row of the table by bisection, and steps one block of its elements. The device's
table starts with each row's first block, and ends with the gradients' addresses.

Every scalar arrives as 64 bits: those of a double, or, where its bit of `on_device` is set, the
address of its value. So no number is compiled in, and none is rounded to float32 on the way.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ..common.scalars import Scalars
from ..compiler.lanes import Lanes, Vector
from ..compiler.printer import Printed, Printer
from . import step
from .variants import FormulaJob, Pass, Variant, word_count

NUMBERS = (*Scalars._fields, "passes")
INTEGERS = ("rows", "on_device", *NUMBERS)
_FIND_THE_BLOCK = """
block = tl.program_id(0).to(tl.int64)
count = rows.to(tl.int64)
low = count * 0
high = count
while high - low > 1:
    middle = (low + high) // 2
    before = tl.load(table + middle) <= block
    low = tl.where(before, middle, low)
    high = tl.where(before, high, middle)
row = table + count + low * {words}
first = (block - tl.load(table + low)) * {size}
lane = tl.arange(0, {size})
live = lane < tl.load(row + {words} - 1) - first
"""


def block_size(variant: Variant) -> int:
    """Elements for a program of 128 threads: one each, or several single numbers."""
    return 512 if variant.layout == "number" else 128


class _StepPrinter(Printer):
    def __init__(self, variant: Variant) -> None:
        super().__init__(variant.dtype)
        self.variant, self.widths = variant, step.widths(variant)
        # bfloat16 is converted by hand, so that every target and the interpreter round it alike.
        self.stored = "tl.int16" if variant.dtype == "bfloat16" else f"tl.{variant.dtype}"

    def scalar(self, index: int, name: str) -> Printed:
        word = self.define(f"{name}.to(tl.int64)")
        held = self.define(f"((on_device.to(tl.int64) >> {index}) & 1) != 0")
        there = f"tl.load({word}.to(tl.pointer_type({self.real})), mask={held}, other=0)"
        here = f"{word}.to(tl.float64, bitcast=True).to({self.real})"
        return self.define(f"tl.where({held}, {there}, {here})")

    def array(self, word: str, kind: str, width: int) -> list[Printed]:
        start = f"tl.load({word}).to(tl.pointer_type({kind})) + first * {width}"
        return self.components(start, width)

    def count(self, word: str, mask: Lanes) -> None:
        found = self.define(f"tl.sum(({mask} & live).to(tl.int32), 0).to(tl.int64)")
        counter = f"tl.load({word}).to(tl.pointer_type(tl.int64))"
        self.print(f'tl.atomic_add({counter}, {found}, mask={found} > 0, sem="relaxed")')

    @contextmanager
    def drift_loop(self, point: Vector) -> Iterator[None]:
        cells: Vector = [self.define(str(item)) for item in point]
        point[:] = cells
        with self.block(f"remaining = {self.passes}.to(tl.int64)\nwhile remaining > 0:"):
            yield
            for cell, item in zip(cells, point, strict=True):
                # A constant must take the shape of the variable that it replaces.
                self.print(f"{cell} = tl.where(live, {item}, {cell})")
            self.print("remaining -= 1")
        point[:] = cells

    def body(self) -> None:
        variant, half, widths = self.variant, self.variant.half, self.widths
        counters = half + len(widths)
        self.print(_FIND_THE_BLOCK.format(words=counters + 3, size=block_size(variant)))
        *numbers, self.passes = (self.scalar(*field) for field in enumerate(NUMBERS))
        s = Scalars(*numbers)
        own = [self.array(f"row + {half + i}", self.real, w) for i, w in enumerate(widths)]
        grads = self.array(f"table + count * {counters + 4} + low", self.stored, widths[0])
        visible = self.array("row", self.stored, widths[0]) if half else []
        with self.once([grads, visible, *own]):
            self.work(own, grads, visible, s)

    def work(
        self, own: list[list[Printed]], grads: list[Printed], visible: list[Printed], s: Scalars
    ) -> None:
        variant, half = self.variant, self.variant.half
        old, grad = [self.load(pointers) for pointers in own], self.load(grads, half)
        if half:
            old[0] = step.with_overwrites(old[0], self.load(visible, half), variant.dtype)
        if variant.sums:
            term = step.term(variant, old, grad, s)
            self.print(f"tl.store(sums + block, tl.sum(tl.where(live, {term}, 0), 0))")
            return

        (point, *buffers), sound, saturated = step.update(variant, old, grad, s, self.drift_loop)
        taken = self.define(f"{sound} & live")
        for pointers, values in zip(own, [point, *buffers], strict=True):
            self.store(pointers, values, taken)
        if half:
            self.store(visible, [self.narrowed(value) for value in point], taken)
        self.count(f"row + {half + len(own)}", ~sound)
        if saturated is not None:
            self.count(f"row + {half + len(own) + 1}", saturated)


def step_source(variant: Variant) -> str:
    """A function ``step(table, sums, *INTEGERS)`` that needs `tl` among its globals."""
    kernel = _StepPrinter(variant)
    kernel.body()
    arguments = ", ".join(f"{name}: tl.int64" for name in INTEGERS)
    return "\n".join([f"def step(table, sums, {arguments}):", *kernel.lines, ""])


# Prints the Triton kernel of a formula. A program takes one block of one row of the job.


FORMULA_BLOCK = 128  # elements, one for each thread
_FIND_THE_ELEMENTS = """
block = tl.program_id(0).to(tl.int64)
per_row = ({columns} + {size} - 1) // {size}
row = block // per_row
first = (block % per_row) * {size}
lane = tl.arange(0, {size})
live = lane < {columns} - first
"""


def formula_arguments(variant: Pass) -> list[str]:
    return [f"word{i}" for i in range(word_count(variant))]


class _FormulaPrinter(Printer):
    def __init__(self, variant: Pass) -> None:
        super().__init__(variant.dtype)
        self.variant = variant
        words = [self.define(f"{name}.to(tl.int64)") for name in formula_arguments(variant)]
        self.job = FormulaJob.read(words, variant)

    def element(self, address: Printed, index: str, width: int) -> Printed:
        return self.define(f"{address}.to(tl.pointer_type({self.real})) + ({index}) * {width}")

    def in_the_table(self, address: Printed, width: int) -> list[Printed]:
        start = self.element(address, f"row * {self.job.columns} + first", width)
        return self.components(str(start), width)

    def input(self, i: int) -> list[Printed]:
        address, width = self.job.inputs[i], self.variant.widths[i]
        index = f"row * {self.job.row_steps[i]}"
        if i != self.variant.shared:
            return self.components(str(self.element(address, f"{index} + first", width)), width)
        start = self.element(address, index, width)
        return [self.define(f"{start} + {j} + lane * 0") for j in range(width)]

    def body(self) -> None:
        job, variant = self.job, self.variant
        self.print(_FIND_THE_ELEMENTS.format(columns=job.columns, size=FORMULA_BLOCK))
        inputs = [self.input(i) for i in range(len(variant.widths))]
        seed = self.in_the_table(job.seed, variant.result_width) if variant.backward else []
        stored = {
            i: self.in_the_table(job.outputs[i], width)
            for i, width in enumerate(variant.output_widths)
            if variant.wanted[i] and not variant.sums(i)
        }
        with self.once([*inputs, seed, *stored.values()]):
            outputs = variant.outputs([*map(self.load, inputs)], self.load(seed) if seed else None)
            for i, values in enumerate(outputs):
                if i in stored:
                    self.store(stored[i], values, "live")
                elif variant.wanted[i]:
                    start = self.element(job.outputs[i], "block", len(values))
                    for j, term in enumerate(values):
                        self.print(f"tl.store({start} + {j}, tl.sum(tl.where(live, {term}, 0), 0))")


def formula_source(variant: Pass) -> str:
    """A function ``formula(*words)`` that needs `tl` among its globals."""
    kernel = _FormulaPrinter(variant)
    kernel.body()
    signature = ", ".join(f"{name}: tl.int64" for name in formula_arguments(variant))
    return "\n".join([f"def formula({signature}):", *kernel.lines, ""])
