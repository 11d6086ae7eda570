"""Each node's block of (JᵀJ)⁻¹."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor, where

from ..common import fields
from ..common.conversions import converted
from ..groups.base import Group
from ..groups.packed import PackedPoses
from ..groups.poses import Poses, linear
from ..groups.so3 import StoredRotations
from ..linear.layout import Span
from ..linear.solvers import Direct, NormalEquations
from . import rank
from .space import Space
from .variables import Variable

_GROUPS = ("euclidean", "so3", "se2", "se3", "sim3", *fields.ROTATIONS, *fields.PACKED_POSES)
# A variance is not determined if the damping has this share in it. Random vectors estimate it.
_MOST_SHARE, _SAMPLES = 0.01, 8


def check_group(group: Group) -> None:
    if group.name not in _GROUPS:
        raise ValueError(
            "covariance takes poses, 3-D rotations, quaternions and ordinary weights, and not the "
            f"group {group.name!r}"
        )


def covariance(system: rank.System, space: Space, variable: int, point: Tensor) -> Tensor:
    """``(nodes, width, width)``, in float64. It is zero where fixed, and NaN where undetermined."""
    layout, problems, solver = equations = system.equations
    span, group = layout.spans[variable], space.variables[variable].group
    is_free = span.of(layout.free)
    if isinstance(solver, Direct):
        found = system.rank
        factored, is_singular = found.factored, found.is_nearly_singular
        # Any damping biases the softest directions, so it stays only where it is needed.
        factored = system.factor(factored.damping * is_singular)
        blocks = solver.inverse_blocks(span)
        is_unknown = span.of(problems.spread(factored.failed))
        if is_singular.any():
            by_damping = _variances_by_damping(equations, factored, span)
            is_unknown |= ~(by_damping <= _MOST_SHARE * blocks.diagonal(dim1=1, dim2=2))
    elif problems.rest:
        raise ValueError(
            "these residuals are too large to factor, so they have no covariance. The manual's "
            "page on least squares has the limits"
        )
    else:
        blocks, is_unknown = layout.zeros().new_zeros(span.length, span.width, span.width), is_free

    blocks = where(_pairs(is_free), blocks, 0)
    blocks = _in_the_body(space.variables[variable], converted(point, blocks), blocks)
    fixed = space.variables[variable].fixed
    is_fixed = torch.zeros_like(is_free) if fixed is None else fixed.to(is_free).view_as(is_free)
    is_fixed = is_fixed | (span.of(space.layout.free) & ~is_free)  # by a bound
    is_unknown = (is_unknown | ~is_free) & ~is_fixed
    # An element's numbers depend on its frame, so what holds for one of them holds for all.
    is_unknown, moves = (_any_in_the_element(group, mask) for mask in (is_unknown, ~is_fixed))
    blocks = where(_pairs(~is_unknown), (blocks + blocks.mT) / 2, torch.nan)
    return where(_pairs(moves), blocks, 0)


def _any_in_the_element(group: Group, mask: Tensor) -> Tensor:
    by_element = mask.reshape(-1, math.prod(group.algebra_shape))
    return by_element.any(1, keepdim=True).expand_as(by_element).reshape(mask.shape)


def _pairs(mask: Tensor) -> Tensor:
    return mask[:, :, None] & mask[:, None]


def _variances_by_damping(
    equations: NormalEquations, factored: rank.Factored, span: Span
) -> Tensor:
    """The diagonal of Σ (damping) Σ, which is how much each variance grows as the damping falls."""
    root = factored.added.sqrt()
    vectors = itertools.islice(rank.random_vectors(equations), _SAMPLES)
    samples = [span.of(equations.solver.solve(root * vector)) for vector in vectors]
    return torch.stack(samples).square().mean(0)


def _in_the_body(variable: Variable, point: Tensor, blocks: Tensor) -> Tensor:
    """A step shifts a pose in the world's frame. Unless it is `left`, it turns it there too."""
    group, size = variable.group, math.prod(variable.group.algebra_shape)
    is_a_pose = isinstance(group, Poses | PackedPoses)
    turns, swings = None, variable.swing.maps(group, point) if variable.swing else None
    if isinstance(group, PackedPoses | StoredRotations):
        turns, point = group.true_turns(point, variable.left), group.matrices(point)
    elif variable.left and not is_a_pose:
        return blocks
    matrices = (linear(point) if is_a_pose else point).unsqueeze(0).flatten(0, -3)
    axes = matrices.shape[-1]
    scales = matrices[:, :, :1].square().sum(1, keepdim=True).sqrt()
    maps = torch.eye(size).to(blocks).repeat(len(matrices), 1, 1)
    if is_a_pose:
        turning = 3 if axes == 3 else 1
        shifts = slice(turning, turning + axes)
        maps[:, shifts, shifts] = (matrices.mT / scales.square()).nan_to_num(0)
    if axes == 3 and not variable.left:
        maps[:, :3, :3] = (matrices.mT / scales).nan_to_num(0)
    if turns is not None:
        maps[:, :3, :3] = maps[:, :3, :3] @ turns.nan_to_num(0).reshape(-1, 3, 3)
    if swings is not None:
        maps[:, :3, :3] = maps[:, :3, :3] @ swings.to(maps.device)
    # A node may hold several poses, e and f, and its block then has a part for each pair.
    maps = maps.view(len(blocks), -1, size, size)
    parts = blocks.nan_to_num(0, 0, 0).view(len(blocks), -1, size, maps.shape[1], size)
    return torch.einsum("neab,nebfc,nfdc->neafd", maps, parts, maps).reshape(blocks.shape)
