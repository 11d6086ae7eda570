"""Solves the paper's reconstruction equation ξ = dτ_ξᵗ(η), in an algebra's orthonormal frame."""

from __future__ import annotations

import torch
from torch import Tensor

from ...common.matrices import identity_like, matrix_exp
from .algebra import Algebra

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


def solve(algebra: Algebra, eta: Tensor, retraction: str) -> tuple[Tensor, Tensor]:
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
