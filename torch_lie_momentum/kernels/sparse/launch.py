"""Runs the loops of the factorization: compiled, or as they stand if Numba is missing."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import loading
from ..cpu import threads
from ..cpu.launch import address, aligned, words
from . import cholesky
from .panels import Panels, padded

_MULTIPLICATIONS_FOR_A_THREAD = 3e6


def run(function: Callable[..., Any], *arguments: Any) -> Any:
    """Its arguments must have the same types at each call."""

    def make() -> Any:
        from ..cpu.sparse import compile_loop

        return compile_loop(function, arguments)

    with np.errstate(all="ignore"):
        return (loading.load_or_warn(function, False, make) or function)(*arguments)


def factor(panels: Panels, numbers: np.ndarray, cost: float) -> None:
    def make() -> Any:
        from ..cpu.sparse import compile_factor

        return compile_factor()

    kernel = loading.load_or_warn(cholesky.factor, False, make)
    team = threads.team_for(int(cost // _MULTIPLICATIONS_FOR_A_THREAD)) if kernel else 1
    counters = np.zeros(len(panels.schedule) + 1, np.int64)
    indices = np.empty(team * 2 * panels.first_column[-1], np.int64)
    room = aligned(team * padded(np.diff(panels.first_column).max()) ** 2)
    if not kernel:
        with np.errstate(all="ignore"):
            return cholesky.factor(panels, numbers, counters, indices, room)
    arrays = *panels, numbers, counters, indices, room
    job = words([*((each.ctypes.data, len(each)) for each in arrays), (team, 0)])
    return threads.run(kernel, address(job), team)
