"""The precision that a step is computed in."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

_lock = threading.Lock()
_users = 0
_restore = ExitStack()


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


@contextmanager
def exact_matmuls(device: torch.device) -> Iterator[None]:
    """Suspend autocast, and TF32 or bfloat16 inside float32 matmuls.

    The second setting belongs to the process, so the last thread to leave puts it back.
    """
    global _users
    with _lock:
        if _users == 0:
            _raise_matmul_precision()
        _users += 1
    try:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            with torch.autocast(device.type, enabled=False):
                yield
        else:
            yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _restore.close()


def _raise_matmul_precision() -> None:
    backends: Any = torch.backends
    if hasattr(backends.mkldnn, "matmul"):  # from torch 2.9, which refuses a mix of the two APIs
        for backend in (backends.cuda.matmul, backends.mkldnn.matmul):
            if backend.fp32_precision in ("tf32", "bf16"):
                _restore.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
                backend.fp32_precision = "ieee"
    elif (precision := torch.get_float32_matmul_precision()) != "highest":
        _restore.callback(torch.set_float32_matmul_precision, precision)
        torch.set_float32_matmul_precision("highest")
