"""Orthogonal weights of any shape: matrices with orthonormal columns, or rows if they are wide."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..common.matrices import as_complex
from ..common.products import batch_innermost, by_columns
from ..common.reads import Reading, at_once
from .base import Constrained, Motion, Outcome
from .numerics import polar
from .orthogonal import Orthogonal
from .son import rotations
from .unitary import UnitaryMatrices

# Groups of matrices whose numbers are held in another form. The maths is the matrices' own.


@dataclass(frozen=True)
class Recast(Constrained):
    matrices: Constrained

    multiplies = True

    @abstractmethod
    def _matrix(self, point: Tensor) -> Tensor:
        """A point, or a gradient, as `matrices` takes it."""

    @abstractmethod
    def _point(self, matrix: Tensor) -> Tensor:
        """The inverse of `_matrix`."""

    def _unpacked(self, vector: Tensor) -> Tensor:
        """A vector as `matrices` takes it."""
        return vector

    def _packed(self, vector: Tensor) -> Tensor:
        return vector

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
        vector = self.matrices.gradient(self._matrix(point), self._matrix(grad), left, scale)
        return self._packed(vector)

    def covector(self, point: Tensor, vector: Tensor) -> Tensor:
        return self._packed(self.matrices.covector(self._matrix(point), self._unpacked(vector)))

    def carried(self, point: Tensor, vector: Tensor) -> Tensor:
        return self._packed(self.matrices.carried(self._matrix(point), self._unpacked(vector)))

    def tangent(self, point: Tensor, values: Tensor) -> Tensor:
        return self._packed(self.matrices.tangent(self._matrix(point), self._unpacked(values)))

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        return at_once(self.move_by_reading(point, step, motion))

    def angle(self, step: Tensor, retraction: str) -> Tensor | None:
        return self.matrices.angle(self._unpacked(step), retraction)

    def can_saturate(self, retraction: str) -> bool:
        return self.matrices.can_saturate(retraction)

    def distance(self, point: Tensor) -> Tensor:
        return self.matrices.distance(self._matrix(point))

    def without_drift(self, point: Tensor) -> Tensor:
        return self._point(self.matrices.without_drift(self._matrix(point)))

    def project(self, point: Tensor) -> Tensor:
        return self._point(self.matrices.project(self._matrix(point)))

    def fault(self, point: Tensor) -> str | None:
        return self.matrices.fault(self._matrix(point))


@dataclass(frozen=True)
class Filters(Recast):
    """One weight ``(out, ...)``, taken as the matrix ``(out, all the rest)``."""

    name = "stiefel_conv"
    uniform = False  # it has no batch

    def _matrix(self, point: Tensor) -> Tensor:
        return point.flatten(1)

    def _point(self, matrix: Tensor) -> Tensor:
        return matrix.reshape(self.shape)

    def move_by_reading(self, point: Tensor, step: Tensor, motion: Motion) -> Reading[Outcome]:
        matrix = self._matrix(point)
        outcome = yield from self.matrices.move_by_reading(matrix, step, motion)
        if not point.is_contiguous():  # as with channels_last, where the matrix is a copy
            point.copy_(self._point(matrix).clone())
        return outcome


@dataclass(frozen=True)
class ComplexPairs(Recast):
    """Complex matrices, as pairs of real numbers."""

    paired = True

    @staticmethod
    def of(matrices: Constrained) -> ComplexPairs:
        return ComplexPairs((*matrices.shape, 2), matrices)

    @property
    def name(self) -> str:
        return self.matrices.name

    @property
    def declared_as(self) -> str:
        return self.matrices.declared_as

    @property
    def uniform(self) -> bool:  # type: ignore[override]
        return self.matrices.uniform

    @property
    def embedded(self) -> bool:  # type: ignore[override]
        return self.matrices.embedded

    @property
    def algebra_shape(self) -> tuple[int, ...]:
        return (*self.matrices.algebra_shape, 2)

    def _matrix(self, point: Tensor) -> Tensor:
        return as_complex(point)

    def _point(self, matrix: Tensor) -> Tensor:
        return torch.view_as_real(matrix)

    def _unpacked(self, vector: Tensor) -> Tensor:
        return as_complex(vector)

    def _packed(self, vector: Tensor) -> Tensor:
        return torch.view_as_real(vector)

    def move_by_reading(self, point: Tensor, step: Tensor, motion: Motion) -> Reading[Outcome]:
        matrix = torch.view_as_complex(point)  # never a copy
        masks = yield from self.matrices.move_by_reading(matrix, as_complex(step), motion)
        return Outcome(*(None if mask is None else mask.unsqueeze(-1) for mask in masks))

    def angle(self, step: Tensor, retraction: str) -> Tensor | None:
        angles = super().angle(step, retraction)
        return None if angles is None else angles.unsqueeze(-1)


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
        return at_once(self.move_by_reading(point, step, motion))

    def move_by_reading(self, point: Tensor, step: Tensor, motion: Motion) -> Reading[Outcome]:
        if by_columns(point):
            return (yield from Frames(self.shape[::-1]).move_by_reading(point.mT, step.mT, motion))
        if point.dim() == 3 and (point.is_contiguous() or batch_innermost(point)):
            return Outcome(*(yield from polar.retract(point, step)))
        points = point.reshape(-1, *self.shape).contiguous()
        masks = yield from polar.retract(points, step.reshape(points.shape))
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
