"""The coordinates of covariances and priors, which lie in each element's own frame."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..common import fields
from ..groups.base import Group
from ..groups.packed import PackedPoses
from ..groups.poses import Poses, linear
from ..groups.so3 import StoredRotations
from .variables import Variable

_GROUPS = ("euclidean", "so3", "se2", "se3", "sim3", *fields.ROTATIONS, *fields.PACKED_POSES)


def check_group(group: Group, method: str) -> None:
    if group.name not in _GROUPS:
        raise ValueError(
            f"{method} takes poses, 3-D rotations, quaternions and ordinary weights, and not the "
            f"group {group.declared_as!r}"
        )


def to_the_body(variable: Variable, point: Tensor) -> Tensor:
    """For each element, the matrix from its unknowns to its coordinates. It has a gradient.

    A step shifts a pose in the world's frame. Unless it is `left`, it turns it there too.
    """
    group, size = variable.group, math.prod(variable.group.algebra_shape)
    eye = torch.eye(size, dtype=point.dtype, device=point.device)
    maps = eye.repeat(point.numel() // math.prod(group.shape), 1, 1)
    if group.flat:
        return maps
    is_stored = isinstance(group, PackedPoses | StoredRotations)
    is_a_pose = isinstance(group, Poses | PackedPoses)
    matrices = group.matrices(point) if is_stored else point  # type: ignore[attr-defined]
    matrices = (linear(matrices) if is_a_pose else matrices).unsqueeze(0).flatten(0, -3)
    axes, squares = matrices.shape[-1], matrices[:, :, :1].square().sum(1, keepdim=True)
    if is_a_pose:
        shifts = slice(3, 6) if axes == 3 else slice(1, 3)
        maps[:, shifts, shifts] = matrices.mT / squares
    if axes == 3:
        turns = eye[:3, :3] if variable.left else matrices.mT / squares.sqrt()
        if isinstance(group, PackedPoses | StoredRotations):
            turns = turns @ group.true_turns(point, variable.left).reshape(-1, 3, 3)
        if variable.swing:
            turns = turns @ variable.swing.maps(group, point).to(maps.device)
        maps[:, :3, :3] = turns
    return maps.nan_to_num(0, 0, 0)


def mapped_rows(maps: Tensor, rows: Tensor) -> Tensor:
    """`rows` is ``(..., n, k)``. Each of the maps takes as many of them as it is wide."""
    return (maps @ rows.reshape(len(maps), maps.shape[2], -1)).reshape(rows.shape)
