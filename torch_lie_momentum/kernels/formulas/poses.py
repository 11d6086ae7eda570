"""Poses [A | t], row by row, with or without a bottom row. Only `exp` and `log` need three axes."""

from __future__ import annotations

from typing import Any, NamedTuple

from ...common.scalars import FAR_OFF, LEAST_BOTTOM_ROW
from ...compiler.lanes import Lanes, Vector, cross, dot, filled_like, size
from .. import solvers
from ..solvers import turn
from .rotations import columns_of, far_from_orthogonal, logarithm, matrix_of, nan_if, rows_of


class PoseParts(NamedTuple):
    linear: Vector
    translation: Vector
    bottom: Vector  # what should be zeros, if it has that row

    def numbers(self, count: int | None = None) -> list[Any]:
        rows = zip(rows_of(self.linear), self.translation, strict=True)
        top: list[Any] = [entry for row, shift in rows for entry in [*row, shift]]
        return [*top, *[0.0] * len(self.translation), 1.0][:count]

    def transposed(self) -> Lanes | None:
        """With the translation in the bottom row, and none in the last column."""
        if not self.bottom:
            return None
        return (size(self.bottom) > LEAST_BOTTOM_ROW) & ~(size(self.translation) > 0)

    def not_affine(self) -> Lanes | None:
        return either(self.transposed(), size(self.bottom) > FAR_OFF if self.bottom else None)


def split(numbers: Vector) -> PoseParts:
    n = 3 if len(numbers) >= 12 else 2
    rows = [numbers[start : start + n + 1] for start in range(0, len(numbers), n + 1)]
    linear = [entry for row in rows[:n] for entry in row[:n]]
    return PoseParts(linear, [row[n] for row in rows[:n]], rows[n][:n] if len(rows) > n else [])


def either(a: Lanes | None, b: Lanes | None) -> Lanes | None:
    if a is None or b is None:
        return b if a is None else a
    return a | b


def spoilt(numbers: list[Any], bad: Lanes | None) -> list[Any]:
    """NaN where it is `bad`, by a factor, so that the gradient is NaN too."""
    if bad is None:
        return numbers
    factor = nan_if(bad, filled_like(numbers[0], 1))
    return [factor * number for number in numbers]


def bend(turn: Vector, vector: Vector, first: Lanes | float, second: Lanes) -> Vector:
    """(first ω̂ + second ω̂²) vector."""
    once = cross(turn, vector)
    return [(a * first).addcmul(b, second) for a, b in zip(once, cross(turn, once), strict=True)]


def added(a: Vector, b: Vector) -> Vector:
    return [p + q for p, q in zip(a, b, strict=True)]


def exp(twist: Vector) -> list[Any]:
    omega, velocity = twist[:3], twist[3:]
    found = turn(omega, "exp")
    versine, rest = solvers.versine(found), solvers.sine_rest(found)
    translation = added(velocity, bend(omega, velocity, versine, rest))
    return PoseParts(matrix_of(found, omega), translation, []).numbers()


def log(numbers: Vector) -> Vector:
    pose = split(numbers)
    found = logarithm(pose.linear, pose.not_affine())
    angle = found.factor * found.sine.far
    # (1 − (t/2) cot(t/2))/t², whose series here is in the square of sin(t/2).
    rest = (1 - found.factor * found.cosine * 0.5) / (angle * angle)
    rest = found.sine.even(rest, (1 / 12, 1 / 180, 1 / 420, 79 / 56700))
    return found.vector + added(pose.translation, bend(found.vector, pose.translation, -0.5, rest))


def _times(rows: list[Vector], vector: Vector) -> Vector:
    return [dot(row, vector) for row in rows]


def _product(rows: list[Vector], matrix: Vector) -> Vector:
    return [dot(row, column) for row in rows for column in columns_of(matrix)]


def undone(undo: list[Vector], translation: Vector) -> PoseParts:
    """The inverse of [A | t], from the rows of A⁻¹."""
    linear = [entry for row in undo for entry in row]
    return PoseParts(linear, [-entry for entry in _times(undo, translation)], [])


def relative(undo: list[Vector], a: PoseParts, b: PoseParts) -> PoseParts:
    """a⁻¹ b, from the rows of A⁻¹. The translations are subtracted first, as both may be huge."""
    gap = [q - p for p, q in zip(a.translation, b.translation, strict=True)]
    return PoseParts(_product(undo, b.linear), _times(undo, gap), [])


def inverse(numbers: Vector) -> list[Any]:
    pose = split(numbers)
    bad = either(pose.not_affine(), far_from_orthogonal(pose.linear))
    return spoilt(undone(columns_of(pose.linear), pose.translation).numbers(len(numbers)), bad)


def between(first: Vector, second: Vector) -> list[Any]:
    a, b = split(first), split(second)
    bad = either(either(a.not_affine(), b.not_affine()), far_from_orthogonal(a.linear))
    return spoilt(relative(columns_of(a.linear), a, b).numbers(), bad)


def compose(first: Vector, second: Vector) -> list[Any]:
    a, b = split(first), split(second)
    rows = rows_of(a.linear)
    product = PoseParts(
        _product(rows, b.linear), added(_times(rows, b.translation), a.translation), []
    )
    return spoilt(product.numbers(), either(a.not_affine(), b.not_affine()))


def apply(numbers: Vector, point: Vector) -> Vector:
    pose = split(numbers)
    return spoilt(added(_times(rows_of(pose.linear), point), pose.translation), pose.transposed())


def adjoint_rows(rotation: Vector, pose: PoseParts) -> list[list[Any]]:
    """Those for a turn and a velocity: [R 0] on top of [t̂R A]."""
    moments = zip(*(cross(pose.translation, each) for each in columns_of(rotation)), strict=True)
    below = zip(moments, rows_of(pose.linear), strict=True)
    return [[*row, 0.0, 0.0, 0.0] for row in rows_of(rotation)] + [[*a, *b] for a, b in below]


def adjoint(numbers: Vector) -> list[Any]:
    pose = split(numbers)
    entries = [entry for row in adjoint_rows(pose.linear, pose) for entry in row]
    return spoilt(entries, either(pose.not_affine(), far_from_orthogonal(pose.linear)))
