"""What rotations of every dimension share: the equation R Rᵀ = I, and the determinant."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .base import Group


@dataclass(frozen=True)
class Orthogonal(Group):
    #: geoopt's square Stiefel manifold holds reflections too, and its canonical metric is halved.
    reflections: bool = False
    canonical: bool = False

    @property
    def gain(self) -> float:
        return 2.0 if self.canonical else 1.0

    def _gram(self, point: Tensor) -> Tensor:
        return point @ point.mT

    def _excess(self, point: Tensor) -> Tensor:
        gram = self._gram(point)
        gram.diagonal(dim1=-2, dim2=-1).sub_(1)
        return gram

    def distance(self, point: Tensor) -> Tensor:
        return self._excess(point).abs().amax((-2, -1))

    def without_drift(self, point: Tensor) -> Tensor:
        """One Newton–Schulz iteration towards the nearest orthogonal matrix."""
        return point.sub(self._excess(point) @ point, alpha=0.5)

    def fault(self, point: Tensor) -> str | None:
        fault = super().fault(point)
        if fault is None and not self.reflections and (self._orientation(point) < 0).any():
            return (
                "holds a matrix with determinant -1: a reflection, not a rotation. Negate one of "
                "its columns, or declare it with geoopt.EuclideanStiefel(), which allows both"
            )
        return fault

    def _orientation(self, point: Tensor) -> Tensor:
        return torch.linalg.slogdet(point).sign
