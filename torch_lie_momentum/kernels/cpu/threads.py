"""Runs a kernel on several threads, with the GIL released.

The threads are torch's own OpenMP team where there is one. They spin for a while after each torch
op, so any other pool, Numba's included, would fight them for the cores.
"""

from __future__ import annotations

import ctypes
import functools
import os
import threading
from typing import Any

from ... import _torch

_PARENT = os.getpid()


@functools.cache
def _runtime() -> Any:
    """The OpenMP runtime that torch links to, if it has GNU's interface."""
    if _torch.library_path is None:
        return None
    try:
        runtime = ctypes.CDLL(_torch.library_path)
        pointer, number = ctypes.c_void_p, ctypes.c_uint
        runtime.GOMP_parallel.argtypes = [pointer, pointer, number, number]
        runtime.GOMP_parallel.restype = None
    except (OSError, AttributeError):
        return None
    return runtime


def _openmp() -> Any:
    # A forked child inherits the team without its threads, and would wait for them forever.
    return _runtime() if os.getpid() == _PARENT else None


def numbering() -> int:
    """The address of a C function that tells each thread of `run` its number, or zero."""
    runtime = _openmp()
    return (
        0 if runtime is None else ctypes.c_void_p.from_buffer(runtime.omp_get_thread_num).value or 0
    )


def run(kernel: Any, job: int, threads: int) -> None:
    if threads <= 1:
        kernel.ctypes(job)
    elif (runtime := _openmp()) is not None:
        runtime.GOMP_parallel(kernel.address, job, threads, 0)
    else:
        helpers = [threading.Thread(target=kernel.ctypes, args=[job]) for _ in range(threads - 1)]
        try:
            for helper in helpers:
                helper.start()
            kernel.ctypes(job)
        finally:
            for helper in filter(threading.Thread.is_alive, helpers):
                helper.join()
