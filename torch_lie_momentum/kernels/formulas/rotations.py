"""Rotations. A matrix is its numbers, row by row."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from ...common.scalars import FAR_OFF
from ...compiler.lanes import Lanes, Vector, choose, cross, dot
from ..solvers import Length, Turn, change, length_of, turn


def rows_of(matrix: Vector) -> list[Vector]:
    n = math.isqrt(len(matrix))
    return [matrix[n * i : n * (i + 1)] for i in range(n)]


def columns_of(matrix: Vector) -> list[Vector]:
    n = math.isqrt(len(matrix))
    return [matrix[i::n] for i in range(n)]


def scaled(vector: Sequence[Lanes], factor: Lanes | float) -> Vector:
    return [component * factor for component in vector]


def nan_if(bad: Lanes, value: Lanes) -> Lanes:
    return choose(bad, math.nan, value)


def far_from_orthogonal(matrix: Vector) -> Lanes:
    rows = rows_of(matrix)
    lengths = [dot(row, row) - 1 for row in rows]
    overlaps = [dot(a, b) for a, b in itertools.combinations(rows, 2)]
    return ~(dot(lengths, lengths) + dot(overlaps, overlaps) * 2 < FAR_OFF**2)


def _rotation(w: Lanes | float, vector: Vector, scaled_vector: Vector) -> Vector:
    entries = [entry for row in change(w, vector, scaled_vector) for entry in row]
    return [entry + 1 if i % 4 == 0 else entry for i, entry in enumerate(entries)]


def matrix_of(found: Turn, step: Vector) -> Vector:
    vector = found.vector(step)
    return _rotation(found.scalar, vector, [component + component for component in vector])


def reconstruct(step: Vector, retraction: str) -> Vector:
    return matrix_of(turn(step, retraction), step)


def cay(x: Vector) -> Vector:
    return _rotation(1, x, scaled(x, 2 / (dot(x, x) + 1)))


def unskew(x: Vector) -> Vector:
    w = (1 - dot(x, x)).sqrt() + 1
    return _rotation(w, x, scaled(x, 1 / w))


def from_quaternion(q: Vector, order: str) -> Vector:
    w, vector = (q[3], q[:3]) if order == "xyzw" else (q[0], q[1:])
    return _rotation(w, vector, scaled(vector, 2 / dot(q, q)))


def quaternion_products(matrix: Vector) -> list[Vector]:
    """4 q qᵀ for a rotation's quaternion q, in the order xyzw."""
    a, b, c, d, e, f, g, h, i = matrix
    xy, xz, yz, xw, yw, zw = b + d, c + g, f + h, h - f, c - g, d - b
    plus, minus, both, either = 1 + a, 1 - a, e + i, e - i
    xx, yy, zz, ww = plus - both, minus + either, minus - either, plus + both
    return [[xx, xy, xz, xw], [xy, yy, yz, yw], [xz, yz, zz, zw], [xw, yw, zw, ww]]


def of_the_largest(sizes: Vector, vectors: list[Vector]) -> Vector:
    """Of four vectors, the one with the largest size. The last wins a tie."""

    def pick(condition: Lanes, first: Vector, second: Vector) -> Vector:
        return [choose(condition, a, b) for a, b in zip(first, second, strict=True)]

    left, right = sizes[0] > sizes[1], sizes[2] > sizes[3]
    left_wins = choose(left, sizes[0], sizes[1]) > choose(right, sizes[2], sizes[3])
    return pick(left_wins, pick(left, vectors[0], vectors[1]), pick(right, vectors[2], vectors[3]))


def _quaternion(matrix: Vector, bad: Lanes | None = None) -> Vector:
    """In the order xyzw, with w ≥ 0, by Shepperd's method (1978). NaN if it is no rotation."""
    products = quaternion_products(matrix)
    # Each row is a multiple of q. That of the largest diagonal entry is accurate.
    row = of_the_largest([products[i][i] for i in range(4)], products)
    a, b, c = rows_of(matrix)
    no_rotation = far_from_orthogonal(matrix) | (dot(a, cross(b, c)) < 0)
    length = dot(row, row).sqrt()
    length = nan_if(no_rotation if bad is None else no_rotation | bad, length)
    return scaled(row, 1 / choose(row[3] < 0, -length, length))


def to_quaternion(matrix: Vector, order: str) -> Vector:
    q = _quaternion(matrix)
    return q if order == "xyzw" else [q[3], *q[:3]]


def cay_inv(matrix: Vector) -> Vector:
    q = _quaternion(matrix)
    return [component / q[3] for component in q[:3]]


class Logarithm(NamedTuple):
    vector: Vector
    cosine: Lanes  # of half the angle
    sine: Length  # of half the angle
    factor: Lanes  # the angle over that sine


def angle_over_sine(sine: Length, cosine: Lanes) -> Lanes:
    """From the sine and the cosine of half the angle, which is at most half a turn."""
    return sine.even(sine.far.atan2(cosine) * 2 / sine.far, (2, 1 / 3, 3 / 20, 5 / 56))


def logarithm(matrix: Vector, bad: Lanes | None = None) -> Logarithm:
    q = _quaternion(matrix, bad)
    vector, cosine = q[:3], q[3]
    sine = length_of(vector)
    factor = angle_over_sine(sine, cosine)
    return Logarithm(scaled(vector, factor), cosine, sine, factor)


def log(matrix: Vector) -> Vector:
    return logarithm(matrix).vector


def compose(a: Vector, b: Vector) -> Vector:
    return [dot(row, column) for row in rows_of(a) for column in columns_of(b)]


def between(a: Vector, b: Vector) -> Vector:
    return [dot(row, column) for row in columns_of(a) for column in columns_of(b)]
