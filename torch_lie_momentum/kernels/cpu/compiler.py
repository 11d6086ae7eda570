"""Has Numba compile one variant of the kernel into a C function, and cache it on disk."""

from __future__ import annotations

import functools
import hashlib
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

from ..calls import Pass
from ..step_table import Variant
from .formula_loop import FormulaWorker
from .loop import Worker

_variants: dict[str, Variant | Pass] = {}  # by name, as Numba passes on only literal strings


@intrinsic(prefer_literal=True)
def _work(typing_context: Any, job: Any, name: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        variant = _variants[name.literal_value]
        features = context.codegen().magic_tuple()[2].split(",")
        if isinstance(variant, Pass):
            FormulaWorker(builder, arguments[0], variant).emit()
        elif variant.dtype == "float16" and "-f16c" in features:
            raise NotImplementedError("this CPU has no instructions to convert float16")
        else:
            Worker(builder, arguments[0], variant).emit()
        return context.get_dummy_value()

    return numba.void(job, name), emit


@functools.cache
def _source_digest() -> str:
    """Numba drops its cache only when this one file changes, but the code comes from them all."""
    kernels = Path(__file__).parents[1]
    sources = sorted([*kernels.rglob("*.py"), *kernels.parent.glob("common/*.py")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def compile_kernel(variant: Variant | Pass) -> Any:
    name = "_".join(re.findall(r"\w+", str(tuple(variant))))
    _variants[name] = variant

    def kernel(job: Any) -> None:
        _work(job, name)

    return cached(numba.cfunc, numba.void(numba.types.voidptr), kernel, name)


def cached(compiler: Any, signature: Any, kernel: Any, name: str) -> Any:
    # One name, and so one cache index, for each variant. Processes that add to a shared index at
    # the same time can leave it pointing at each other's code.
    kernel.__name__ = kernel.__qualname__ = f"{name}_{_source_digest()}"
    # A cache that is damaged, or has no folder to write to, may raise anything.
    with suppress(Exception):
        return compiler(signature, cache=True)(kernel)
    with suppress(Exception):
        FunctionCache(kernel).flush()
        return compiler(signature, cache=True)(kernel)
    return compiler(signature, cache=False)(kernel)
