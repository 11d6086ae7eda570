"""Integers, arrays and loops that emit LLVM code, to go with `Simd`.

It compiles in a fraction of a second, as it needs no optimizer: a loop carries its values in
registers from the start.
"""

from __future__ import annotations

import ctypes
import functools
import itertools
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from llvmlite import binding, ir

from . import cache
from .lanes import Lanes
from .simd import BYTES, INT32, INT64, OF_THE_C_LIBRARY, Simd, intrinsic, splat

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

    __rmul__ = __mul__

    def __mod__(self, other: Int | int) -> Int:
        return self._with("urem", other)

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

    def maximum(self, other: Int | int) -> Int:
        return selected(self > other, self, other)

    def real(self) -> Simd:
        return Simd(self.builder, self.builder.sitofp(self.value, REAL))


class Cell(Int):
    """An integer in memory. Each use reads it anew."""

    def __init__(self, cell: Array) -> None:
        self.builder, self._cell = cell.address.builder, cell

    @property
    def value(self) -> ir.Value:
        return self._cell[0].value

    def set(self, value: Int | int) -> None:
        self._cell[0] = value


def _raw(value: Any) -> ir.Value:
    return INT64(value) if isinstance(value, int) else value.value


def _wrapped(builder: ir.IRBuilder, value: ir.Value) -> Any:
    return Int(builder, value) if value.type == INT64 else Simd(builder, value)


def mapped(function: Callable[..., Any], first: Any, *others: Any, leaves: Any = Int | Simd) -> Any:
    """On each of the leaves in nested tuples and lists."""
    if isinstance(first, leaves):
        return function(first, *others)
    if not isinstance(first, tuple | list):
        return first
    items = [mapped(function, *row, leaves=leaves) for row in zip(first, *others, strict=True)]
    return getattr(first, "_make", type(first))(items)


def selected(condition: Any, if_true: State, if_false: Any) -> State:
    """By a single truth value."""
    build = condition.builder

    def select(a: Any, b: Any) -> Any:
        return _wrapped(build, build.select(condition.value, a.value, _raw(b)))

    return mapped(select, if_true, if_false)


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


def count_of(mask: Any) -> Int:
    """The number of true lanes."""
    build = mask.builder
    bits = build.bitcast(mask.value, ir.IntType(mask.value.type.count))
    return Int(build, build.ctpop(build.zext(bits, INT64)))


def total(vector: Any) -> Simd:
    return reduced(Simd.__add__, vector)


class Array:
    """Items of one type from an address on. Nothing checks an index."""

    def __init__(self, address: Int, kind: ir.Type = REAL) -> None:
        self.address, self._kind, self._builder = address, kind, address.builder

    def pointer(self, index: Int | int = 0) -> ir.Value:
        first = self._builder.inttoptr(self.address.value, self._kind.as_pointer())
        return self._builder.gep(first, [_raw(index)])

    def __getitem__(self, index: Int | int) -> Any:
        if self._kind == INT32:
            narrow = self._builder.load(self.pointer(index), align=4)
            return Int(self._builder, self._builder.sext(narrow, INT64))
        return _wrapped(self._builder, self._builder.load(self.pointer(index), align=4))

    def __setitem__(self, index: Int | int, value: Any) -> None:
        self._builder.store(_raw(value), self.pointer(index), align=4)

    def after(self, count: Int | int) -> Array:
        """Without that many items."""
        address = self._builder.ptrtoint(self.pointer(count), INT64)
        return Array(Int(self._builder, address), self._kind)

    def record(self, fields: Any, index: Int | int = 0) -> Any:
        """A named tuple of items, from an array of those."""
        own = self.after(index * len(fields._fields))
        return fields._make(own[i] for i in range(len(fields._fields)))

    def next_number(self, index: Int | int, step: Int | int = 1) -> Int:
        """From a counter that threads share. Who sees it count sees all that this one wrote."""
        found = self._builder.atomic_rmw("add", self.pointer(index), _raw(step), "acq_rel")
        return Int(self._builder, found)

    def wait_for(self, index: Int) -> None:
        """Until another thread has made that counter more than zero."""
        build, counter = self._builder, self.pointer(index)
        with Code(build).as_long_as(
            lambda: Int(build, build.load_atomic(counter, "acquire", 8)) < 1
        ):
            pass


