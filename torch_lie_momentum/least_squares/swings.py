"""Rotations of which one axis is held: they swing from their start, and never twist about it.

Turns about the other two axes would add up to a twist. A turn adds none if it is at right angles to
the bisector of the held axis and of where the swing so far has taken that axis. So the two free
unknowns bring a turn about the held axis with them. That is exact for a step of any length.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..groups.base import Group
from ..groups.packed import PackedPoses
from ..groups.poses import Poses
from ..groups.so3 import Rotations, StoredRotations

# After half a turn there is no bisector, and every twist is a swing too.
_LEAST_COSINE = 1e-12


class Swing(NamedTuple):
    """Of all the elements of a variable, in float64."""

    axes: Tensor  # (elements, 3): one at an axis that is held alone, and else zero
    start: Tensor  # (elements, 3, 3)

    def maps(self, group: Group, point: Tensor) -> Tensor:
        """For each element, the matrix from its unknowns to its turn."""
        axes = self.axes[..., None]
        bisectors = axes + rotations_of(group, point) @ (self.start.mT @ axes)
        cosines = (bisectors * axes).sum(1, keepdim=True).clamp_min(_LEAST_COSINE)
        eye = torch.eye(3, dtype=axes.dtype, device=axes.device)
        return eye - (axes * bisectors.mT / cosines).nan_to_num(0)

    def turns(self, group: Group, point: Tensor, steps: Tensor) -> Tensor:
        """From the unknowns of the elements, their vectors of the algebra."""
        return mapped(steps.reshape(len(self.axes), -1), self.maps(group, point).mT).view_as(steps)


def mapped(rows: Tensor, maps: Tensor) -> Tensor:
    """Multiplies the first three numbers of each row, which are a turn's, by its matrix."""
    turns = (rows[..., :3, None] * maps.to(rows.device)).sum(-2)
    return torch.cat([turns, rows[..., 3:]], -1)


def lone_axes(group: Group, fixed: Tensor | None) -> Tensor | None:
    """As `Swing.axes`, from the mask over the unknowns. None if no axis is held alone."""
    if fixed is None or not isinstance(group, Rotations | StoredRotations | Poses | PackedPoses):
        return None
    held = group.parts(fixed)[0] if isinstance(group, Poses | PackedPoses) else fixed
    if held.shape[-1] != 3:
        return None
    axes = (held & (held.sum(-1, keepdim=True) == 1)).reshape(-1, 3)
    return axes.to("cpu" if axes.is_mps else axes.device).double() if axes.any() else None


def rotations_of(group: Group, point: Tensor) -> Tensor:
    """``(elements, 3, 3)``, with no scale."""
    point = point.detach().to("cpu" if point.is_mps else point.device).double()
    matrices = group.matrices(point) if isinstance(group, PackedPoses | StoredRotations) else point
    linear = matrices[..., :3, :3].reshape(-1, 3, 3)
    return linear / linear.norm(dim=1, keepdim=True)
