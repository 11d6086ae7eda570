"""Each kind of element that has a kernel: the group contract again, in lanes.

A point is the list of its numbers in memory order.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from .lanes import Lanes, cross, dot
from .turns import turn


@dataclass
class Layout(ABC):
    retraction: str
    left: bool
    width: int  # numbers in a point

    dimension = 3  # numbers in a vector of the algebra
    decays = False

    @abstractmethod
    def gradient(self, point: list[Lanes], grad: list[Lanes]) -> list[Lanes]: ...

    @abstractmethod
    def move(self, point: list[Lanes], step: list[Lanes]) -> tuple[list[Lanes], Lanes | None]: ...

    def remove_drift(self, point: list[Lanes]) -> list[Lanes]:
        return point

    def inner(self, a: list[Lanes], b: list[Lanes]) -> Lanes:
        return dot(a, b) * 2

    def stretch(self, step: list[Lanes], translation_scale: Lanes) -> list[Lanes]:
        return step


class Number(Layout):
    dimension = 1
    decays = True

    def gradient(self, point: list[Lanes], grad: list[Lanes]) -> list[Lanes]:
        return grad

    def move(self, point: list[Lanes], step: list[Lanes]) -> tuple[list[Lanes], Lanes | None]:
        return [point[0] + step[0]], None

    def inner(self, a: list[Lanes], b: list[Lanes]) -> Lanes:
        return dot(a, b)


class Matrix(Layout):
    """T R turns the columns of R by T, and R T turns its rows by the inverse of T."""

    def _lines(self) -> list[slice]:
        return [slice(3 * i, 3 * i + 3) if self.left else slice(i, 9, 3) for i in range(3)]

    def gradient(self, point: list[Lanes], grad: list[Lanes]) -> list[Lanes]:
        torques = [cross(point[line], grad[line]) for line in self._lines()]
        half = -0.5 if self.left else 0.5
        return [(a + b + c) * half for a, b, c in zip(*torques, strict=True)]

    def move(self, point: list[Lanes], step: list[Lanes]) -> tuple[list[Lanes], Lanes | None]:
        scalar, (x, y, z), saturated = turn(step, self.retraction)
        w = -scalar if self.left else scalar
        # Half of T − I. Adding a small change to R rounds less than multiplying it by T.
        change = [
            [-(y * y + z * z), x * y - w * z, x * z + w * y],
            [x * y + w * z, -(x * x + z * z), y * z - w * x],
            [x * z - w * y, y * z + w * x, -(x * x + y * y)],
        ]
        moved = list(point)
        for line in self._lines():
            old = point[line]
            moved[line] = [dot(row, old) * 2 + r for row, r in zip(change, old, strict=True)]
        return moved, saturated

    def remove_drift(self, point: list[Lanes]) -> list[Lanes]:
        rows = [point[3 * i : 3 * i + 3] for i in range(3)]
        error = [[dot(a, b) - 1 if a is b else dot(a, b) for b in rows] for a in rows]
        return [rows[i][j] - dot(error[i], point[j::3]) * 0.5 for i in range(3) for j in range(3)]


class Pose(Matrix):
    dimension = 6

    @staticmethod
    def _rotation(point: list[Lanes]) -> list[Lanes]:
        return point[0:3] + point[4:7] + point[8:11]

    @staticmethod
    def _join(rotation: list[Lanes], translation: list[Lanes]) -> list[Lanes]:
        return [item for i in range(3) for item in (*rotation[3 * i : 3 * i + 3], translation[i])]

    def gradient(self, point: list[Lanes], grad: list[Lanes]) -> list[Lanes]:
        return super().gradient(self._rotation(point), self._rotation(grad)) + grad[3:12:4]

    def move(self, point: list[Lanes], step: list[Lanes]) -> tuple[list[Lanes], Lanes | None]:
        rotation, saturated = super().move(self._rotation(point), step[:3])
        translation = [t + s for t, s in zip(point[3:12:4], step[3:], strict=True)]
        return self._join(rotation, translation) + point[12:], saturated

    def remove_drift(self, point: list[Lanes]) -> list[Lanes]:
        top = self._join(super().remove_drift(self._rotation(point)), point[3:12:4])
        return (top + [point[0].like(entry) for entry in (0, 0, 0, 1)])[: self.width]

    def inner(self, a: list[Lanes], b: list[Lanes]) -> Lanes:
        return super().inner(a[:3], b[:3]) + dot(a[3:], b[3:])

    def stretch(self, step: list[Lanes], translation_scale: Lanes) -> list[Lanes]:
        return step[:3] + [component * translation_scale for component in step[3:]]


@dataclass
class Quaternion(Layout):
    scalar_at: int

    def _split(self, point: list[Lanes]) -> tuple[Lanes, list[Lanes]]:
        return point[self.scalar_at], point[: self.scalar_at] + point[self.scalar_at + 1 :]

    def _cross(self, a: list[Lanes], b: list[Lanes]) -> list[Lanes]:
        return cross(b, a) if self.left else cross(a, b)

    def gradient(self, point: list[Lanes], grad: list[Lanes]) -> list[Lanes]:
        (w, v), (grad_w, grad_v) = self._split(point), self._split(grad)
        parts = zip(grad_v, v, self._cross(v, grad_v), strict=True)
        return [(w * g - grad_w * q + c) * 0.25 for g, q, c in parts]

    def move(self, point: list[Lanes], step: list[Lanes]) -> tuple[list[Lanes], Lanes | None]:
        scalar, vector, saturated = turn(step, self.retraction)
        w, v = self._split(point)
        parts = zip(v, vector, self._cross(vector, v), strict=True)
        moved = [scalar * q + (w * t + c) for q, t, c in parts]
        moved.insert(self.scalar_at, scalar * w - dot(vector, v))
        return moved, saturated

    def remove_drift(self, point: list[Lanes]) -> list[Lanes]:
        error = (dot(point, point) - 1) * 0.5
        return [component - error * component for component in point]


def layout(name: str, retraction: str, left: bool) -> Layout:
    return {
        "number": Number(retraction, left, 1),
        "matrix": Matrix(retraction, left, 9),
        "pose3": Pose(retraction, left, 12),
        "pose4": Pose(retraction, left, 16),
        "quat_xyzw": Quaternion(retraction, left, 4, scalar_at=3),
        "quat_wxyz": Quaternion(retraction, left, 4, scalar_at=0),
    }[name]
