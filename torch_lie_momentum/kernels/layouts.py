"""The group contract again, in lanes, for the numbers and matrices that have a kernel.

A point is the list of its numbers, row by row.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from ..common.scalars import LONGEST_GROWTH, ROUND_ENOUGH, SCALE_RANGE
from ..compiler.lanes import Lanes, Vector, cross, dot, size
from .solvers import change, expm1, turn

#: The new point, and where the step was cut short.
Moved = tuple[Vector, Lanes | None]


@dataclass
class GroupLayout(ABC):
    retraction: str
    left: bool

    #: The weight of each number of a vector of the algebra.
    metric: ClassVar[tuple[int, ...]]
    decays: ClassVar[bool] = False
    #: As a group's `pose_blocks`.
    blocks: ClassVar[tuple[int, ...]] = ()

    @property
    @abstractmethod
    def width(self) -> int:
        """The numbers in a point."""

    @abstractmethod
    def gradient(self, point: Vector, grad: Vector) -> Vector: ...

    @abstractmethod
    def move(self, point: Vector, step: Vector) -> Moved: ...

    def remove_drift(self, point: Vector, reflections: Lanes) -> Vector:
        """NaN for a point that is too far off, which makes the step skip it."""
        return point

    def gradient_without_drift(self, point: Vector, mended: Vector, grad: Vector) -> Vector:
        """The gradient that a model which normalizes its numbers would have had at `mended`."""
        return grad

    def by_coordinates(self, point: Vector, grad: Vector) -> Vector:
        return self._covector(self.gradient(point, grad))

    def of_coordinates(self, coordinates: Vector) -> Vector:
        return coordinates

    @property
    def decaying(self) -> Sequence[int]:
        """The places of the numbers that can shrink, and leave the point on its group."""
        return ()

    def _covector(self, vector: Vector) -> Vector:
        return [v if w == 1 else v * w for v, w in zip(vector, self.metric, strict=True)]

    def inner(self, a: Vector, b: Vector) -> Lanes:
        return dot(a, self._covector(b))

    def stretch(self, step: Vector, translation_scale: Lanes) -> Vector:
        return step


class Number(GroupLayout):
    width, metric, decays = 1, (1,), True

    def gradient(self, point: Vector, grad: Vector) -> Vector:
        return grad

    def move(self, point: Vector, step: Vector) -> Moved:
        return [point[0] + step[0]], None


class Rotation(GroupLayout):
    """A rotation matrix in a kernel.

    T R turns the columns of R by T, and R T turns its rows by the inverse of T.
    """

    n: ClassVar[int]

    @property
    def width(self) -> int:
        return self.n**2

    @abstractmethod
    def _half_change(self, w: Lanes, vector: Vector) -> list[Vector]:
        """Half of T − I for a quaternion. Adding a change to R rounds less than multiplying it."""

    @abstractmethod
    def _torque(self, line: Vector, grad: Vector) -> Vector: ...

    @abstractmethod
    def _cofactors(self, point: Vector) -> Vector: ...

    def _lines(self) -> list[slice]:
        n = self.n
        return [slice(n * i, n * i + n) if self.left else slice(i, None, n) for i in range(n)]

    def gradient(self, point: Vector, grad: Vector) -> Vector:
        torques = [self._torque(point[line], grad[line]) for line in self._lines()]
        half = -0.5 if self.left else 0.5
        return [sum(rest, first) * half for first, *rest in zip(*torques, strict=True)]

    def move(self, point: Vector, step: Vector) -> Moved:
        found = turn(step, self.retraction, any_size=True)
        half = self._half_change(-found.scalar if self.left else found.scalar, found.vector(step))
        moved = list(point)
        for line in self._lines():
            old = point[line]
            moved[line] = [dot(row, old) * 2 + r for row, r in zip(half, old, strict=True)]
        return moved, found.saturated

    def remove_drift(self, point: Vector, reflections: Lanes) -> Vector:
        n, cofactors = self.n, self._cofactors(point)
        volume = dot(point[:n], cofactors[:n])
        shrink = 1 / (dot(point, point) * (1 / n)).sqrt()
        roundness = math.prod([shrink] * n, start=volume)
        near = (reflections > 0).choose(abs(roundness), roundness) > ROUND_ENOUGH
        own = near.choose(shrink * 0.5, math.nan)
        other = 0.5 / (volume * shrink)
        return [r * own + c * other for r, c in zip(point, cofactors, strict=True)]


class Rotation3(Rotation):
    n, metric, blocks = 3, (2, 2, 2), (3,)

    def _half_change(self, w: Lanes, vector: Vector) -> list[Vector]:
        return change(w, vector, vector)

    def _torque(self, line: Vector, grad: Vector) -> Vector:
        return cross(line, grad)

    def _cofactors(self, point: Vector) -> Vector:
        a, b, c = point[:3], point[3:6], point[6:]
        return cross(b, c) + cross(c, a) + cross(a, b)


class Rotation2(Rotation):
    n, metric, blocks = 2, (2,), (1,)

    def _half_change(self, w: Lanes, vector: Vector) -> list[Vector]:
        (z,) = vector
        return [[-(z * z), -(w * z)], [w * z, -(z * z)]]

    def _torque(self, line: Vector, grad: Vector) -> Vector:
        return [line[0] * grad[1] - line[1] * grad[0]]

    def _cofactors(self, point: Vector) -> Vector:
        a, b, c, d = point
        return [d, -c, -b, a]


class SkewRotation2(Rotation2):
    """SO(2) on its own keeps a vector as a skew matrix."""

    metric = (1, 1, 1, 1)  # type: ignore[assignment]

    def gradient(self, point: Vector, grad: Vector) -> Vector:
        return self.of_coordinates(super().gradient(point, grad))

    def move(self, point: Vector, step: Vector) -> Moved:
        return super().move(point, step[2:3])

    def by_coordinates(self, point: Vector, grad: Vector) -> Vector:
        return [super().gradient(point, grad)[0] * 2]

    def of_coordinates(self, coordinates: Vector) -> Vector:
        (angle,) = coordinates
        return [angle.like(0), -angle, angle, angle.like(0)]


@dataclass
class Pose(GroupLayout):
    rotation: Rotation
    rows: int

    @property
    def width(self) -> int:
        return self.rows * (self.rotation.n + 1)

    @property
    def metric(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.rotation.metric + (1,) * self.rotation.n

    @property
    def blocks(self) -> tuple[int, ...]:  # type: ignore[override]
        return (*self.rotation.blocks, self.rotation.n)

    @property
    def decaying(self) -> Sequence[int]:
        n = self.rotation.n
        return range(n, n * (n + 1), n + 1)

    @property
    def _shift(self) -> slice:
        """Where a vector holds the translation."""
        return slice(len(self.rotation.metric), len(self.rotation.metric) + self.rotation.n)

    def _split(self, point: Vector) -> tuple[Vector, Vector]:
        n = self.rotation.n
        rows = [point[i * (n + 1) : (i + 1) * (n + 1)] for i in range(n)]
        return [item for row in rows for item in row[:n]], [row[n] for row in rows]

    def _join(self, matrix: Vector, translation: Vector, bottom: Vector) -> Vector:
        n = self.rotation.n
        top = [item for i in range(n) for item in (*matrix[n * i : n * i + n], translation[i])]
        return (top + bottom[-n - 1 :])[: self.width]

    def gradient(self, point: Vector, grad: Vector) -> Vector:
        (matrix, _), (by_matrix, by_translation) = self._split(point), self._split(grad)
        return self.rotation.gradient(matrix, by_matrix) + by_translation

    def _move_matrix(self, matrix: Vector, step: Vector) -> Moved:
        return self.rotation.move(matrix, step[: self._shift.start])

    def move(self, point: Vector, step: Vector) -> Moved:
        matrix, translation = self._split(point)
        matrix, saturated = self._move_matrix(matrix, step)
        translation = [t + s for t, s in zip(translation, step[self._shift], strict=True)]
        return self._join(matrix, translation, point), saturated

    def _mend_matrix(self, matrix: Vector, reflections: Lanes) -> Vector:
        return self.rotation.remove_drift(matrix, reflections)

    def remove_drift(self, point: Vector, reflections: Lanes) -> Vector:
        matrix, translation = self._split(point)
        first, *others = self._mend_matrix(matrix, reflections)
        bottom = [first.like(entry) for entry in (0, 0, 0, 1)]
        # A translation that is not finite spoils the whole pose.
        return self._join([first + size(translation) * 0, *others], translation, bottom)

    def stretch(self, step: Vector, translation_scale: Lanes) -> Vector:
        stretched = list(step)
        stretched[self._shift] = [item * translation_scale for item in step[self._shift]]
        return stretched


def limited_growth(wanted: Lanes, square_scale: Lanes) -> Lanes:
    """The change of log s that a step may make."""
    inward = (wanted > 0).choose(square_scale < SCALE_RANGE**2, square_scale > SCALE_RANGE**-2)
    return inward.choose(wanted.clamp(-LONGEST_GROWTH, LONGEST_GROWTH), 0)


class Similarity(Pose):
    metric, blocks, decaying = (2, 2, 2, 1, 1, 1, 3), (3, 3, 1), range(12)

    def gradient(self, point: Vector, grad: Vector) -> Vector:
        growing = dot(self._split(point)[0], self._split(grad)[0]) * (1 / 3)
        return [*super().gradient(point, grad), growing]

    def _move_matrix(self, matrix: Vector, step: Vector) -> Moved:
        wanted = step[6]
        growth = limited_growth(wanted, dot(matrix, matrix) * (1 / 3))
        gain, short = expm1(growth), abs(growth - wanted) > 0
        turned, cut = super()._move_matrix(matrix, step)
        return [item * gain + item for item in turned], short if cut is None else cut | short

    def _mend_matrix(self, matrix: Vector, reflections: Lanes) -> Vector:
        scale = (dot(matrix, matrix) * (1 / 3)).sqrt()
        return [item * scale for item in super()._mend_matrix(matrix, reflections)]


def layouts(retraction: str, left: bool) -> dict[str, GroupLayout]:
    """By the names that the groups give as their `kernel`."""
    plane, space = Rotation2(retraction, left), Rotation3(retraction, left)
    return {
        "number": Number(retraction, left),
        "rotation2": SkewRotation2(retraction, left),
        "rotation3": space,
        **{f"se2_{rows}": Pose(retraction, left, plane, rows) for rows in (2, 3)},
        **{f"se3_{rows}": Pose(retraction, left, space, rows) for rows in (3, 4)},
        **{f"sim3_{rows}": Similarity(retraction, left, space, rows) for rows in (3, 4)},
    }
