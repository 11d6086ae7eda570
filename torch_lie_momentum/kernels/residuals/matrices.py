"""Small matrices and images in lanes. A matrix comes as its numbers, row by row."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

from ..lanes import Lanes, Vector, choose, dot
from .functions import floor


def _rows(matrix: Vector) -> list[Vector]:
    size = math.isqrt(len(matrix))
    return [matrix[start : start + size] for start in range(0, len(matrix), size)]


def solved(matrix: Vector, vector: Vector) -> Vector:
    """By Gauss's elimination. Each lane finds its own pivots."""
    rows = [[*row, entry] for row, entry in zip(_rows(matrix), vector, strict=True)]
    for j in range(len(rows)):
        for i in range(j + 1, len(rows)):
            is_larger = abs(rows[i][j]) > abs(rows[j][j])
            for k in range(j, len(rows) + 1):
                a, b = rows[j][k], rows[i][k]
                rows[j][k], rows[i][k] = choose(is_larger, b, a), choose(is_larger, a, b)
        for row in rows[j + 1 :]:
            factor = row[j] / rows[j][j]
            for k in range(j + 1, len(row)):
                row[k] -= factor * rows[j][k]
    # Backwards, an upper triangle is a lower one.
    triangle = [entry for row in rows for entry in row[:-1]]
    return solved_with_lower(triangle[::-1], [row[-1] for row in rows[::-1]])[::-1]


def solved_with_lower(matrix: Vector, vector: Vector) -> Vector:
    """It reads only the lower triangle."""
    found: Vector = []
    for i, (row, entry) in enumerate(zip(_rows(matrix), vector, strict=True)):
        found.append((entry - dot(found, row) if found else entry) / row[i])
    return found


def cholesky(matrix: Vector) -> Vector:
    """As in torch, it reads the lower triangle, and its derivative is shared with the upper."""
    rows, half = _rows(matrix), matrix[0].constant(0.5)
    lower = [[half.constant(0)] * len(rows) for _ in rows]
    for j, i in itertools.combinations_with_replacement(range(len(rows)), 2):
        entry = rows[i][j].detach().with_slope(rows[i][j], half).with_slope(rows[j][i], half)
        rest = entry - dot(lower[i][:j], lower[j]) if j else entry
        lower[i][j] = rest.sqrt() if i == j else rest / lower[j][j]
    return [entry for row in lower for entry in row]


@dataclass(frozen=True)
class Sampling:
    """``grid_sample``'s linear interpolation, in any number of dimensions."""

    repeats_the_border: bool
    aligns_corners: bool

    def __call__(self, address: Vector, place: Vector, sizes: Vector) -> Vector:
        """Of one channel, in float64. `place` and `sizes` start with the innermost dimension."""
        corners = [_Corner(address[0], weight=address[0].constant(1), is_inside=address[0] > 0)]
        stride = address[0].constant(8)
        for x, size in zip(map(self._in_pixels, place, sizes), sizes, strict=True):
            below = floor(x)
            corners = [
                _Corner(
                    address=corner.address + index * stride,
                    weight=corner.weight * weight,
                    is_inside=corner.is_inside & (index >= 0) & (index < size),
                )
                for index, weight in ((below, below + 1 - x), (below + 1, x - below))
                for corner in corners
            ]
            stride = stride * size
        values = [
            choose(each.is_inside, choose(each.is_inside, each.address, address[0]).load(), 0)
            for each in corners
        ]
        return [dot(values, [each.weight for each in corners])]

    def _in_pixels(self, x: Lanes, size: Lanes) -> Lanes:
        x = (x + 1) * ((size - 1) / 2) if self.aligns_corners else (x + 1) * (size / 2) - 0.5
        if not self.repeats_the_border:
            return x
        return choose(x > 0, choose(x < size - 1, x, size - 1), 0)


class _Corner(NamedTuple):
    address: Lanes
    weight: Lanes
    is_inside: Lanes
