"""The left-looking factorization (Ng and Peyton, 1993), and the solves with its factor."""

from __future__ import annotations

import numpy as np

from ..cpu.job import LANES
from .panels import (
    Panels,
    count_up,
    matrix_in,
    numbers_of,
    padded,
    rows_of,
    subtract_product,
    wait_for,
    width_of,
)


def factor(
    panels: Panels, numbers: np.ndarray, counters: np.ndarray, indices: np.ndarray, room: np.ndarray
) -> None:
    """In place, on each thread of a team. A pivot that is not positive leaves zero or NaN.

    One thread does all of a panel, in a fixed order, so their number changes no bit. There is a
    counter for each panel that is done, and a last one for those that are taken. The thread's own
    memory has two indices for each column, and `room` for the square of the widest panel.
    """
    count, size = len(panels.schedule), panels.first_column[-1]
    places, targets = indices[:size], indices[size:]
    task = count_up(counters, count)
    while task < count:
        panel = panels.schedule[task]
        own, rows = numbers_of(panels, numbers, panel), rows_of(panels, panel)
        for i in range(len(rows)):
            places[rows[i]] = i
        for update in range(panels.first_update[panel], panels.first_update[panel + 1]):
            source, top = panels.sources[update], panels.source_rows[update]
            reached = rows_of(panels, source)[top:]
            for i in range(len(reached)):
                targets[i] = places[reached[i]]
            wait_for(counters, source)
            part = numbers_of(panels, numbers, source)[top:, : width_of(panels, source)]
            _update(own, width_of(panels, panel), targets, part, room)
        for i in range(len(rows)):
            targets[i] = i
        _factor_panel(own, width_of(panels, panel), targets, room)
        count_up(counters, panel)
        task = count_up(counters, count)


def _update(
    own: np.ndarray, stop: int, rows: np.ndarray, part: np.ndarray, room: np.ndarray
) -> None:
    """Takes ``part @ part.T`` from those rows of a panel, in its columns before `stop`."""
    count = 1
    while count < len(part) and rows[count] < stop:
        count += 1
    left, right = rows[0] // LANES * LANES, padded(rows[count - 1] + 1)
    transposed = matrix_in(room, part.shape[1], right - left)
    for i in range(transposed.size):
        room[i] = 0
    for j in range(count):
        for k in range(part.shape[1]):
            transposed[k, rows[j] - left] = part[j, k]
    subtract_product(own[:, left:right], rows, part, transposed)


def _factor_panel(own: np.ndarray, width: int, in_order: np.ndarray, room: np.ndarray) -> None:
    """One vector of columns at a time. `in_order` counts up from zero."""
    for left in range(0, width, LANES):
        right = min(width, left + LANES)
        if left:
            _update(own, right, in_order[left:], own[left:, :left], room)
        for j in range(left, right):
            for k in range(left, j):
                own[j, j] -= own[j, k] * own[j, k]
            own[j, j] = np.sqrt(own[j, j])
            inverse = 1 / own[j, j]
            for i in range(j + 1, len(own)):
                rest = own[i, j]
                for k in range(left, j):
                    rest -= own[i, k] * own[j, k]
                own[i, j] = rest * inverse


def solve(panels: Panels, numbers: np.ndarray, vector: np.ndarray) -> None:
    """With L and then with Lᵀ, in place."""
    for panel in range(len(panels.schedule)):
        own = numbers_of(panels, numbers, panel)
        rows = rows_of(panels, panel)
        width = width_of(panels, panel)
        known = vector[rows[0] :]
        for i in range(len(rows)):
            total = 0.0
            for k in range(min(i, width)):
                total += own[i, k] * known[k]
            vector[rows[i]] -= total
            if i < width:
                known[i] /= own[i, i]
    for panel in range(len(panels.schedule) - 1, -1, -1):
        own = numbers_of(panels, numbers, panel)
        rows = rows_of(panels, panel)
        width = width_of(panels, panel)
        wanted = vector[rows[0] :]
        for i in range(len(rows) - 1, -1, -1):
            if i < width:
                wanted[i] /= own[i, i]
            value = vector[rows[i]]
            for k in range(min(i, width)):
                wanted[k] -= own[i, k] * value
