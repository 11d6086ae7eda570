"""The step that the model proposes: damped, within bounds, and beyond rounding."""

from __future__ import annotations

from typing import NamedTuple

from torch import where

from ..compiler.lanes import Values, choose, filled_like
from ..linear import products
from ..linear.solvers import NormalEquations
from .model import Backend, Model
from .space import Room, Space, Unknowns
from .trust_region import LEAST_FACTORED, MARGIN

# How much of a problem's loss, and of its gradient, rounding hides, in any units.


# A step of fewer roundings than this is not taken. It would only add round-off to a tight
# prior's residual, which would then hide every other gain.
_LEAST_STEP = 2
# An entry of the Jacobian is off by a few roundings, and a long sum of them by more, in float64.
_OF_A_DERIVATIVE, _OF_A_SUM = 4, 1e-13


class Rounding:
    def __init__(self, backend: Backend, model: Model, units: Values) -> None:
        """`units` has, for each unknown, the diagonal that its column is rounded like."""
        self._backend, self._model = backend, model
        eps = backend.precision.eps.maximum(backend.precision.loss_eps)
        self._length = (2 * model.squares).sqrt()  # of the errors
        # Of their squares, the share in a typical error of each unknown's. A stiff one is tiny.
        shares = model.scatter / model.diagonal / backend.spread(2 * model.squares)
        self._shares = choose(shares > 0, shares.clamp_max(1), 0).maximum(backend.spread(eps * eps))
        self._resolutions = model.magnitudes * backend.unknowns.eps
        terms = (units * self._shares).sqrt() * backend.spread(self._length)
        self._of_slopes = terms * backend.spread(_OF_A_DERIVATIVE * eps)
        #: For each unknown, a bound on the rounding of its slope.
        self.of_gradient = self._of_slopes + terms * _OF_A_SUM

    def of_loss(self, moves: Values) -> Values:
        """From rounding the unknowns that move. It changes each error by a random amount."""
        total = self._backend.total
        changes = choose(moves, self._model.diagonal * self._resolutions.square(), 0)
        return total(changes) / 2 + self._length * total(changes * self._shares).sqrt()

    def of_function(self) -> Values:
        """The most that may be hidden. Errors that vanish are differences of constants too.

        Those may be far larger than the unknowns, so a quarter of the digits may be lost.
        """
        backend = self._backend
        changes = choose(
            backend.unknowns.free, self._model.diagonal * self._resolutions.square(), 0
        )
        in_differences = backend.total(changes) / backend.precision.eps.sqrt()
        return (MARGIN * self.of_loss(backend.unknowns.free)).maximum(in_differences)

    def of_slope(self, step: Values) -> Values:
        """The slope that the Jacobian's own rounding gives a step, even along a free direction."""
        return self._backend.total((self._of_slopes * step).square()).sqrt()


def in_roundings(backend: Backend, gradient: Values, rounding: Values) -> Values:
    """For each problem, the length of a gradient in units of `Rounding.of_gradient`."""
    return backend.total(choose(rounding > 0, gradient / rounding, 0).square()).sqrt()


def without_round_off(backend: Backend, model: Model, step: Values) -> Values:
    unknowns = backend.unknowns
    is_taken = unknowns.free & (abs(step) > _LEAST_STEP * model.magnitudes * unknowns.eps)
    return choose(is_taken, step, 0)


# Solves (JᵀJ + damping) x = b, with less damping too than a factorization can carry.
#
# JᵀJ squares the condition of J, so in float64 it loses each direction that is 1e7 times weaker
# than another. Stiff weights and far origins make those. Products with J itself still see them, and
# conjugate gradients find each in a round or two, as the factors leave them nothing else to do.


_MOST_REFINEMENTS = 12
_TOLERANCE = 0.01  # as a share of the gradient that the damping leaves over anyway


class Damping(NamedTuple):
    values: Values  # for each unknown
    #: For each problem, whether to refine its solution. None if the host knows that none needs it.
    is_slight: Values | None
    rounding: Values  # for each unknown, of the gradient


class _Round(NamedTuple):
    solution: Values
    residual: Values
    direction: Values
    size: Values  # of the residual, in the preconditioner's norm
    goes_on: Values


