"""The damped step within bounds, and the unknowns that bounds hold.

The step is the exact minimum of the model in its box, by the primal-dual active set method
(Hintermüller, Ito and Kunisch, 2002). A step that was only clipped would lose its direction.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, where

from . import products
from .model import Model
from .normal_equations import NormalEquations
from .space import Room, Space

# The method may cycle. The step then counts as failed, and under more damping it does not.
MOST_ROUNDS = 30
# So many times its damping pins an unknown, and leaves the matrix its pattern.
_PINNED = 1e60
# A multiplier must pull by this share of its terms to free an unknown. Less may be rounding.
LEAST_PULL = 1e-13


class Step(NamedTuple):
    values: Tensor
    multipliers: Tensor | None  # the model's gradient at its end, where a bound holds it
    failed: Tensor  # for each problem


def damped_step(equations: NormalEquations, model: Model, damping: Tensor, goes_on: Tensor) -> Step:
    """It is exact for the problems that go on. With bounds, it reads back once for each round."""
    solver = equations.solver
    solver.assemble(model.jacobians)
    if model.room:
        step = _within(model.room, equations, model, damping, goes_on)
    else:
        failed = solver.factor(damping)
        step = Step(solver.solve(-model.gradient), None, failed)
    solver.release()
    return step


def _within(
    room: Room, equations: NormalEquations, model: Model, damping: Tensor, goes_on: Tensor
) -> Step:
    layout, problems, solver = equations

    def change_of_gradient(step: Tensor) -> Tensor:
        return products.normal_times(layout, model.jacobians, step) + damping * step

    side = _side_reached(room, -model.gradient / (model.diagonal + damping))
    for _ in range(MOST_ROUNDS):
        is_active = side != 0
        to_the_bounds = where(side < 0, room.low, where(side > 0, room.high, 0))
        failed = solver.factor(where(is_active, _PINNED * damping, damping))
        gradient = model.gradient + change_of_gradient(to_the_bounds)
        step = where(is_active, to_the_bounds, solver.solve(where(is_active, 0, -gradient)))
        multipliers = where(is_active, model.gradient + change_of_gradient(step), 0)

        is_pulled_in = side * multipliers > LEAST_PULL * model.gradient.abs()
        is_freed = is_pulled_in & (room.low < room.high)
        crossed = where(step < room.low, -1.0, (step > room.high).double())
        side, before = where(is_active, where(is_freed, 0, side), crossed), side
        is_unsettled = problems.total((side - before).abs()) > 0
        if not (is_unsettled & goes_on & ~failed).any():
            break
    return Step(step, multipliers, failed | is_unsettled)


def _side_reached(room: Room, step: Tensor) -> Tensor:
    """−1 where the step reaches the low end, 1 where it reaches the high one, and else 0."""
    return where(step <= room.low, -1.0, (step >= room.high).double())


def held(space: Space, model: Model) -> Tensor:
    """The unknowns that are at a bound, which the gradient does not lead away from.

    A problem may end just short of a bound, where the rest of the way would gain too little.
    """
    if not model.room:
        return torch.zeros_like(space.layout.free)
    side = _side_reached(model.room, (-model.gradient / model.diagonal).nan_to_num(0))
    gap = where(side < 0, -model.room.low, model.room.high)
    return (side != 0) & (gap <= space.eps.sqrt() * space.sizes(model.magnitudes))


def projected_gradient(space: Space, model: Model) -> Tensor:
    """It is zero at a minimum within bounds."""
    return where(held(space, model), 0, model.gradient) if model.room else model.gradient


def without_held(
    equations: NormalEquations, space: Space, model: Model
) -> tuple[NormalEquations, Model]:
    """As if what the bounds hold were fixed."""
    if not model.room:
        return equations, model
    layout = equations.layout.holding(held(space, model))
    pairs = zip(layout.all_incidences(), model.jacobians, strict=True)
    jacobians = [
        where(products.gathered(incidence, layout.free)[:, :, None], jacobian, 0)
        for incidence, jacobian in pairs
    ]
    gradient, diagonal = (where(layout.free, each, 0) for each in (model.gradient, model.diagonal))
    model = model._replace(jacobians=jacobians, gradient=gradient, diagonal=diagonal)
    return equations._replace(layout=layout), model
