"""Any matrix Lie group, given by a basis of its algebra."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.matrices import finite, identity_like, matrix_exp
from .base import TOLERANCE, Constrained, Motion, Outcome, element_shape
from .manifold import LieManifold
from .numerics import angles
from .numerics.algebra import Algebra, retract, solve_reconstruction

_ATTEMPTS = 12


@dataclass(frozen=True)
class Matrices(Constrained):
    """A matrix Lie group that the user describes.

    A vector of its algebra is its coordinates in the user's basis.
    """

    algebra: Algebra
    transposed: Algebra

    multiplies = True
    custom = True

    @property
    def name(self) -> str:
        return f"MatrixLieGroup {self.algebra.fingerprint}"

    @property
    def algebra_shape(self) -> tuple[int, ...]:
        return (len(self.algebra.basis),)

    def _like(self, other: Tensor, constant: Tensor) -> Tensor:
        return self.algebra.beside(other, constant).to(other.dtype)

    def hat(self, vector: Tensor) -> Tensor:
        return torch.einsum("...i,iab->...ab", vector, self._like(vector, self.algebra.basis))

    def vee(self, matrix: Tensor) -> Tensor:
        return torch.einsum("...ab,iab->...i", matrix, self._like(matrix, self.algebra.dual))

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        return self.vee(point.mT @ grad if left else grad @ point.mT) * scale

    def covector(self, point: Tensor, vector: Tensor) -> Tensor:
        return torch.einsum(
            "...ab,iab->...i", self.hat(vector), self._like(vector, self.algebra.basis)
        )

    def magnitudes(self, point: Tensor) -> Tensor:
        """For a step in the body's frame."""
        changes = (point.unsqueeze(-3) @ self._like(point, self.algebra.basis)).abs()
        return (changes * point.abs().unsqueeze(-3)).sum((-2, -1)) / changes.square().sum((-2, -1))

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        step, skipped = self.screened(step)
        algebra, delta = self.algebra, self.hat(step.double())
        if motion.explicit:
            change = (matrix_exp(delta) - identity_like(delta)).to(point.dtype)
            point.add_(point @ change if motion.left else change @ point)
            return Outcome(skipped)
        if motion.left:
            algebra, point, delta = self.transposed, point.mT, delta.mT
        g = point.reshape(-1, *self.shape).to(torch.float64, copy=True)
        eta = algebra.coordinates(g.mT @ delta.reshape(g.shape) @ torch.linalg.inv_ex(g).inverse.mT)
        shortened = torch.zeros(len(g), dtype=torch.bool, device=g.device)
        pending = eta.ne(0).any(-1).nonzero()[:, 0]
        for _ in range(_ATTEMPTS):
            if len(pending) == 0:
                break
            moved, good = _attempt(
                algebra, g[pending], eta[pending], motion.retraction, point.dtype
            )
            g[pending[good]] = moved[good]
            pending = pending[~good]
            shortened[pending] = True
            if len(pending):  # a point that is far off the group is left, and not pushed further
                pending = pending[algebra.offset(g[pending])[0] <= 10 * TOLERANCE]
            eta[pending] *= (4 / eta[pending].abs().amax(-1, keepdim=True)).clamp(max=0.5)
        point.copy_(g.view(point.shape))
        return Outcome(skipped, shortened.view(*point.shape[:-2], 1))

    def angle(self, step: Tensor, retraction: str) -> Tensor:
        turning = torch.linalg.eigvals(self.hat(step).nan_to_num(0)).imag
        return angles.angle(turning.amax(-1, keepdim=True), retraction)

    def distance(self, point: Tensor) -> Tensor:
        return self.algebra.offset(point.double())[0].to(point.dtype)

    def without_drift(self, point: Tensor) -> Tensor:
        wide = point.double()
        distance, delta = self.algebra.offset(wide)
        # Where a point is far off, or too ill-conditioned to be measured, a correction is noise.
        near = (distance <= 10 * TOLERANCE)[..., None, None]
        varying = self.algebra.beside(wide, self.algebra.varying)
        better = torch.where(varying, wide - delta @ wide, identity_like(wide))
        return torch.where(near, better, torch.nan).to(point.dtype)

    def project(self, point: Tensor) -> Tensor:
        """The points must be fairly near the group already."""
        known = finite(point)
        wide = torch.where(known, point, identity_like(point)).double()
        for _ in range(30):
            distance, delta = self.algebra.offset(wide)
            if not (distance > 1e-14).any():
                break
            size = torch.linalg.matrix_norm(delta, keepdim=True)
            wide = wide - delta / (2 * size).clamp(min=1) @ wide
        if not (distance <= 1e-6).all():
            raise ValueError(
                "a matrix is too far from the group to be projected. Start from origin() or "
                "random()"
            )
        return torch.where(known, wide, torch.nan).to(point.dtype)

    def refusal(self, retraction: str) -> str | None:
        accepted = ("exp", "cayley") if self.algebra.fits_cayley else ("exp",)
        if retraction in accepted:
            return None
        return (
            f"the retraction {retraction!r} does not fit this MatrixLieGroup. "
            f"Use {' or '.join(map(repr, accepted))}"
        )

    def device_refusal(self, device: torch.device) -> str | None:
        if device.type != "mps":
            return None
        return (
            f"the group {self.name!r} computes in float64, which MPS lacks. Keep the parameter on "
            "the CPU, or use a named group"
        )

    def fault(self, point: Tensor) -> str | None:
        fault = super().fault(point)
        if (torch.linalg.slogdet(point).sign < 0).any():
            reflection = "holds a matrix with a negative determinant, as a reflection has"
            return f"{reflection}, and {fault}" if fault else f"{reflection}. Negate a column"
        return fault


