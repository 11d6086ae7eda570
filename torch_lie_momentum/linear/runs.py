"""Index arithmetic on runs of given lengths, which lie end to end. It is in int64 everywhere."""

from __future__ import annotations

import numpy as np


def starts(lengths: np.ndarray) -> np.ndarray:
    return lengths.cumsum(dtype=np.int64) - lengths


def entries(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each entry: its run, and its place within that."""
    run = np.arange(len(lengths), dtype=np.int64).repeat(lengths)
    return run, np.arange(len(run), dtype=np.int64) - starts(lengths).repeat(lengths)


def ranges(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges from each first number, joined."""
    count = lengths.sum(dtype=np.int64)
    return np.arange(count, dtype=np.int64) + (firsts - starts(lengths)).repeat(lengths)
