"""Lanes that are SIMD vectors, and emit LLVM code.

LLVM does not vectorise a loop over records of nine numbers. So a kernel says it outright: a `Simd`
holds one component of as many elements as fit in 64 bytes, and `load` and `store` transpose between
records and lanes in registers. LLVM splits the vectors on narrower hardware.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from llvmlite import ir

from .lanes import ELEMENTARY, Lanes

INT16, INT32, INT64 = ir.IntType(16), ir.IntType(32), ir.IntType(64)
BYTES = ir.IntType(8).as_pointer()
_INSTRUCTIONS = {"and": "and_", "not": "not_", "neg": "fneg", "select": "select"}
_SINGLE, _DOUBLE = np.finfo(np.float32), np.finfo(np.float64)
_COMPARISONS = {"less": "<", "at_most": "<="}
OF_THE_C_LIBRARY = ("sin", "cos", "exp", "log", "pow")
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "round": "rint", "floor": "floor"}
_INTRINSICS |= {f"native_{name}": name for name in OF_THE_C_LIBRARY}


class Simd(Lanes):
    """Its value is a vector, or a single number."""

    #: Of the fast-math flags only this one, fused multiply-add, is safe. Others delete NaN checks.
    flags: ClassVar[tuple[str, ...]] = ("contract",)

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value
        self.finfo = _SINGLE if isinstance(_element(value.type), ir.FloatType) else _DOUBLE

    def constant(self, value: float) -> Simd:
        return type(self)(self.builder, _filled(self.value.type, value))

    def operate(self, name: str, *others: Any) -> Lanes:
        if name in ELEMENTARY:
            return ELEMENTARY[name](self, *others)
        build, kind = self.builder, self.value.type
        if name in ("bits", "from_bits"):
            integers = ir.IntType(self.finfo.bits)
            if isinstance(kind, ir.VectorType):
                integers = ir.VectorType(integers, kind.count)
            if name == "bits":
                return type(self)(build, build.sitofp(build.bitcast(self.value, integers), kind))
            return type(self)(build, build.bitcast(build.fptosi(self.value, integers), kind))
        if name == "load":
            return type(self)(build, _gathered(build, self.value))
        operands = [self.value, *(other.value for other in others)]
        if name in _INTRINSICS:
            lanes = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
            symbol = f"llvm.{_INTRINSICS[name]}.{lanes}f{self.finfo.bits}"
            return type(self)(build, intrinsic(build, symbol, kind, *operands))
        if name in _INSTRUCTIONS:
            return type(self)(build, getattr(build, _INSTRUCTIONS[name])(*operands))
        if name in _COMPARISONS:
            return type(self)(build, build.fcmp_ordered(_COMPARISONS[name], *operands))
        return type(self)(build, getattr(build, f"f{name}")(*operands, flags=self.flags))

    def to(self, kind: ir.Type) -> Simd:
        """A single number, in that precision."""
        convert = self.builder.fptrunc if size_of(kind) == 4 else self.builder.fpext
        return Simd(self.builder, convert(self.value, kind))

    def rounded(self, dtype: str) -> Simd:
        return Simd(
            self.builder, widen(self.builder, narrow(self.builder, self.value, dtype), dtype)
        )


class Strict(Simd):
    """It rounds each product, as torch does. So a b − a b is zero, and has a square root."""

    flags = ()


def _gathered(builder: ir.IRBuilder, addresses: ir.Value) -> ir.Value:
    found, kind = addresses, addresses.type.element
    for lane in map(INT32, range(addresses.type.count)):
        address = builder.fptosi(builder.extract_element(addresses, lane), INT64)
        number = builder.load(builder.inttoptr(address, kind.as_pointer()))
        found = builder.insert_element(found, number, lane)
    return found


def intrinsic(builder: ir.IRBuilder, name: str, result: ir.Type, *operands: ir.Value) -> ir.Value:
    module, signature = builder.module, ir.FunctionType(result, [each.type for each in operands])
    return builder.call(module.globals.get(name) or ir.Function(module, signature, name), operands)


def size_of(number: ir.Type) -> int:
    return {INT16: 2, ir.FloatType(): 4, ir.DoubleType(): 8}[number]


def _element(kind: ir.Type) -> ir.Type:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _filled(kind: ir.Type, value: float) -> ir.Value:
    number = int(value) if isinstance(_element(kind), ir.IntType) else value
    return ir.Constant(kind, [number] * kind.count if isinstance(kind, ir.VectorType) else number)


def widen(builder: ir.IRBuilder, bits: ir.Value, dtype: str) -> ir.Value:
    """float32 from the 16 bits of each half-precision number."""
    n = bits.type.count
    floats, words = ir.VectorType(ir.FloatType(), n), ir.VectorType(INT32, n)
    if dtype == "float16":
        return builder.fpext(builder.bitcast(bits, ir.VectorType(ir.HalfType(), n)), floats)
    return builder.bitcast(builder.shl(builder.zext(bits, words), _filled(words, 16)), floats)


def narrow(builder: ir.IRBuilder, floats: ir.Value, dtype: str) -> ir.Value:
    """The bits of the nearest half-precision numbers, with ties to even."""
    n = floats.type.count
    halves, words = ir.VectorType(INT16, n), ir.VectorType(INT32, n)
    if dtype == "float16":
        return builder.bitcast(builder.fptrunc(floats, ir.VectorType(ir.HalfType(), n)), halves)
    bits, shift = builder.bitcast(floats, words), _filled(words, 16)
    odd = builder.and_(builder.lshr(bits, shift), _filled(words, 1))
    top = builder.lshr(builder.add(builder.add(bits, odd), _filled(words, 0x7FFF)), shift)
    # The carry could turn a NaN into a number.
    top = builder.select(builder.fcmp_ordered("ord", floats, floats), top, _filled(words, 0x7FC0))
    return builder.trunc(top, halves)


def splat(builder: ir.IRBuilder, number: ir.Value, kind: ir.VectorType) -> Simd:
    first = builder.insert_element(ir.Constant(kind, None), number, INT32(0))
    return Simd(builder, _shuffle(builder, first, first, [0] * kind.count))


def read(builder: ir.IRBuilder, pointer: ir.Value, width: int) -> list[ir.Value]:
    """A block of records, each `width` numbers long, as it lies in memory."""
    return [builder.load(builder.gep(pointer, [INT64(i)]), align=2) for i in range(width)]


def write(builder: ir.IRBuilder, pointer: ir.Value, vectors: Sequence[ir.Value]) -> None:
    for i, vector in enumerate(vectors):
        builder.store(vector, builder.gep(pointer, [INT64(i)]), align=2)


def load(
    builder: ir.IRBuilder, pointer: ir.Value, width: int, dtype: str, ahead: int = 0
) -> list[Lanes]:
    """The components of a block of records. Numbers of 16 bits are of the type `dtype`.

    It prefetches the block that lies `ahead` blocks on, a vector with each component. In one
    burst the requests would overflow the CPU's queue of misses, and stall it.
    """
    vectors = read(builder, pointer, width)
    if vectors[0].type.element == INT16:
        vectors = [widen(builder, vector, dtype) for vector in vectors]
    components = {}
    for done, (index, vector) in enumerate(_to_lanes(builder, vectors)):
        components[index] = Simd(builder, vector)
        if ahead:
            prefetch(builder, pointer, ahead * width + done)
    return [components[index] for index in range(width)]


def store(builder: ir.IRBuilder, pointer: ir.Value, components: Sequence[Any]) -> None:
    write(builder, pointer, _to_records(builder, [item.value for item in components]))


def prefetch(builder: ir.IRBuilder, pointer: ir.Value, index: int) -> None:
    """Only a hint, so it may point past the end."""
    place = builder.bitcast(builder.gep(pointer, [INT64(index)]), BYTES)
    intrinsic(builder, "llvm.prefetch.p0", ir.VoidType(), place, *map(INT32, (0, 3, 1)))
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
