"""One iteration of Levenberg and Marquardt's method, on any backend.

`propose` finds a step, `trials` tries it, and `conclude` takes it or leaves it.
"""

from __future__ import annotations

from typing import NamedTuple

from ..kernels.lanes import Values, choose
from . import active_set, trust_region
from .backend import Backend, Trial
from .damped_equations import Damping
from .model import AT_ZERO, Model, damping_scales
from .rounding import Rounding, in_roundings, without_round_off
from .space import Point
from .trust_region import Proposal, Search, Verdict

# Errors below this share of their terms are lost in the function's own arithmetic, even in float64.
_LOST = 1e-15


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


class Outcome(NamedTuple):
    step: Values  # with its corrections
    trial: Trial
    reduction: Values  # NaN where the trial is void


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
    whole_step, multipliers, failed = active_set.damped_step(backend, model, damping, now.goes_on)
    step = without_round_off(backend, model, whole_step)
    # The part of the slope that the bounds keep the step from using up.
    withheld = 0 if multipliers is None else -total(step * multipliers)
    slope, damped = -total(step * model.gradient), total(damping.values * step.square())
    left_over = damping.values * whole_step
    whole_reduction = (total(whole_step * (left_over - model.gradient)) + withheld) / 2
    remaining = model.squares - whole_reduction

    of_the_sum = precision.loss_eps * (model.losses - whole_reduction).clamp_min(0)
    noise, slope_noise = rounding.of_loss(abs(step) > 0) + of_the_sum, rounding.of_slope(step)
    is_tolerated = _is_at_tolerated_zero(backend, now, whole_step, remaining, tolerance)
    tolerated = choose(is_tolerated, 2 * model.losses, tolerance * abs(model.losses))
    is_lost = model.roundings <= (_LOST / precision.eps).square().clamp_max(AT_ZERO)
    nothing_remains = is_lost | (remaining <= whole_reduction.maximum(tolerated))
    return step, Proposal(
        is_solved=~failed & (whole_reduction + damped + slope_noise).isfinite(),
        slope=slope,
        predicted_reduction=(slope + damped + withheld) / 2,
        overdamping=choose(nothing_remains, 0, in_roundings(backend, left_over, damping.rounding)),
        curvature=now.search.damping * slope / damped,
        noise=noise,
        whole_noise=backend.spared(now.search.was_reset, rounding.of_function, noise) + of_the_sum,
        slope_noise=slope_noise,
        negligible=precision.loss_eps.sqrt() * abs(model.losses),
        tolerated=tolerated,
        is_at_zero=model.roundings <= AT_ZERO,
        is_on_a_plateau=_is_on_a_plateau(backend, model),
        eps=precision.eps,
    )


def _is_on_a_plateau(backend: Backend, model: Model) -> Values:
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


def conclude(backend: Backend, now: Progress, attempt: Attempt, outcome: Outcome) -> Progress:
    """The `outcome` of a problem that does not move is not looked at."""
    proposal, verdict, goes_on = attempt.proposal, attempt.verdict, attempt.goes_on
    step, trial, reduction = outcome
    loss_is_unchanged = verdict.moves & trial.change.eq(0)
    accepted = trust_region.accepts(now.search, proposal, verdict, reduction)
    point, model = backend.chosen(accepted, trial, now.point, now.model)

    def with_failures() -> Search:
        failure = trust_region.after_a_failure(now.search, proposal, reduction, loss_is_unchanged)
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
    return Progress(
        iterations=now.iterations + 1,
        point=point,
        model=model,
        search=search.chosen(goes_on, now.search),
        scale=choose(is_stale, model.diagonal, now.scale.maximum(model.diagonal)),
        last_step=choose(backend.spread(accepted), step, now.last_step),
        goes_on=goes_on,
        has_converged=now.has_converged | (now.goes_on & verdict.ends & verdict.has_converged),
    )
