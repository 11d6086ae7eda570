"""The paper's two Hamilton–Pontryagin integrators on SO(3).

A Lagrangian is a function ``l(k, g, xi)`` in torch, of the step k, rotations ``(..., 3, 3)`` and
vectors ``(..., 3)``, that returns one number for each. ξ is a whole step's motion in the body
frame, so it includes the time step. Each integrator makes the action Σ l(k, gₖ, ξₖ) stationary.

Example:
    >>> import torch
    >>> from torch_lie_momentum import pontryagin
    >>> inertia = torch.tensor([1.0, 2.0, 3.0])
    >>> def free_body(k, g, xi):
    ...     return (inertia * xi**2).sum(-1) / 2
    >>> path = pontryagin.forward(free_body, torch.eye(3), torch.tensor([0.1, 0.2, 0.0]), steps=20)
    >>> path.g.shape
    torch.Size([21, 3, 3])
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from numbers import Integral
from typing import NamedTuple

import torch
from torch import Tensor

from . import so3
from .groups.so3 import Rotations

__all__ = ["Trajectory", "backward", "forward"]

_Lagrangian = Callable[[int, Tensor, Tensor], Tensor]
_CHARTS = {"exp": (so3.exp, so3.dlog), "cayley": (so3.cay, so3.dcay_inv)}
_ITERATIONS = 50


class Trajectory(NamedTuple):
    """Each has the step, from 0 to `steps`, as its first dimension, and carries no gradient."""

    g: Tensor
    xi: Tensor
    p: Tensor  #: the momentum ∂l/∂ξ


def forward(
    lagrangian: _Lagrangian, g: Tensor, xi: Tensor, steps: int, *, retraction: str = "exp"
) -> Trajectory:
    """The forward Euler scheme from g₀ and ξ₀, in which gₖ₊₁ = gₖ τ(ξₖ).

    `retraction` is "exp" or "cayley". A RuntimeError tells of a step that has no solution nearby.
    """
    return _integrate(lagrangian, g, xi, steps, retraction, is_forward=True)


def backward(
    lagrangian: _Lagrangian, g: Tensor, xi: Tensor, steps: int, *, retraction: str = "exp"
) -> Trajectory:
    """The backward Euler scheme, in which gₖ₊₁ = gₖ τ(ξₖ₊₁): ξ₀ is the motion that led to g₀.

    Time runs forward here too, and the arguments are those of `forward`.
    """
    return _integrate(lagrangian, g, xi, steps, retraction, is_forward=False)


def _integrate(
    lagrangian: _Lagrangian, g: Tensor, xi: Tensor, steps: int, retraction: str, is_forward: bool
) -> Trajectory:
    _check(g, xi, steps, retraction)
    tau, inverse_tangent = _CHARTS[retraction]
    batch = torch.broadcast_shapes(g.shape[:-2], xi.shape[:-1])
    g, xi = so3.project(g.detach()).expand(*batch, 3, 3), xi.detach().to(g).expand(*batch, 3)

    def residual(k: int, base: Tensor, known: Tensor, xi: Tensor) -> Tensor:
        force, p = _derivatives(lagrangian, k, base if is_forward else base @ tau(xi), xi)
        return _pull(inverse_tangent(xi), p) - known - (force if is_forward else 0)

    states = []
    with torch.enable_grad():
        for k in range(steps + 1):
            force, p = (part.detach() for part in _derivatives(lagrangian, k, g, xi))
            states.append((g, xi, p))
            if k == steps:
                break
            known = _pull(tau(xi), _pull(inverse_tangent(xi), p))
            if is_forward:
                g = g @ tau(xi)
                xi = _newton(functools.partial(residual, k + 1, g, known), xi, k + 1)
            else:
                xi = _newton(functools.partial(residual, k + 1, g, known + force), xi, k + 1)
                g = g @ tau(xi)
            g = Rotations().without_drift(g)
    return Trajectory(*(torch.stack(column) for column in zip(*states, strict=True)))


def _check(g: Tensor, xi: Tensor, steps: int, retraction: str) -> None:
    if retraction not in _CHARTS:
        raise ValueError(f"retraction must be 'exp' or 'cayley', not {retraction!r}")
    if not isinstance(steps, Integral) or steps < 0:
        raise ValueError(f"steps must be a whole number >= 0, not {steps!r}")
    if g.shape[-2:] != (3, 3) or xi.shape[-1:] != (3,):
        shapes = f"{tuple(g.shape)} and {tuple(xi.shape)}"
        raise ValueError(f"g and xi need the shapes (..., 3, 3) and (..., 3), not {shapes}")
    if g.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"g must be float32 or float64, not {g.dtype}")
    if fault := Rotations().fault(g.detach()):
        raise ValueError(f"g {fault}")


def _pull(matrix: Tensor, covector: Tensor) -> Tensor:
    return (matrix * covector[..., :, None]).sum(-2)


def _derivatives(lagrangian: _Lagrangian, k: int, g: Tensor, xi: Tensor) -> tuple[Tensor, Tensor]:
    """∂l/∂g in the body frame, and ∂l/∂ξ. The copies keep them partial when g depends on ξ."""
    g, xi = g.clone().requires_grad_(), xi.clone().requires_grad_()
    by_g, by_xi = torch.autograd.grad(
        lagrangian(k, g, xi).sum(), (g, xi), create_graph=True, materialize_grads=True
    )
    return 2 * so3.skew(g.mT @ by_g), by_xi


def _newton(residual: Callable[[Tensor], Tensor], xi: Tensor, k: int) -> Tensor:
    tolerance = torch.finfo(xi.dtype).eps ** 0.5 / 10  # the error left is about its square
    for _ in range(_ITERATIONS):
        trial = xi.clone().requires_grad_()
        value = residual(trial)
        rows = [torch.autograd.grad(v.sum(), trial, retain_graph=True)[0] for v in value.unbind(-1)]
        change = torch.linalg.solve_ex(torch.stack(rows, -2), value.detach()[..., None]).result
        xi = xi - change[..., 0]
        if not xi.isfinite().all():
            break
        if (change.abs() <= tolerance).all():
            return xi
    raise RuntimeError(
        f"Newton's method found no xi at step {k}. Take smaller steps, and check that the "
        "Lagrangian is finite and that its second derivative in xi is invertible"
    )
