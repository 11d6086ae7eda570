"""The CPU's loops over elements: those of a step, and those of a formula."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from llvmlite import ir

from ..common.scalars import Scalars
from ..compiler import simd
from ..compiler.code import (
    Array,
    Body,
    Code,
    Function,
    Int,
    count_of,
    has_feature,
    integers,
    selected,
    spread,
    total,
)
from ..compiler.host import VECTOR_BYTES
from ..compiler.lanes import Lanes, Vector
from ..compiler.simd import INT16
from . import step
from .variants import FORMULA_PIECE, PIECE_BLOCKS, FormulaJob, Header, Pass, Variant, word_count

# Vectors of points to prefetch ahead: a block's arithmetic is too long for the CPU to see past.
_AHEAD = 36


def _vector_for(itemsize: int) -> ir.VectorType:
    number = ir.FloatType() if itemsize == 4 else ir.DoubleType()
    return ir.VectorType(number, VECTOR_BYTES // itemsize)


class _Records(NamedTuple):
    """An array of elements, each of `width` numbers."""

    address: Int
    vector: ir.VectorType
    width: int
    is_written: bool

    @property
    def stride(self) -> int:
        """In bytes."""
        return self.width * simd.size_of(self.vector.element)


@contextmanager
def _each_block(
    code: Code, arrays: Sequence[_Records], start: Int, stop: Int
) -> Iterator[tuple[list[ir.Value], Int]]:
    """A loop that gives a pointer to a block of each array, and the number of its elements.

    A last, short block goes through zeroed scratch memory, so that one body serves both.
    """
    count = arrays[0].vector.count
    scratch = [code.memory(each.vector, each.width).address for each in arrays]
    with code.loop(stop, start, count) as first:
        live = (stop - first).minimum(count)
        homes = [each.address + first * each.stride for each in arrays]
        rows = list(zip(arrays, homes, scratch, strict=True))
        with code.when(is_short := live < count, is_rare=True):
            for array, home, own in rows:
                code.clear(own, array.stride * count)
                code.copy(own, home, live * array.stride)
        addresses = map(functools.partial(selected, is_short), scratch, homes)
        yield (
            [Array(x, each.vector).pointer() for x, each in zip(addresses, arrays, strict=True)],
            live,
        )
        with code.when(is_short, is_rare=True):
            for array, home, own in rows:
                if array.is_written:
                    code.copy(home, own, live * array.stride)


def compile_step(variant: Variant) -> Function:
    """It takes the address of a job, on each thread."""
    if variant.dtype == "float16" and not has_feature("f16c"):
        raise NotImplementedError("this CPU has no instructions to convert float16")
    code = Body(1)
    _StepLoop(code, integers(code.arguments[0]), variant).emit()
    return code.compiled()


class _StepLoop:
    """A job has a `Header`, the `Scalars`, and the `Table`'s rows and gradients.

    Then comes a word for each share of the work, which the thread that takes it sets.
    """

    def __init__(self, code: Code, job: Array, variant: Variant) -> None:
        self.code, self.builder, self.variant = code, code.builder, variant
        self.vector, self.header = _vector_for(variant.itemsize), job.record(Header)
        self.count, numbers = self.vector.count, job.after(len(Header._fields))
        doubles = Array(numbers.address).record(Scalars)
        self.scalars = Scalars(*(spread(x.to(self.vector.element), self.count) for x in doubles))
        self.widths = step.widths(variant)
        #: In a row: the parameter in half precision, the arrays, two counters, and a count.
        self.row_length = variant.half + len(self.widths) + 3
        self.rows = numbers.after(len(Scalars._fields))
        self.grads = self.rows.after(self.header.rows * self.row_length)
        self.total = code.memory(self.vector)

    def emit(self) -> None:
        """A thread gets the same share at every step, and so finds it in its own cache."""
        code, header, function = self.code, self.header, self.header.thread_number
        own = code.either(function > 0, lambda: code.int_from(function), code.integer(0))
        with code.loop(header.shares) as turn:
            share = (own + turn) % header.shares
            with code.when(self.grads.next_number(header.rows + share).eq(0)):
                self._share(share)

    def _share(self, share: Int) -> None:
        """Walks all the pieces, and runs those whose middle lies in this share of the elements."""
        code, header, piece_size = self.code, self.header, PIECE_BLOCKS * self.count
        number, passed = code.variable(0), code.variable(0)
        with code.loop(header.rows) as row:
            words = self.rows.after(row * self.row_length)
            *addresses, skipped, saturated, elements = (words[i] for i in range(self.row_length))
            arrays = self._arrays([*addresses, self.grads[row]])
            with code.loop(elements, 0, piece_size) as start:
                size = (elements - start).minimum(piece_size)
                with code.when(((passed + size // 2) * header.shares // header.elements).eq(share)):
                    self.total[0] = self.scalars.lr.constant(0)
                    with _each_block(code, arrays, start, start + size) as (pointers, live):
                        self._block(pointers, [skipped, saturated], live)
                    if self.variant.sums:
                        Array(header.sums, self.vector)[number] = self.total[0]
                number.set(number + 1)
                passed.set(passed + size)

    def _arrays(self, addresses: list[Int]) -> list[_Records]:
        """Those of a row, and then the gradient."""
        half, writes = self.variant.half, not self.variant.sums
        stored = ir.VectorType(INT16, self.count) if half else self.vector
        forms = [(stored, self.widths[0], writes)] * half
        forms += [(self.vector, width, writes) for width in self.widths]
        forms += [(stored, self.widths[0], False)]
        return [_Records(address, *form) for address, form in zip(addresses, forms, strict=True)]

    def _load(self, pointer: ir.Value, width: int, ahead: int = 0) -> Vector:
        return simd.load(self.builder, pointer, width, self.variant.dtype, ahead)

    def _block(self, pointers: list[ir.Value], counters: list[Int], live: Int) -> None:
        variant, width = self.variant, self.widths[0]
        ahead, own = _AHEAD // width, pointers[variant.half : -1]
        if variant.half:
            self._accept_overwrites(pointers[0], own[0], ahead)
        old = [self._load(pointer, w, ahead) for pointer, w in zip(own, self.widths, strict=True)]
        grad = self._load(pointers[-1], width, ahead)
        if variant.sums:
            self.total[0] += step.term(variant, old, grad, self.scalars)
            return
        drift_loop = functools.partial(self.code.replacing, self.header.drift_passes)
        self._store(step.update(variant, old, grad, self.scalars, drift_loop), own, counters, live)
        if variant.half:
            simd.write(self.builder, pointers[0], self._narrowed(own[0]))

    def _narrowed(self, master: ir.Value) -> list[ir.Value]:
        vectors = simd.read(self.builder, master, self.widths[0])
        return [simd.narrow(self.builder, vector, self.variant.dtype) for vector in vectors]

    def _accept_overwrites(self, visible: ir.Value, master: ir.Value, ahead: int) -> None:
        """They are rare, so look for one in the records as they lie, which needs no shuffles."""
        build, width = self.builder, self.widths[0]
        gaps = map(build.xor, simd.read(build, visible, width), self._narrowed(master))
        gap = build.bitcast(functools.reduce(build.or_, gaps), ir.IntType(16 * self.count))
        for i in range(0, width, 2):
            simd.prefetch(build, visible, ahead * width + i)
        with build.if_then(build.icmp_unsigned("!=", gap, gap.type(0)), likely=False):
            both = self._load(master, width), self._load(visible, width)
            simd.store(build, master, step.with_overwrites(*both, self.variant.dtype))

    def _store(
        self, result: step.Stepped, pointers: list[ir.Value], counters: list[Int], live: Int
    ) -> None:
        """Skipping is rare, so it is a branch: the usual one need not hold on to the old values."""
        build, (arrays, sound, saturated) = self.builder, result
        with build.if_else((count_of(~sound) > 0).value, likely=False) as (rare, usual):
            with rare:
                for pointer, values in zip(pointers, arrays, strict=True):
                    kept = self._load(pointer, len(values))
                    simd.store(build, pointer, list(map(sound.choose, values, kept)))
                self._count(counters[0], ~sound, live)
            with usual:
                for pointer, values in zip(pointers, arrays, strict=True):
                    simd.store(build, pointer, values)
        if saturated is not None:
            self._count(counters[1], saturated, live)

    def _count(self, counter: Int, mask: Lanes, live: Int) -> None:
        found = count_of(mask & self.code.first_lanes(live, self.count))
        with self.code.when(found > 0, is_rare=True):
            integers(counter).next_number(0, found)


def compile_formula(variant: Pass) -> Function:
    """It takes the address of a `FormulaJob`, on each thread. The next word counts its pieces."""
    code = Body(1)
    words = integers(code.arguments[0])
    job = FormulaJob.read((words[i] for i in range(word_count(variant))), variant)
    per_row = (job.columns + (FORMULA_PIECE - 1)) // FORMULA_PIECE
    with code.taking_turns(words.after(word_count(variant)), job.rows * per_row) as piece:
        _FormulaPiece(code, job, variant, row=piece // per_row).emit(
            piece, piece % per_row * FORMULA_PIECE
        )
    return code.compiled()


class _FormulaPiece:
    """Some elements of one row of a formula's job."""

    def __init__(self, code: Code, job: FormulaJob, variant: Pass, row: Int) -> None:
        self.code, self.job, self.variant = code, job, variant
        self.vector = _vector_for(variant.itemsize)
        self.arrays: dict[str, _Records] = {}
        self.shared: Vector = []
        self.totals: list[Array] = []
        for i, width in enumerate(variant.widths):
            numbers = self._numbers(job.inputs[i], row * job.row_steps[i], width)
            if i == variant.shared:
                self.shared = [spread(numbers[j], self.vector.count) for j in range(width)]
            else:
                self.arrays[f"input {i}"] = _Records(numbers.address, self.vector, width, False)
        by_element = {"seed": (job.seed, variant.result_width)} if variant.backward else {}
        for i, address in job.outputs.items():
            if variant.sums(i):
                self.totals = [code.memory(self.vector) for _ in self.shared]
            else:
                by_element[f"output {i}"] = address, variant.output_widths[i]
        for name, (address, width) in by_element.items():
            first = self._numbers(address, row * job.columns, width).address
            self.arrays[name] = _Records(first, self.vector, width, is_written=name != "seed")

    def _numbers(self, address: Int, element: Int, width: int) -> Array:
        return Array(address, self.vector.element).after(element * width)

    def emit(self, number: Int, start: Int) -> None:
        for each in self.totals:
            each[0] = self.shared[0].constant(0)
        stop = (start + FORMULA_PIECE).minimum(self.job.columns)
        with _each_block(self.code, [*self.arrays.values()], start, stop) as (pointers, live):
            self._block(dict(zip(self.arrays, pointers, strict=True)), live)
        for j, each in enumerate(self.totals):
            assert self.variant.shared is not None
            sums = self._numbers(self.job.outputs[self.variant.shared], number, len(self.totals))
            sums[j] = total(each[0])

    def _block(self, pointers: dict[str, ir.Value], live: Int) -> None:
        build, variant = self.code.builder, self.variant

        def load(name: str) -> Vector:
            return simd.load(build, pointers[name], self.arrays[name].width, variant.dtype)

        inputs = [
            self.shared if i == variant.shared else load(f"input {i}")
            for i in range(len(variant.widths))
        ]
        for i, output in enumerate(
            variant.outputs(inputs, load("seed") if variant.backward else None)
        ):
            if f"output {i}" in pointers:
                simd.store(build, pointers[f"output {i}"], output)
            elif self.totals and variant.sums(i):
                is_live = self.code.first_lanes(live, self.vector.count)
                for each, term in zip(self.totals, output, strict=True):
                    each[0] += is_live.choose(term, 0)
