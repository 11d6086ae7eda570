"""Poses that are packed into one row, such as a translation and then a quaternion."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.fields import Fields
from .base import Constrained, Motion, Outcome
from .poses import Poses, join
from .se3 import SpatialPoses
from .sim3 import Similarities, limited_growth
from .so3 import StoredRotations

_RIGID, _SCALED = SpatialPoses((3, 4)), Similarities((3, 4))


@dataclass(frozen=True)
class PackedPoses(Constrained):
    """Poses or similarities that are stored in one row each.

    It is only a form of storage: the algebra, the metric and the steps are those of `poses`.
    """

    fields: Fields
    rotations: StoredRotations

    @property
    def poses(self) -> Poses:
        return _SCALED if self.fields.has_scale else _RIGID

    @property
    def name(self) -> str:
        return "+".join(self.fields.names)

    @property
    def kernel(self) -> str | None:
        return self.name if self.rotations.kernel and not self.later_dims else None

    @property
    def drifts(self) -> bool:  # type: ignore[override]
        return self.rotations.drifts

    @property
    def normalizes(self) -> bool:  # type: ignore[override]
        return self.rotations.normalizes

    @property
    def blocks(self) -> tuple[int, ...]:
        return self.poses.blocks

    @property
    def pose_blocks(self) -> tuple[int, ...]:
        return self.blocks

    @property
    def algebra_shape(self) -> tuple[int, ...]:
        return self.poses.algebra_shape

    def parts(self, vector: Tensor) -> Sequence[Tensor]:
        return self.poses.parts(vector)

    def _views(self, row: Tensor) -> dict[str, Tensor]:
        """Of each field, by its name."""
        views = row.split_with_sizes(self.fields.widths, -1)
        return dict(zip(self.fields.names, views, strict=True))

    def _rotation(self, row: Tensor) -> Tensor:
        return self._views(row)[self.fields.rotation]

    def translation(self, point: Tensor) -> Tensor:
        return self._views(point)["xyz"]

    def decaying(self, point: Tensor) -> list[Tensor]:
        views = self._views(point)
        rotation = views.pop(self.fields.rotation)
        return [*self.rotations.decaying(rotation), *views.values()]

    def _with_rotation(self, row: Tensor, rotation: Tensor) -> Tensor:
        fields = self._views(row) | {self.fields.rotation: rotation}
        return torch.cat([*fields.values()], -1)

    def matrices(self, point: Tensor) -> Tensor:
        """As `poses` takes them."""
        fields = self._views(point)
        matrix = self.rotations.matrices(fields[self.fields.rotation])
        if self.fields.has_scale:
            matrix = matrix * fields["log_scale"].exp().unsqueeze(-1)
        return join(matrix, fields["xyz"], rows=3)

    def true_turns(self, point: Tensor, left: bool) -> Tensor:
        return self.rotations.true_turns(self._rotation(point), left)

    def turning_truly(self) -> PackedPoses:
        return replace(self, rotations=self.rotations.turning_truly())

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        by_field = self._views(grad)
        by_rotation = by_field[self.fields.rotation]
        turning = self.rotations.gradient(self._rotation(point), by_rotation, left, scale)
        growing = [by_field["log_scale"] * (scale / 3)] if self.fields.has_scale else []
        return torch.cat([turning, by_field["xyz"] * scale, *growing], -1)

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        step, skipped = self.screened(step)
        fields = self._views(point)
        turn, shift, *wanted = self.poses.parts(step)
        growth = [limited_growth(each, (2 * fields["log_scale"]).exp()) for each in wanted]
        if motion.explicit:
            shift = self.poses.screw(self.matrices(point), [turn, shift, *growth], motion)
        fields["xyz"].add_(shift)
        saturated = self.rotations.move(fields[self.fields.rotation], turn, motion, []).saturated
        if self.fields.has_scale:
            fields["log_scale"].add_(growth[0])
            is_cut = growth[0] != wanted[0]
            saturated = is_cut if saturated is None else saturated | is_cut
        return Outcome(skipped, saturated)

    def covector(self, point: Tensor, vector: Tensor) -> Tensor:
        return self.poses.covector(point, vector)

    def velocity(self, start: Tensor, end: Tensor, vector: Tensor) -> Tensor:
        return self.poses.velocity(self.matrices(start), self.matrices(end), vector)

    def stretch(self, step: Tensor, translation_scale: float) -> Tensor:
        return self.poses.stretch(step, translation_scale)

    def angle(self, step: Tensor, retraction: str) -> Tensor:
        return self.poses.angle(step, retraction)

    def magnitudes(self, point: Tensor) -> Tensor:
        fields = self._views(point)
        turns = self.rotations.magnitudes(fields[self.fields.rotation])
        shifts = fields["xyz"].abs().amax(-1, keepdim=True).expand_as(turns)
        growths = [fields["log_scale"].abs().clamp_min(1)] if self.fields.has_scale else []
        return torch.cat([turns, shifts, *growths], -1)

    def distance(self, point: Tensor) -> Tensor:
        return self.rotations.distance(self._rotation(point)) + self.poison(point).squeeze(-1)

    def without_drift(self, point: Tensor) -> Tensor:
        return self._with_rotation(point, self.rotations.without_drift(self._rotation(point)))

    def gradient_without_drift(self, point: Tensor, grad: Tensor) -> Tensor:
        by_rotation = self.rotations.gradient_without_drift(*map(self._rotation, (point, grad)))
        return self._with_rotation(grad, by_rotation)

    def project(self, point: Tensor) -> Tensor:
        return self._with_rotation(point, self.rotations.project(self._rotation(point)))


# Rotations, poses and translations of 3-D space that lie side by side in one row.


_METRIC = (2, 1, 3)  # of a turn, a shift and a growth


class Repeats(NamedTuple):
    """Elements of one group, one after another."""

    group: Constrained
    length: int

    @property
    def width(self) -> int:
        return self.length * math.prod(self.group.shape)

    def entries(self, kind: int) -> int:
        """Of its turns, of its shifts or of its growths."""
        return self.length * sum(self.group.pose_blocks[kind : kind + 1])


@dataclass(frozen=True)
class Translations(Constrained):
    shape: tuple[int, ...] = (3,)

    name = kernel = "xyz"
    pose_blocks = (0, 3)
    drifts = False

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        return grad * scale

    def by_coordinates(self, point: Tensor, grad: Tensor) -> Tensor:
        return grad

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        """`Joined` has screened the step."""
        point.add_(step)
        return Outcome()

    def decaying(self, point: Tensor) -> list[Tensor]:
        return [point]

    def distance(self, point: Tensor) -> Tensor:
        return self.poison(point).squeeze(-1)

    def without_drift(self, point: Tensor) -> Tensor:
        return point

    project = without_drift


@dataclass(frozen=True)
class Joined(Constrained):
    """A vector of its algebra lists all the turns, then all the shifts, then all the growths."""

    runs: tuple[Repeats, ...]
    totals: tuple[int, ...]  # its `pose_blocks`

    @staticmethod
    def of(runs: list[Repeats]) -> Joined:
        """Neighbours of one group become one run, which takes the ops of one."""
        merged: list[Repeats] = []
        for run in runs:
            earlier = merged.pop().length if merged and merged[-1].group == run.group else 0
            merged.append(Repeats(run.group, earlier + run.length))
        kinds = range(max(len(run.group.pose_blocks) for run in runs))
        totals = tuple(sum(run.entries(kind) for run in runs) for kind in kinds)
        return Joined((sum(run.width for run in runs),), tuple(merged), totals)

    @property
    def name(self) -> str:
        return ", ".join(f"{run.length}*{run.group.name}" for run in self.runs)

    @property
    def row_kernel(self) -> tuple[tuple[str, int], ...]:
        return tuple((str(run.group.kernel), run.length) for run in self.runs)

    @property
    def drifts(self) -> bool:  # type: ignore[override]
        return any(run.group.drifts for run in self.runs)

    @property
    def pose_blocks(self) -> tuple[int, ...]:
        return self.totals

    @property
    def algebra_shape(self) -> tuple[int, ...]:
        return (sum(self.pose_blocks),)

    def _each(self, *rows: Tensor) -> Iterator[Any]:
        """Each run's group, with a view of its points in each of the rows."""
        pieces = [row.split_with_sizes([run.width for run in self.runs], -1) for row in rows]
        for run, *own in zip(self.runs, *pieces, strict=True):
            yield run.group, *(each.unflatten(-1, (run.length, *run.group.shape)) for each in own)

    def _row(self, points: list[Tensor]) -> Tensor:
        pairs = zip(self.runs, points, strict=True)
        return torch.cat([each.flatten(-1 - len(run.group.shape)) for run, each in pairs], -1)

    def _vectors(self, vector: Tensor) -> list[Tensor]:
        """Those of each run's elements."""
        found: list[list[Tensor]] = [[] for _ in self.runs]
        for kind, part in enumerate(vector.split_with_sizes(self.pose_blocks, -1)):
            pieces = part.split_with_sizes([run.entries(kind) for run in self.runs], -1)
            for own, run, piece in zip(found, self.runs, pieces, strict=True):
                if piece.shape[-1]:
                    own.append(piece.unflatten(-1, (run.length, -1)))
        return [torch.cat(own, -1) if len(own) > 1 else own[0] for own in found]

    def by_coordinates(self, point: Tensor, grad: Tensor) -> Tensor:
        kinds: list[list[Tensor]] = [[] for _ in _METRIC]
        for group, *own in self._each(point, grad):
            parts = group.by_coordinates(*own).split_with_sizes(group.pose_blocks, -1)
            for kind, part in zip(kinds, parts, strict=False):
                kind.append(part.flatten(-2))
        return torch.cat([part for kind in kinds for part in kind], -1)

    def _weighed(self, vector: Tensor, power: int) -> Tensor:
        parts = zip(vector.split_with_sizes(self.pose_blocks, -1), _METRIC, strict=False)
        return torch.cat([part * weight**power for part, weight in parts], -1)

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        """In the world's frame, which is the only one that `PoseAdam` has."""
        return self._weighed(self.by_coordinates(point, grad), -1) * scale

    def covector(self, point: Tensor, vector: Tensor) -> Tensor:
        return self._weighed(vector, 1)

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        step, skipped = self.screened(step)
        pairs = zip(self._each(point), self._vectors(step), strict=True)
        outcomes = [group.move(points, own, motion, []) for (group, points), own in pairs]
        cut = [each.saturated.any(-2) for each in outcomes if each.saturated is not None]
        return Outcome(skipped, functools.reduce(torch.logical_or, cut) if cut else None)

    def angle(self, step: Tensor, retraction: str) -> Tensor:
        turns = step.narrow(-1, 0, self.pose_blocks[0]).unflatten(-1, (-1, 3))
        return turns.norm(dim=-1).amax(-1, True)

    def decaying(self, point: Tensor) -> list[Tensor]:
        return [view for group, points in self._each(point) for view in group.decaying(points)]

    def distance(self, point: Tensor) -> Tensor:
        return torch.cat([group.distance(own) for group, own in self._each(point)], -1).amax(-1)

    def fault(self, point: Tensor) -> str | None:
        return next(filter(None, (group.fault(own) for group, own in self._each(point))), None)

    def without_drift(self, point: Tensor) -> Tensor:
        return self._row([group.without_drift(own) for group, own in self._each(point)])

    def gradient_without_drift(self, point: Tensor, grad: Tensor) -> Tensor:
        each = self._each(point, grad)
        return self._row([group.gradient_without_drift(*own) for group, *own in each])

    def project(self, point: Tensor) -> Tensor:
        return self._row([group.project(own) for group, own in self._each(point)])