class Argument(Array):
    """A NumPy array that a routine is called with."""

    def __init__(self, words: Iterator[Int], kind: ir.Type) -> None:
        super().__init__(next(words), kind)
        self.length, self.row_length = next(words), next(words)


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
        numbers = ir.Constant(ir.VectorType(INT32, lanes), [*range(lanes)])
        limit = self.builder.trunc(count.minimum(lanes).value, INT32)
        limits = splat(self.builder, limit, numbers.type).value
        return Simd(self.builder, self.builder.icmp_signed("<", numbers, limits))

    def memory(self, kind: ir.Type, count: int = 1) -> Array:
        """On the stack. In a loop it is the same each time."""
        with self.builder.goto_entry_block():
            self.builder.position_at_start(self.builder.block)
            first = self.builder.alloca(kind, count)
        return Array(Int(self.builder, self.builder.ptrtoint(first, INT64)), kind)

    def variable(self, value: Int | int) -> Cell:
        variable = Cell(self.memory(INT64))
        variable.set(value)
        return variable

    def clear(self, address: Int, size: Int | int) -> None:
        """That many bytes."""
        self._on_bytes("llvm.memset.p0.i64", address, ir.IntType(8)(0), size)

    def copy(self, target: Int, source: Int, size: Int | int) -> None:
        self._on_bytes(
            "llvm.memcpy.p0.p0.i64", target, self.builder.inttoptr(source.value, BYTES), size
        )

    def _on_bytes(self, name: str, target: Int, source: ir.Value, size: Int | int) -> None:
        first, is_volatile = self.builder.inttoptr(target.value, BYTES), ir.IntType(1)(0)
        intrinsic(self.builder, name, ir.VoidType(), first, source, _raw(size), is_volatile)

    def int_from(self, function: Int) -> Int:
        """What the C function at that address returns."""
        pointer = self.builder.inttoptr(function.value, ir.FunctionType(INT32, []).as_pointer())
        return Int(self.builder, self.builder.sext(self.builder.call(pointer, []), INT64))

    def call(self, address: Int, *arguments: Int) -> None:
        function = self.builder.inttoptr(address.value, _signature(len(arguments)).as_pointer())
        self.builder.call(function, [each.value for each in arguments])

    def when(self, condition: Any, is_rare: bool = False) -> Any:
        """A context."""
        return self.builder.if_then(condition.value, likely=False if is_rare else None)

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
    def loop(self, stop: Int, start: Int | int = 0, step: int = 1) -> Iterator[Int]:
        first = Int(self.builder, _raw(start))
        with self.when(first < stop), self._looping(first) as (index, end):
            yield index
            following = index + step
            end(following, following < stop)

    @contextmanager
    def backwards(self, stop: Int) -> Iterator[Int]:
        with self.loop(stop) as count:
            yield stop - 1 - count

    @contextmanager
    def as_long_as(self, condition: Callable[[], Any]) -> Iterator[None]:
        with self.when(condition()), self._looping(None) as (_, end):
            yield
            end(None, condition())

    @contextmanager
    def taking_turns(self, counter: Array, stop: Int) -> Iterator[Int]:
        """A loop over those numbers that no other thread takes from the counter."""
        with self._looping(None) as (_, end):
            number = counter.next_number(0)
            with self.when(number < stop):
                yield number
            end(None, number < stop)

    @contextmanager
    def replacing(self, times: Int, values: list[Any]) -> Iterator[None]:
        """A loop whose body replaces the items of `values`."""
        given, before = list(values), self.builder.block
        with self.when(times > 0):
            with self._looping((times, given)) as ((remaining, values[:]), end):
                yield
                end((remaining - 1, values), remaining > 1)
            within = self.builder.block
        values[:] = self._phis(values, within)
        self._also_from(values, given, before)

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
        phis = mapped(lambda x: _wrapped(self.builder, self.builder.phi(x.value.type)), state)
        self._also_from(phis, state, block)
        return phis

    def _also_from(self, phis: State, state: State, block: ir.Block) -> None:
        mapped(lambda phi, x: phi.value.add_incoming(x.value, block), phis, state)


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
        parsed = binding.parse_assembly(text := str(module))
        parsed.verify()
        self._engine = binding.create_mcjit_compiler(
            parsed, target.create_target_machine(**options)
        )
        source = f"{binding.llvm_version_info} {options} {text}"
        self._engine.set_object_cache(
            lambda _, machine_code: cache.write(source, machine_code), lambda _: cache.read(source)
        )
        self._engine.finalize_object()
        self._engine.set_object_cache()  # which frees the text
        self.address = self._engine.get_function_address("kernel")
        self.ctypes = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)(self.address)


def arguments_like(job: Int, examples: Sequence[Any]) -> list[Any]:
    """From the words of `launch.job_of`: an `Argument` for each array among the examples."""
    words = map(integers(job).__getitem__, itertools.count())

    def argument(given: Any) -> Any:
        if isinstance(given, np.ndarray):
            return Argument(words, REAL if given.dtype == np.float64 else INT64)
        return given._make(map(argument, given)) if hasattr(given, "_make") else None

    return [*map(argument, examples)]


def compile_routine(emit: Callable[..., None], examples: Sequence[Any]) -> Function:
    code = Body(1)
    emit(code, *arguments_like(code.arguments[0], examples))
    return code.compiled()


def has_feature(name: str) -> bool:
    """One that LLVM does not know for this kind of CPU counts as there."""
    return f"-{name}" not in _host()[1]["features"].split(",")


@functools.cache
def _host() -> tuple[Any, dict[str, Any]]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    if sys.platform == "win32":  # LLVM would take them from any DLL, such as the outdated msvcrt
        for name in OF_THE_C_LIBRARY:
            address = ctypes.cast(ctypes.cdll.ucrtbase[name], ctypes.c_void_p).value
            binding.add_symbol(name, address)
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell them on every platform
        features = ""
    options = {"cpu": binding.get_host_cpu_name(), "features": features, "opt": 2, "jit": True}
    return binding.Target.from_triple(binding.get_process_triple()), options
