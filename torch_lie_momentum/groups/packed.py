"""Poses that are packed into one row, such as a translation and then a quaternion."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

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
        return None if self.later_dims else self.name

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
