"""The loops of the kernel: over shares of a job, its rows, their pieces, and blocks of elements."""

from __future__ import annotations

import functools

from llvmlite import ir
from numba.core import cgutils

from ...common.scalars import Scalars
from .. import step
from ..lanes import Lanes, Vector
from ..step_table import Variant
from . import simd
from .blocks import Array, each_block, smaller
from .job import PIECE_BLOCKS, VECTOR_BYTES, Header
from .simd import INT16, INT32, INT64

_ROWS_AT = len(Header._fields) + len(Scalars._fields)
# Vectors of points to prefetch ahead: a block's arithmetic is too long for the CPU to see past.
_AHEAD = 36


class Worker:
    """Emits what one thread does: its own share of the job, then any that is still free."""

    def __init__(self, builder: ir.IRBuilder, job: ir.Value, variant: Variant) -> None:
        self.builder, self.variant = builder, variant
        self.count = VECTOR_BYTES // variant.itemsize
        number = ir.FloatType() if variant.itemsize == 4 else ir.DoubleType()
        self.vector = ir.VectorType(number, self.count)
        self.job = builder.bitcast(job, INT64.as_pointer())
        self.header = Header(*(self._word(INT64(i)) for i in range(len(Header._fields))))
        self.scalars = Scalars(*map(self._scalar, range(len(Header._fields), _ROWS_AT)))
        # The arrays of a row and then the gradient: their vectors, and the numbers in an element.
        stored = ir.VectorType(INT16, self.count) if variant.half else self.vector
        self.widths = step.widths(variant)
        outer = [(stored, self.widths[0])]
        self.arrays = outer * variant.half + [(self.vector, w) for w in self.widths] + outer
        self.scratch = [cgutils.alloca_once(builder, kind, size=w) for kind, w in self.arrays]
        self.total = cgutils.alloca_once(builder, self.vector)

    def _word(self, index: ir.Value) -> ir.Value:
        return self.builder.load(self.builder.gep(self.job, [index]))

    def _scalar(self, index: int) -> Lanes:
        value = self.builder.bitcast(self._word(INT64(index)), ir.DoubleType())
        if self.variant.itemsize == 4:
            value = self.builder.fptrunc(value, ir.FloatType())
        return simd.splat(self.builder, value, self.vector)

    def emit(self) -> None:
        """A thread gets the same share at every step, and so finds it in its own cache."""
        build, header = self.builder, self.header
        own = cgutils.alloca_once_value(build, INT64(0))
        with build.if_then(build.icmp_unsigned("!=", header.thread_number, INT64(0))):
            function = build.inttoptr(header.thread_number, ir.FunctionType(INT32, []).as_pointer())
            build.store(build.zext(build.call(function, []), INT64), own)
        with cgutils.for_range(build, header.shares) as turn:
            share = build.urem(build.add(build.load(own), turn.index), header.shares)
            flag = build.gep(self.job, [build.add(self._grad_at(header.rows), share)])
            taken = build.atomic_rmw("xchg", flag, INT64(1), "monotonic")
            with build.if_then(build.icmp_unsigned("==", taken, INT64(0))):
                self._share(share)

    def _row_at(self, row: ir.Value) -> ir.Value:
        return self.builder.add(self.builder.mul(row, INT64(len(self.arrays) + 2)), INT64(_ROWS_AT))

    def _grad_at(self, row: ir.Value) -> ir.Value:
        return self.builder.add(self._row_at(self.header.rows), row)

    def _share(self, share: ir.Value) -> None:
        """Walk all the pieces, and run those whose middle lies in this share of the elements."""
        build, header = self.builder, self.header
        piece_size = INT64(PIECE_BLOCKS * self.count)
        number, passed = (cgutils.alloca_once_value(build, INT64(0)) for _ in range(2))
        with cgutils.for_range(build, header.rows) as row:
            at = self._row_at(row.index)
            words = (self._word(build.add(at, INT64(i))) for i in range(len(self.arrays) + 2))
            *arrays, skipped, saturated, elements = words
            arrays.append(self._word(self._grad_at(row.index)))
            with cgutils.for_range_slice(build, INT64(0), elements, piece_size) as (start, _):
                stop = smaller(build, build.add(start, piece_size), elements)
                size = build.sub(stop, start)
                middle = build.add(build.load(passed), build.udiv(size, INT64(2)))
                owner = build.udiv(build.mul(middle, header.shares), header.elements)
                with build.if_then(build.icmp_unsigned("==", owner, share)):
                    self._piece(arrays, [skipped, saturated], start, stop, build.load(number))
                build.store(build.add(build.load(number), INT64(1)), number)
                build.store(build.add(build.load(passed), size), passed)

    def _piece(
        self,
        arrays: list[ir.Value],
        counters: list[ir.Value],
        start: ir.Value,
        stop: ir.Value,
        number: ir.Value,
    ) -> None:
        build, variant = self.builder, self.variant
        build.store(ir.Constant(self.vector, None), self.total)
        walked = []
        for i, (kind, width) in enumerate(self.arrays):
            stride = width * (variant.itemsize if kind is self.vector else 2)
            is_gradient = i == len(self.arrays) - 1
            written = not (variant.sums or is_gradient)
            walked.append(Array(arrays[i], self.scratch[i], stride, written))
        with each_block(build, walked, start, stop, self.count) as block:
            self._block(block.pointers, counters, block.live)
        if variant.sums:
            sums = build.inttoptr(self.header.sums, self.vector.as_pointer())
            build.store(build.load(self.total), build.gep(sums, [number]), align=4)

    def _load(self, pointer: ir.Value, width: int, ahead: int = 0) -> Vector:
        return simd.load(self.builder, pointer, width, self.variant.dtype, ahead)

    def _block(self, pointers: list[ir.Value], counters: list[ir.Value], live: ir.Value) -> None:
        build, variant, width = self.builder, self.variant, self.widths[0]
        ahead, own = _AHEAD // width, pointers[variant.half : -1]
        if variant.half:
            self._accept_overwrites(pointers[0], own[0], ahead)
        old = [self._load(pointer, w, ahead) for pointer, w in zip(own, self.widths, strict=True)]
        grad = self._load(pointers[-1], width, ahead)
        if variant.sums:
            term = step.term(variant, old, grad, self.scalars)
            simd.accumulate(self.total, term)
            return
        drift_loop = functools.partial(simd.repeat, build, self.header.drift_passes)
        self._store(step.update(variant, old, grad, self.scalars, drift_loop), own, counters, live)
        if variant.half:
            simd.write(build, pointers[0], self._narrowed(own[0]))

    def _narrowed(self, master: ir.Value) -> list[ir.Value]:
        vectors = simd.read(self.builder, master, self.widths[0])
        return [simd.narrow(self.builder, vector, self.variant.dtype) for vector in vectors]

    def _accept_overwrites(self, visible: ir.Value, master: ir.Value, ahead: int) -> None:
        """They are rare, so look for one in the records as they lie, which needs no shuffles."""
        build, width = self.builder, self.widths[0]
        gaps = map(build.xor, simd.read(build, visible, width), self._narrowed(master))
        gap = build.bitcast(functools.reduce(build.or_, gaps), ir.IntType(16 * self.count))
        for i in range(0, width, 2):
            simd.prefetch(build, build.gep(visible, [INT64(ahead * width + i)]))
        with build.if_then(build.icmp_unsigned("!=", gap, gap.type(0)), likely=False):
            both = self._load(master, width), self._load(visible, width)
            simd.store(build, master, step.with_overwrites(*both, self.variant.dtype))

    def _store(
        self,
        result: step.Result,
        pointers: list[ir.Value],
        counters: list[ir.Value],
        live: ir.Value,
    ) -> None:
        """Skipping is rare, so it is a branch: the usual one need not hold on to the old values."""
        build, (arrays, sound, saturated) = self.builder, result
        skips = simd.count(~sound)
        with build.if_else(build.icmp_signed(">", skips, INT64(0)), likely=False) as (rare, usual):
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

    def _count(self, counter: ir.Value, mask: Lanes, live: ir.Value) -> None:
        build = self.builder
        found = simd.count(mask & simd.first_lanes(build, live, self.vector))
        with build.if_then(build.icmp_signed(">", found, INT64(0)), likely=False):
            build.atomic_rmw("add", build.inttoptr(counter, INT64.as_pointer()), found, "monotonic")
