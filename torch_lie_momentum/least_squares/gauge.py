"""Parts what a prior knows of its neighbours' common motion from what it knows between them.

Odometry says nothing of where a scene is, and gravity nothing of its heading. In coordinates from
each neighbour's own origin, such a motion would be free only there. A solver would then carry the
whole scene away, to where the prior is weaker. So the prior sees them from one of them, its anchor.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import so3
from ..common.conversions import converted
from ..maths import evaluate
from .prior import Neighbours, seen_from

_SIZES = {"so3": 3, "se2": 3, "se3": 6, "sim3": 7}
_MOST_CHOICES = 5  # any further parameters are carried like the last of these
# Of the information on a turn: one axis is the weakest if it has under this share of the next.
_CLEARLY_LESS = 0.25
_TIE = 1e-3  # in a log-determinant


class Gauge(NamedTuple):
    """As the fields of a `Prior`."""

    neighbours: Sequence[Neighbours]
    anchor: int | None = None
    common_root: Tensor | None = None
    heading_axis: Tensor | None = None


class Columns(NamedTuple):
    """For each row of the prior, those of one parameter's neighbours."""

    root: Tensor
    jacobian: Tensor  # from before the elimination, which tells the root's rounding


class _Way(NamedTuple):
    """In which the neighbours of one parameter may move with the anchor."""

    neighbours: Neighbours
    change: Tensor  # of the errors, by the anchor's coordinates
    terms: Tensor  # the same sum in the Jacobian, of absolute values


def gauge_of(
    neighbours: Sequence[Neighbours], parts: Sequence[Columns], free_directions: int, eps: float
) -> Gauge:
    """It takes the common motion that is least known."""
    sizes = [_SIZES.get(each.kind, 0) for each in neighbours]
    if not (size := max(sizes)):
        return Gauge(neighbours)
    anchor = sizes.index(size)
    own, own_root = neighbours[anchor], parts[anchor].root
    pose = converted(own.matrices(own.origin, len(own_root))[:, :1], own_root)
    ways = [_ways(own.kind, pose, *each) for each in zip(neighbours, parts, strict=True)]
    ways[anchor] = ways[anchor][1:]
    terms = torch.stack([each[-1].terms for each in ways]).sum(0).norm(dim=1)
    rounding = 4 * eps ** (2 / 3) * terms + math.sqrt(torch.finfo(terms.dtype).tiny)

    candidates = _combinations(ways)
    with torch.no_grad():
        roots = torch.stack([own_root[..., :size], *map(_common_root, candidates)])
        alone, *known = _log_information(roots, rounding)
    chosen = next(x for x, each in zip(candidates, known, strict=True) if each < min(known) + _TIE)
    marked, root = [way.neighbours for way in chosen], _common_root(chosen)
    if free_directions >= size and (root.norm(dim=1) <= rounding).all():
        return Gauge(marked, anchor)
    axis = None if own.kind == "se2" else _heading_axis(root, rounding)
    is_of_use = min(known) - alone < (-_TIE if axis is None else _TIE)
    return Gauge(marked, anchor, root, axis) if is_of_use else Gauge(neighbours)


def _common_root(ways: Sequence[_Way]) -> Tensor:
    return torch.stack([way.change for way in ways]).sum(0)


def _ways(kind: str, anchor: Tensor, own: Neighbours, columns: Columns) -> list[_Way]:
    """They stay, or are carried. Weights may be directions, as velocities are, or points."""

    def way(motion: Tensor, is_a_direction: bool = False) -> _Way:
        marked = replace(own, is_carried=True, is_a_direction=is_a_direction)
        return _Way(marked, columns.root @ motion, columns.jacobian.abs() @ motion.detach().abs())

    origin, rows, axes = converted(own.origin, anchor), len(anchor), 2 if kind == "se2" else 3
    found = [_Way(own, *(x.new_zeros(*x.shape[:2], _SIZES[kind]) for x in columns))]
    if own.kind == kind:
        relative = evaluate(f"{kind}_between", own.matrices(origin, rows), anchor)
        adjoint = relative if kind == "so3" else evaluate(f"{kind}_adjoint", relative)
        found.append(way(adjoint.flatten(1, 2)))
    elif own.kind == "euclidean" and origin.shape[-1:] == (axes,) and not own.origin.is_complex():
        vectors = origin.reshape(rows, -1, axes)
        for is_a_direction in [True] if kind == "so3" else [True, False]:
            found.append(way(_motions(kind, anchor, vectors, is_a_direction), is_a_direction))
    return found


def _motions(kind: str, anchor: Tensor, vectors: Tensor, are_directions: bool) -> Tensor:
    """For each row, their derivatives by the coordinates of an anchor that carries them."""
    seen, axes = seen_from(anchor, vectors, are_directions), vectors.shape[-1]
    turns = -so3.hat(seen) if axes == 3 else torch.stack([-seen[..., 1:], seen[..., :1]], -2)
    shifts = torch.eye(axes).to(seen).expand(*seen.shape, axes) * (not are_directions)
    in_the_body = torch.cat([turns, shifts, seen[..., None]], -1)[..., : _SIZES[kind]]
    return (anchor[..., :axes, :axes] @ in_the_body).flatten(1, 2)


def _combinations(ways: Sequence[list[_Way]]) -> list[list[_Way]]:
    """Those that carry less come first."""
    shared = [i for i, each in enumerate(ways) if each[1:]][_MOST_CHOICES - 1 :]
    leaders = [shared[0] if i in shared else i for i in range(len(ways))]
    ranges = [range(len(ways[i]) if i == leader else 1) for i, leader in enumerate(leaders)]
    return [
        [each[min(choice[i], len(each) - 1)] for each, i in zip(ways, leaders, strict=True)]
        for choice in itertools.product(*ranges)
    ]


def _log_information(roots: Tensor, rounding: Tensor) -> list[float]:
    """For each of a stack, the mean over the rows. `rounding` is that of each column."""
    scaled = roots / rounding[:, None]
    eye = torch.eye(roots.shape[-1]).to(roots).expand(*roots.shape[:2], -1, -1)
    factors = torch.linalg.qr(torch.cat([scaled, eye], -2), mode="r").R
    return (2 * factors.diagonal(0, -2, -1).abs().log().sum(-1).mean(-1)).tolist()


def _heading_axis(root: Tensor, rounding: Tensor) -> Tensor | None:
    """For each row, the anchor's axis about which a turn is clearly least known, or else zero."""
    turns, rest = root[..., :3], root[..., 3:] / rounding[:, None, 3:]
    if rest.numel():
        turns = turns - rest @ (torch.linalg.pinv(rest.detach(), atol=1) @ turns.detach())
    information = turns.mT @ turns
    sizes, axes = torch.linalg.eigh(information.detach())
    least = rounding[:, :3].square().amax(1)
    is_clear = (sizes[:, 0].maximum(least) < _CLEARLY_LESS * sizes[:, 1])[:, None]
    if not is_clear.any():
        return None
    # Its first derivative, which that of eigh would make NaN where the other two sizes are equal.
    weakest, others = axes[..., :1], axes[..., 1:]
    gaps = torch.where(is_clear, sizes[:, 1:] - sizes[:, :1], 1)[..., None]
    change = others @ (others.mT @ (information - information.detach()) @ weakest / gaps)
    return (weakest - change)[..., 0] * is_clear
