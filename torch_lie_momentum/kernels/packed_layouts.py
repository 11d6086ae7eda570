"""The layouts of rotations and poses that are stored in one row, and not as a matrix."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..common.fields import PACKED_POSES, Fields
from ..compiler.lanes import Lanes, Vector, cross, dot, size
from .formulas import rotation_vectors
from .formulas.rotations import scaled
from .layouts import GroupLayout, Moved, Rotation3, layouts, limited_growth
from .solvers import turn


@dataclass
class Quaternion(GroupLayout):
    scalar_at: int

    width, metric, blocks = 4, (2, 2, 2), (3,)

    def _split(self, point: Vector) -> tuple[Lanes, Vector]:
        return point[self.scalar_at], point[: self.scalar_at] + point[self.scalar_at + 1 :]

    def _cross(self, a: Vector, b: Vector) -> Vector:
        return cross(b, a) if self.left else cross(a, b)

    def gradient(self, point: Vector, grad: Vector) -> Vector:
        (w, v), (grad_w, grad_v) = self._split(point), self._split(grad)
        parts = zip(grad_v, v, self._cross(v, grad_v), strict=True)
        return [(w * g - grad_w * q + c) * 0.25 for g, q, c in parts]

    def move(self, point: Vector, step: Vector) -> Moved:
        found = turn(step, self.retraction, any_size=True)
        scalar, vector = found.scalar, found.vector(step)
        w, v = self._split(point)
        parts = zip(v, vector, self._cross(vector, v), strict=True)
        moved = [scalar * q + (w * t + c) for q, t, c in parts]
        moved.insert(self.scalar_at, scalar * w - dot(vector, v))
        return moved, found.saturated

    def remove_drift(self, point: Vector, reflections: Lanes) -> Vector:
        return _normalized(point)

    def gradient_without_drift(self, point: Vector, mended: Vector, grad: Vector) -> Vector:
        return scaled(grad, dot(point, mended))


def _normalized(vector: Vector) -> Vector:
    rough = scaled(vector, 1 / size(vector))  # or the square could overflow
    return scaled(rough, 1 / dot(rough, rough).sqrt())


@dataclass
class TwoRowsLayout(GroupLayout):
    is_offset: bool

    width, metric, blocks = 6, (2, 2, 2), (3,)

    @property
    def decaying(self) -> Sequence[int]:
        return range(6 if self.is_offset else 0)

    def _offset(self, numbers: Vector, sign: int) -> Vector:
        """Plus or minus the identity's rows, if it is stored without them."""
        return [x + sign if self.is_offset and i in (0, 4) else x for i, x in enumerate(numbers)]

    def _rows(self, point: Vector) -> tuple[Vector, Vector]:
        numbers = self._offset(point, 1)
        return numbers[:3], numbers[3:]

    def matrix(self, point: Vector) -> Vector:
        first, second = self._rows(point)
        return first + second + cross(first, second)

    def gradient(self, point: Vector, grad: Vector) -> Vector:
        by_matrix = grad + [grad[0].like(0)] * 3
        return Rotation3(self.retraction, self.left).gradient(self.matrix(point), by_matrix)

    def move(self, point: Vector, step: Vector) -> Moved:
        before = self.matrix(point)
        after, saturated = Rotation3(self.retraction, self.left).move(before, step)
        return [x - (a - b) for x, a, b in zip(point, before, after, strict=False)], saturated

    def remove_drift(self, point: Vector, reflections: Lanes) -> Vector:
        first, second = map(_normalized, self._rows(point))
        for _ in range(2):
            along = scaled(first, dot(first, second))
            second = _normalized([a - b for a, b in zip(second, along, strict=True)])
        return self._offset(first + second, -1)

    def gradient_without_drift(self, point: Vector, mended: Vector, grad: Vector) -> Vector:
        weights = [[dot(old, new) for old in self._rows(point)] for new in self._rows(mended)]
        return [dot(row, grad[i::3]) for row in weights for i in range(3)]


@dataclass
class RotationVector(GroupLayout):
    width, metric, blocks, decaying = 3, (2, 2, 2), (3,), range(3)

    def gradient(self, point: Vector, grad: Vector) -> Vector:
        torque = rotation_vectors.torque(rotation_vectors.shortened(point), grad, self.left)
        return [component * 0.5 for component in torque]

    def move(self, point: Vector, step: Vector) -> Moved:
        short = rotation_vectors.shortened(point)
        before = rotation_vectors.to_quaternion(short)
        after, saturated = Quaternion(self.retraction, self.left, scalar_at=3).move(before, step)
        # The way to a quaternion and back has a bias, which cancels in this difference.
        back, moved = (rotation_vectors.nearest(each, short) for each in (before, after))
        return [old - (a - b) for old, a, b in zip(point, back, moved, strict=True)], saturated


class Translation(GroupLayout):
    """One that a comma joins to rotations."""

    width, metric, blocks, decaying = 3, (1, 1, 1), (0, 3), range(3)

    def gradient(self, point: Vector, grad: Vector) -> Vector:
        return grad

    def move(self, point: Vector, step: Vector) -> Moved:
        return [t + shift for t, shift in zip(point, step, strict=True)], None


