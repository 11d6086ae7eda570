"""SIMD vectors with Python operators, which emit LLVM code while Numba compiles a kernel.

LLVM does not vectorise a loop over records of nine numbers. So a kernel says it outright: a `Lanes`
holds one component of as many elements as fit in 64 bytes, and `load` and `store` transpose between
records and lanes in registers. LLVM splits the vectors on narrower hardware.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

INT32, INT64 = ir.IntType(32), ir.IntType(64)
# Of the fast-math flags only this one, fused multiply-add, is safe: the rest delete NaN checks.
_FLAGS = ("contract",)


class Lanes:
    """One number, or one truth value, for each element of a block."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    @property
    def finfo(self) -> np.finfo[Any]:
        return np.finfo(np.float32 if self.value.type.element == ir.FloatType() else np.float64)

    def like(self, other: Lanes | float) -> Lanes:
        """`other` itself, or that constant in every lane."""
        if isinstance(other, Lanes):
            return other
        return self._new(ir.Constant(self.value.type, [float(other)] * self.value.type.count))

    def _new(self, value: ir.Value) -> Lanes:
        return Lanes(self.builder, value)

    def _arithmetic(self, name: str, other: Lanes | float) -> Lanes:
        emit = getattr(self.builder, name)
        return self._new(emit(self.value, self.like(other).value, flags=_FLAGS))

    def _intrinsic(self, name: str) -> Lanes:
        kind = self.value.type
        function = cgutils.get_or_insert_function(
            self.builder.module,
            ir.FunctionType(kind, [kind]),
            f"llvm.{name}.v{kind.count}f{self.finfo.bits}",
        )
        return self._new(self.builder.call(function, [self.value]))

    def __add__(self, other: Lanes | float) -> Lanes:
        return self._arithmetic("fadd", other)

    def __sub__(self, other: Lanes | float) -> Lanes:
        return self._arithmetic("fsub", other)

    def __mul__(self, other: Lanes | float) -> Lanes:
        return self._arithmetic("fmul", other)

    def __truediv__(self, other: Lanes | float) -> Lanes:
        return self._arithmetic("fdiv", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> Lanes:
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> Lanes:
        return self.like(other) / self

    def __neg__(self) -> Lanes:
        return self._new(self.builder.fneg(self.value))

    def __abs__(self) -> Lanes:
        return self._intrinsic("fabs")

    def __lt__(self, other: Lanes | float) -> Lanes:
        return self._new(self.builder.fcmp_ordered("<", self.value, self.like(other).value))

    def __gt__(self, other: Lanes | float) -> Lanes:
        return self.like(other) < self

    def __and__(self, other: Lanes) -> Lanes:
        return self._new(self.builder.and_(self.value, other.value))

    def __invert__(self) -> Lanes:
        return self._new(self.builder.not_(self.value))

    def sqrt(self) -> Lanes:
        return self._intrinsic("sqrt")

    def round(self) -> Lanes:
        return self._intrinsic("rint")

    def clamp(self, low: float, high: float) -> Lanes:
        raised = (self < low).choose(self.like(low), self)
        return (raised > high).choose(self.like(high), raised)

    def rough_cube_root(self) -> Lanes:
        """Within 7%: the bits of a float are roughly its logarithm, so take a third of them."""
        build, kind, finfo = self.builder, self.value.type, self.finfo
        integers = ir.VectorType(ir.IntType(finfo.bits), kind.count)
        bits = self._new(build.sitofp(build.bitcast(self.value, integers), kind))
        bits_of_one = (finfo.maxexp - 1) << finfo.nmant
        third = bits * (1 / 3) + bits_of_one * 2 / 3
        return self._new(build.bitcast(build.fptosi(third.value, integers), kind))

    def choose(self, if_true: Lanes, if_false: Lanes | float) -> Lanes:
        other = if_true.like(if_false)
        return self._new(self.builder.select(self.value, if_true.value, other.value))

    def count(self) -> ir.Value:
        """The number of true lanes, as an int64."""
        bits = self.builder.bitcast(self.value, ir.IntType(self.value.type.count))
        return self.builder.ctpop(self.builder.zext(bits, INT64))


def dot(a: Sequence[Lanes], b: Sequence[Lanes]) -> Lanes:
    first, *rest = (p * q for p, q in zip(a, b, strict=True))
    return sum(rest, first)


def size(vector: Sequence[Lanes]) -> Lanes:
    """The 1-norm: NaN if a component is, and zero only if all are."""
    first, *rest = map(abs, vector)
    return sum(rest, first)


def cross(a: Sequence[Lanes], b: Sequence[Lanes]) -> list[Lanes]:
    return [a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))]


def polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@contextmanager
def repeat(times: ir.Value, values: list[Lanes]) -> Iterator[None]:
    """A loop at run time. Its body replaces the items of `values`."""
    builder = values[0].builder
    cells = [cgutils.alloca_once_value(builder, item.value) for item in values]
    with cgutils.for_range(builder, times):
        values[:] = [Lanes(builder, builder.load(cell)) for cell in cells]
        yield
        for item, cell in zip(values, cells, strict=True):
            builder.store(item.value, cell)
    values[:] = [Lanes(builder, builder.load(cell)) for cell in cells]


def splat(builder: ir.IRBuilder, number: ir.Value, kind: ir.VectorType) -> Lanes:
    first = builder.insert_element(ir.Constant(kind, None), number, INT32(0))
    return Lanes(builder, _shuffle(builder, first, first, [0] * kind.count))


def load(builder: ir.IRBuilder, pointer: ir.Value, width: int, ahead: int = 0) -> list[Lanes]:
    """The components of a block of records, each `width` numbers long.

    It prefetches the block that lies `ahead` blocks on, a vector with each component. In one
    burst the requests would overflow the CPU's queue of misses, and stall it.
    """
    vectors = [builder.load(builder.gep(pointer, [INT64(i)]), align=4) for i in range(width)]
    components = {}
    for done, (index, vector) in enumerate(_to_lanes(builder, vectors)):
        components[index] = Lanes(builder, vector)
        if ahead:
            _prefetch(builder, builder.gep(pointer, [INT64(ahead * width + done)]))
    return [components[index] for index in range(width)]


def store(pointer: ir.Value, components: Sequence[Lanes]) -> None:
    builder = components[0].builder
    for i, vector in enumerate(_to_records(builder, [item.value for item in components])):
        builder.store(vector, builder.gep(pointer, [INT64(i)]), align=4)


def _prefetch(builder: ir.IRBuilder, pointer: ir.Value) -> None:
    """Only a hint, so it may point past the end."""
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INT32, INT32, INT32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t), *map(INT32, (0, 3, 1))])
    # An empty instruction that LLVM cannot move, which keeps the hints apart.
    builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)


def _to_lanes(builder: ir.IRBuilder, vectors: list[ir.Value]) -> Iterator[tuple[int, ir.Value]]:
    """Each component with its index. One prime factor at a time: 36 shuffles for nine, not 72."""
    if len(vectors) == 1:
        yield 0, vectors[0]
        return
    factor, count = _factor(len(vectors)), vectors[0].type.count
    runs = [vectors[i : i + factor] for i in range(0, len(vectors), factor)]
    for offset in range(factor):
        stream = [_pick(builder, run, range(offset, factor * count, factor)) for run in runs]
        for index, vector in _to_lanes(builder, stream):
            yield offset + factor * index, vector


def _to_records(builder: ir.IRBuilder, components: list[ir.Value]) -> list[ir.Value]:
    if len(components) == 1:
        return components
    factor, count = _factor(len(components)), components[0].type.count
    streams = [_to_records(builder, components[offset::factor]) for offset in range(factor)]
    picks = [i % factor * count + i // factor for i in range(factor * count)]
    return [
        _pick(builder, run, picks[start : start + count])
        for run in zip(*streams, strict=True)
        for start in range(0, len(picks), count)
    ]


def _factor(width: int) -> int:
    return next(factor for factor in range(2, width + 1) if width % factor == 0)


def _pick(builder: ir.IRBuilder, vectors: Sequence[ir.Value], picks: Sequence[int]) -> ir.Value:
    """The vector of the given entries of `vectors`, laid end to end."""
    count = len(picks)
    result = _shuffle(builder, vectors[0], vectors[1], [i if i < 2 * count else 0 for i in picks])
    for source, vector in enumerate(vectors[2:], 2):
        mask = [count + i % count if i // count == source else at for at, i in enumerate(picks)]
        result = _shuffle(builder, result, vector, mask)
    return result


def _shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, mask: list[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INT32, len(mask)), mask))
