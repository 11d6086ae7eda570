"""Has Numba compile the loops of the sparse factorization, and writes their product in vectors."""

from __future__ import annotations

import functools
import inspect
import types
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic, overload, register_jitable

from ..sparse import cholesky, panels, takahashi
from ..sparse.cholesky import factor
from ..sparse.panels import Panels
from .code import Array, Code, Int, integers, spread, vector_of
from .compiler import cached
from .job import LANES
from .simd import INT64

# Of a product at once. Their sums fill twelve of the sixteen registers that AVX2 has.
_ROWS = 6
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}


@intrinsic
def _subtract_product(typing_context: Any, target: Any, rows: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        _emit_product(Code(builder), *(_View(context, builder, *pair) for pair in pairs))
        return context.get_dummy_value()

    return numba.void(target, rows, a, b), emit


class _View:
    """One of Numba's arrays."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self.address = Int(builder, builder.ptrtoint(array.data, INT64))
        self.shape, self.strides = (
            [Int(builder, each) for each in cgutils.unpack_tuple(builder, sizes)]
            for sizes in (array.shape, array.strides)
        )

    def row(self, i: Int) -> Int:
        return self.address + i * self.strides[0]


def _emit_product(code: Code, target: _View, rows: _View, a: _View, b: _View) -> None:
    (height, depth), vector = a.shape, vector_of(LANES)
    zeros = [code.lane_numbers(LANES).constant(0)] * _ROWS
    with code.loop((height + (_ROWS - 1)) // _ROWS) as block:
        own = [block * _ROWS + i for i in range(_ROWS)]
        sources = [a.row(i.minimum(height - 1)) for i in own]
        with code.loop(b.shape[1] // LANES) as column:

            def add(k: Int, sums: list[Any]) -> list[Any]:
                right = Array(b.row(k), vector)[column]
                lefts = [Array(source + k * a.strides[1])[0] for source in sources]
                return [
                    so_far + spread(x, LANES) * right for so_far, x in zip(sums, lefts, strict=True)
                ]

            for i, product in zip(own, code.fold(0, depth, add, zeros), strict=True):
                with code.when(i < height):
                    row = Array(target.row(integers(rows.address)[i]), vector)
                    row[column] = row[column] - product


def _counter(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(
        context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]]
    )


@intrinsic
def _count_up(typing_context: Any, counters: Any, i: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw(
            "add", _counter(context, builder, signature, values), INT64(1), "acq_rel"
        )

    return numba.int64(counters, numba.int64), emit


@intrinsic
def _wait_for(typing_context: Any, counters: Any, i: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _counter(context, builder, signature, values)

        def look(_: None) -> tuple[None, Any, None]:
            return None, Int(builder, builder.load_atomic(pointer, "acquire", 8)).eq(0), None

        Code(builder).repeated(look, None)
        return context.get_dummy_value()

    return numba.void(counters, numba.int64), emit


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], cgutils.voidptr_t)

    return numba.types.voidptr(numba.int64), emit


def _register(module: types.ModuleType) -> None:
    """Lets compiled code call its functions."""
    for function in vars(module).values():
        if (
            inspect.isfunction(function)
            and function.__module__ == module.__name__
            and function not in _TWINS
        ):
            register_jitable(**_OPTIONS)(function)


@overload(panels.subtract_product, strict=False)
def _compiled_product(target: Any, rows: Any, a: Any, b: Any) -> Any:
    return lambda target, rows, a, b: _subtract_product(target, rows, a, b)


@overload(panels.count_up, strict=False)
def _compiled_count(counters: Any, i: Any) -> Any:
    return lambda counters, i: _count_up(counters, i)


@overload(panels.wait_for, strict=False)
def _compiled_wait(counters: Any, i: Any) -> Any:
    return lambda counters, i: _wait_for(counters, i)


_TWINS = panels.subtract_product, panels.count_up, panels.wait_for
for _module in panels, cholesky, takahashi:
    _register(_module)


def compile_loop(function: Any, arguments: tuple[Any, ...]) -> Any:
    """For arguments of the types of these."""
    compiler = functools.partial(numba.njit, nogil=True, **_OPTIONS)
    copy = types.FunctionType(function.__code__, function.__globals__)  # `cached` renames it
    return cached(compiler, tuple(map(numba.typeof, arguments)), copy, function.__name__)


# The rows of a factorization's job. Those before them are the arrays of `Panels`.
_NUMBERS, _COUNTERS, _INDICES, _ROOM, _TEAM, _JOB_ROWS = range(8, 14)


def compile_factor() -> Any:
    """A C function for a team. Its job has the address and the length of each argument of `factor`.

    Each thread takes an equal share of the indices and of the room. The job's last row has the size
    of the team, and a zero to count it by.
    """

    def kernel(address: Any) -> None:
        job = numba.carray(address, (_JOB_ROWS, 2), np.int64)
        team, own = job[_TEAM, 0], _count_up(job[_TEAM], 1)

        def ints(i: int) -> Any:
            return numba.carray(_pointer(job[i, 0]), job[i, 1], np.int64)

        def floats(i: int) -> Any:
            return numba.carray(_pointer(job[i, 0]), job[i, 1], np.float64)

        def share(memory: Any) -> Any:
            size = len(memory) // team
            return memory[own * size : (own + 1) * size]

        structure = Panels(ints(0), ints(1), ints(2), ints(3), ints(4), ints(5), ints(6), ints(7))
        indices, room = share(ints(_INDICES)), share(floats(_ROOM))
        factor(structure, floats(_NUMBERS), ints(_COUNTERS), indices, room)

    return cached(numba.cfunc, numba.void(numba.types.voidptr), kernel, "factor")