def _attempt(
    algebra: Algebra, g: Tensor, eta: Tensor, retraction: str, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """g τ(ξ), and where it solves the equation and is on the group once stored in `dtype`."""
    xi, good = solve_reconstruction(algebra, eta, retraction)
    xi = torch.where(good[:, None], xi, 0)
    moved = (g + g @ retract(algebra.matrix(xi), retraction)).to(dtype).double()
    good &= moved.isfinite().all(-1).all(-1)
    # Off a compact group, a long step can reach a matrix too ill-conditioned to represent.
    long = good & (torch.linalg.vector_norm(xi, dim=-1) > 1)
    if long.any():
        allowed = (2 * algebra.offset(g[long])[0]).clamp(
            min=max(1e-12, 32 * torch.finfo(dtype).eps), max=10 * TOLERANCE
        )
        good[long] = algebra.offset(moved[long])[0] <= allowed
    return moved, good


class MatrixLieGroup(LieManifold):
    """The connected group of matrices ``(..., n, n)`` whose Lie algebra `basis` spans.

    The metric is the Frobenius one on the algebra, so `basis` need not be orthonormal. Each step
    solves the paper's implicit equation by Newton's method in float64, which is far slower than
    the named groups. An element for which that fails takes a shorter step and is counted as
    saturated. The retraction is "exp", or "cayley" where that maps into the group.

    Args:
        basis: d independent real matrices ``(d, n, n)`` whose span is closed under AB − BA.
    """

    name = "MatrixLieGroup"
    ndim = 2

    def __init__(self, basis: Any) -> None:
        super().__init__()
        if isinstance(basis, list | tuple) and basis and isinstance(basis[0], Tensor):
            basis = torch.stack(list(basis))
        basis = basis if isinstance(basis, Tensor) else torch.from_numpy(np.array(basis))
        if basis.is_complex():
            raise TypeError(f"basis must be real, not {basis.dtype}")
        if basis.dim() != 3 or basis.shape[1] != basis.shape[2] or basis.numel() == 0:
            raise ValueError(f"basis must have the shape (d, n, n), not {tuple(basis.shape)}")
        if basis.is_meta:
            raise ValueError(
                'basis is on the meta device, where it has no values. Make it with device="cpu"'
            )
        if not basis.isfinite().all():
            raise ValueError("basis must be finite, but holds NaN or inf")
        # No buffer, or model.half() would round it.
        self.basis = basis.detach().to("cpu", copy=True)
        wide = self.basis.double()
        # A basis in float64 is often a float32 one, widened.
        narrow = torch.equal(wide, wide.float().double()) and not torch.equal(wide, wide.round())
        eps = torch.finfo(torch.float32 if narrow else torch.float64).eps
        algebras = Algebra(wide, eps), Algebra(wide.mT.contiguous(), eps)
        self._matrices = Matrices(tuple(wide.shape[1:]), *algebras)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.basis,)

    def _group(self, shape: Sequence[int]) -> Matrices:
        element_shape(shape, "this MatrixLieGroup", self._matrices.shape)
        return self._matrices

    def _coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        return self._matrices.vee(u @ torch.linalg.inv(x))

    def _tangent(self, x: Tensor, vector: Tensor) -> Tensor:
        return self._matrices.hat(vector) @ x

    def _exp(self, x: Tensor, vector: Tensor) -> Tensor:
        return matrix_exp(self._matrices.hat(vector)) @ x

    def _log(self, x: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError("a general matrix Lie group has no logmap or dist")

    def _sample(self, blank: Tensor) -> Tensor:
        algebra = self._matrices.algebra
        normal = torch.randn(*blank.shape[:-2], len(algebra.basis), device=blank.device)
        return matrix_exp(algebra.matrix(normal.double() / 2)).to(blank.dtype)

    def extra_repr(self) -> str:
        return f"basis of shape {tuple(self.basis.shape)}"
