"""Poses in space."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import se3, so3
from .base import Motion
from .poses import PoseManifold, Poses, in_the_world, linear, translation
from .so3 import Rotations


@dataclass(frozen=True)
class SpatialPoses(Poses):
    name = "se3"
    rotations = Rotations()
    blocks = (3, 3)

    def screw(self, point: Tensor, parts: Sequence[Tensor], motion: Motion) -> Tensor:
        turn = in_the_world(linear(point), parts[0]) if motion.left else parts[0]
        return translation(se3.exp(torch.cat([turn, parts[1]], -1)))


class SE3(PoseManifold):
    """Poses ``(..., 4, 4)`` or ``(..., 3, 4)``, as [R | t]. As a string: ``"se3"``.

    The rotation moves as in `SO3` and the translation as a Euclidean vector, and `logmap` is that
    product's. For the screw motions of the true SE(3), see the module `se3`.
    """

    name = "SE3"
    _poses = SpatialPoses
    _hat, _turn, _coordinates_of_turn = so3.hat, so3.exp, so3.log

    def _coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        if u.shape[-1:] == (6,):
            raise ValueError(
                f"a tangent of SE3 has the pose's shape, not {tuple(u.shape)}. To move a pose by "
                "a 6-vector, use torch_lie_momentum.se3.exp(vector) @ pose"
            )
        return super()._coordinates(x, u)
