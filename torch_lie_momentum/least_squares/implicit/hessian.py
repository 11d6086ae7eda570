"""Solves with the loss's true Hessian, by conjugate gradients that JᵀJ preconditions.

JᵀJ alone would be wrong by as much as the residuals are large.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, where

from .. import products, rank
from ..solvers.conjugate_gradients import Operator, conjugate_gradients
from ..solvers.direct import Direct
from .gradient import Gradient

_MOST_ITERATIONS = 1000
# In a singular problem, a direction with less curvature than this, by JᵀJ's diagonal, is free.
_GAUGE_DAMPING = 1e-10
# A vector with more than this share in the free directions depends on them.
_MOST_IN_THE_GAUGE = 1e-3


class Answer(NamedTuple):
    """The solution of a system with the Hessian.

    It is zero in the problems that are marked, and in those that are not finite.
    """

    values: Tensor
    needs_the_gauge: Tensor
    is_of_no_use: Tensor  # the Hessian: it is not positive definite, or all but singular


def solve(system: rank.System, gradient: Gradient, vector: Tensor) -> Answer:
    """H⁻¹ `vector`, for a finite one."""
    (layout, problems, solver), space, model = system.equations, system.space, system.model
    counts = layout.free & problems.spread(gradient.is_finite)
    vector = where(counts, vector, 0)
    if isinstance(solver, Direct):
        preconditioner, needs_the_gauge = _by_factors(system, vector)
    else:
        preconditioner = where(model.diagonal > 0, model.diagonal, 1).reciprocal().mul
        needs_the_gauge = torch.zeros_like(gradient.is_finite)

    eps = float(space.unknowns.eps.max())
    values, is_solved = conjugate_gradients(
        lambda direction: where(counts, gradient.hessian_times(direction), 0),
        lambda residual: where(counts, preconditioner(residual), 0),
        where(problems.spread(needs_the_gauge), 0, vector),
        problems,
        eps**0.6,
        _MOST_ITERATIONS,
    )
    # Where the Hessian's terms cancel, as for a Huber loss of outliers alone, it is only rounding.
    image = products.normal_times(layout, model.jacobians, values)
    is_flat = eps**0.7 * problems.total(values * image) > problems.total(values * vector)
    is_of_no_use = ~is_solved | is_flat
    return Answer(where(problems.spread(is_of_no_use), 0, values), needs_the_gauge, is_of_no_use)


def _by_factors(system: rank.System, vector: Tensor) -> tuple[Operator, Tensor]:
    """The preconditioner, and for each problem whether `vector` depends on a free gauge."""
    layout, problems, solver = equations = system.equations
    found = system.barely_damped()
    factored, is_singular = found.factored, found.has_null_space
    if not is_singular.any():
        return solver.solve, found.is_lost_in_rounding

    more = (100 * factored.damping).clamp_min(_GAUGE_DAMPING)
    factored = rank.factor(equations, factored.scale, where(is_singular, more, factored.damping))
    added = where(layout.free & problems.spread(is_singular), factored.added, 0)

    def in_the_gauge(residual: Tensor) -> Tensor:
        """It keeps the part that only the damping resists, and shrinks the rest."""
        return added * solver.solve(residual)

    def preconditioner(residual: Tensor) -> Tensor:
        """Without the gauge, along which the factors would blow rounding up."""
        guess = solver.solve(residual - in_the_gauge(residual))
        return guess - solver.solve(added * guess)

    part = in_the_gauge(in_the_gauge(in_the_gauge(vector)))
    sizes = [problems.total(each.square() / factored.scale).sqrt() for each in (part, vector)]
    return preconditioner, (sizes[0] > _MOST_IN_THE_GAUGE * sizes[1]) | found.is_lost_in_rounding
