"""The loops of a formula's kernel: over the pieces of a job's rows, and blocks of elements."""

from __future__ import annotations

import functools

from llvmlite import ir
from numba.core import cgutils

from ..calls import Job, Pass, word_count
from ..lanes import Vector
from . import simd
from .blocks import Array, Block, each_block, smaller
from .job import FORMULA_PIECE, VECTOR_BYTES
from .simd import INT32, INT64


class FormulaWorker:
    """Emits what one thread does: it takes the next free piece until none is left.

    The word after the job's counts the pieces that have been taken.
    """

    def __init__(self, builder: ir.IRBuilder, job: ir.Value, variant: Pass) -> None:
        self.builder, self.variant = builder, variant
        self.count = VECTOR_BYTES // variant.itemsize
        self.number = ir.FloatType() if variant.itemsize == 4 else ir.DoubleType()
        self.vector = ir.VectorType(self.number, self.count)
        first = builder.bitcast(job, INT64.as_pointer())
        *words, self.taken = (
            builder.gep(first, [INT64(i)]) for i in range(word_count(variant) + 1)
        )
        self.job = Job.read([builder.load(word) for word in words], variant)

    def emit(self) -> None:
        build, job = self.builder, self.job
        per_row = build.udiv(build.add(job.columns, INT64(FORMULA_PIECE - 1)), INT64(FORMULA_PIECE))
        take, work, done = (build.append_basic_block(name) for name in ("take", "work", "done"))
        build.branch(take)
        build.position_at_end(take)
        piece = build.atomic_rmw("add", self.taken, INT64(1), "monotonic")
        build.cbranch(build.icmp_unsigned("<", piece, build.mul(job.rows, per_row)), work, done)
        build.position_at_end(work)
        start = build.mul(build.urem(piece, per_row), INT64(FORMULA_PIECE))
        self._piece(piece, build.udiv(piece, per_row), start)
        build.branch(take)
        build.position_at_end(done)

    def _element(self, address: ir.Value, index: ir.Value, width: int) -> ir.Value:
        offset = self.builder.mul(index, INT64(width * self.variant.itemsize))
        return self.builder.add(address, offset)

    def _array(self, address: ir.Value, first: ir.Value, width: int, written: bool) -> Array:
        scratch = cgutils.alloca_once(self.builder, self.vector, size=width)
        stride = width * self.variant.itemsize
        return Array(self._element(address, first, width), scratch, stride, written)

    def _numbers(self, address: ir.Value, index: ir.Value, width: int) -> list[ir.Value]:
        """Pointers to the numbers of one element."""
        start = self.builder.inttoptr(
            self._element(address, index, width), self.number.as_pointer()
        )
        return [self.builder.gep(start, [INT64(i)]) for i in range(width)]

    def _piece(self, piece: ir.Value, row: ir.Value, start: ir.Value) -> None:
        build, job, variant = self.builder, self.job, self.variant
        arrays: dict[str, Array] = {}
        shared: Vector = []
        for i, width in enumerate(variant.widths):
            first = build.mul(row, job.row_steps[i])
            if i == variant.shared:
                numbers = self._numbers(job.inputs[i], first, width)
                shared = [simd.splat(build, build.load(number), self.vector) for number in numbers]
            else:
                arrays[f"input {i}"] = self._array(job.inputs[i], first, width, written=False)
        first = build.mul(row, job.columns)
        if variant.backward:
            arrays["seed"] = self._array(job.seed, first, variant.result_width, written=False)
        totals: list[ir.Value] = []
        for i, width in enumerate(variant.output_widths):
            if not variant.wanted[i]:
                continue
            if variant.sums(i):
                zeros = ir.Constant(self.vector, None)
                totals = [cgutils.alloca_once_value(build, zeros) for _ in range(width)]
            else:
                arrays[f"output {i}"] = self._array(job.outputs[i], first, width, written=True)

        stop = smaller(build, build.add(start, INT64(FORMULA_PIECE)), job.columns)
        with each_block(build, list(arrays.values()), start, stop, self.count) as block:
            self._block(dict(zip(arrays, block.pointers, strict=True)), block, shared, totals)
        if totals:
            assert variant.shared is not None
            homes = self._numbers(job.outputs[variant.shared], piece, len(totals))
            for total, home in zip(totals, homes, strict=True):
                build.store(self._sum_of_lanes(build.load(total)), home)

    def _block(
        self, pointers: dict[str, ir.Value], block: Block, shared: Vector, totals: list[ir.Value]
    ) -> None:
        build, variant = self.builder, self.variant

        def load(name: str, width: int) -> Vector:
            return simd.load(build, pointers[name], width, variant.dtype)

        inputs = [
            shared if i == variant.shared else load(f"input {i}", width)
            for i, width in enumerate(variant.widths)
        ]
        seed = load("seed", variant.result_width) if variant.backward else None
        for i, output in enumerate(variant.outputs(inputs, seed)):
            if f"output {i}" in pointers:
                simd.store(build, pointers[f"output {i}"], output)
            elif totals and variant.sums(i):
                live = simd.first_lanes(build, block.live, self.vector)
                for total, term in zip(totals, output, strict=True):
                    simd.accumulate(total, live.choose(term, 0))

    def _sum_of_lanes(self, vector: ir.Value) -> ir.Value:
        lanes = [self.builder.extract_element(vector, INT32(i)) for i in range(self.count)]
        return functools.reduce(self.builder.fadd, lanes)
