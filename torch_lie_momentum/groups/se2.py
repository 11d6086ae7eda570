"""Poses in the plane."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from . import so2
from .base import Motion
from .poses import PoseManifold, Poses


@dataclass(frozen=True)
class PlanarPoses(Poses):
    name = "se2"
    rotations = so2.PlaneRotations()
    blocks = (1, 2)

    def screw(self, point: Tensor, parts: Sequence[Tensor], motion: Motion) -> Tensor:
        """The chord of an arc: the velocity, turned by half the angle and shortened."""
        half, (x, y) = parts[0] / 2, parts[1].split(1, -1)
        cosine, sine = half.cos(), half.sin()
        turned = torch.cat([cosine * x - sine * y, sine * x + cosine * y], -1)
        return turned * torch.sinc(half / math.pi)


class SE2(PoseManifold):
    """Poses ``(..., 3, 3)`` or ``(..., 2, 3)``, as [R | t]. As a string: ``"se2"``.

    It is the product SO(2) × ℝ², as `SE3` is SO(3) × ℝ³.
    """

    name = "SE2"
    _poses = PlanarPoses
    _hat, _turn, _coordinates_of_turn = so2.hat, so2.exp, so2.log
