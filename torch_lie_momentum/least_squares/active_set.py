"""The damped step within bounds, and the unknowns that bounds hold.

The step is the exact minimum of the model in its box, by the primal-dual active set method
(Hintermüller, Ito and Kunisch, 2002). A step that was only clipped would lose its direction.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import where

from ..kernels.lanes import Values, choose, filled_like
from . import damped_equations, products
from .backend import Backend
from .damped_equations import Damping
from .model import Model
from .plan import NormalEquations
from .space import Room, Space, Unknowns

# The method may cycle. The step then counts as failed, and under more damping it does not.
_MOST_ROUNDS = 30
# So many times its damping pins an unknown, and leaves the matrix its pattern.
_PINNED = 1e80
# A multiplier must pull by this share of its terms to free an unknown. Less may be rounding.
_LEAST_PULL = 1e-13


class Step(NamedTuple):
    values: Values
    multipliers: Values | None  # the model's gradient at its end, where a bound holds it
    failed: Values  # for each problem


def damped_step(backend: Backend, model: Model, damping: Damping, goes_on: Values) -> Step:
    """It is exact for the problems that go on."""
    if not (room := model.room):
        values, failed = damped_equations.solved(backend, model, damping, -model.gradient)
        return Step(values, None, failed)

    def one_round(side: Values) -> tuple[Values, Values, Step]:
        step = _step_on(side, room, backend, model, damping)
        next_side = _next_side(side, room, step, model.gradient)
        is_unsettled = backend.total(abs(next_side - side)) > 0
        again = is_unsettled & goes_on & ~step.failed
        return next_side, again, step._replace(failed=step.failed | is_unsettled)

    guess = _side_reached(room, -model.gradient / (model.diagonal + damping.values))
    return backend.repeated(one_round, guess, _MOST_ROUNDS)


def _side_reached(room: Room, step: Values) -> Values:
    """−1 where the step reaches the low end, 1 where it reaches the high one, and else 0."""
    return choose(step <= room.low, -1, choose(step >= room.high, 1, filled_like(step, 0)))


def _step_on(side: Values, room: Room, backend: Backend, model: Model, damping: Damping) -> Step:
    """The minimum among the steps that take each unknown with a `side` to that bound."""

    def gradient_after(step: Values) -> Values:
        return model.gradient + backend.normal_times(model, step) + damping.values * step

    is_active = abs(side) > 0
    to_the_bounds = choose(side < 0, room.low, choose(side > 0, room.high, 0))
    pinned = damping._replace(
        values=choose(is_active, _PINNED * damping.values, damping.values),
        rounding=choose(is_active, 0, damping.rounding),
    )
    vector = choose(is_active, 0, -gradient_after(to_the_bounds))
    rest, failed = damped_equations.solved(backend, model, pinned, vector)
    step = choose(is_active, to_the_bounds, rest)
    return Step(step, choose(is_active, gradient_after(step), 0), failed)


def _next_side(side: Values, room: Room, step: Step, gradient: Values) -> Values:
    is_freed = (side * step.multipliers > _LEAST_PULL * abs(gradient)) & (room.low < room.high)
    has_crossed = (step.values < room.low) | (step.values > room.high)
    return choose(has_crossed, _side_reached(room, step.values), choose(is_freed, 0, side))


def _held(unknowns: Unknowns, model: Model, room: Room) -> Values:
    """The unknowns that are at a bound, which the gradient does not lead away from.

    A problem may end just short of a bound, where the rest of the way would gain too little.
    """
    step = -model.gradient / model.diagonal
    side = _side_reached(room, choose(step.isnan(), 0, step))
    gap = choose(side < 0, -room.low, room.high)
    return (abs(side) > 0) & (gap <= unknowns.eps.sqrt() * unknowns.sizes(model.magnitudes))


def projected_gradient(unknowns: Unknowns, model: Model) -> Values:
    """It is zero at a minimum within bounds."""
    if not model.room:
        return model.gradient
    return choose(_held(unknowns, model, model.room), 0, model.gradient)


def without_held(
    equations: NormalEquations, space: Space, model: Model
) -> tuple[NormalEquations, Model]:
    """As if what the bounds hold were fixed."""
    if not model.room:
        return equations, model
    layout = equations.layout.holding(_held(space.unknowns, model, model.room))
    pairs = zip(layout.all_incidences(), model.jacobians, strict=True)
    jacobians = [
        where(products.gathered(incidence, layout.free)[:, :, None], jacobian, 0)
        for incidence, jacobian in pairs
    ]
    gradient, diagonal = (where(layout.free, each, 0) for each in (model.gradient, model.diagonal))
    model = model._replace(jacobians=jacobians, gradient=gradient, diagonal=diagonal)
    return equations._replace(layout=layout), model
