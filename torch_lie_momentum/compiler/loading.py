"""Loads each kernel once, and remembers why one could not be loaded."""

from __future__ import annotations

import importlib
import re
import threading
from collections.abc import Callable, Hashable
from typing import Any

import torch

from ..common import torch_internals
from ..common.warning import warn

TRITON_DEVICES = ("cuda",)  # ROCm calls itself that too

_DEVICE_ERRORS = (
    MemoryError,
    getattr(torch, "AcceleratorError", MemoryError),  # from torch 2.8
)
_DEVICE_MESSAGE = re.compile(
    r"out of memory|allocate memory|(CUDA|HIP) error|Triton Error \[(CUDA|HIP)\]", re.IGNORECASE
)
# The driver cannot load what Triton has compiled. That will not pass, and torch's own ops may work.
_WRONG_TOOLCHAIN = re.compile(r"kernel image|unsupported toolchain", re.IGNORECASE)

_lock = threading.RLock()  # the self-test of one kernel may need another
_loaded: dict[Hashable, Any] = {}
_warned: set[bool] = set()


class Unavailable(RuntimeError):
    """A kernel could not be built."""


def load(key: Hashable, triton: bool, make: Callable[[], Any]) -> Any:
    """What `make` gives, or a string that says why it failed."""
    with _lock:
        if (key, triton) not in _loaded:
            _loaded[key, triton] = attempt(triton, make)
        return _loaded[key, triton]


def attempt(triton: bool, make: Callable[[], Any]) -> Any:
    """As `load`, for a kernel that its caller keeps."""
    try:
        return make()
    except Exception as error:  # a broken install may raise anything
        if _says_nothing_of_the_kernel(error):
            raise
        name = "Triton" if triton else "llvmlite"
        return f"{name} is missing or failed ({type(error).__name__}: {error})"


def load_or_warn(key: Hashable, triton: bool, make: Callable[[], Any]) -> Any:
    """What `make` gives, or None."""
    kernel = load(key, triton, make)
    if isinstance(kernel, str):
        warn_once(triton, f"{kernel}, so the slower tensor path is taken.")
        return None
    return kernel


def for_the_cpu(path: str, *variant: Hashable) -> Any:
    """What the function at that path in the package compiles, or with one warning None."""
    return load_or_warn((path, variant), False, lambda: imported(path)(*variant))


def imported(path: str) -> Any:
    """A name in a module that needs llvmlite, which is slow to import, and may be broken."""
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(f"..{module}", __package__), name)


def is_loaded(key: Hashable, triton: bool) -> bool:
    return (key, triton) in _loaded


def warn_once(triton: bool, message: str) -> None:
    if triton not in _warned:
        _warned.add(triton)
        warn(message, RuntimeWarning)


def _says_nothing_of_the_kernel(error: BaseException | None) -> bool:
    """Whether memory or the device has failed, which may pass, and may happen on one rank alone."""
    while error is not None:
        if torch_internals.is_out_of_memory(error):
            return True
        if isinstance(error, _DEVICE_ERRORS) or _DEVICE_MESSAGE.search(str(error)):
            return not _WRONG_TOOLCHAIN.search(str(error))
        error = error.__cause__
    return False
