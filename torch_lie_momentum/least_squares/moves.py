"""One element's move in a solver's compiled loop. `Space.moved` is its twin on tensors."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any, NamedTuple

from ..common.scalars import LONGEST_GROWTH, STIFF
from ..compiler.code import Array, Body, Function, integers
from ..compiler.lanes import Lanes, Vector, choose, dot, size
from ..kernels.formulas import planar_poses, poses, rotations, similarities
from ..kernels.layouts import GroupLayout, Number, Pose, Similarity, SkewRotation2
from ..kernels.packed_layouts import (
    PackedPose,
    Quaternion,
    RotationVector,
    TwoRowsLayout,
    layout_named,
)


class ElementStep(NamedTuple):
    """Each has an entry for each of the element's unknowns."""

    values: Vector
    diagonal: Vector  # of JᵀJ
    free: Vector  # one or zero
    low: Vector  # the bounds of an ordinary weight
    high: Vector


def moved(layout: GroupLayout, point: Vector, step: ElementStep, reflects: bool) -> Vector:
    """An element whose step is zero stays to the bit."""
    if isinstance(layout, Number):
        return [_within_bounds(point[0], step.values[0], step.low[0], step.high[0])]
    vector, turning = list(step.values), list(step.values)
    if isinstance(layout, Pose | PackedPose):
        vector[_shift(layout)] = _along_the_screw(layout, point, step)
        del turning[_shift(layout)]
    if isinstance(layout, SkewRotation2):  # nothing determines the rest of the matrix
        vector[2] = (vector[2] - vector[1]) * 0.5
    new, _ = layout.move(point, vector)
    mended = layout.remove_drift(new, new[0].constant(reflects))
    turns, moves = size(turning) > 0, size(step.values) > 0
    return [
        choose(turns, a, choose(moves, b, c)) for a, b, c in zip(mended, new, point, strict=True)
    ]


def _within_bounds(start: Lanes, step: Lanes, low: Lanes, high: Lanes) -> Lanes:
    new = choose(step >= high - start, high, choose(step <= low - start, low, start + step))
    return choose(step.eq(0), start, new.maximum(low).minimum(high))


def _shift(layout: Pose | PackedPose) -> slice:
    """Where a vector holds the translation."""
    return slice(1, 3) if len(layout.metric) == 3 else slice(3, 6)


def _along_the_screw(layout: Pose | PackedPose, point: Vector, step: ElementStep) -> Vector:
    """The shift. It is straight along an axis that is held, or far stiffer than another."""
    own = _shift(layout)
    turn, shift = step.values[: own.start], step.values[own]
    growth = [each.clamp(-LONGEST_GROWTH, LONGEST_GROWTH) for each in step.values[own.stop :]]
    if layout.left and len(turn) == 3:
        turn = [dot(row, turn) for row in rotations.rows_of(_rotation(layout, point))]
    exp = similarities.exp if growth else poses.exp if len(turn) == 3 else planar_poses.exp
    curved = poses.split(exp(turn + shift + growth)).translation
    softest = reduce(
        Lanes.minimum, [choose(each > 0, each, math.inf) for each in step.diagonal[own]]
    )
    found = []
    for straight, curve, diagonal, free in zip(
        shift, curved, step.diagonal[own], step.free[own], strict=True
    ):
        chosen = choose((diagonal > softest * STIFF) | free.eq(0), straight, curve)
        found.append(choose(chosen.eq(0), -0.0, chosen))  # the one number that changes no sum
    return found


def _rotation(layout: Pose | PackedPose, point: Vector) -> Vector:
    if isinstance(layout, Pose):
        linear = poses.split(point).linear
        return rotations.scaled(linear, (3 / dot(linear, linear)).sqrt())
    stored = point[layout.fields.place(layout.fields.rotation)]
    if isinstance(layout.rotation, Quaternion):
        return rotations.from_quaternion(stored, layout.fields.rotation.removeprefix("quat_"))
    if isinstance(layout.rotation, TwoRowsLayout):
        return layout.rotation.matrix(stored)
    return rotations.reconstruct(stored, "exp")


def magnitudes(layout: GroupLayout, point: Vector) -> Vector:
    """As `Group.magnitudes`."""
    found = [point[0].constant(1)] * len(layout.metric)
    if isinstance(layout, Number):
        return [abs(point[0])]
    if isinstance(layout, RotationVector):
        return [_largest(point).clamp_min(1)] * 3
    if isinstance(layout, Pose):
        translation = poses.split(point).translation
        found[_shift(layout)] = [_largest(translation)] * len(translation)
    if isinstance(layout, PackedPose):
        fields = {name: point[layout.fields.place(name)] for name in layout.fields.names}
        found = magnitudes(layout.rotation, fields[layout.fields.rotation])
        found += [_largest(fields["xyz"])] * 3
        found += [abs(each).clamp_min(1) for each in fields.get("log_scale", [])]
    return found


def _largest(vector: Vector) -> Lanes:
    return reduce(Lanes.maximum, map(abs, vector))


def is_on_its_group(layout: GroupLayout, point: Vector, reflects: bool, eps: float) -> Lanes:
    """Whether removing its drift would change it by only a few roundings."""
    mended = layout.remove_drift(point, point[0].constant(reflects))
    change = size([a - b for a, b in zip(mended, point, strict=True)])
    slack = point[0].constant(32 * eps)
    if isinstance(layout, Similarity):
        slack = slack * _largest(poses.split(point).linear).clamp_max(1)
    return (change <= slack) & dot(point, point).isfinite()


def compile_check(layout_name: str, reflects: bool, eps: float) -> Function:
    """``check(points, count, result)``. It clears the int64 `result` if one is not on its group."""
    code, layout = Body(3), layout_named(layout_name, left=True)
    points, count, result = code.arguments
    with code.loop(count) as i:
        numbers = Array(points).after(i * layout.width)
        point: Any = [numbers[j] for j in range(layout.width)]
        with code.when(~is_on_its_group(layout, point, reflects, eps)):
            integers(result)[0] = 0
    return code.compiled()


def compile_moves(layout_name: str, left: bool, reflects: bool) -> Function:
    """``moves(points, count, steps, diagonal, free)``, in place, for a group that has no bounds."""
    code, layout = Body(5), layout_named(layout_name, left)
    points, count, *vectors = code.arguments
    size = len(layout.metric)
    with code.loop(count) as i:
        numbers = Array(points).after(i * layout.width)
        values, diagonal, free = (
            [Array(each)[i * size + j] for j in range(size)] for each in vectors
        )
        step = ElementStep(values, diagonal, free, low=[], high=[])
        point = [numbers[j] for j in range(layout.width)]
        for j, number in enumerate(moved(layout, point, step, reflects)):
            numbers[j] = number
    return code.compiled()
