"""Prints the Triton kernel of a formula. A program takes one block of one row of the job."""

from __future__ import annotations

from ..calls import Job, Pass, word_count
from .printer import Line, Printer

BLOCK = 128  # elements, one for each thread
_FIND_THE_BLOCK = """
block = tl.program_id(0).to(tl.int64)
per_row = ({columns} + {size} - 1) // {size}
row = block // per_row
first = (block % per_row) * {size}
lane = tl.arange(0, {size})
live = lane < {columns} - first
"""


def arguments(variant: Pass) -> list[str]:
    return [f"word{i}" for i in range(word_count(variant))]


class _Kernel(Printer):
    def __init__(self, variant: Pass) -> None:
        super().__init__(variant.dtype)
        self.variant = variant
        words = [self.define(f"{name}.to(tl.int64)") for name in arguments(variant)]
        self.job = Job.read(words, variant)

    def element(self, address: Line, index: str, width: int) -> Line:
        return self.define(f"{address}.to(tl.pointer_type({self.real})) + ({index}) * {width}")

    def in_the_table(self, address: Line, width: int) -> list[Line]:
        start = self.element(address, f"row * {self.job.columns} + first", width)
        return self.components(str(start), width)

    def input(self, i: int) -> list[Line]:
        address, width = self.job.inputs[i], self.variant.widths[i]
        index = f"row * {self.job.row_steps[i]}"
        if i != self.variant.shared:
            return self.components(str(self.element(address, f"{index} + first", width)), width)
        start = self.element(address, index, width)
        return [self.define(f"{start} + {j} + lane * 0") for j in range(width)]

    def body(self) -> None:
        job, variant = self.job, self.variant
        self.print(_FIND_THE_BLOCK.format(columns=job.columns, size=BLOCK))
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


def source(variant: Pass) -> str:
    """A function ``formula(*words)`` that needs `tl` among its globals."""
    kernel = _Kernel(variant)
    kernel.body()
    signature = ", ".join(f"{name}: tl.int64" for name in arguments(variant))
    return "\n".join([f"def formula({signature}):", *kernel.lines, ""])
