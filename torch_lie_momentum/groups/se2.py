"""Poses in the plane."""

from __future__ import annotations

from dataclasses import dataclass

from . import so2
from .poses import PoseManifold, Poses


@dataclass(frozen=True)
class PlanarPoses(Poses):
    name = "se2"
    rotations = so2.PlaneRotations()
    blocks = (1, 2)


class SE2(PoseManifold):
    """Poses ``(..., 3, 3)`` or ``(..., 2, 3)``, as [R | t]. As a string: ``"se2"``.

    It is the product SO(2) × ℝ², as `SE3` is SO(3) × ℝ³.
    """

    name = "SE2"
    _poses = PlanarPoses
    _hat, _turn, _coordinates_of_turn = so2.hat, so2.exp, so2.log
