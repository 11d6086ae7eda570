"""Each node's block of (JᵀJ)⁻¹."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor, where

from ..common import fields
from ..common.devices import converted
from ..groups.base import Group
from ..groups.packed import PackedPoses
from ..groups.poses import Poses, linear
from . import rank
from .layout import Span
from .model import Model
from .normal_equations import NormalEquations
from .solvers.direct import Direct
from .space import Space

_GROUPS = ("euclidean", "so3", "se2", "se3", "sim3", *fields.ROTATIONS, *fields.PACKED_POSES)
# A variance is not determined if the damping has this share in it. Random vectors estimate it.
_MOST_SHARE, _SAMPLES = 0.01, 8


def check_group(group: Group) -> None:
    if group.name not in _GROUPS:
        raise ValueError(
            "covariance takes poses, 3-D rotations, quaternions and ordinary weights, and not the "
            f"group {group.name!r}"
        )


def covariance(
    equations: NormalEquations, space: Space, model: Model, variable: int, point: Tensor
) -> Tensor:
    """``(nodes, width, width)``, in float64. It is zero where fixed, and NaN where undetermined."""
    layout, problems, solver = equations
    span, group = layout.spans[variable], space.variables[variable].group
    is_free = span.of(layout.free)
    if isinstance(solver, Direct):
        found = rank.barely_damped(equations, space, model)
        factored, is_singular = found.factored, found.is_nearly_singular
        # Any damping biases the softest directions, so it stays only where it is needed.
        factored = rank.factor(equations, factored.scale, factored.damping * is_singular)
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

    blocks = _in_the_body(group, converted(point, blocks), where(_pairs(is_free), blocks, 0))
    fixed = space.variables[variable].fixed
    is_fixed = torch.zeros_like(is_free) if fixed is None else fixed.to(is_free).view_as(is_free)
    is_unknown = (is_unknown | ~is_free) & ~is_fixed
    if not group.flat:  # an element's numbers depend on its frame, so one spoils them all
        by_element = is_unknown.view(-1, *group.algebra_shape)
        is_unknown = by_element.any(1, keepdim=True).expand_as(by_element).reshape(is_free.shape)
    blocks = where(_pairs(~is_unknown), (blocks + blocks.mT) / 2, torch.nan)
    return where(_pairs(~is_fixed), blocks, 0)


def _pairs(mask: Tensor) -> Tensor:
    return mask[:, :, None] & mask[:, None]


def _variances_by_damping(
    equations: NormalEquations, factored: rank.Factored, span: Span
) -> Tensor:
    """The diagonal of Σ (damping) Σ, which is how much each variance grows as the damping falls."""
    root, vectors = (
        factored.added.sqrt(),
        itertools.islice(rank.random_vectors(equations), _SAMPLES),
    )
    samples = [span.of(equations.solver.solve(root * vector)) for vector in vectors]
    return torch.stack(samples).square().mean(0)


def _in_the_body(group: Group, point: Tensor, blocks: Tensor) -> Tensor:
    """A step turns a pose in its own frame, but shifts it in the world's."""
    if isinstance(group, PackedPoses):
        return _in_the_body(group.poses, group.matrices(point), blocks)
    if not isinstance(group, Poses):
        return blocks
    matrices = linear(point.reshape(-1, *group.shape))
    turning, axes, size = group.blocks[0], group.blocks[1], group.algebra_shape[0]
    maps = torch.eye(size).to(blocks).repeat(len(matrices), 1, 1)
    shifts = slice(turning, turning + axes)
    squared_scales = matrices[:, :, :1].square().sum(1, keepdim=True)
    maps[:, shifts, shifts] = (matrices.mT / squared_scales).nan_to_num(0)
    # A node may hold several poses, e and f, and its block then has a part for each pair.
    maps = maps.view(len(blocks), -1, size, size)
    parts = blocks.nan_to_num(0, 0, 0).view(len(blocks), -1, size, maps.shape[1], size)
    return torch.einsum("neab,nebfc,nfdc->neafd", maps, parts, maps).reshape(blocks.shape)
