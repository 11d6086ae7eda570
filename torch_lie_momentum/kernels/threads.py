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

import torch

_PARENT = os.getpid()


@functools.cache
def _openmp() -> Any:
    """``GOMP_parallel(function, argument, threads, flags)`` of the runtime that torch links to."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


def run(kernel: Any, job: int, threads: int) -> None:
    if threads <= 1:
        kernel.ctypes(job)
    # A forked child inherits the OpenMP team without its threads, and would wait for them forever.
    elif os.getpid() == _PARENT and (parallel := _openmp()) is not None:
        parallel(kernel.address, job, threads, 0)
    else:
        helpers = [threading.Thread(target=kernel.ctypes, args=[job]) for _ in range(threads - 1)]
        try:
            for helper in helpers:
                helper.start()
            kernel.ctypes(job)
        finally:
            for helper in filter(threading.Thread.is_alive, helpers):
                helper.join()
