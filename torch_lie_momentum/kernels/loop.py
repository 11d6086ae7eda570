"""The loops of a kernel: over shares of a job, its rows, their pieces, and blocks of elements."""

from __future__ import annotations

from llvmlite import ir
from numba.core import cgutils

from . import lanes, rules
from .job import PIECE_BLOCKS, VECTOR_BYTES, Header, Scalars, Variant
from .lanes import INT32, INT64, Lanes
from .layouts import layout

_ROWS_AT = len(Header._fields) + len(Scalars._fields)
# Vectors of points to prefetch ahead: a block's arithmetic is too long for the CPU to see past.
_AHEAD = 36


class Worker:
    """Emits what one thread does: its own share of the job, then any that is still free."""

    def __init__(self, builder: ir.IRBuilder, job: ir.Value, variant: Variant) -> None:
        self.builder, self.variant = builder, variant
        self.layout = layout(variant.layout, variant.retraction, variant.left)
        self.count = VECTOR_BYTES // variant.itemsize
        number = ir.FloatType() if variant.itemsize == 4 else ir.DoubleType()
        self.vector = ir.VectorType(number, self.count)
        self.job = builder.bitcast(job, INT64.as_pointer())
        self.header = Header(*(self._word(INT64(i)) for i in range(len(Header._fields))))
        self.scalars = Scalars(*map(self._scalar, range(len(Header._fields), _ROWS_AT)))
        # The arrays of a row, by the numbers in one element: points, buffers, and the gradient.
        width = self.layout.width
        self.widths = [width, *rules.buffer_widths(variant.rule, self.layout), width]
        self.scratch = [cgutils.alloca_once(builder, self.vector, size=w) for w in self.widths]
        self.total = cgutils.alloca_once(builder, self.vector)

    def _word(self, index: ir.Value) -> ir.Value:
        return self.builder.load(self.builder.gep(self.job, [index]))

    def _scalar(self, index: int) -> Lanes:
        value = self.builder.bitcast(self._word(INT64(index)), ir.DoubleType())
        if self.variant.itemsize == 4:
            value = self.builder.fptrunc(value, ir.FloatType())
        return lanes.splat(self.builder, value, self.vector)

    def _smaller(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.select(self.builder.icmp_signed("<", a, b), a, b)

    def emit(self) -> None:
        """A thread gets the same share at every step, and so finds it in its own cache."""
        build, header = self.builder, self.header
        own = cgutils.alloca_once_value(build, INT64(0))
        with build.if_then(build.icmp_unsigned("!=", header.thread_number, INT64(0))):
            function = build.inttoptr(header.thread_number, ir.FunctionType(INT32, []).as_pointer())
            build.store(build.zext(build.call(function, []), INT64), own)
        with cgutils.for_range(build, header.shares) as turn:
            share = build.urem(build.add(build.load(own), turn.index), header.shares)
            flag = build.gep(self.job, [build.add(self._counters_at(header.rows), share)])
            taken = build.atomic_rmw("xchg", flag, INT64(1), "monotonic")
            with build.if_then(build.icmp_unsigned("==", taken, INT64(0))):
                self._share(share)

    def _row_at(self, row: ir.Value) -> ir.Value:
        return self.builder.add(self.builder.mul(row, INT64(len(self.widths) + 1)), INT64(_ROWS_AT))

    def _counters_at(self, row: ir.Value) -> ir.Value:
        return self.builder.add(self._row_at(self.header.rows), self.builder.mul(row, INT64(2)))

    def _share(self, share: ir.Value) -> None:
        """Walk all the pieces, and run those whose middle lies in this share of the bytes."""
        build, header = self.builder, self.header
        piece_size = INT64(PIECE_BLOCKS * self.count)
        element_bytes = INT64(self.layout.width * self.variant.itemsize)
        number, passed = (cgutils.alloca_once_value(build, INT64(0)) for _ in range(2))
        with cgutils.for_range(build, header.rows) as row:
            at = self._row_at(row.index)
            words = (self._word(build.add(at, INT64(i))) for i in range(len(self.widths) + 1))
            *arrays, nbytes, grad = words
            elements = build.udiv(nbytes, element_bytes)
            with cgutils.for_range_slice(build, INT64(0), elements, piece_size) as (start, _):
                stop = self._smaller(build.add(start, piece_size), elements)
                size = build.mul(build.sub(stop, start), element_bytes)
                middle = build.add(build.load(passed), build.udiv(size, INT64(2)))
                owner = build.udiv(build.mul(middle, header.shares), header.nbytes)
                with build.if_then(build.icmp_unsigned("==", owner, share)):
                    counters = self._counters_at(row.index)
                    self._piece([*arrays, grad], counters, start, stop, build.load(number))
                build.store(build.add(build.load(number), INT64(1)), number)
                build.store(build.add(build.load(passed), size), passed)

    def _piece(
        self,
        arrays: list[ir.Value],
        counters: ir.Value,
        start: ir.Value,
        stop: ir.Value,
        number: ir.Value,
    ) -> None:
        build, reads_only = self.builder, self.variant.rule == "alignment"
        build.store(ir.Constant(self.vector, None), self.total)
        strides = [INT64(width * self.variant.itemsize) for width in self.widths]
        with cgutils.for_range_slice(build, start, stop, INT64(self.count)) as (first, _):
            live = self._smaller(build.sub(stop, first), INT64(self.count))
            homes = [
                build.inttoptr(build.add(array, build.mul(first, stride)), self.vector.as_pointer())
                for array, stride in zip(arrays, strides, strict=True)
            ]
            # A last, short block goes through zeroed scratch, so that one body serves both.
            short = build.icmp_signed("<", live, INT64(self.count))
            copies = list(zip(homes, self.scratch, strides, strict=True))
            with build.if_then(short, likely=False):
                for home, scratch, stride in copies:
                    cgutils.memset(build, scratch, build.mul(stride, INT64(self.count)), 0)
                    cgutils.raw_memcpy(build, scratch, home, live, stride)
            pointers = [build.select(short, scratch, home) for home, scratch, _ in copies]
            if reads_only:
                self._accumulate(pointers)
            else:
                self._update(pointers, counters, live)
                with build.if_then(short, likely=False):
                    for home, scratch, stride in copies[:-1]:
                        cgutils.raw_memcpy(build, home, scratch, live, stride)
        if reads_only:
            sums = build.inttoptr(self.header.sums, self.vector.as_pointer())
            build.store(build.load(self.total), build.gep(sums, [number]), align=4)

    def _load(self, pointers: list[ir.Value]) -> list[list[Lanes]]:
        ahead, pairs = _AHEAD // self.layout.width, zip(pointers, self.widths, strict=True)
        return [lanes.load(self.builder, pointer, width, ahead) for pointer, width in pairs]

    def _accumulate(self, pointers: list[ir.Value]) -> None:
        point, x, *_, grad = self._load(pointers)
        pull = rules.gradient(self.layout, point, grad, self.scalars)
        total = Lanes(self.builder, self.builder.load(self.total))
        total += rules.alignment(self.layout, pull, x, self.scalars)
        self.builder.store(total.value, self.total)

    def _update(self, pointers: list[ir.Value], counters: ir.Value, live: ir.Value) -> None:
        *old, grad = self._load(pointers)
        point = list(old[0])
        with lanes.repeat(self.header.drift_passes, point):
            point[:] = self.layout.remove_drift(point)
        pull = rules.gradient(self.layout, point, grad, self.scalars)
        rule = rules.UPDATES[self.variant.rule]
        step, buffers, sound = rule(self.layout, point, pull, old[1:], self.scalars)
        moved, saturated = self.layout.move(point, step)
        new = [moved, *buffers]

        # Skipping is rare, so it is a branch: the usual one need not hold on to the old values.
        build = self.builder
        skips = (~sound).count()
        with build.if_else(build.icmp_signed(">", skips, INT64(0)), likely=False) as (rare, usual):
            with rare:
                for pointer, values in zip(pointers, new, strict=False):
                    kept = lanes.load(build, pointer, len(values))
                    lanes.store(pointer, list(map(sound.choose, values, kept)))
                self._count(counters, ~sound, live)
            with usual:
                for pointer, values in zip(pointers, new, strict=False):
                    lanes.store(pointer, values)
        if saturated is not None:
            self._count(build.add(counters, INT64(1)), saturated & sound, live)

    def _count(self, counter: ir.Value, mask: Lanes, live: ir.Value) -> None:
        build = self.builder
        positions = ir.Constant(self.vector, [float(i) for i in range(self.count)])
        bound = lanes.splat(build, build.sitofp(live, self.vector.element), self.vector)
        found = (mask & (Lanes(build, positions) < bound)).count()
        with build.if_then(build.icmp_signed(">", found, INT64(0)), likely=False):
            for word in (counter, INT64(Header._fields.index("counted"))):
                build.atomic_rmw("add", build.gep(self.job, [word]), found, "monotonic")
