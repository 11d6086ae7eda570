"""The inverse on the pattern of the factor, by the recurrence of Takahashi, Fagan and Chen (1973).

For a panel with the triangle T on top of B, let U = B T⁻¹. With Z for the inverse among the later
rows, the panel's part of the inverse is T⁻ᵀ T⁻¹ + Uᵀ Z U on top of −Z U. The pattern holds that Z.
"""

from __future__ import annotations

import numpy as np

from .panels import Panels, matrix_in, numbers_of, rows_of, subtract_product, width_of


def invert(
    panels: Panels, numbers: np.ndarray, inverse: np.ndarray, panel_of: np.ndarray, room: np.ndarray
) -> None:
    """`inverse` starts as zeros. `panel_of` is for each column, and `room` holds two panels."""
    in_order = np.arange(len(panel_of))
    for panel in range(len(panels.schedule) - 1, -1, -1):
        width, own = width_of(panels, panel), numbers_of(panels, numbers, panel)
        found = numbers_of(panels, inverse, panel)
        divided = matrix_in(room, len(own), own.shape[1])
        _divide(own, width, divided)
        rows, top = rows_of(panels, panel), width
        while top < len(rows):
            part = _gathered(
                panels, inverse, panel_of[rows[top]], rows[top:], room[len(room) // 2 :]
            )
            stop = top + part.shape[1]
            subtract_product(found, in_order[top:], part, divided[top:stop])
            subtract_product(found, in_order[top:], part[stop - top :].T, divided[stop:])
            top = stop
        negated = matrix_in(room[len(room) // 2 :], width, own.shape[1])
        for i in range(width):
            for j in range(own.shape[1]):
                negated[i, j] = -divided[i, j]
        subtract_product(found, in_order, divided[:width, :width].T, negated)
        subtract_product(found, in_order, divided[width:, :width].T, found[width:])


def _divide(own: np.ndarray, width: int, divided: np.ndarray) -> None:
    """T⁻¹ on top of U."""
    for i in range(len(own)):
        for j in range(own.shape[1]):
            divided[i, j] = own[i, j] if i >= width > j else 0.0
        if i < width:
            divided[i, i] = 1
        for j in range(min(i, width - 1), -1, -1):
            value = divided[i, j] = divided[i, j] / own[j, j]
            for k in range(j):
                divided[i, k] -= value * own[j, k]


def _gathered(
    panels: Panels, inverse: np.ndarray, panel: int, rows: np.ndarray, room: np.ndarray
) -> np.ndarray:
    """The inverse at the `rows`, and at those first of them that are the panel's columns."""
    count = 1
    while count < len(rows) and rows[count] < panels.first_column[panel + 1]:
        count += 1
    source, source_rows = numbers_of(panels, inverse, panel), rows_of(panels, panel)
    found, place = matrix_in(room, len(rows), count), 0
    for i in range(len(rows)):
        while source_rows[place] < rows[i]:
            place += 1
        for j in range(count):
            found[i, j] = source[place, rows[j] - source_rows[0]]
    return found
