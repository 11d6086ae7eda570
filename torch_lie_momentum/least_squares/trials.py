"""Tries a step, and corrects it where it has left a curved valley or run into a flat bound.

A damped step h minimises the loss plus ½ hᵀ(damping)h, as far as the model sees. A correction is a
further step of Gauss and Newton on that same sum, from the end of h. It leads back to the floor of
the valley, as geodesic acceleration does (Transtrum and Sethna, 2012). But it can be repeated, so
the length of a step does not depend on how steep the valley's sides are.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..kernels.lanes import Values, choose, filled_like
from . import active_set, iterations, trust_region
from .backend import Backend, Trial
from .iterations import Attempt, Outcome, Progress
from .rounding import without_round_off
from .space import Point

_MOST_TRIALS = 12
# Off a valley's floor the shortfall grows as the fourth power of the step. If it grows as the
# square, JᵀJ merely lacks the loss's curvature, and more damping is the cure.
_LEAST_POWER = 2.5
# An unknown whose diagonal falls by this factor within one step has ceased to act.
_EVAPORATED = 1e-8
_MOST_EVAPORATED = 0.02  # of a problem's unknowns. A large one may lose a few to outliers
_RETREAT = 0.1  # the share of a step that is taken back from a bound


class _Leg(NamedTuple):
    """The next part of a step."""

    point: Point
    diagonal: Values
    step: Values
    so_far: Values  # the parts before it
    shortfall: Values  # of the last trial's reduction. Infinite before the first


def tried(backend: Backend, now: Progress, attempt: Attempt) -> Outcome:
    """With no correction."""
    trial = backend.tried(now.model, now.point, now.model.diagonal, attempt.step)
    return _outcome(backend, now, attempt, attempt.step, trial)


def may_be_corrected(now: Progress, attempt: Attempt) -> Values:
    """A problem that needs no correction should not have to wait for its device to hear that."""
    return attempt.verdict.moves & now.search.has_struggled


def corrected(backend: Backend, now: Progress, attempt: Attempt) -> Outcome:
    nothing = filled_like(attempt.step, 0)

    def next_leg(leg: _Leg) -> tuple[_Leg, Values, Outcome]:
        trial = backend.tried(now.model, leg.point, leg.diagonal, leg.step)
        outcome = _outcome(backend, now, attempt, leg.so_far + leg.step, trial)
        shortfall = attempt.proposal.predicted_reduction - outcome.reduction
        is_off = may_be_corrected(now, attempt) & _is_off(backend, attempt, leg, outcome, shortfall)
        step = backend.only_if(
            is_off, lambda: _correction(backend, attempt, outcome, is_off, shortfall), nothing
        )
        if now.model.room:
            retreats = leg.shortfall.eq(math.inf) & _is_trapped(backend, now, attempt, outcome)
            step = choose(backend.spread(retreats), -_RETREAT * outcome.step, step)
        again = backend.total(abs(step)) > 0
        shortfall = choose(again, shortfall, 0)
        return (
            _Leg(trial.point, trial.model.diagonal, step, outcome.step, shortfall),
            again,
            outcome,
        )

    unknown = filled_like(attempt.proposal.slope, math.inf)
    first = _Leg(now.point, now.model.diagonal, attempt.step, nothing, unknown)
    return backend.repeated(next_leg, first, _MOST_TRIALS)


def _gradient(attempt: Attempt, outcome: Outcome) -> Values:
    """Of the loss plus ½ hᵀ(damping)h, at the end of the step h."""
    return outcome.trial.model.gradient + attempt.damping.values * outcome.step


def _is_off(
    backend: Backend, attempt: Attempt, leg: _Leg, outcome: Outcome, shortfall: Values
) -> Values:
    """Whether the step has left a valley's floor, and each correction so far has led back."""
    rise = backend.total(outcome.step * _gradient(attempt, outcome))
    is_a_valley = leg.shortfall.isfinite() | (abs(rise) > _LEAST_POWER * shortfall)
    falls_short = trust_region.falls_short(attempt.proposal, attempt.verdict, outcome.reduction)
    return falls_short & is_a_valley & (shortfall < leg.shortfall / 2)


def _correction(
    backend: Backend, attempt: Attempt, outcome: Outcome, is_off: Values, shortfall: Values
) -> Values:
    """Zero unless it is shorter than the step, and promises to make up for half the shortfall."""
    model = outcome.trial.model._replace(gradient=_gradient(attempt, outcome))
    damping = attempt.damping
    if damping.is_slight is not None:
        damping = damping._replace(is_slight=damping.is_slight & is_off)
    found = active_set.damped_step(backend, model, damping, is_off)
    step = without_round_off(backend, model, found.values)
    own, first = (backend.total(damping.values * each.square()) for each in (step, attempt.step))
    is_promising = (own < first) & (-backend.total(model.gradient * step) > shortfall)
    return choose(backend.spread(is_off & ~found.failed & is_promising), step, 0)


def _is_trapped(backend: Backend, now: Progress, attempt: Attempt, outcome: Outcome) -> Values:
    """Whether the step has landed on a bound from which no slope would lead back."""
    room, step = now.model.room, outcome.step
    assert room
    lands = backend.total(choose((step <= room.low) | (step >= room.high), abs(step), 0)) > 0
    return lands & _is_lost(backend, now, attempt, outcome.trial)


def _outcome(
    backend: Backend, now: Progress, attempt: Attempt, step: Values, trial: Trial
) -> Outcome:
    """A gain from a step beyond the limits is void, unless the model has proved exact.

    Such a step may have landed many turns of an angle away. But the limits guess at units, so once
    a problem is about to end, a step need only keep its promise.
    """
    proposal, gain = attempt.proposal, trial.reduction
    is_long = backend.largest(abs(step) / backend.unknowns.step_limits(now.model.magnitudes)) > 1
    keeps_its_promise = ~trust_region.falls_short(proposal, attempt.verdict, gain)
    is_proved = trust_region.is_exact(proposal, gain) | (now.search.was_reset & keeps_its_promise)
    is_void = (is_long & (gain > 0) & ~is_proved) | _is_lost(backend, now, attempt, trial)
    return Outcome(step, trial, choose(is_void, math.nan, gain))


def _is_lost(backend: Backend, now: Progress, attempt: Attempt, trial: Trial) -> Values:
    """Whether the trial is not finite, or has gained by a leap to where the model is flat."""
    before, after = now.model.diagonal, trial.model.diagonal
    ones = filled_like(before, 1)
    evaporated = backend.total(choose(after < _EVAPORATED * before, ones, 0))
    is_flat = evaporated > _MOST_EVAPORATED * backend.total(choose(before > 0, ones, 0))
    # A step that removes nearly all of the loss is exact by its gain, wherever it lands.
    predicted = attempt.proposal.predicted_reduction
    slack = trust_region.EXACT * predicted.minimum(abs(trial.model.losses)) + attempt.proposal.noise
    is_a_leap = (trial.reduction > 0) & (abs(trial.reduction - predicted) > slack)
    return (is_flat & is_a_leap) | ~iterations.is_finite(backend, trial.model)
