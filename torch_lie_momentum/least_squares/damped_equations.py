"""Solves (JᵀJ + damping) x = b, with less damping too than a factorization can carry.

JᵀJ squares the condition of J, so in float64 it loses each direction that is 1e7 times weaker than
another. Stiff weights and far origins make those. Products with J itself still see them, and
conjugate gradients find each in a round or two, as the factors leave them nothing else to do.
"""

from __future__ import annotations

from typing import NamedTuple

from ..kernels.lanes import Values, choose, filled_like
from .backend import Backend
from .model import Model
from .rounding import in_roundings
from .trust_region import LEAST_FACTORED

_MOST_ROUNDS = 12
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


def solved(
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
            lambda last: _next_round(backend, model, damping, last), first, _MOST_ROUNDS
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
