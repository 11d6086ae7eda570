"""Any other geoopt manifold, through its own retraction and transport."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import geoopt
import torch
from torch import Tensor

from .base import TOLERANCE, Group, Motion

# geoopt's retractions overflow or leave the manifold on steps far larger than the point itself.
_LONGEST_STEP = 100


@dataclass(frozen=True)
class Foreign(Group):
    """With no algebra, state is kept as tangent vectors at the current point."""

    manifold: geoopt.Manifold

    multiplies = True
    uniform = False  # its curvature, say, may differ along the batch

    @property
    def name(self) -> str:
        return f"geoopt.{type(self.manifold).__name__}"

    @property
    def algebra_shape(self) -> tuple[int, ...]:
        return self.shape

    def _largest(self, values: Tensor) -> Tensor:
        dims = tuple(range(-len(self.shape), 0))
        return values.abs().amax(dims, keepdim=True) if dims else values.abs()

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        # Some manifolds, Lorentz among them, change the gradient that they are given.
        return self.manifold.egrad2rgrad(point, grad.clone()) * scale

    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return self.manifold.inner(point, a, b, keepdim=True)

    def move(self, point: Tensor, step: Tensor, motion: Motion) -> Tensor | None:
        return self.advance(point, step, [step], motion)[1]

    def advance(
        self, point: Tensor, step: Tensor, vectors: Sequence[Tensor], motion: Motion
    ) -> tuple[Sequence[Tensor], Tensor | None]:
        excess = self._largest(step) / (_LONGEST_STEP * (1 + self._largest(point)))
        step = step / excess.clamp(min=1)
        first, *others = (vector.nan_to_num(0, 0, 0) for vector in vectors)
        moved, first = self.manifold.retr_transp(point, step, first)
        carried = [first, *(self.manifold.transp_follow_retr(point, step, v) for v in others)]
        finite = self._largest(sum(carried, moved)).isfinite()
        taken = finite & (excess > 0)
        point.copy_(torch.where(taken, moved, point))
        carried = [torch.where(taken, new, old) for new, old in zip(carried, vectors, strict=True)]
        return carried, (excess > 1) | (~finite & (excess > 0))

    def distance(self, point: Tensor) -> Tensor:
        # A projection by SVD raises on NaN; `point` brings the NaN back.
        gap = self._largest(self.manifold.projx(point.nan_to_num(0, 0, 0)) - point)
        relative = gap / self._largest(point).clamp(min=1)
        return relative.reshape(point.shape[: point.dim() - len(self.shape)])

    def without_drift(self, point: Tensor) -> Tensor:
        return self.manifold.projx(point)

    def fault(self, point: Tensor) -> str | None:
        fault = super().fault(point)
        if fault is None and self._largest(point).min() == 0:  # which a sphere "projects" to itself
            _, reason = self.manifold.check_point_on_manifold(point, explain=True, atol=TOLERANCE)
            return reason and f"is at a distance from {self.manifold} ({reason}). Use its projx"
        return fault
