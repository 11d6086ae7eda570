"""What poses of every kind share. They are matrices [R | t], with or without a bottom row."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..common.matrices import identity_like, nan_where, not_affine
from .base import TOLERANCE, Constrained, Motion, Outcome, element_shape
from .manifold import LieManifold
from .numerics import angles
from .orthogonal import SmallRotations

_TRANSPOSED = (
    "transposed, with the translation in the bottom row as in PyTorch3D. Pass pose.mT, "
    "which has it in the last column"
)


# These use narrow, as CPU builds of torch cannot index the fake CUDA tensors that we test on.
def linear(pose: Tensor) -> Tensor:
    n = pose.shape[-1] - 1
    return pose.narrow(-2, 0, n).narrow(-1, 0, n)


def translation(pose: Tensor) -> Tensor:
    n = pose.shape[-1] - 1
    return pose.narrow(-2, 0, n).select(-1, n)


def in_the_world(rotation: Tensor, vector: Tensor) -> Tensor:
    """A vector that is given in the body frame."""
    return (rotation * vector.unsqueeze(-2)).sum(-1)


def join(matrix: Tensor, shift: Tensor, rows: int, corner: float = 1) -> Tensor:
    n = shift.shape[-1]
    columns = torch.broadcast_tensors(*matrix.unbind(-1), shift)
    top = torch.stack(columns, -1)
    if rows == n:
        return top
    pose = torch.nn.functional.pad(top, (0, 0, 0, 1))
    pose.select(-2, n).select(-1, n).fill_(corner)
    return pose


@dataclass(frozen=True)
class Poses(Constrained):
    """SO(n) × ℝⁿ, so that a pose far from the origin steps like one near it.

    A vector of its algebra is the rotation's coordinates, then the translation's.
    """

    rotations: ClassVar[SmallRotations]
    blocks: ClassVar[tuple[int, ...]]

    @property
    def algebra_shape(self) -> tuple[int, ...]:
        return (sum(self.blocks),)

    @property
    def kernel(self) -> str:
        return f"{self.name}_{self.shape[0]}"

    @property
    def pose_blocks(self) -> tuple[int, ...]:
        return self.blocks

    def decaying(self, point: Tensor) -> list[Tensor]:
        return [translation(point)]

    def parts(self, vector: Tensor) -> Sequence[Tensor]:
        return vector.split_with_sizes(self.blocks, -1)

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        turning = self.rotations.torque(linear(point), linear(grad), left).mul_(scale * 0.5)
        return torch.cat([turning, translation(grad) * scale], -1)

    def covector(self, point: Tensor, vector: Tensor) -> Tensor:
        turn, *others = self.parts(vector)
        return torch.cat([2 * turn, *others], -1)

    def magnitudes(self, point: Tensor) -> Tensor:
        sizes = super().magnitudes(point)
        self.parts(sizes)[1].copy_(translation(point).abs().amax(-1, keepdim=True))
        return sizes

    def stretch(self, step: Tensor, translation_scale: float) -> Tensor:
        if translation_scale != 1:
            self.parts(step)[1].mul_(translation_scale)
        return step

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        step, skipped = self.screened(step)
        return Outcome(skipped, self._move(point, self.parts(step), motion))

    def _move(self, point: Tensor, parts: Sequence[Tensor], motion: Motion) -> Tensor | None:
        translation(point).add_(self.screw(point, parts, motion) if motion.explicit else parts[1])
        return self.rotations.turn(linear(point), parts[0], motion)

    @abstractmethod
    def screw(self, point: Tensor, parts: Sequence[Tensor], motion: Motion) -> Tensor:
        """The shift when the velocity turns along with the pose, so that one axis stays put.

        Points far from the origin then stay in place under a turn about their centre.
        """

    def velocity(self, start: Tensor, end: Tensor, vector: Tensor) -> Tensor:
        """The shift turns and grows as the pose has."""
        turn, shift, *growth = self.parts(vector)
        before = linear(start)
        in_the_body = in_the_world(before.mT, shift) / before.narrow(-1, 0, 1).square().sum(-2)
        return torch.cat([turn, in_the_world(linear(end), in_the_body), *growth], -1)

    def poison(self, values: Tensor) -> Tensor:
        return super().poison(values.narrow(-2, 0, self.shape[1] - 1))

    def angle(self, step: Tensor, retraction: str) -> Tensor:
        return angles.axis_angle(self.parts(step)[0], retraction, -1)[1]

    def translation(self, point: Tensor) -> Tensor:
        return translation(point)

    def rotation(self, point: Tensor) -> Tensor:
        return linear(point)

    def _with(self, point: Tensor, matrix: Tensor) -> Tensor:
        return join(matrix, translation(point), self.shape[0])

    def distance(self, point: Tensor) -> Tensor:
        rest = point - identity_like(point)
        # Above the bottom row, it need only be finite: zero times NaN or inf is NaN.
        rest.narrow(-2, 0, self.shape[1] - 1).mul_(0)
        turning = self.rotations.distance(self.rotation(point))
        return torch.maximum(turning, rest.abs().amax((-2, -1)))

    def without_drift(self, point: Tensor) -> Tensor:
        return self._with(point, self.rotations.without_drift(linear(point)))

    def project(self, point: Tensor) -> Tensor:
        return self._with(point, self.rotations.project(linear(point)))

    def fault(self, point: Tensor) -> str | None:
        fault = super().fault(point)
        if fault and self.shape[0] == self.shape[1]:
            off = self.distance(point) > TOLERANCE
            if (off & (self.distance(point.mT) <= TOLERANCE)).any():
                return f"holds a pose that is {_TRANSPOSED}"
        if fault is None and self.rotations.has_a_reflection(self.rotation(point)):
            return (
                "holds a pose whose rotation has determinant -1: a reflection, as between a left- "
                "and a right-handed frame. Negate one column of its rotation, as by "
                "pose[..., :, 0] *= -1"
            )
        return fault


class PoseManifold(LieManifold):
    ndim = 2

    _poses: ClassVar[type[Poses]]
    #: The maps between the coordinates of a turn and its matrices.
    _hat: ClassVar[Callable[[Tensor], Tensor]]
    _turn: ClassVar[Callable[[Tensor], Tensor]]
    _coordinates_of_turn: ClassVar[Callable[[Tensor], Tensor]]

    def _group(self, shape: Sequence[int]) -> Poses:
        n = self._poses.rotations.shape[0]
        if tuple(shape[-2:]) == (n + 1, n):
            raise ValueError(f"a pose of the shape {tuple(shape)} is {_TRANSPOSED}")
        return self._poses(element_shape(shape, self.name, (n + 1, n + 1), (n, n + 1)))

    def _tangent(self, x: Tensor, vector: Tensor) -> Tensor:
        turn, shift, *_ = self._group(x.shape).parts(vector)
        return join(type(self)._hat(turn) @ linear(x), shift, x.shape[-2], 0)

    def _exp(self, x: Tensor, vector: Tensor) -> Tensor:
        turn, shift, *_ = self._group(x.shape).parts(vector)
        return join(type(self)._turn(turn) @ linear(x), translation(x) + shift, x.shape[-2])

    def _log(self, x: Tensor, y: Tensor) -> Tensor:
        group = self._group(x.shape)
        turn = type(self)._coordinates_of_turn(group.rotation(y) @ group.rotation(x).mT)
        vector = torch.cat([turn, translation(y) - translation(x)], -1)
        return nan_where((not_affine(x) | not_affine(y)).squeeze(-1), vector)
