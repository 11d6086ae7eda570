"""The gradient of a solution, by the implicit function theorem.

At a minimum the loss's gradient g by the unknowns is zero, whatever else it depends on. So when
that changes g by dg, the unknowns move by −H⁻¹ dg, where H is the loss's Hessian.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, where

from ..common.precision import full_precision
from ..linear import products
from ..linear.solvers import Direct, Operator, conjugate_gradients
from . import passes
from .implicit import Gradient
from .jacobians import Linearized, weights
from .rank import System
from .space import Point, Space
from .variables import Variable, mapped

# Solves with the loss's true Hessian, by conjugate gradients that JᵀJ preconditions.
#
# JᵀJ alone would be wrong by as much as the residuals are large.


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


def _solved_with_the_hessian(
    system: System, space: Space, gradient: Gradient, vector: Tensor
) -> Answer:
    """H⁻¹ `vector`, for a finite one."""
    (layout, problems, solver), model = system.equations, system.model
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
    squares = [each.square().sum(1) for each in products.times(layout, model.jacobians, values)]
    by_jacobian = problems.total(torch.cat([values[:0], *squares]), problems.of_row)
    is_flat = eps**0.7 * by_jacobian > problems.total(values * vector)
    is_of_no_use = ~is_solved | is_flat
    return Answer(where(problems.spread(is_of_no_use), 0, values), needs_the_gauge, is_of_no_use)


def _by_factors(system: System, vector: Tensor) -> tuple[Operator, Tensor]:
    """The preconditioner, and for each problem whether `vector` depends on a free gauge."""
    (layout, problems, solver), found = system.equations, system.rank
    least, is_singular = found.factored.damping, found.has_null_space
    factored = system.factor(where(is_singular, (100 * least).clamp_min(_GAUGE_DAMPING), least))
    if not is_singular.any():
        return solver.solve, found.is_lost_in_rounding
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


# Puts the variables' values into autograd's graph, as a function of the loss's gradient.


class Solution(NamedTuple):
    """All that the backward pass needs. A later step changes none of it."""

    system: System
    space: Space
    gradient: Gradient
    point: Point
    report: Callable[[Answer], None]

    def tensors(self, values: Sequence[Tensor]) -> Sequence[Tensor]:
        """The values of each variable, as a function of the loss's gradient."""
        return passes.with_a_backward_pass(values, [self.gradient.values], self._vjp)

    def _vjp(self, *seeds: Tensor) -> list[Tensor | None]:
        """From the derivatives by the variables' numbers, those by the loss's gradient."""
        layout, problems, _ = self.system.equations
        vector = self.space.joined(map(_by_unknowns, self.space.variables, self.point, seeds))
        vector = torch.where(layout.free & problems.spread(self.gradient.is_finite), vector, 0)
        # A GradScaler looks for what has overflowed, so that is passed on.
        overflows = problems.spread(~problems.total(vector).isfinite())
        vector = torch.where(overflows, 0, vector)
        devices = [variable.param.device for variable in self.space.variables]
        # Its own backward passes stay on this thread, as another may be waiting for the lock.
        with (
            self.system.lock,
            torch.autograd.set_multithreading_enabled(False),
            full_precision(devices),
        ):
            answer = _solved_with_the_hessian(self.system, self.space, self.gradient, vector)
        self.report(answer)
        return [torch.where(overflows, torch.nan, -answer.values)]


def _by_unknowns(variable: Variable, point: Tensor, seed: Tensor) -> Tensor:
    found = passes.coordinates(variable, point, variable.group.as_points(seed))
    if not (swing := variable.swing):
        return found
    found = found.to(swing.axes.device).double().reshape(len(swing.axes), -1)
    return mapped(found, swing.maps(variable.group, point))


# Takes out of the residuals what the rounding of a float32 point has put in.
#
# Under a large weight that is a large force, and the Hessian's part from it can swamp the curvature
# of a long chain. One more step would remove it. The parameters cannot hold that step, but the
# residuals can.


# A step that changes the residuals by more than this many roundings does not only mend them.
_MOST_ROUNDINGS = 10


def rounding_corrections(
    system: System, space: Space, linearized: Sequence[Linearized]
) -> list[Tensor]:
    """To add to the residuals, in float64, for each term that takes a variable."""
    layout = space.layout
    used = [pair for pair in zip(layout.incidences, linearized, strict=True) if pair[0]]
    if (space.unknowns.eps <= torch.finfo(torch.float64).eps).all():
        return [layout.zeros().new_zeros(each.residuals.shape) for _, each in used]

    changes = products.times(layout, system.model.jacobians, _mending_step(system, space))
    found = []
    for (incidences, each), change in zip(used, changes, strict=True):
        if each.slopes is not None:
            change = change / weights(each.slopes, each.residuals, incidences[0])
        found.append(change.view(each.residuals.shape).nan_to_num(0, 0, 0))
    return found


def _mending_step(system: System, space: Space) -> Tensor:
    (layout, problems, solver), model = system.equations, system.model
    with system.lock:
        system.factor(system.rank.factored.damping)
        step = where(layout.free, solver.solve(-model.gradient), 0)
    resolution = where(layout.free, space.unknowns.eps * model.magnitudes, 0)
    round_off = problems.total(model.diagonal * resolution.square())
    only_mends = -problems.total(step * model.gradient) <= _MOST_ROUNDINGS**2 * round_off
    return where(problems.spread(only_mends), step, 0)
