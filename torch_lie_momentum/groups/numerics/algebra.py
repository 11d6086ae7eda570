"""A matrix Lie algebra given by a basis, and the equations that its group obeys. All in float64."""

from __future__ import annotations

import functools
import zlib

import torch
from torch import Tensor

from ...common.matrices import identity_like, matrix_exp


class Algebra:
    """The span of a basis, checked to be a Lie algebra.

    basis: the user's basis ``(d, n, n)``, in which the optimizer's state is kept.
    frame: a basis that is orthonormal in the Frobenius metric.
    dual: the basis whose inner products with a matrix are the coordinates of its projection.
    varying: which entries are not the identity's in every element of the group.
    structure: ``structure[i]`` is the matrix of ad(frame[i]) in the frame.
    fingerprint: tells it from another basis, in a checkpoint.
    fits_cayley: whether the Cayley transform maps the algebra into its group.
    """

    def __init__(self, basis: Tensor, eps: float) -> None:
        """`eps` is the relative rounding that `basis` may have."""
        self.basis = basis
        self._copies: dict[tuple[Tensor, torch.device], Tensor] = {}
        norms = torch.linalg.matrix_norm(basis)[:, None]
        u, singular, vh = torch.linalg.svd(basis.flatten(1) / norms.clamp(min=1e-300), False)
        if len(singular) < len(basis) or singular[-1] <= 100 * eps * singular[0]:
            rank = int((singular > 100 * eps * singular[0]).sum())
            raise ValueError(
                f"the basis is linearly dependent: its {len(basis)} matrices span {rank} "
                "dimensions. Remove the redundant ones"
            )
        largest = basis.abs().max()
        digits = (basis / largest * 9973).round().long().flatten().tolist()
        self.fingerprint = f"{zlib.crc32(f'{digits} {largest:.3g}'.encode()):08x}"
        # Entries that are zero throughout the algebra stay exact, as a pose's bottom row must.
        used = basis.ne(0).any(0)
        self.frame = frame = (u @ vh).view_as(basis) * used
        self.dual = ((u / singular) @ vh / norms).view_as(basis) * used
        self.varying = used
        for _ in range(len(used).bit_length()):
            self.varying = self.varying | (self.varying.double() @ self.varying.double()).bool()
        self._tolerance = min(1e-3, max(1e-9, 100 * eps * float(singular[0] / singular[-1])))

        brackets = frame[:, None] @ frame - frame @ frame[:, None]
        if (gap := self.outside(brackets).abs().max()) > self._tolerance:
            raise ValueError(
                f"the basis is not closed under the bracket: some AB - BA lies {gap:.3g} outside "
                "its span. Add the missing matrices"
            )
        self.structure = self.coordinates(brackets).mT
        # The transform is a series of odd powers; a cubic that vanishes at random points is zero.
        generator = torch.Generator("cpu").manual_seed(0)
        samples = self.matrix(basis.new_empty(8, len(basis)).normal_(generator=generator))
        samples = samples / torch.linalg.matrix_norm(samples, keepdim=True)
        self.fits_cayley = bool(
            self.outside(samples.matrix_power(3)).abs().max() <= self._tolerance
        )

    def beside(self, other: Tensor, constant: Tensor) -> Tensor:
        """One of its constants, on the device of `other`. A copy would wait for it each time."""
        key = constant, other.device
        if constant.device == other.device or type(other) is not Tensor:  # which may be fake
            return constant.to(other.device)
        if key not in self._copies:
            with torch.inference_mode(False):
                self._copies[key] = constant.to(other.device)
        return self._copies[key]

    def matrix(self, coordinates: Tensor) -> Tensor:
        return torch.einsum("...i,iab->...ab", coordinates, self.beside(coordinates, self.frame))

    def coordinates(self, matrix: Tensor) -> Tensor:
        return torch.einsum("...ab,iab->...i", matrix, self.beside(matrix, self.frame))

    def outside(self, matrix: Tensor) -> Tensor:
        return matrix - self.matrix(self.coordinates(matrix))

    def offset(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """For g = (I + δ) h with h in the group: the largest violation of an equation, and δ."""
        residual = self._residual(point)
        delta = residual @ self.beside(point, self._correction).mT
        return residual.abs().amax(-1), delta.unflatten(-1, point.shape[-2:])

    def _residual(self, g: Tensor) -> Tensor:
        """Zero on the group. To first order it depends on δ alone, whatever h is.

        The group maps the algebra to itself, and keeps whatever the algebra keeps: vectors,
        covectors, bilinear forms, volume, and the matrices that commute with all of it.
        """
        vectors, covectors, forms, coforms, commuting = (
            self.beside(g, t) for t in self._invariants
        )
        g = g[..., None, :, :]
        inverse = torch.linalg.inv_ex(g).inverse
        pulled = inverse @ self.beside(g, self.frame) @ g
        parts = [
            self.outside(g @ (pulled - self.outside(pulled)) @ inverse),
            g @ vectors - vectors,
            covectors @ inverse - covectors,
            inverse.mT @ forms @ inverse - forms,
            g @ coforms @ g.mT - coforms,
            g @ commuting @ inverse - commuting,
        ]
        if self.frame.diagonal(dim1=1, dim2=2).sum(1).abs().max() <= self._tolerance:
            parts.append(torch.linalg.det(g)[..., None, None] - 1)
        return torch.cat([part.flatten(-3) for part in parts], -1)

    @functools.cached_property
    def _invariants(self) -> list[Tensor]:
        a, n = self.frame[:, None], self.frame.shape[-1]
        columns = torch.eye(n, dtype=a.dtype, device=a.device)[:, :, None]
        squares = torch.eye(n * n, dtype=a.dtype, device=a.device).view(-1, n, n)
        actions = [
            (columns, a @ columns),
            (columns.mT, columns.mT @ a),
            (squares, a.mT @ squares + squares @ a),
            (squares, a @ squares + squares @ a.mT),
            (squares, a @ squares - squares @ a),
        ]
        found = []
        for candidates, images in actions:
            operator = images.transpose(0, 1).flatten(1)
            u, singular, _ = torch.linalg.svd(operator, full_matrices=False)
            found.append(torch.tensordot(u.mT[singular <= self._tolerance], candidates, 1))
        return found

    @functools.cached_property
    def _correction(self) -> Tensor:
        """The pseudo-inverse of the residual's Jacobian in δ."""
        n, h = self.frame.shape[-1], 1e-5
        eye = identity_like(self.frame)
        nudges = h * torch.eye(n * n, dtype=eye.dtype, device=eye.device).view(-1, n, n)
        jacobian = (self._residual(eye + nudges) - self._residual(eye - nudges)).mT / (2 * h)
        return torch.linalg.pinv(jacobian, atol=max(1e-6, 10 * self._tolerance))


# Solves the paper's reconstruction equation ξ = dτ_ξᵗ(η), in an algebra's orthonormal frame.


_ITERATIONS = 40
_EPS = torch.finfo(torch.float64).eps


def retract(xi: Tensor, retraction: str) -> Tensor:
    """τ(ξ) − I for matrices ξ."""
    eye = identity_like(xi)
    if retraction == "exp":
        return matrix_exp(xi) - eye
    return 2 * torch.linalg.solve_ex(eye - xi, xi).result


def _residual(algebra: Algebra, xi: Tensor, eta: Tensor, retraction: str) -> Tensor:
    if retraction == "cayley":
        # The inverse tangent, v ↦ ½ (I − ξ) v (I + ξ), makes the equation a cubic.
        matrix = algebra.matrix(xi)
        eye = identity_like(matrix)
        return algebra.coordinates((eye - matrix).mT @ matrix @ (eye + matrix).mT) / 2 - eta
    # Σ Aᵏ η/(k + 1)! for A = ad_ξᵗ is the last column of the exponential of [[A, η], [0, 0]].
    transposed = torch.einsum("...i,iab->...ba", xi, algebra.beside(xi, algebra.structure))
    size = torch.linalg.vector_norm(eta, dim=-1, keepdim=True).clamp(min=1e-300)
    top = torch.cat([transposed, (eta / size).expand_as(xi)[..., None]], -1)
    block = torch.nn.functional.pad(top, (0, 0, 0, 1))
    # matrix_exp picks its number of squarings from the norm, and hangs or raises without one.
    block = torch.where(block.abs().amax((-2, -1), keepdim=True) < 1e12, block, torch.nan)
    known = block.isfinite().all(-1).all(-1, keepdim=True)
    column = matrix_exp(block.nan_to_num(0))[..., :-1, -1]
    return torch.where(known, xi - size * column, torch.nan)


def solve_reconstruction(algebra: Algebra, eta: Tensor, retraction: str) -> tuple[Tensor, Tensor]:
    """Newton's method for η ``(batch, d)``. Returns ξ, and where it converged.

    The equation has further roots, far away. A run that lowers the residual at every iteration
    stays with the root that grows out of zero, so any other run counts as failed.
    """
    xi = eta * (2 if retraction == "cayley" else 1)
    size = torch.linalg.vector_norm(eta, dim=-1)
    error = torch.full_like(size, torch.inf)
    best = xi.clone()
    active = torch.arange(len(eta), device=eta.device)
    directions = torch.eye(eta.shape[-1], dtype=eta.dtype, device=eta.device)
    for _ in range(_ITERATIONS):
        residual = _residual(algebra, xi, eta[active], retraction)
        norm = torch.linalg.vector_norm(residual, dim=-1)
        better = norm < error[active]
        best[active[better]], error[active[better]] = xi[better], norm[better]
        going = better & (norm > 4 * _EPS * size[active])
        active, xi, residual = active[going], xi[going], residual[going]
        if len(active) == 0:
            break
        # Differences give the Jacobian to 1e-7, which slows nothing and does not move the root.
        h = 1e-7 * (1 + xi.abs().amax(-1))[:, None, None]
        nudged = _residual(algebra, xi[:, None] + h * directions, eta[active, None], retraction)
        jacobian = ((nudged - residual[:, None]) / h).mT
        xi = xi - torch.linalg.solve_ex(jacobian, residual).result
    converged = error <= 256 * _EPS * size * (1 + torch.linalg.vector_norm(best, dim=-1))
    return best, converged & ((best * eta).sum(-1) >= 0)
