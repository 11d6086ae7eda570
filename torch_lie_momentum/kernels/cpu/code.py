"""Integers, arrays and loops that emit LLVM code, to go with `Simd`.

Numba would take many seconds for what this compiles in a fraction of one. It needs no optimizer,
as a loop carries its values in registers from the start.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from llvmlite import binding, ir

from ..lanes import Lanes
from .simd import INT32, INT64, Simd, first_lanes, splat

REAL = ir.DoubleType()
State = TypeVar("State")
Result = TypeVar("Result")


class Int:
    """An int64, or an address."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value | int) -> None:
        self.builder, self.value = builder, INT64(value) if isinstance(value, int) else value

    def _with(self, instruction: str, other: Int | int) -> Int:
        return Int(self.builder, getattr(self.builder, instruction)(self.value, _raw(other)))

    def _compared(self, relation: str, other: Int | int) -> Simd:
        return Simd(self.builder, self.builder.icmp_signed(relation, self.value, _raw(other)))

    def __add__(self, other: Int | int) -> Int:
        return self._with("add", other)

    def __sub__(self, other: Int | int) -> Int:
        return self._with("sub", other)

    def __mul__(self, other: Int | int) -> Int:
        return self._with("mul", other)

    def __floordiv__(self, other: Int | int) -> Int:
        return self._with("udiv", other)

    def __lt__(self, other: Int | int) -> Simd:
        return self._compared("<", other)

    def __gt__(self, other: Int | int) -> Simd:
        return self._compared(">", other)

    def eq(self, other: Int | int) -> Simd:
        return self._compared("==", other)

    def minimum(self, other: Int | int) -> Int:
        return selected(self < other, self, other)

    def real(self) -> Simd:
        return Simd(self.builder, self.builder.sitofp(self.value, REAL))


def _raw(value: Any) -> ir.Value:
    return INT64(value) if isinstance(value, int) else value.value


def _wrapped(builder: ir.IRBuilder, value: ir.Value) -> Any:
    return Int(builder, value) if value.type == INT64 else Simd(builder, value)


