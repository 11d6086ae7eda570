"""One iteration of Levenberg and Marquardt's method, on any backend.

`propose` finds a step, the caller tries it, and `conclude` takes it or leaves it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..kernels.lanes import Values, choose
from . import active_set, trust_region
from .backend import Backend, Precision, Trial
from .model import Model, damping_scales
from .space import Point
from .trust_region import Proposal, Search, Verdict

# A step of fewer roundings than this is not taken. It would only add round-off to a tight
# prior's residual, which would then hide every other gain.
_LEAST_STEP = 2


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
    scale: Values  # of its damping
    proposal: Proposal
    verdict: Verdict
    goes_on: Values  # for each problem, after this iteration


def is_finite(backend: Backend, model: Model) -> Values:
    """For each problem."""
    sizes = choose(backend.unknowns.free, model.magnitudes, 0)
    return (model.losses + backend.total(sizes + model.gradient + model.diagonal)).isfinite()


def propose(backend: Backend, now: Progress, tolerance: Values) -> Attempt:
    model = now.model
    strongest, losses = backend.strongest(model.diagonal), backend.spread(model.losses)
    diagonal = damping_scales(backend.unknowns, model, strongest, losses)
    scale = now.scale.maximum(diagonal)
    damping = backend.spread(now.search.damping) * choose(scale > 0, scale, 1)
    step, proposal = _proposed(backend, now, diagonal, damping, tolerance)
    verdict = trust_region.judge(now.search, proposal)
    goes_on = now.goes_on & ~verdict.ends
    verdict = verdict._replace(moves=verdict.moves & goes_on)
    return Attempt(
        choose(backend.spread(verdict.moves), step, 0), scale, proposal, verdict, goes_on
    )


def _proposed(
    backend: Backend, now: Progress, diagonal: Values, damping: Values, tolerance: Values
) -> tuple[Values, Proposal]:
    model = now.model
    unknowns = backend.unknowns
    precision = backend.precision
    total = backend.total
    whole_step, multipliers, failed = active_set.damped_step(backend, model, damping, now.goes_on)
    resolution = model.magnitudes * unknowns.eps
    is_taken = unknowns.free & (abs(whole_step) > _LEAST_STEP * resolution)
    step = choose(is_taken, whole_step, 0)
    # The part of the slope that the bounds keep the step from using up.
    withheld = 0 if multipliers is None else -total(step * multipliers)

    whole_reduction = (total(whole_step * (damping * whole_step - model.gradient)) + withheld) / 2
    remaining = (model.losses - whole_reduction).clamp_min(0)
    round_off = model.diagonal * resolution.square()
    noise = _noise(precision, total(choose(is_taken, round_off, 0)), remaining)
    noise = noise + _slope_noise(precision, total(diagonal * step.square()), model.losses)
    overdamping = backend.largest(choose(diagonal > 0, damping / diagonal, 0))
    slope = -total(step * model.gradient)
    damped = total(damping * step.square())
    return step, Proposal(
        is_solved=~failed & whole_reduction.isfinite(),
        slope=slope,
        predicted_reduction=(slope + damped + withheld) / 2,
        undamped_reduction=whole_reduction * (overdamping / trust_region.LEAST_DAMPING),
        curvature=now.search.damping * (slope - withheld) / damped,
        noise=noise,
        whole_noise=_noise(precision, total(choose(unknowns.free, round_off, 0)), remaining),
        negligible=precision.loss_eps.sqrt() * abs(model.losses),
        worthwhile=noise.maximum(tolerance * abs(model.losses)),
        eps=precision.eps,
    )


def _noise(precision: Precision, round_off: Values, remaining: Values) -> Values:
    """Rounding changes the residuals by squares that add up to `round_off`."""
    by_chance = (2 * remaining * round_off / precision.numbers).sqrt()
    return round_off / 2 + by_chance + precision.loss_eps * remaining


def _slope_noise(precision: Precision, squared_length: Values, losses: Values) -> Values:
    """The slope that the Jacobian's own rounding gives a step, even along a free direction."""
    eps = precision.eps.maximum(precision.loss_eps)
    return 2 * eps * (2 * abs(losses) * squared_length / precision.numbers).sqrt()


def conclude(backend: Backend, now: Progress, attempt: Attempt, trial: Trial) -> Progress:
    """The `trial` of a problem that does not move is not looked at."""
    step, scale, proposal, verdict, goes_on = attempt
    relative_step = abs(step) / backend.unknowns.step_limits(now.model.magnitudes)
    is_long = backend.largest(relative_step) > 1
    reduction = choose(is_finite(backend, trial.model), trial.reduction, math.nan)
    reduction = trust_region.unless_too_long(proposal, reduction, is_long)
    loss_is_unchanged = verdict.moves & trial.change.eq(0)
    accepted = trust_region.accepts(proposal, verdict, reduction)
    point, model = backend.chosen(accepted, trial, now.point, now.model)

    success = trust_region.after_a_success(now.search, proposal, verdict, reduction)
    failure = trust_region.after_a_failure(now.search, proposal, reduction, loss_is_unchanged)
    search = success.chosen(accepted, failure)
    search = trust_region.after_a_reset(now.search).chosen(verdict.resets, search)
    is_new = backend.spread(accepted)
    # The unknowns whose step was too long need more damping than the others.
    scale = choose(~is_new & (relative_step > 1), scale * relative_step, now.scale)
    # An old scale may be far too large, and damp even where the damping is at its least.
    is_stale = backend.spread(goes_on & (search.damping <= trust_region.LEAST_DAMPING))
    return Progress(
        iterations=now.iterations + 1,
        point=point,
        model=model,
        search=search.chosen(goes_on, now.search),
        scale=choose(is_stale, model.diagonal, scale.maximum(model.diagonal)),
        last_step=choose(is_new, step, now.last_step),
        goes_on=goes_on,
        has_converged=now.has_converged | (now.goes_on & verdict.ends & verdict.has_converged),
    )
