"""The precision that a step, and the geometry around it, is computed in."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from . import _torch

_Function = TypeVar("_Function", bound=Callable[..., Any])
_REDUCED = ("tf32", "bf16")
_MATMULS = [("cuda", "matmul"), ("mkldnn", "matmul")]
_PARENTS = [("generic", "all"), ("cuda", "all"), ("mkldnn", "all")]


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


class exact_matmuls:
    """Suspends autocast, and TF32 or bfloat16 inside float32 matmuls.

    The second setting belongs to the process, so the last thread to leave puts it back.
    """

    _lock, _users, _restore = threading.Lock(), 0, ExitStack()

    def __init__(self, device: torch.device) -> None:
        self._autocast = _suspended_autocast(device.type)

    def __enter__(self) -> None:
        with self._lock:
            if exact_matmuls._users == 0:
                _raise_matmul_precision(self._restore)
            exact_matmuls._users += 1
        if self._autocast:
            self._autocast.__enter__()

    def __exit__(self, *exception: Any) -> None:
        if self._autocast:
            self._autocast.__exit__(*exception)
        with self._lock:
            exact_matmuls._users -= 1
            if exact_matmuls._users == 0:
                self._restore.close()


def exact(function: _Function) -> _Function:
    """Runs `function` under `exact_matmuls`, on the device of its first tensor."""

    @functools.wraps(function)
    def shielded(*args: Any, **kwargs: Any) -> Any:
        tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)]
        device = tensors[0].device if tensors else torch.get_default_device()
        # A graph can hold a change of autocast, but not one of the process's settings.
        traced = torch.compiler.is_compiling()
        with torch.autocast(device.type, enabled=False) if traced else exact_matmuls(device):
            return function(*args, **kwargs)

    return cast(_Function, shielded)


def _suspended_autocast(device: str) -> torch.autocast | None:
    enabled = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if enabled else None


def _raise_matmul_precision(restore: ExitStack) -> None:
    if _torch.has_backend_precisions:
        read, write = _torch.read_precision, _torch.write_precision
        if any(read(*key) in _REDUCED for key in _MATMULS):
            # Reading a setting shows what it inherits. With its parents raised, it shows its own.
            for key in _PARENTS + _MATMULS:
                if (own := read(*key)) in _REDUCED:
                    restore.callback(write, key[0], key[1], own)
                    write(*key, "ieee")
    elif (precision := torch.get_float32_matmul_precision()) != "highest":
        restore.callback(torch.set_float32_matmul_precision, precision)
        torch.set_float32_matmul_precision("highest")