def _solved(
    backend: Backend, model: Model, damping: Damping, vector: Values
) -> tuple[Values, Values]:
    """x, and for each problem whether the factorization failed."""
    if (is_slight := damping.is_slight) is None:
        failed = backend.factor(model, damping.values)
        return backend.solve(vector), failed
    failed = backend.factor(model, damping.values.maximum(LEAST_FACTORED * model.diagonal))
    plain, refines = backend.solve(vector), is_slight & ~failed

    def refined() -> Values:
        size = backend.total(vector * plain)
        first = _Round(filled_like(plain, 0), vector, plain, size, refines & (size > 0))
        found = backend.repeated(
            lambda last: _next_round(backend, model, damping, last), first, _MOST_REFINEMENTS
        )
        return choose(backend.spread(refines), found, plain)

    return backend.only_if(refines, refined, plain), failed


def _next_round(
    backend: Backend, model: Model, damping: Damping, last: _Round
) -> tuple[_Round, Values, Values]:
    total, spread = backend.total, backend.spread
    image = backend.exact_normal_times(model, last.direction) + damping.values * last.direction
    curvature = total(last.direction * image)
    goes_on = last.goes_on & (curvature > 0)
    length = spread(last.size / curvature)
    solution = choose(spread(goes_on), last.solution + length * last.direction, last.solution)
    residual = choose(spread(goes_on), last.residual - length * image, 0)
    guess = backend.solve(residual)
    size = total(residual * guess)
    error, left_over = (
        in_roundings(backend, each, damping.rounding)
        for each in (residual, damping.values * solution)
    )
    goes_on &= (size > 0) & (error > (_TOLERANCE * left_over).clamp_min(1))
    direction = choose(spread(goes_on), guess + spread(size / last.size) * last.direction, 0)
    return _Round(solution, residual, direction, size, goes_on), goes_on, solution


# The damped step within bounds, and the unknowns that bounds hold.
#
# The step is the exact minimum of the model in its box, by the primal-dual active set method
# (Hintermüller, Ito and Kunisch, 2002). A step that was only clipped would lose its direction.


# The method may cycle, unless it changes one unknown at a time, in a fixed order (Júdice and Pires,
# 1994). If rounding keeps even that from ending, the step fails, and under more damping it ends.
_ROUNDS_OF_MANY_CHANGES, _MOST_ROUNDS = 12, 30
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
        values, failed = _solved(backend, model, damping, -model.gradient)
        return Step(values, None, failed)

    def one_round(state: tuple[Values, Values]) -> tuple[tuple[Values, Values], Values, Step]:
        side, rounds = state
        step = _step_on(side, room, backend, model, damping)
        wanted = _next_side(side, room, step, model.gradient)
        ranks = choose(abs(wanted - side) > 0, damping.values, 0)
        first = backend.largest(ranks)
        least_rank = choose(rounds < _ROUNDS_OF_MANY_CHANGES, 0, first)
        next_side = choose(ranks >= backend.spread(least_rank), wanted, side)
        is_unsettled = first > 0
        again = is_unsettled & goes_on & ~step.failed
        return (next_side, rounds + 1), again, step._replace(failed=step.failed | is_unsettled)

    guess = _side_reached(room, -model.gradient / (model.diagonal + damping.values))
    return backend.repeated(one_round, (guess, filled_like(model.losses, 0)), _MOST_ROUNDS)


def reduction_by_one_unknown(backend: Backend, model: Model, damping: Damping) -> Values:
    """For each problem, the most that the damped model gains if only one unknown moves."""
    curvature = model.diagonal + damping.values
    step = -model.gradient / curvature
    if model.room:
        step = step.maximum(model.room.low).minimum(model.room.high)
    return backend.largest(-step * (model.gradient + curvature * step / 2))


def _side_reached(room: Room, step: Values) -> Values:
    """−1 where the step reaches the low end, 1 where it reaches the high one, and else 0."""
    return choose(step <= room.low, -1, choose(step >= room.high, 1, filled_like(step, 0)))


def _step_on(side: Values, room: Room, backend: Backend, model: Model, damping: Damping) -> Step:
    """The minimum among the steps that take each unknown with a `side` to that bound."""

    def gradient_after(step: Values) -> Values:
        image = backend.normal_times(model, step)
        if (is_slight := damping.is_slight) is not None:
            image = backend.only_if(
                is_slight, lambda: backend.exact_normal_times(model, step), image
            )
        return model.gradient + image + damping.values * step

    is_active = abs(side) > 0
    to_the_bounds = choose(side < 0, room.low, choose(side > 0, room.high, 0))
    pinned = damping._replace(
        values=choose(is_active, _PINNED * damping.values, damping.values),
        rounding=choose(is_active, 0, damping.rounding),
    )
    vector = choose(is_active, 0, -gradient_after(to_the_bounds))
    rest, failed = _solved(backend, model, pinned, vector)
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
