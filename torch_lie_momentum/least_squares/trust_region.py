"""For each problem: whether to take a step, how to damp the next, and when to end.

The damping follows Nielsen's gain ratio (Damping parameter in Marquardt's method, 1999). A problem
ends once the predicted reduction is below its noise floor. But damping can hide a long, flat
valley, so it is first reset to its least value. It then rises again until a step gains or none can.

It is plain arithmetic, which runs on tensors of all problems, or on the lanes of a compiled loop.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..kernels.lanes import Values, choose, filled_like

#: That after a reset. With less, a free gauge would have no factorization.
LEAST_DAMPING = 1e-14
# Unless it holds real gains back, this much keeps rounding from driving steps along a free gauge.
_USUAL_LEAST = 1e-12
_FIRST_IF_UNDERDETERMINED, _HOPELESS = 1e-5, 1e30
_FASTEST_EASING = 1e-2
_FIRST_GROWTH, _FASTEST_GROWTH = 2, 16
_LEAST_GAIN_RATIO = 1e-2  # the actual reduction over the predicted one
_EXACT = 1e-3  # a model whose gain ratio is this near to one
# The noise is a rough figure. A reduction this many times as large is real.
_MARGIN = 20


class Search(NamedTuple):
    """What a problem remembers. It stays as it is at the end, so the verdict can be repeated."""

    damping: Values
    growth: Values  # of the damping, at the next failure
    last_predicted_reduction: Values
    unmet_reduction: Values  # what failed steps should have gained, since the reset
    was_reset: Values  # the damping, since the last real gain
    loss_is_unchanged: Values  # by the last trial, in every row

    def chosen(self, is_own: Values, other: Search) -> Search:
        return Search(*(choose(is_own, a, b) for a, b in zip(self, other, strict=True)))


class Proposal(NamedTuple):
    """What the model says of a problem's step h."""

    is_solved: Values  # whether the equations gave one
    slope: Values  # −gᵀh
    predicted_reduction: Values
    undamped_reduction: Values  # a bound on the predicted reduction after a reset
    curvature: Values  # along h, in the units of the damping
    noise: Values  # of the loss, from rounding what moves
    whole_noise: Values  # if all the unknowns moved
    negligible: Values  # a reduction that rounding inside the function may hide, as MINPACK's ftol
    worthwhile: Values  # the least reduction that counts
    eps: Values  # of the problem's coarsest parameter


class Verdict(NamedTuple):
    moves: Values
    is_below_noise_floor: Values  # of those that move, the ones whose gain is too small to see
    resets: Values  # its damping
    ends: Values
    has_converged: Values  # if it ends


def first_search(is_underdetermined: Values, eps: Values) -> Search:
    return Search(
        damping=choose(is_underdetermined, _FIRST_IF_UNDERDETERMINED, eps.clamp_min(_USUAL_LEAST)),
        growth=filled_like(eps, _FIRST_GROWTH),
        last_predicted_reduction=filled_like(eps, math.inf),
        unmet_reduction=filled_like(eps, 0),
        was_reset=filled_like(is_underdetermined, False),
        loss_is_unchanged=filled_like(is_underdetermined, False),
    )


def judge(search: Search, step: Proposal) -> Verdict:
    is_quiet = step.is_solved & (
        (step.predicted_reduction <= step.worthwhile) | search.loss_is_unchanged
    )
    # Near the minimum the loss is too noisy to judge a step. So a step is accepted while each
    # predicts under a quarter of the last one's reduction. That gives a solution more than half the
    # digits of its dtype.
    is_smaller = step.predicted_reduction <= search.last_predicted_reduction / 4
    is_shrinking = is_smaller & ~search.loss_is_unchanged
    is_wanted = step.worthwhile.eq(step.noise) & (
        step.predicted_reduction > step.eps.sqrt() * step.noise
    )
    is_below_noise_floor = is_quiet & is_shrinking & is_wanted
    is_done = is_quiet & ~is_below_noise_floor
    resets = is_done & ~search.was_reset & ~(step.undamped_reduction <= step.worthwhile)
    hidden = _MARGIN * step.worthwhile.maximum(step.whole_noise)
    is_stalled = search.was_reset & (search.unmet_reduction > hidden.maximum(step.negligible))
    return Verdict(
        moves=step.is_solved & ~is_done,
        is_below_noise_floor=is_below_noise_floor,
        resets=resets,
        ends=(is_done & ~resets) | (search.damping > _HOPELESS),
        has_converged=is_done & ~is_stalled,
    )


