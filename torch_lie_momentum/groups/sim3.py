"""Poses with a scale, as matrices [s R | t]."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import sim3, so3
from ..common.scalars import LONGEST_GROWTH, SCALE_RANGE
from .base import Motion
from .numerics.cross_products import dot
from .poses import PoseManifold, Poses, in_the_world, join, linear, translation
from .so3 import Rotations


def _square_scale(pose: Tensor) -> Tensor:
    return dot(linear(pose), linear(pose)) / 3


def limited_growth(wanted: Tensor, square_scale: Tensor) -> Tensor:
    """The change of log s that a step may make."""
    inward = torch.where(wanted > 0, square_scale < SCALE_RANGE**2, square_scale > SCALE_RANGE**-2)
    return wanted.clamp(-LONGEST_GROWTH, LONGEST_GROWTH) * inward


@dataclass(frozen=True)
class Similarities(Poses):
    """SO(3) × ℝ³ × log s. The last number of a vector is the change of log s."""

    name = "sim3"
    rotations = Rotations()
    blocks = (3, 3, 1)

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        growing = dot(linear(point), linear(grad)).squeeze(-1) * (scale / 3)
        return torch.cat([super().gradient(point, grad, left, scale), growing], -1)

    def covector(self, point: Tensor, vector: Tensor) -> Tensor:
        turn, shift, growth = self.parts(vector)
        return torch.cat([2 * turn, shift, 3 * growth], -1)

    def decaying(self, point: Tensor) -> list[Tensor]:
        return [linear(point), translation(point)]

    def _move(self, point: Tensor, parts: Sequence[Tensor], motion: Motion) -> Tensor:
        wanted = parts[2]
        growth = limited_growth(wanted, _square_scale(point).squeeze(-1))
        cut = super()._move(point, (*parts[:2], growth), motion)
        linear(point).addcmul_(linear(point), growth.expm1().unsqueeze(-1))
        return growth != wanted if cut is None else cut | (growth != wanted)

    def screw(self, point: Tensor, parts: Sequence[Tensor], motion: Motion) -> Tensor:
        turn = in_the_world(self.rotation(point), parts[0]) if motion.left else parts[0]
        return translation(sim3.exp(torch.cat([turn, *parts[1:]], -1)))

    def rotation(self, point: Tensor) -> Tensor:
        return linear(point) * _square_scale(point).rsqrt()

    def without_drift(self, point: Tensor) -> Tensor:
        rotation = self.rotations.without_drift(linear(point))
        return self._with(point, rotation.mul_(_square_scale(point).sqrt()))

    def project(self, point: Tensor) -> Tensor:
        rotation = self.rotations.project(linear(point))
        scale = dot(rotation, linear(point)) / 3
        return self._with(point, rotation * torch.where(scale == 0, 1, scale))


class Sim3(PoseManifold):
    """Similarities ``(..., 4, 4)`` or ``(..., 3, 4)``, as [s R | t]. As a string: ``"sim3"``.

    It is the product SO(3) × ℝ³ × log s: a step turns, shifts, and multiplies the scale.
    """

    name = "Sim3"
    _poses = Similarities
    _hat, _turn, _coordinates_of_turn = so3.hat, so3.exp, so3.log

    def _coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        turn, shift, growth = self._group(x.shape).parts(self._gradient(x, u))
        square = _square_scale(x).squeeze(-1)
        return torch.cat([turn / square, shift, growth / square], -1)

    def _tangent(self, x: Tensor, vector: Tensor) -> Tensor:
        tangent = super()._tangent(x, vector)
        grown = linear(tangent) + vector[..., 6:, None] * linear(x)
        return join(grown, translation(tangent), x.shape[-2], 0)

    def _exp(self, x: Tensor, vector: Tensor) -> Tensor:
        moved = super()._exp(x, vector)
        return join(linear(moved) * vector[..., 6:, None].exp(), translation(moved), x.shape[-2])

    def _log(self, x: Tensor, y: Tensor) -> Tensor:
        growth = (_square_scale(y) / _square_scale(x)).log().squeeze(-1) / 2
        return torch.cat([super()._log(x, y), growth], -1)
