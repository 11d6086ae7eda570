"""How the factor L is stored, and the few operations that are compiled from other source.

A **panel** is a run of columns that share their rows: a supernode, or a part of a wide one. It is
dense, and lies row by row. Its first rows are its own columns', and the rest follow in order.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..cpu.job import LANES


class Panels(NamedTuple):
    """The first four have an entry for each panel, and one more for the end."""

    first_column: np.ndarray
    first_row: np.ndarray  # among the `rows`
    first_number: np.ndarray
    first_update: np.ndarray
    rows: np.ndarray
    #: For each update of a panel: the earlier one that it comes from, and where among that one's
    #: rows the panel's columns start.
    sources: np.ndarray
    source_rows: np.ndarray
    #: The panels, each after all that update it, and with neighbours that are mostly independent.
    schedule: np.ndarray


def padded(width: Any) -> Any:
    """A row of a panel is padded to whole vectors."""
    return (width + LANES - 1) // LANES * LANES


def matrix_in(numbers: np.ndarray, height: int, width: int) -> np.ndarray:
    """A view of the first of the numbers."""
    return as_strided(numbers, (height, width), (8 * width, 8))


def width_of(panels: Panels, panel: int) -> int:
    return panels.first_column[panel + 1] - panels.first_column[panel]


def rows_of(panels: Panels, panel: int) -> np.ndarray:
    return panels.rows[panels.first_row[panel] : panels.first_row[panel + 1]]


def numbers_of(panels: Panels, numbers: np.ndarray, panel: int) -> np.ndarray:
    """With its padding."""
    height = panels.first_row[panel + 1] - panels.first_row[panel]
    return matrix_in(numbers[panels.first_number[panel] :], height, padded(width_of(panels, panel)))


# `cpu/sparse.py` has the compiled form of each of these. As they stand they serve one thread.


def subtract_product(target: np.ndarray, rows: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """From the first ``len(a)`` of those rows. The rows of `target` and `b` are whole vectors."""
    target[rows[: len(a)]] -= a @ b


def count_up(counters: np.ndarray, i: int) -> int:
    """Returns the old count. A thread that sees the new one sees all that this one wrote."""
    counters[i] += 1
    return counters[i] - 1


def wait_for(counters: np.ndarray, i: int) -> None:
    """Until it has counted up."""
    assert counters[i]