def unless_too_long(step: Proposal, actual_reduction: Values, is_long: Values) -> Values:
    """A gain from a step beyond the limits is void, unless the model has proved exact.

    Such a step may have landed on a plateau, or many turns of an angle away.
    """
    return choose(
        is_long & (actual_reduction > 0) & ~_is_exact(step, actual_reduction),
        math.nan,
        actual_reduction,
    )


def _is_exact(step: Proposal, actual_reduction: Values) -> Values:
    return abs(actual_reduction / step.predicted_reduction - 1) < _EXACT


def accepts(step: Proposal, verdict: Verdict, actual_reduction: Values) -> Values:
    """`actual_reduction` is NaN where the trial is not finite."""
    least = choose(
        verdict.is_below_noise_floor, -4 * step.noise, _LEAST_GAIN_RATIO * step.predicted_reduction
    )
    return verdict.moves & (actual_reduction > least)


def after_a_reset(search: Search) -> Search:
    return Search(
        damping=filled_like(search.damping, LEAST_DAMPING),
        growth=filled_like(search.growth, _FIRST_GROWTH),
        last_predicted_reduction=filled_like(search.last_predicted_reduction, 0),
        unmet_reduction=filled_like(search.unmet_reduction, 0),
        was_reset=filled_like(search.was_reset, True),
        loss_is_unchanged=filled_like(search.loss_is_unchanged, False),
    )


def after_a_success(
    search: Search, step: Proposal, verdict: Verdict, actual_reduction: Values
) -> Search:
    excess = 2 * (actual_reduction / step.predicted_reduction) - 1
    factor = (1 - excess * excess * excess).clamp_min(1 / 3)
    # A model that has proved exact deserves more than Nielsen's third.
    factor = choose(_is_exact(step, actual_reduction), _FASTEST_EASING, factor)
    is_real = actual_reduction > 2 * step.worthwhile
    is_held_back = is_real & (step.curvature < 2 * search.damping)
    least = choose(is_held_back, LEAST_DAMPING, step.eps.clamp_min(_USUAL_LEAST))
    eased = (search.damping * factor).maximum(search.damping.minimum(least))
    return Search(
        damping=choose(verdict.is_below_noise_floor, search.damping, eased),
        growth=filled_like(search.growth, _FIRST_GROWTH),
        last_predicted_reduction=step.predicted_reduction,
        unmet_reduction=choose(is_real, 0, search.unmet_reduction),
        was_reset=search.was_reset & ~(is_real & (actual_reduction > step.negligible)),
        loss_is_unchanged=filled_like(search.loss_is_unchanged, False),
    )


def after_a_failure(
    search: Search, step: Proposal, actual_reduction: Values, loss_is_unchanged: Values
) -> Search:
    # Far below the curvature along the step, more damping would only give that step again.
    noticeable = choose(step.is_solved & (step.curvature > 0), step.curvature / 16, 0)
    return Search(
        damping=(search.damping * search.growth).maximum(noticeable),
        growth=(2 * search.growth).clamp_max(_FASTEST_GROWTH),
        last_predicted_reduction=choose(
            step.is_solved, step.predicted_reduction, search.last_predicted_reduction
        ),
        unmet_reduction=_unmet_reduction(search, step, actual_reduction, loss_is_unchanged),
        was_reset=search.was_reset,
        loss_is_unchanged=loss_is_unchanged,
    )


def _unmet_reduction(
    search: Search, step: Proposal, actual_reduction: Values, loss_is_unchanged: Values
) -> Values:
    """Tells a true minimum, where JᵀJ merely lacks the loss's curvature, from a stall.

    At a minimum a short step fails by far more than its slope. Under a wrong gradient, or at a kink
    or a wall, it fails by about as much.
    """
    before = search.unmet_reduction
    # The most that a parabola with this slope and this end descends.
    best = choose(
        actual_reduction.isnan(),
        step.slope,
        step.slope.square() / (4 * (step.slope - actual_reduction)),
    )
    is_suspect = best > step.slope / 100
    found = choose(is_suspect, before.maximum(best), best)
    # Along a direction with less curvature than this, the slope is the Jacobian's own rounding.
    is_telling = step.is_solved & (step.slope > _MARGIN * step.worthwhile)
    is_telling &= step.curvature > 16 * step.eps
    found = choose(is_telling, found, before)
    # A step that changes nothing shows that the function rounds more than we knew.
    return choose(loss_is_unchanged, choose(before > 1e3 * step.slope, before, 0), found)
