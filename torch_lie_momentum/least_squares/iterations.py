"""One iteration of Levenberg and Marquardt's method, on any backend.

`propose` finds a step, `corrected` tries it, and `conclude` takes it or leaves it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..compiler.lanes import Values, choose, filled_like
from . import steps, trust_region
from .model import AT_ZERO, Backend, Model, Trial, damping_scales
from .space import Point
from .steps import Damping, Rounding, in_roundings, without_round_off
from .trust_region import MARGIN, Proposal, Search, Verdict

# Errors below this share of their terms are lost in the function's own arithmetic, even in float64.
_LOST = 1e-15
# An unknown whose diagonal falls by this factor has ceased to act, as the place of a peak does once
# its height is zero. No slope then shows whether it could lower the loss.
_EVAPORATED = 1e-8
_MOST_EVAPORATED = 0.02  # of a problem's unknowns. A large one may lose a few to outliers


class Progress(NamedTuple):
    """All that an iteration changes. It is replaced whole, so Ctrl-C never finds it half done."""

    iterations: int
    point: Point
    model: Model
    search: Search
    #: The largest diagonal that each unknown has had, which scales its damping (Moré, 1978).
    scale: Values
    last_step: Values
    goes_on: Values  # for each problem
    has_converged: Values


class Attempt(NamedTuple):
    step: Values  # zero in the problems that do not move
    damping: Damping
    proposal: Proposal
    verdict: Verdict
    goes_on: Values  # for each problem, after this iteration


class Tried(NamedTuple):
    step: Values  # with its corrections
    trial: Trial
    reduction: Values  # NaN where the trial is void
    #: At its end, the shortfall of its reduction grows as this power of its length.
    power: Values


def is_finite(backend: Backend, model: Model) -> Values:
    """For each problem."""
    sizes = choose(backend.unknowns.free, model.magnitudes, 0)
    return (model.losses + backend.total(sizes + model.gradient + model.diagonal)).isfinite()


def propose(backend: Backend, now: Progress, tolerance: Values, may_refine: bool) -> Attempt:
    """`may_refine` must be true if any problem has less damping than can be factored."""
    model, search, spread = now.model, now.search, backend.spread
    floored = _floored_diagonal(backend, model)
    # An element's axes share their units, and so their rounding. Of weights nothing is known.
    units = choose(backend.unknowns.is_weight, model.diagonal, floored)
    rounding = Rounding(backend, model, units)
    scale = now.scale.maximum(choose(spread(search.was_reset), units, floored))
    is_slight = now.goes_on & (search.damping < trust_region.LEAST_FACTORED)
    values = spread(search.damping) * choose(scale > 0, scale, 1)
    damping = Damping(
        values=_restrained(backend, now, values),
        is_slight=is_slight if may_refine else None,
        rounding=rounding.of_gradient,
    )
    step, proposal = _proposed(backend, now, damping, rounding, tolerance)
    verdict = trust_region.judge(search, proposal)
    goes_on = now.goes_on & ~verdict.ends
    verdict = verdict._replace(moves=verdict.moves & goes_on)
    return Attempt(choose(spread(verdict.moves), step, 0), damping, proposal, verdict, goes_on)


def _restrained(backend: Backend, now: Progress, damping: Values) -> Values:
    """One wild unknown would make all the others wait, until the damping was enough for it."""
    model, has_failed = now.model, now.search.has_just_failed & ~now.search.was_reset

    def raised() -> Values:
        restraint = 2 * abs(model.gradient) / backend.unknowns.step_limits(model.magnitudes)
        return choose(backend.spread(has_failed), damping.maximum(restraint), damping)

    return backend.spared(has_failed, raised, damping)


def _floored_diagonal(backend: Backend, model: Model) -> Values:
    """A weight that is strong only because its units are tiny sets no floor for the others."""
    unknowns, strongest = backend.unknowns, backend.strongest(model.diagonal)
    by_size = backend.strongest(model.diagonal * model.magnitudes.square())
    by_size = by_size / unknowns.sizes(model.magnitudes).square()
    strongest = choose(unknowns.is_weight, strongest.minimum(by_size), strongest)
    return damping_scales(unknowns, model, strongest, backend.spread(model.losses))


def _proposed(
    backend: Backend, now: Progress, damping: Damping, rounding: Rounding, tolerance: Values
) -> tuple[Values, Proposal]:
    model, precision, total = now.model, backend.precision, backend.total
    whole_step, multipliers, failed = steps.damped_step(backend, model, damping, now.goes_on)
    step = without_round_off(backend, model, whole_step)
    # The part of the slope that the bounds keep the step from using up.
    withheld = 0 if multipliers is None else -total(step * multipliers)
    slope, damped = -total(step * model.gradient), total(damping.values * step.square())
    left_over = damping.values * whole_step
    whole_reduction = (total(whole_step * (left_over - model.gradient)) + withheld) / 2
    remaining = model.squares - whole_reduction

    of_the_sum = precision.loss_eps * (model.losses - whole_reduction).clamp_min(0)
    noise, slope_noise = rounding.of_loss(abs(step) > 0) + of_the_sum, rounding.of_slope(step)
    is_slight = now.search.damping < trust_region.LEAST_FACTORED
    whole_noise = backend.spared(now.search.was_reset | is_slight, rounding.of_function, noise)
    whole_noise = whole_noise + of_the_sum

    def is_mere_rounding() -> Values:
        """With almost no damping, a step may gain less than one unknown alone surely would."""
        sure = steps.reduction_by_one_unknown(backend, model, damping)
        is_drowned = (sure > whole_noise) & (whole_reduction - slope_noise < sure / 2)
        leads_uphill = whole_reduction < -MARGIN * (noise + slope_noise)
        return is_slight & (is_drowned | leads_uphill)

    failed = failed | backend.spared(is_slight, is_mere_rounding, is_slight)
    is_tolerated = _is_at_tolerated_zero(backend, now, whole_step, remaining, tolerance)
    tolerated = choose(is_tolerated, 2 * model.losses, tolerance * abs(model.losses))
    is_lost = model.roundings <= (_LOST / precision.eps).square().clamp_max(AT_ZERO)
    nothing_remains = is_lost | (remaining <= whole_reduction.maximum(tolerated))
    has_evaporated = _have_evaporated(
        backend, _telling_scale(backend, model, now.scale), model.diagonal
    )
    return step, Proposal(
        is_solved=~failed & (whole_reduction + damped + slope_noise).isfinite(),
        slope=slope,
        predicted_reduction=(slope + damped + withheld) / 2,
        overdamping=choose(nothing_remains, 0, in_roundings(backend, left_over, damping.rounding)),
        curvature=now.search.damping * slope / damped,
        noise=noise,
        whole_noise=whole_noise,
        slope_noise=slope_noise,
        negligible=precision.loss_eps.sqrt() * abs(model.losses),
        tolerated=tolerated,
        is_at_zero=model.roundings <= AT_ZERO,
        has_evaporated=has_evaporated,
        has_no_weight=_has_no_weight(backend, model),
        eps=precision.eps,
    )


def _telling_scale(backend: Backend, model: Model, scale: Values) -> Values:
    """An old scale, cut down to where a large step of its unknown would account for the loss."""
    sizes = backend.unknowns.sizes(model.magnitudes)
    return scale.minimum(backend.spread(abs(model.losses)) / sizes.square())


def _have_evaporated(backend: Backend, before: Values, after: Values) -> Values:
    """For each problem, from two diagonals."""
    ones = filled_like(before, 1)
    evaporated = backend.total(choose(after < _EVAPORATED * before, ones, 0))
    return evaporated > _MOST_EVAPORATED * backend.total(choose(before > 0, ones, 0))


def _has_no_weight(backend: Backend, model: Model) -> Values:
    """Neither the weighted errors, nor what a large step would add to them, show in the loss."""
    least = backend.precision.loss_eps * model.losses

    def is_flat() -> Values:
        reach = model.diagonal * backend.unknowns.sizes(model.magnitudes).square()
        return model.squares + backend.total(choose(backend.unknowns.free, reach, 0)) < least

    has_no_weight = model.squares < least
    return backend.spared(has_no_weight, is_flat, has_no_weight)


def _is_at_tolerated_zero(
    backend: Backend, now: Progress, step: Values, remaining: Values, tolerance: Values
) -> Values:
    """Where the errors vanish, each step gains all of the loss, so no share of it would end them.

    The last step must have shrunk them by the tolerance, and this one change no unknown by more.
    """
    model, last = now.model, now.search.last_predicted_reduction
    has_shrunk = last.isfinite() & (model.losses < tolerance * tolerance * last)

    def is_near() -> Values:
        longest = backend.largest(choose(abs(step) > 0, abs(step) / model.magnitudes, 0))
        return has_shrunk & (remaining < model.squares / 2) & (longest < tolerance)

    return backend.spared(has_shrunk, is_near, has_shrunk)


def conclude(backend: Backend, now: Progress, attempt: Attempt, outcome: Tried) -> Progress:
    """The `outcome` of a problem that does not move is not looked at."""
    proposal, verdict, goes_on = attempt.proposal, attempt.verdict, attempt.goes_on
    step, trial, reduction, power = outcome
    loss_is_unchanged = verdict.moves & trial.change.eq(0)
    accepted = trust_region.accepts(now.search, proposal, verdict, reduction)
    point, model = backend.chosen(accepted, trial, now.point, now.model)

    def with_failures() -> Search:
        failure = trust_region.after_a_failure(
            now.search, proposal, reduction, loss_is_unchanged, power
        )
        return success.chosen(accepted, failure)

    def with_resets() -> Search:
        return trust_region.after_a_reset(now.search, proposal).chosen(verdict.resets, tried)

    success = trust_region.after_a_success(now.search, proposal, verdict, reduction)
    falls_short = trust_region.falls_short(proposal, verdict, reduction)
    tried = backend.spared(goes_on & ~accepted & ~verdict.resets, with_failures, success)
    tried = tried._replace(has_struggled=now.search.has_struggled | falls_short)
    search = backend.spared(goes_on & verdict.resets, with_resets, tried)
    # An old scale may be far too large, and damp even where the damping is at its least.
    is_stale = backend.spread(
        goes_on & (verdict.resets | (search.damping <= trust_region.LEAST_FACTORED))
    )
    scale = choose(is_stale, _telling_scale(backend, model, now.scale), now.scale)
    return Progress(
        iterations=now.iterations + 1,
        point=point,
        model=model,
        search=search.chosen(goes_on, now.search),
        scale=scale.maximum(model.diagonal),
        last_step=choose(backend.spread(accepted), step, now.last_step),
        goes_on=goes_on,
        has_converged=now.has_converged | (now.goes_on & verdict.ends & verdict.has_converged),
    )


# Tries a step, and corrects it where it has left a curved valley or run into a flat bound.
#
# A damped step h minimises the loss plus ½ hᵀ(damping)h, as far as the model sees. A correction is
# a further step of Gauss and Newton on that same sum, from the end of h. It leads back to the floor
# of the valley, as geodesic acceleration does (Transtrum and Sethna, 2012). But it can be repeated,
# so the length of a step does not depend on how steep the valley's sides are.


_MOST_TRIALS = 12
# Off a valley's floor the shortfall grows as the fourth power of the step. If it grows as the
# square, JᵀJ merely lacks the loss's curvature, and more damping is the cure.
_LEAST_POWER = 2.5
_RETREAT = 0.1  # the share of a step that is taken back from a bound


class _Leg(NamedTuple):
    """The next part of a step."""

    point: Point
    diagonal: Values
    step: Values
    so_far: Values  # the parts before it
    shortfall: Values  # of the last trial's reduction. Infinite before the first


def tried(backend: Backend, now: Progress, attempt: Attempt) -> Tried:
    """With no correction."""
    trial = backend.tried(now.model, now.point, now.model.diagonal, attempt.step)
    return _outcome(backend, now, attempt, attempt.step, trial)


def may_be_corrected(now: Progress, attempt: Attempt) -> Values:
    """A problem that needs no correction should not have to wait for its device to hear that."""
    return attempt.verdict.moves & now.search.has_struggled


def corrected(backend: Backend, now: Progress, attempt: Attempt) -> Tried:
    nothing = filled_like(attempt.step, 0)

    def next_leg(leg: _Leg) -> tuple[_Leg, Values, Tried]:
        trial = backend.tried(now.model, leg.point, leg.diagonal, leg.step)
        outcome = _outcome(backend, now, attempt, leg.so_far + leg.step, trial)
        # A step that has needed a correction was in a valley.
        is_corrected = leg.shortfall.isfinite() & (leg.shortfall > 0)
        outcome = outcome._replace(power=choose(is_corrected, math.inf, outcome.power))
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


def _gradient(attempt: Attempt, outcome: Tried) -> Values:
    """Of the loss plus ½ hᵀ(damping)h, at the end of the step h."""
    return outcome.trial.model.gradient + attempt.damping.values * outcome.step


def _is_off(
    backend: Backend, attempt: Attempt, leg: _Leg, outcome: Tried, shortfall: Values
) -> Values:
    """Whether the step has left a valley's floor, and each correction so far has led back."""
    falls_short = trust_region.falls_short(attempt.proposal, attempt.verdict, outcome.reduction)
    return falls_short & (outcome.power > _LEAST_POWER) & (shortfall < leg.shortfall / 2)


