"""Orthogonal weights of any shape: matrices with orthonormal columns, or rows if they are wide."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..common.products import batch_innermost, by_columns
from .base import Motion, Outcome
from .numerics import polar
from .orthogonal import Orthogonal
from .recast import Filters
from .son import rotations
from .unitary import UnitaryMatrices


@dataclass(frozen=True)
class Frames(Orthogonal):
    """Matrices with orthonormal rows or columns: the Stiefel manifold.

    There is no algebra: a vector is a tangent, of the point's own shape.

    A stored vector is projected onto the new tangent space when the next step reads it. That way
    momentum projects one combination of its three vectors, not each.
    """

    reflections: bool = True

    name = "stiefel"
    former_names = ("geoopt.EuclideanStiefel",)
    multiplies = True
    embedded = True
    drifts = False  # each retraction starts from the Gram matrix
    has_planes = True

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        if isinstance(scale, Tensor):
            return polar.tangent(point, grad).mul_(scale)
        return polar.tangent(point, grad, scale) if scale else polar.tangent(point, grad).mul_(0)

    def tangent(self, point: Tensor, values: Tensor) -> Tensor:
        return polar.tangent(point, values)

    def carried(self, point: Tensor, vector: Tensor) -> Tensor:
        return polar.tangent(point, vector)

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        if by_columns(point):
            return Frames(self.shape[::-1]).move(point.mT, step.mT, motion, vectors)
        if point.dim() == 3 and (point.is_contiguous() or batch_innermost(point)):
            return Outcome(*polar.retract(point, step))
        points = point.reshape(-1, *self.shape).contiguous()
        masks = polar.retract(points, step.reshape(points.shape))
        if not point.is_contiguous():
            point.copy_(points.view(point.shape).clone())
        batch = point.shape[:-2]
        return Outcome(*(mask if mask is None else mask.view(*batch, 1, 1) for mask in masks))

    def angle(self, step: Tensor, retraction: str) -> Tensor:
        return torch.linalg.matrix_norm(step, 2, keepdim=True).atan()


def frames(shape: Sequence[int], is_complex: bool = False) -> Orthogonal:
    """A square matrix is in a group, and takes the paper's method."""
    if len(shape) < 2 or 0 in shape[-2:]:
        raise ValueError(f"stiefel needs the shape (..., n, p) with n, p >= 1, not {tuple(shape)}")
    rows, columns = shape[-2:]
    if rows == columns and is_complex:
        return UnitaryMatrices((rows, rows), reflections=True)
    return rotations(rows, reflections=True) if rows == columns > 1 else Frames((rows, columns))


def filters(shape: Sequence[int], is_complex: bool = False) -> Filters:
    if len(shape) < 2 or 0 in shape:
        raise ValueError(f"stiefel_conv needs a weight (out, in, ...), not {tuple(shape)}")
    return Filters(tuple(shape), frames((shape[0], math.prod(shape[1:])), is_complex))
