"""Orthogonal weights of any shape: matrices with orthonormal columns, or rows if they are wide."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .base import Constrained, Motion, Outcome
from .numerics import polar
from .orthogonal import Orthogonal
from .son import rotations


@dataclass(frozen=True)
class Frames(Orthogonal):
    """There is no algebra: a vector is a tangent, of the point's own shape.

    A stored vector is projected onto the new tangent space when the next step reads it. That way
    momentum projects one combination of its three vectors, not each.
    """

    reflections: bool = True

    name = "stiefel"
    former_names = ("geoopt.EuclideanStiefel",)
    multiplies = True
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
        if point.dim() == 3 and point.is_contiguous():
            return Outcome(*polar.retract(point, step))
        points = point.reshape(-1, *self.shape).contiguous()
        masks = polar.retract(points, step.reshape(points.shape))
        if not point.is_contiguous():
            point.copy_(points.view(point.shape).clone())
        batch = point.shape[:-2]
        return Outcome(*(mask if mask is None else mask.view(*batch, 1, 1) for mask in masks))

    def angle(self, step: Tensor, retraction: str) -> Tensor:
        return torch.linalg.matrix_norm(step, 2, keepdim=True).atan()


@dataclass(frozen=True)
class Filters(Constrained):
    """One weight ``(out, ...)``, taken as the matrix ``(out, all the rest)`` of another group."""

    matrices: Orthogonal

    name = "stiefel_conv"
    multiplies = True
    uniform = False  # it has no batch

    @property
    def algebra_shape(self) -> tuple[int, ...]:
        return self.matrices.algebra_shape

    @property
    def drifts(self) -> bool:  # type: ignore[override]
        return self.matrices.drifts

    @property
    def has_planes(self) -> bool:
        return self.matrices.has_planes

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        return self.matrices.gradient(point.flatten(1), grad.flatten(1), left, scale)

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        matrix = point.flatten(1)
        outcome = self.matrices.move(matrix, step, motion, vectors)
        if not point.is_contiguous():  # as with channels_last, where the matrix is a copy
            point.copy_(matrix.reshape(self.shape).clone())
        return outcome

    def covector(self, point: Tensor, vector: Tensor) -> Tensor:
        return self.matrices.covector(point.flatten(1), vector)

    def carried(self, point: Tensor, vector: Tensor) -> Tensor:
        return self.matrices.carried(point.flatten(1), vector)

    def tangent(self, point: Tensor, values: Tensor) -> Tensor:
        return self.matrices.tangent(point.flatten(1), values)

    def angle(self, step: Tensor, retraction: str) -> Tensor:
        return self.matrices.angle(step, retraction)

    def distance(self, point: Tensor) -> Tensor:
        return self.matrices.distance(point.flatten(1))

    def without_drift(self, point: Tensor) -> Tensor:
        return self.matrices.without_drift(point.flatten(1)).reshape(self.shape)

    def project(self, point: Tensor) -> Tensor:
        return self.matrices.project(point.flatten(1)).reshape(self.shape)

    def fault(self, point: Tensor) -> str | None:
        return self.matrices.fault(point.flatten(1))


def frames(shape: Sequence[int]) -> Orthogonal:
    """A square matrix is in a group, and takes the paper's method."""
    if len(shape) < 2 or 0 in shape[-2:]:
        raise ValueError(f"stiefel needs the shape (..., n, p) with n, p >= 1, not {tuple(shape)}")
    rows, columns = shape[-2:]
    return rotations(rows, reflections=True) if rows == columns > 1 else Frames((rows, columns))


def filters(shape: Sequence[int]) -> Filters:
    if len(shape) < 2 or 0 in shape:
        raise ValueError(f"stiefel_conv needs a weight (out, in, ...), not {tuple(shape)}")
    return Filters(tuple(shape), frames((shape[0], math.prod(shape[1:]))))