def _correction(
    backend: Backend, attempt: Attempt, outcome: Tried, is_off: Values, shortfall: Values
) -> Values:
    """Zero unless it is shorter than the step, and promises to make up for half the shortfall."""
    model = outcome.trial.model._replace(gradient=_gradient(attempt, outcome))
    damping = attempt.damping
    if damping.is_slight is not None:
        damping = damping._replace(is_slight=damping.is_slight & is_off)
    found = steps.damped_step(backend, model, damping, is_off)
    step = without_round_off(backend, model, found.values)
    own, first = (backend.total(damping.values * each.square()) for each in (step, attempt.step))
    is_promising = (own < first) & (-backend.total(model.gradient * step) > shortfall)
    return choose(backend.spread(is_off & ~found.failed & is_promising), step, 0)


def _is_trapped(backend: Backend, now: Progress, attempt: Attempt, outcome: Tried) -> Values:
    """Whether the step has landed on a bound from which no slope would lead back."""
    room, step = now.model.room, outcome.step
    assert room
    lands = backend.total(choose((step <= room.low) | (step >= room.high), abs(step), 0)) > 0
    return lands & _is_lost(backend, now, attempt, outcome.trial)


def _outcome(
    backend: Backend, now: Progress, attempt: Attempt, step: Values, trial: Trial
) -> Tried:
    """A gain from a step beyond the limits is void, unless the model has proved exact.

    Such a step may have landed many turns of an angle away. But the limits guess at units, so once
    a problem is about to end, a step need only keep its promise.
    """
    proposal, gain = attempt.proposal, trial.reduction
    is_long = backend.largest(abs(step) / backend.unknowns.step_limits(now.model.magnitudes)) > 1
    keeps_its_promise = ~trust_region.falls_short(proposal, attempt.verdict, gain)
    is_proved = trust_region.is_exact(proposal, gain) | (now.search.was_reset & keeps_its_promise)
    is_void = (is_long & (gain > 0) & ~is_proved) | _is_lost(backend, now, attempt, trial)
    rise = backend.total(step * (trial.model.gradient + attempt.damping.values * step))
    power = abs(rise) / (proposal.predicted_reduction - gain)
    return Tried(step, trial, choose(is_void, math.nan, gain), power)


def _is_lost(backend: Backend, now: Progress, attempt: Attempt, trial: Trial) -> Values:
    """Whether the trial is not finite, or has gained by a leap to where the model is flat."""
    is_flat = _have_evaporated(backend, now.model.diagonal, trial.model.diagonal)
    # A step that removes nearly all of the loss is exact by its gain, wherever it lands.
    predicted = attempt.proposal.predicted_reduction
    slack = trust_region.EXACT * predicted.minimum(abs(trial.model.losses)) + attempt.proposal.noise
    is_a_leap = (trial.reduction > 0) & (abs(trial.reduction - predicted) > slack)
    return (is_flat & is_a_leap) | ~is_finite(backend, trial.model)