@dataclass
class PackedPose(GroupLayout):
    rotation: GroupLayout
    fields: Fields

    @property
    def width(self) -> int:
        return self.fields.width

    @property
    def metric(self) -> tuple[int, ...]:  # type: ignore[override]
        return (2, 2, 2, 1, 1, 1, 3) if self.fields.has_scale else (2, 2, 2, 1, 1, 1)

    @property
    def blocks(self) -> tuple[int, ...]:  # type: ignore[override]
        return (3, 3, 1) if self.fields.has_scale else (3, 3)

    @property
    def decaying(self) -> Sequence[int]:
        places = range(self.width)
        rotation = places[self.fields.place(self.fields.rotation)]
        return [i for i in places if i not in rotation or self.rotation.decaying]

    def _split(self, row: Vector) -> dict[str, Vector]:
        return {name: row[self.fields.place(name)] for name in self.fields.names}

    def _join(self, fields: dict[str, Vector]) -> Vector:
        return [number for name in self.fields.names for number in fields[name]]

    def gradient(self, point: Vector, grad: Vector) -> Vector:
        rotation, by_field = self.fields.rotation, self._split(grad)
        turning = self.rotation.gradient(self._split(point)[rotation], by_field[rotation])
        growing = [each * (1 / 3) for each in by_field.get("log_scale", [])]
        return turning + by_field["xyz"] + growing

    def move(self, point: Vector, step: Vector) -> Moved:
        rotation, fields = self.fields.rotation, self._split(point)
        fields[rotation], saturated = self.rotation.move(fields[rotation], step[:3])
        fields["xyz"] = [t + shift for t, shift in zip(fields["xyz"], step[3:6], strict=True)]
        if self.fields.has_scale:
            (log_scale,), wanted = fields["log_scale"], step[6]
            growth = limited_growth(wanted, (log_scale * 2).exp())
            fields["log_scale"] = [log_scale + growth]
            is_cut = abs(growth - wanted) > 0
            saturated = is_cut if saturated is None else saturated | is_cut
        return self._join(fields), saturated

    def remove_drift(self, point: Vector, reflections: Lanes) -> Vector:
        rotation, fields = self.fields.rotation, self._split(point)
        first, *others = self.rotation.remove_drift(fields[rotation], reflections)
        # Any number that is not finite spoils the whole pose.
        fields[rotation] = [first + size(point) * 0, *others]
        return self._join(fields)

    def gradient_without_drift(self, point: Vector, mended: Vector, grad: Vector) -> Vector:
        name = self.fields.rotation
        rotations = (self._split(row)[name] for row in (point, mended, grad))
        by_rotation = self.rotation.gradient_without_drift(*rotations)
        return self._join(self._split(grad) | {name: by_rotation})

    def stretch(self, step: Vector, translation_scale: Lanes) -> Vector:
        return [*step[:3], *(shift * translation_scale for shift in step[3:6]), *step[6:]]


class PyposeRotation(Quaternion):
    """pypose's SO3 in a kernel.

    Its gradient is a torque in the world's frame, and then a zero.
    """

    def gradient(self, point: Vector, grad: Vector) -> Vector:
        (*torque, padding), (w, axial) = grad, self._split(point)
        if self.left:
            twice = [each * 2 for each in cross(torque, axial)]
            terms = zip(torque, twice, cross(twice, axial), strict=True)
            torque = [t + w * a + b for t, a, b in terms]
        is_twist = abs(padding) < float(padding.finfo.tiny)
        half = is_twist.choose(padding.like(0.5), math.nan)
        return [each * half for each in torque]

    def gradient_without_drift(self, point: Vector, mended: Vector, grad: Vector) -> Vector:
        return grad


class PyposePose(PackedPose):
    """pypose's SE3 in a kernel.

    Its gradient is a force, a torque about the world's origin, and then a zero.
    """

    def gradient(self, point: Vector, grad: Vector) -> Vector:
        force, torque, padding = grad[:3], grad[3:6], grad[6:]
        in_place = [a - b for a, b in zip(torque, cross(point[:3], force), strict=True)]
        return super().gradient(point, force + in_place + padding)


def packed_layouts(retraction: str, left: bool) -> dict[str, GroupLayout]:
    """By the names that the groups give as their `kernel`."""
    rotations: dict[str, GroupLayout] = {
        "rotvec": RotationVector(retraction, left),
        "quat_xyzw": Quaternion(retraction, left, scalar_at=3),
        "quat_wxyz": Quaternion(retraction, left, scalar_at=0),
        "6d": TwoRowsLayout(retraction, left, is_offset=False),
        "6d_offset": TwoRowsLayout(retraction, left, is_offset=True),
    }
    poses: dict[str, GroupLayout] = {
        name: PackedPose(retraction, left, rotations[fields.rotation], fields)
        for name, fields in PACKED_POSES.items()
    }
    so3 = PyposeRotation(retraction, left, scalar_at=3)
    se3 = PyposePose(retraction, left, so3, PACKED_POSES["xyz+quat_xyzw"])
    others = {"xyz": Translation(retraction, left), "pypose_so3": so3, "pypose_se3": se3}
    return rotations | poses | others


@functools.cache
def layout_named(name: str, left: bool, retraction: str = "exp") -> GroupLayout:
    return (layouts(retraction, left) | packed_layouts(retraction, left))[name]
