"""Finds the neighbours of a prior that may move together for free, as poses under odometry may.

In coordinates from each one's own origin, they would be free only there. A solver would then carry
the whole scene away, to where the prior is weaker. So the prior sees them from one of them.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..common.conversions import converted
from ..maths import evaluate
from .prior import Neighbours, moved_points

_SIZES = {"so3": 3, "se2": 3, "se3": 6, "sim3": 7}
_SHORT = 1e-5  # a motion whose effect on points is taken by differences


@torch.no_grad()
def with_their_free_motion(
    neighbours: list[Neighbours], parts: Sequence[Tensor], free_directions: int, eps: float
) -> tuple[list[Neighbours], int | None]:
    """The neighbours, and their anchor. `parts` has the root's columns for each."""
    for anchor, own in enumerate(neighbours):
        if free_directions < _SIZES.get(own.kind, math.inf):
            continue
        pose = converted(own.matrices(own.origin, len(parts[0]))[:, :1], parts[0])
        motions = {
            i: _motions(own.kind, pose, each)
            for i, each in enumerate(neighbours)
            if _can_carry(own.kind, pose, each)
        }
        others = [i for i in motions if i != anchor]
        for count in reversed(range(len(others) + 1)):
            for carried in ((anchor, *each) for each in itertools.combinations(others, count)):
                root = torch.cat([parts[i] for i in carried], 2)
                motion = torch.cat([motions[i] for i in carried], 1)
                change, terms = (root @ motion).norm(dim=1), (root.abs() @ motion.abs()).norm(dim=1)
                if (change <= 4 * math.sqrt(eps) * terms).all():
                    marked = [replace(x, is_carried=i in carried) for i, x in enumerate(neighbours)]
                    return marked, anchor
    return neighbours, None


def _can_carry(kind: str, anchor: Tensor, own: Neighbours) -> bool:
    """Its own kind, or ordinary weights that may be points."""
    are_points = own.origin.shape[-1:] == (anchor.shape[-1] - 1,) and not own.origin.is_complex()
    return own.kind == kind or (kind != "so3" and own.kind == "euclidean" and are_points)


def _motions(kind: str, anchor: Tensor, own: Neighbours) -> Tensor:
    """For each row, their coordinates' derivatives by those of an anchor that carries them."""
    origin, rows = converted(own.origin, anchor), len(anchor)
    if own.kind == kind:
        relative = evaluate(f"{kind}_between", own.matrices(origin, rows), anchor)
        return (relative if kind == "so3" else evaluate(f"{kind}_adjoint", relative)).flatten(1, 2)
    axes = origin.shape[-1]
    seen = moved_points(kind, evaluate(f"{kind}_inverse", anchor), origin.reshape(rows, -1, axes))
    steps = _SHORT * torch.eye(_SIZES[kind]).to(anchor)[:, None, None]
    ahead, behind = (moved_points(kind, evaluate(f"{kind}_exp", x), seen) for x in (steps, -steps))
    in_the_world = (ahead - behind) @ anchor[:, 0, :axes, :axes].mT
    return in_the_world.flatten(2).movedim(0, 2) / (2 * _SHORT)
