"""The gradient of a solution, by the implicit function theorem.

At a minimum the loss's gradient g by the unknowns is zero, whatever else it depends on. So when
that changes g by dg, the unknowns move by −H⁻¹ dg, where H is the loss's Hessian.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, where

from ..common.conversions import converted
from ..common.precision import full_precision
from ..linear import products
from ..linear.solvers import Direct, Operator, conjugate_gradients
from . import passes, rank
from .implicit import Gradient
from .jacobians import Linearized, weights
from .rank import System
from .variables import mapped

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


def _solved_with_the_hessian(system: rank.System, gradient: Gradient, vector: Tensor) -> Answer:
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


# Puts a variable's values into autograd's graph, as a function of the loss's gradient.


_TWICE = (
    "opt.solution cannot be differentiated twice: its gradient comes from a linear solve that "
    "autograd does not record"
)

# Autograd has a thread for each device, and the solutions of one optimizer share its solver.
_solving = threading.RLock()


class Solution(NamedTuple):
    """All that the backward pass needs. A later step changes none of it."""

    system: System
    gradient: Gradient
    variable: int
    point: Tensor  # that variable's
    report: Callable[[Answer], None]

    def tensor(self) -> Tensor:
        return _Implicit.apply(self, self.gradient.values)

    def vjp(self, seed: Tensor) -> Tensor:
        """From the derivatives by the variable's numbers, those by the loss's gradient."""
        layout, problems, _ = self.system.equations
        variable = self.system.space.variables[self.variable]
        found = passes.coordinates(variable, self.point, variable.group.as_points(seed))
        if swing := variable.swing:
            found = self.system.space.joined([found]).view(len(swing.axes), -1)
            found = mapped(found, swing.maps(variable.group, self.point))
        vector = layout.zeros()
        vector[layout.spans[self.variable].unknowns] = self.system.space.joined([found])
        vector = torch.where(layout.free & problems.spread(self.gradient.is_finite), vector, 0)
        # A GradScaler looks for what has overflowed, so that is passed on.
        overflows = problems.spread(~problems.total(vector).isfinite())
        vector = torch.where(overflows, 0, vector)
        devices = [variable.param.device for variable in self.system.space.variables]
        # Its own backward passes stay on this thread, as another may be waiting for the lock.
        with _solving, torch.autograd.set_multithreading_enabled(False), full_precision(devices):
            answer = _solved_with_the_hessian(self.system, self.gradient, vector)
        self.report(answer)
        return torch.where(overflows, torch.nan, -answer.values)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solution: Solution, gradient: Tensor) -> Tensor:
        ctx.solution = solution
        return solution.system.space.variables[solution.variable].param.detach().clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[None, Tensor]:
        with torch.no_grad():
            found = ctx.solution.vjp(seed)
        return None, _Final.apply(found, seed, ctx.solution.gradient.values)


class _Final(torch.autograd.Function):
    """Refuses a second derivative.

    Unlike `once_differentiable`, it lies on the way to all that the result depends on. So
    `torch.autograd.grad` cannot leave it out.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensor, *causes: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> None:
        raise RuntimeError(_TWICE)


# Takes out of the residuals what the rounding of a float32 point has put in.
#
# Under a large weight that is a large force, and the Hessian's part from it can swamp the curvature
# of a long chain. One more step would remove it. The parameters cannot hold that step, but the
# residuals can.


# A step that changes the residuals by more than this many roundings does not only mend them.
_MOST_ROUNDINGS = 10


def rounding_corrections(
    system: rank.System, linearized: Sequence[Linearized], given: Sequence[Tensor]
) -> list[Tensor]:
    """To add to the residuals that the functions have `given`, for each that takes a variable."""
    space, model, layout = system.space, system.model, system.space.layout
    used = [row for row in zip(layout.incidences, linearized, given, strict=True) if row[0]]
    if (space.unknowns.eps <= torch.finfo(torch.float64).eps).all():
        return [values.new_zeros(()) for _, _, values in used]

    changes = products.times(layout, model.jacobians, _mending_step(system))
    found = []
    for (incidences, each, values), change in zip(used, changes, strict=True):
        if each.slopes is not None:
            change = change / weights(each.slopes, each.residuals, incidences[0])
        # The step was worked out from a kernel's residuals, if there is one, which round less.
        change = change.view(values.shape) + converted(each.residuals - values, change)
        found.append(converted(change.nan_to_num(0, 0, 0), values))
    return found


def _mending_step(system: rank.System) -> Tensor:
    (layout, problems, solver), space, model = system.equations, system.space, system.model
    system.barely_damped()
    step = where(layout.free, solver.solve(-model.gradient), 0)
    resolution = where(layout.free, space.unknowns.eps * model.magnitudes, 0)
    round_off = problems.total(model.diagonal * resolution.square())
    only_mends = -problems.total(step * model.gradient) <= _MOST_ROUNDINGS**2 * round_off
    return where(problems.spread(only_mends), step, 0)
