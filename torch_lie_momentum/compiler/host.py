"""Runs a kernel on several threads, with the GIL released.

The threads are torch's own OpenMP team where there is one. They spin for a while after each torch
op, so any other pool would fight them for the cores.
"""

from __future__ import annotations

import ctypes
import functools
import os
import threading
from array import array
from collections.abc import Sequence
from ctypes import addressof, c_char
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..common import torch_internals
from . import loading

VECTOR_BYTES = 64
LANES = VECTOR_BYTES // 8  # of float64

_FORKED_WITHOUT_EXEC = 0x40  # among a Linux process's flags
# Threads that must first be started need this many times the work of those that are waiting.
_COST_OF_A_NEW_THREAD = 32


def _began_as_a_fork() -> bool:
    """The process id alone cannot tell, if this module is first imported in the child."""
    try:
        after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(after_name[6]) & _FORKED_WITHOUT_EXEC)
    except (OSError, IndexError, ValueError):  # not Linux; other runtimes survive a fork
        return False


#: The process whose OpenMP team can be used, if any.
_OWNER = None if _began_as_a_fork() else os.getpid()


@functools.cache
def _runtime() -> Any:
    """The OpenMP runtime that torch links to, if it has GNU's interface."""
    if torch_internals.library_path is None:
        return None
    try:
        runtime = ctypes.CDLL(torch_internals.library_path)
        pointer, number = ctypes.c_void_p, ctypes.c_uint
        runtime.GOMP_parallel.argtypes = [pointer, pointer, number, number]
        runtime.GOMP_parallel.restype = None
    except (OSError, AttributeError):
        return None
    return runtime


def _openmp() -> Any:
    # A forked child inherits the team without its threads, and would wait for them forever.
    return _runtime() if os.getpid() == _OWNER else None


def team_for(shares: int) -> int:
    """How many threads to `run` on. A share is the least work that pays for waking one."""
    if shares > 1 and _openmp() is None:
        shares //= _COST_OF_A_NEW_THREAD
    return min(shares, torch.get_num_threads()) if shares > 1 else 1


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


def routine(path: str, *arguments: Any, team: int = 1) -> None:
    """Runs the loops that the function at that path emits.

    Each argument is a contiguous array of float64 or int64, or a record, whose other fields are
    left out. They must be of the same kinds at each call.
    """

    def make() -> Any:
        return loading.imported("compiler.code.compile_routine")(loading.imported(path), arguments)

    if isinstance(function := loading.load(path, False, make), str):
        raise loading.Unavailable(function)
    job = job_of(arguments)
    run(function, address(job), team)


def job_of(arguments: Sequence[Any]) -> array[int]:
    """Each array's address, its length, and that of its rows."""
    job = array("q")
    for each in arguments:
        if isinstance(each, np.ndarray):
            job.extend((address(each) if each.size else 0, len(each), each.shape[-1]))
        elif isinstance(each, tuple):
            job += job_of(each)
    return job


class Scratch:
    """Memory for each thread of a team, which starts at a line of the cache."""

    def __init__(self, team: int, numbers: int) -> None:
        self.size = -(-numbers // LANES) * LANES
        self._memory = aligned(team * self.size)
        self.address = address(self._memory)


def aligned(count: int) -> np.ndarray:
    """That many float64 zeros, which start at a line of the cache."""
    memory = np.zeros(count + LANES)
    return memory[-address(memory) % VECTOR_BYTES // 8 :][:count]


def words(records: Any) -> np.ndarray:
    return np.array(records, np.int64)


def address(values: Any) -> int:
    """Of an array that is contiguous and not empty."""
    return addressof(c_char.from_buffer(values))