def _mapped(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """On each integer and each of the lanes in nested tuples and lists."""
    if isinstance(first, Int | Simd):
        return function(first, *others)
    if not isinstance(first, tuple | list):
        return first
    items = [_mapped(function, *row) for row in zip(first, *others, strict=True)]
    return getattr(first, "_make", type(first))(items)


def selected(condition: Any, if_true: State, if_false: Any) -> State:
    """By a single truth value."""
    build = condition.builder

    def select(a: Any, b: Any) -> Any:
        return _wrapped(build, build.select(condition.value, a.value, _raw(b)))

    return _mapped(select, if_true, if_false)


def vector_of(lanes: int) -> ir.VectorType:
    return ir.VectorType(REAL, lanes)


def spread(number: Any, lanes: int) -> Simd:
    """A number, or a truth value, in each lane."""
    return splat(number.builder, number.value, ir.VectorType(number.value.type, lanes))


def lane(vector: Any, index: Int) -> Simd:
    return Simd(vector.builder, vector.builder.extract_element(vector.value, index.value))


def reduced(function: Callable[[Any, Any], Any], vector: Any) -> Simd:
    """Half with half. So more lanes that are zero change no rounding."""
    build = vector.builder
    while (count := vector.value.type.count) > 1:
        halves = (range(count // 2), range(count // 2, count))
        masks = [ir.Constant(ir.VectorType(INT32, count // 2), [*half]) for half in halves]
        parts = [build.shuffle_vector(vector.value, vector.value, mask) for mask in masks]
        vector = function(*(Simd(build, part) for part in parts))
    return lane(vector, Int(build, 0))


def total(vector: Any) -> Simd:
    return reduced(Simd.__add__, vector)


class Array:
    """Items of one type from an address on. Nothing checks an index."""

    def __init__(self, address: Int, kind: ir.Type = REAL) -> None:
        self.address, self._kind, self._builder = address, kind, address.builder

    def _pointer(self, index: Int | int) -> ir.Value:
        first = self._builder.inttoptr(self.address.value, self._kind.as_pointer())
        return self._builder.gep(first, [_raw(index)])

    def __getitem__(self, index: Int | int) -> Any:
        if self._kind == INT32:
            narrow = self._builder.load(self._pointer(index), align=4)
            return Int(self._builder, self._builder.sext(narrow, INT64))
        return _wrapped(self._builder, self._builder.load(self._pointer(index), align=4))

    def __setitem__(self, index: Int | int, value: Any) -> None:
        self._builder.store(_raw(value), self._pointer(index), align=4)

    def after(self, count: Int | int) -> Array:
        """Without that many items."""
        address = self._builder.ptrtoint(self._pointer(count), INT64)
        return Array(Int(self._builder, address), self._kind)

    def record(self, fields: Any, index: Int | int = 0) -> Any:
        """A named tuple of items, from an array of those."""
        own = self.after(index * len(fields._fields))
        return fields._make(own[i] for i in range(len(fields._fields)))

    def next_number(self, index: int) -> Int:
        """From a counter that threads share."""
        found = self._builder.atomic_rmw("add", self._pointer(index), INT64(1), "monotonic")
        return Int(self._builder, found)


def integers(address: Int) -> Array:
    return Array(address, INT64)


class Code:
    """The control flow of a function that is being built."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder

    def integer(self, value: int) -> Int:
        return Int(self.builder, value)

    def real(self, value: float) -> Simd:
        return Simd(self.builder, REAL(value))

    def lane_numbers(self, lanes: int) -> Simd:
        return Simd(self.builder, ir.Constant(vector_of(lanes), [*map(float, range(lanes))]))

    def first_lanes(self, count: Int, lanes: int) -> Lanes:
        """True in that many of the lanes."""
        return first_lanes(self.builder, count.value, vector_of(lanes))

    def call(self, address: Int, *arguments: Int) -> None:
        function = self.builder.inttoptr(address.value, _signature(len(arguments)).as_pointer())
        self.builder.call(function, [each.value for each in arguments])

    def when(self, condition: Any) -> Any:
        """A context."""
        return self.builder.if_then(condition.value)

    def either(self, condition: Any, if_true: Callable[[], State], if_false: State) -> State:
        before = self.builder.block
        with self.when(condition):
            found, within = if_true(), self.builder.block
        joined = self._phis(found, within)
        self._also_from(joined, if_false, before)
        return joined

    def repeated(self, body: Callable[[State], tuple[State, Any, Result]], state: State) -> Result:
        """`body` gives its next state, whether to run on that, and a result."""
        with self._looping(state) as (carried, end):
            state, again, result = body(carried)
            end(state, again)
        return result

    def fold(
        self, start: Int | int, stop: Int, body: Callable[[Int, State], State], state: State
    ) -> State:
        def counted(carried: tuple[Int, State]) -> tuple[tuple[Int, State], Any, State]:
            found, following = body(*carried), carried[0] + 1
            return (following, found), following < stop, found

        first = Int(self.builder, _raw(start))
        return self.either(first < stop, lambda: self.repeated(counted, (first, state)), state)

    @contextmanager
    def loop(self, stop: Int, start: Int | int = 0) -> Iterator[Int]:
        first = Int(self.builder, _raw(start))
        with self.when(first < stop), self._looping(first) as (index, end):
            yield index
            end(index + 1, index + 1 < stop)

    @contextmanager
    def _looping(self, state: State) -> Iterator[tuple[State, Callable[[State, Any], None]]]:
        build, before = self.builder, self.builder.block
        body, after = build.append_basic_block(), build.append_basic_block()
        build.branch(body)
        build.position_at_end(body)
        carried = self._phis(state, before)

        def end(following: State, again: Any) -> None:
            self._also_from(carried, following, build.block)
            build.cbranch(again.value, body, after)

        yield carried, end
        build.position_at_end(after)

    def _phis(self, state: State, block: ir.Block) -> State:
        phis = _mapped(lambda x: _wrapped(self.builder, self.builder.phi(x.value.type)), state)
        self._also_from(phis, state, block)
        return phis

    def _also_from(self, phis: State, state: State, block: ir.Block) -> None:
        _mapped(lambda phi, x: phi.value.add_incoming(x.value, block), phis, state)


class Body(Code):
    """That of a new C function, which takes int64s and returns nothing."""

    def __init__(self, arguments: int) -> None:
        self._module = ir.Module()
        function = ir.Function(self._module, _signature(arguments), "kernel")
        super().__init__(ir.IRBuilder(function.append_basic_block()))
        self.arguments = [Int(self.builder, each) for each in function.args]

    def compiled(self) -> Function:
        self.builder.ret_void()
        return Function(self._module, len(self.arguments))


def _signature(arguments: int) -> ir.FunctionType:
    return ir.FunctionType(ir.VoidType(), [INT64] * arguments)


class Function:
    """Machine code for this CPU, which is freed with it."""

    def __init__(self, module: ir.Module, arguments: int) -> None:
        target, options = _host()
        module.triple = target.triple
        parsed = binding.parse_assembly(str(module))
        parsed.verify()
        self._engine = binding.create_mcjit_compiler(
            parsed, target.create_target_machine(**options)
        )
        self._engine.finalize_object()
        self.address = self._engine.get_function_address("kernel")
        self.ctypes = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)(self.address)


@functools.cache
def _host() -> tuple[Any, dict[str, Any]]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell them on every platform
        features = ""
    options = {"cpu": binding.get_host_cpu_name(), "features": features, "opt": 2, "jit": True}
    return binding.Target.from_triple(binding.get_process_triple()), options
