"""What matrices with orthonormal rows or columns share: their equation, and the way back to it."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ..common.matrices import nearest_orthonormal, nearest_rotation
from ..common.products import MOST_TERMS, norm
from ..common.scalars import ROUND_ENOUGH
from .base import PROJECT, TOLERANCE, Constrained, Motion, Outcome
from .numerics import cross_products, polar

# With fewer multiplications than this in each product of a batch, torch runs a plain loop.
_LEAST_FOR_BLAS = 400


@dataclass(frozen=True)
class Orthogonal(Constrained):
    #: A Stiefel manifold holds reflections too, and geoopt's canonical metric is halved.
    reflections: bool = False
    canonical: bool = False

    @property
    def declared_as(self) -> str:
        return "stiefel" if self.reflections else self.name

    @property
    def gain(self) -> float:
        return 2.0 if self.canonical else 1.0

    @property
    def reflects(self) -> bool:
        return self.reflections

    @property
    def is_tiny(self) -> bool:
        short, long = sorted(self.shape)
        return long <= MOST_TERMS and long * short * short < _LEAST_FOR_BLAS

    def _excess(self, point: Tensor) -> Tensor:
        return polar.excess(point)

    def distance(self, point: Tensor) -> Tensor:
        return self._excess(point).abs().amax((-2, -1))

    def without_drift(self, point: Tensor) -> Tensor:
        return polar.newton_schulz(point)

    def project(self, point: Tensor) -> Tensor:
        return nearest_orthonormal(point) if self.reflections else nearest_rotation(point)

    def fault(self, point: Tensor) -> str | None:
        if fault := super().fault(point):
            return fault
        # In a large matrix, small entries can add up to an error that drift removal cannot undo.
        large = min(self.shape) * TOLERANCE > 0.5
        if large and (total := norm(self._excess(point)).max()) > 0.5:
            return f"is at distance {total:.3g} from the group in all. {PROJECT}"
        oriented = not (self.reflections or point.is_complex())
        if oriented and self.has_a_reflection(point):
            return (
                "holds a matrix with determinant -1: a reflection, not a rotation. Negate one of "
                'its columns, or declare it with manifold="stiefel", which allows both'
            )
        return None

    def has_a_reflection(self, point: Tensor) -> bool:
        return self._orientation(point).min().item() < 0

    def _orientation(self, point: Tensor) -> Tensor:
        return torch.linalg.slogdet(point).sign


@dataclass(frozen=True)
class SmallRotations(Orthogonal):
    """Rotations of the plane or of space, which poses are built on.

    They use no matmul, so no autocast or TF32 can lower their precision. A turn is given by its
    coordinates: an angle ``(..., 1)``, or a rotation vector ``(..., 3)``.
    """

    @abstractmethod
    def torque(self, point: Tensor, grad: Tensor, left: bool) -> Tensor:
        """The derivative of the loss by the coordinates."""

    @abstractmethod
    def turn(self, point: Tensor, step: Tensor, motion: Motion) -> Tensor | None:
        """Reconstruct in place from finite coordinates, and tell which were cut short, if any."""

    @abstractmethod
    def _cofactors(self, point: Tensor) -> Tensor: ...

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        step, skipped = self.screened(step)
        return Outcome(skipped, self.turn(point, step, motion))

    def covector(self, point: Tensor, vector: Tensor) -> Tensor:
        return vector * (2 / self.gain)

    def _excess(self, point: Tensor) -> Tensor:
        gram = (point.unsqueeze(-2) * point.unsqueeze(-3)).sum(-1)
        gram.diagonal(dim1=-2, dim2=-1).sub_(1)
        return gram

    def without_drift(self, point: Tensor) -> Tensor:
        """Newton's iteration for the polar factor, which first undoes any common scale."""
        n, cofactors = self.shape[0], self._cofactors(point)
        volume = cross_products.dot(point, cofactors).div_(n)
        shrink = cross_products.dot(point, point).div_(n).rsqrt_()
        # One for a multiple of a rotation, less for any other matrix. Far off, this would stretch.
        roundness = volume * shrink**n
        near = (roundness.abs() if self.reflections else roundness) > ROUND_ENOUGH
        shrink = torch.where(near, shrink, math.nan)
        return cofactors.div_(volume.mul_(shrink)).addcmul_(point, shrink).mul_(0.5)

    def _orientation(self, point: Tensor) -> Tensor:
        return cross_products.dot(point, self._cofactors(point))
