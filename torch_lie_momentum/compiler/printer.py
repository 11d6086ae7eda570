"""Prints Triton code, through lanes that are lines of source, and compiles it."""

from __future__ import annotations

import itertools
import linecache
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import torch

from . import lanes
from .lanes import Lanes, Vector

_OPERATIONS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "less": "{} < {}",
    "at_most": "{} <= {}",
    "and": "{} & {}",
    "not": "{} == 0",
    "neg": "-{}",
    "abs": "tl.abs({})",
    "sqrt": "tl.sqrt({})",
    "round": "tl.floor({} + 0.5)",
    "floor": "tl.floor({})",
    "native_sin": "tl.sin({})",
    "native_cos": "tl.cos({})",
    "native_exp": "tl.exp({})",
    "native_log": "tl.log({})",
    "native_pow": "tl.exp({1} * tl.log({0}))",
    "load": "tl.load({}.to(tl.int64).to(tl.pointer_type(tl.float64)), mask=live, other=0)",
    "select": "tl.where({}, {}, {})",
    "bits": "{}.to(tl.int{bits}, bitcast=True).to(tl.float{bits})",
    "from_bits": "{}.to(tl.int{bits}).to(tl.float{bits}, bitcast=True)",
}
# In float32 the plain forms are approximate on a GPU.
_CORRECTLY_ROUNDED = {"div": "tl.div_rn({}, {})", "sqrt": "tl.sqrt_rn({})"}


class Printed(Lanes):
    """A variable of the kernel. Each operation prints a line that defines another."""

    def __init__(self, kernel: Printer, name: str) -> None:
        self.kernel, self.name, self.finfo = kernel, name, kernel.finfo

    def __str__(self) -> str:
        return self.name

    def constant(self, value: float) -> Printed:
        literal = repr(value) if np.isfinite(value) else f'float("{value}")'
        return self.kernel.define(f"tl.full([], {literal}, {self.kernel.real})")

    def operate(self, name: str, *others: Any) -> Lanes:
        if name in lanes.ELEMENTARY:
            return lanes.ELEMENTARY[name](self, *others)
        forms = _OPERATIONS | _CORRECTLY_ROUNDED if self.finfo.bits == 32 else _OPERATIONS
        return self.kernel.define(forms[name].format(self, *others, bits=self.finfo.bits))

    def rounded(self, dtype: str) -> Printed:
        return self.kernel.widened(self.kernel.narrowed(self))


class Printer:
    """The kernel must define `lane`, and `live` for the lanes that hold an element."""

    def __init__(self, dtype: str) -> None:
        self.dtype = dtype
        self.finfo = np.finfo(np.float64 if dtype == "float64" else np.float32)
        self.real = f"tl.float{self.finfo.bits}"
        self.lines: list[str] = []
        self.indent = "    "

    def print(self, text: str) -> None:
        self.lines += (self.indent + line for line in text.strip().splitlines())

    def define(self, expression: str) -> Printed:
        name = f"v{len(self.lines)}"
        self.print(f"{name} = {expression}")
        return Printed(self, name)

    def widened(self, half: Any) -> Printed:
        if self.dtype == "float16":
            return self.define(f"{half}.to(tl.float32)")
        return self.define(f"({half}.to(tl.int32) << 16).to(tl.float32, bitcast=True)")

    def narrowed(self, value: Lanes) -> Printed:
        if self.dtype == "float16":
            return self.define(f"{value}.to(tl.float16)")
        bits = self.define(f"{value}.to(tl.int32, bitcast=True)")
        nearest = f"({bits} + 0x7FFF + (({bits} >> 16) & 1)) >> 16"
        return self.define(f"tl.where({value} == {value}, {nearest}, 0x7FC0).to(tl.int16)")

    def components(self, start: str, width: int) -> list[Printed]:
        """Pointers to each component of the block's elements, from one to its first number."""
        records = self.define(f"{start} + lane * {width}")
        return [self.define(f"{records} + {i}") for i in range(width)]

    def load(self, pointers: list[Printed], half: bool = False) -> Vector:
        values = [self.define(f"tl.load({pointer}, mask=live, other=0)") for pointer in pointers]
        return [self.widened(value) if half else value for value in values]

    def store(self, pointers: list[Printed], values: Any, mask: Any) -> None:
        for pointer, value in zip(pointers, values, strict=True):
            self.print(f"tl.store({pointer}, {value}, mask={mask})")

    @contextmanager
    def block(self, header: str) -> Iterator[None]:
        self.print(header)
        self.indent += "    "
        yield
        self.indent = self.indent[4:]

    @contextmanager
    def once(self, pointers: Iterable[list[Printed]]) -> Iterator[None]:
        """A loop that runs once, and that LLVM removes.

        For each pointer that is no variable of a loop, Triton's coalescing walks the whole kernel
        many times, for seconds in all.
        """
        with self.block("done = 0\nwhile done < 1:"):
            yield
            for pointer in itertools.chain(*pointers):
                self.print(f"{pointer} += 1")
            self.print("done += 1")


def jit(text: str, entry: str, integers: tuple[str, ...], label: str) -> Any:
    import triton

    name = f"<torch_lie_momentum {label}>"
    # Triton reads a function's source. An entry with no time is never checked against the disk.
    linecache.cache[name] = (len(text), None, text.splitlines(keepends=True), name)
    namespace = {"__name__": __name__, "tl": triton.language}
    exec(compile(text, name, "exec", dont_inherit=True), namespace)
    return triton.jit(namespace[entry], do_not_specialize=integers)


def for_the_device(function: Any, device: torch.device) -> Any:
    from triton.runtime import JITFunction

    if isinstance(function, JITFunction) == (device.type == "cpu"):
        raise RuntimeError(
            "it runs on CPU tensors under TRITON_INTERPRET=1, and on a GPU without that"
        )
    return function


def launching_on(device: torch.device) -> AbstractContextManager[Any]:
    # The interpreter computes with NumPy, in the unused lanes too.
    return np.errstate(all="ignore") if device.type == "cpu" else torch.cuda.device(device)


def options(amd: bool) -> dict[str, Any]:
    """128 threads. With more, several would load and store each element."""
    common = {"num_stages": 1, "enable_fp_fusion": True}
    # Left to itself, ptxas spills a few registers to get down to a round number of them.
    return common | ({"num_warps": 2} if amd else {"num_warps": 4, "maxnreg": 255})
