"""For each problem: whether to take a step, how to damp the next, and when to end.

The damping follows Nielsen's gain ratio (Damping parameter in Marquardt's method, 1999). A problem
has converged when its undamped step predicts less than rounding hides. A step counts as undamped
when the gradient that it leaves over is only rounding, so that a free gauge needs no special case.

Before a problem ends, its damping is therefore reset: lowered until the step is undamped. If that
step promises a gain, the damping rises again until a step gains or none can. In that case the
problem has stalled, unless the failures show a curvature of the loss that JᵀJ lacks. A tolerance
ends that search only once a step has kept its small promise, and the longer ones have met no kink.

It is plain arithmetic, which runs on tensors of all problems, or on the lanes of a compiled loop.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..compiler.lanes import Values, choose, filled_like

#: With less, a free gauge would have no factorization.
LEAST_FACTORED = 1e-14
#: Unless it holds real gains back, this much keeps rounding from driving steps along a free gauge.
USUAL_LEAST = 1e-12
_FIRST_IF_UNDERDETERMINED, _HOPELESS = 1e-5, 1e30
_FASTEST_EASING = 1e-2
_FIRST_GROWTH, _FASTEST_GROWTH = 2, 16
# Gain ratios: the actual reduction over the predicted one.
_LEAST_GAIN_RATIO, _FAIR_GAIN_RATIO, _GOOD_GAIN_RATIO = 1e-2, 0.25, 0.75
EXACT = 1e-3  # a model whose gain ratio is this near to one
#: The noise is a rough figure. A reduction this many times as large is real.
MARGIN = 20
_POWER_SLACK = 0.5


class Search(NamedTuple):
    """What a problem remembers. It stays as it is at the end, so the verdict can be repeated."""

    damping: Values
    growth: Values  # of the damping, at the next failure
    last_predicted_reduction: Values
    unmet_reduction: Values  # the most that a failed step should have gained, since the reset
    loss_is_unchanged: Values  # by the last trial, in every row
    was_reset: Values  # the damping, since the last real gain
    is_resetting: Values  # no step has been tried since
    has_struggled: Values  # some step has gained far less than it should have
    is_explained: Values  # the unmet reduction, by a curvature that JᵀJ lacks, or by the tolerance
    is_at_a_kink: Values  # or at the edge of where the loss is finite, by the last clear failure

    @property
    def has_just_failed(self) -> Values:
        return self.growth > _FIRST_GROWTH

    def chosen(self, is_own: Values, other: Search) -> Search:
        return Search(*(choose(is_own, a, b) for a, b in zip(self, other, strict=True)))


class Proposal(NamedTuple):
    """What the model says of a problem's step h."""

    is_solved: Values  # whether the equations gave one
    slope: Values  # −gᵀh
    predicted_reduction: Values
    overdamping: Values  # the gradient that the step leaves over, in units of its rounding
    curvature: Values  # along h, in the units of the damping
    noise: Values  # of the loss, from rounding what moves
    whole_noise: Values  # the most that rounding may hide
    slope_noise: Values  # from the Jacobian's own rounding
    negligible: Values  # a reduction that rounding inside the function may hide, as MINPACK's ftol
    tolerated: Values  # a reduction that the user does not ask for
    is_at_zero: Values  # whether all its errors are within rounding, or within the tolerance
    has_evaporated: Values  # whether some of its unknowns have ceased to act
    has_no_weight: Values  # whether a robust loss leaves its errors none
    eps: Values  # of the problem's coarsest parameter

    @property
    def visible(self) -> Values:
        """The least reduction that is more than rounding."""
        return self.noise + self.slope_noise

    @property
    def worthwhile(self) -> Values:
        """The least reduction that counts."""
        return self.visible.maximum(self.tolerated)

    @property
    def hidden(self) -> Values:
        """A change of the loss that is larger than this is surely real."""
        return (MARGIN * self.worthwhile).maximum(self.whole_noise)

    @property
    def may_be_free(self) -> Values:
        """Whether the step may only follow rounding, along a free direction."""
        return self.slope < MARGIN * self.slope_noise

    @property
    def least_damping(self) -> Values:
        """The curvature that the Jacobian's own rounding gives any direction."""
        return self.eps.square() / 16


class Verdict(NamedTuple):
    moves: Values
    is_below_noise_floor: Values  # of those that move, the ones whose gain is too small to see
    resets: Values  # its damping
    ends: Values
    has_converged: Values  # if it ends


def first_search(is_underdetermined: Values, eps: Values) -> Search:
    no = filled_like(is_underdetermined, False)
    return Search(
        damping=choose(is_underdetermined, _FIRST_IF_UNDERDETERMINED, eps.clamp_min(USUAL_LEAST)),
        growth=filled_like(eps, _FIRST_GROWTH),
        last_predicted_reduction=filled_like(eps, math.inf),
        unmet_reduction=filled_like(eps, 0),
        loss_is_unchanged=no,
        was_reset=no,
        is_resetting=no,
        has_struggled=no,
        is_explained=no,
        is_at_a_kink=no,
    )


def judge(search: Search, step: Proposal) -> Verdict:
    is_unmet = search.was_reset & (search.unmet_reduction > step.hidden.maximum(step.negligible))
    would_stall = is_unmet & ~search.is_explained
    is_noisy = step.predicted_reduction <= choose(would_stall, step.visible, step.worthwhile)
    is_quiet = step.is_solved & (is_noisy | step.is_at_zero | search.loss_is_unchanged)
    # Near the minimum the loss is too noisy to judge a step. So a step is accepted while each
    # predicts under a quarter of the last one's reduction. That gives a solution more than half the
    # digits of its dtype.
    is_smaller = step.predicted_reduction <= search.last_predicted_reduction / 4
    is_shrinking = is_smaller & ~search.loss_is_unchanged
    is_wanted = step.predicted_reduction > step.eps.sqrt() * step.noise
    is_wanted &= (step.tolerated <= step.noise) & ~step.may_be_free
    is_below_noise_floor = is_quiet & is_shrinking & is_wanted
    is_done = is_quiet & ~is_below_noise_floor
    is_damped = step.is_solved & (step.overdamping > 1) & (search.damping > step.least_damping)
    resets = is_damped & (search.is_resetting | (is_done & ~search.was_reset))
    is_stalled = choose(is_unmet, ~search.is_explained, step.has_evaporated)
    return Verdict(
        moves=step.is_solved & ~is_done & ~resets,
        is_below_noise_floor=is_below_noise_floor,
        resets=resets,
        ends=(is_done & ~resets) | (search.damping > _HOPELESS),
        has_converged=is_done & ~is_stalled & ~step.has_no_weight,
    )


def is_exact(step: Proposal, actual_reduction: Values) -> Values:
    return abs(actual_reduction / step.predicted_reduction - 1) < EXACT


def accepts(search: Search, step: Proposal, verdict: Verdict, actual_reduction: Values) -> Values:
    """`actual_reduction` is NaN where the trial is void."""
    least = choose(
        verdict.is_below_noise_floor & ~search.was_reset,
        -4 * step.noise,
        _LEAST_GAIN_RATIO * step.predicted_reduction,
    )
    least = choose(step.may_be_free, least.maximum(4 * step.noise), least)
    return verdict.moves & (actual_reduction > least)


def falls_short(step: Proposal, verdict: Verdict, actual_reduction: Values) -> Values:
    is_good = actual_reduction > _GOOD_GAIN_RATIO * step.predicted_reduction - step.noise
    return verdict.moves & ~is_good


def after_a_reset(search: Search, step: Proposal) -> Search:
    """With the damping that would leave only rounding over, if the step grew no longer."""
    lowered = search.damping * (0.5 / step.overdamping).clamp_max(_FASTEST_EASING)
    return search._replace(
        damping=lowered.maximum(step.least_damping),
        growth=filled_like(search.growth, _FIRST_GROWTH),
        last_predicted_reduction=filled_like(search.last_predicted_reduction, math.inf),
        unmet_reduction=filled_like(search.unmet_reduction, 0),
        loss_is_unchanged=filled_like(search.loss_is_unchanged, False),
        was_reset=filled_like(search.was_reset, True),
        is_resetting=filled_like(search.is_resetting, True),
    )


def after_a_success(
    search: Search, step: Proposal, verdict: Verdict, actual_reduction: Values
) -> Search:
    excess = 2 * (actual_reduction / step.predicted_reduction) - 1
    factor = (1 - excess * excess * excess).clamp_min(1 / 3)
    # A model that has proved exact deserves more than Nielsen's third.
    factor = choose(is_exact(step, actual_reduction), _FASTEST_EASING, factor)
    is_real = (actual_reduction > 2 * step.worthwhile) & ~step.is_at_zero
    is_held_back = step.curvature < 2 * search.damping
    least = choose(is_held_back, step.least_damping, step.eps.clamp_min(USUAL_LEAST))
    eased = (search.damping * factor).maximum(search.damping.minimum(least))
    stays_reset = search.was_reset & ~(is_real & (actual_reduction > step.negligible))
    # A step that only undoes the noise of another must not let that one be taken again.
    to_beat = choose(
        actual_reduction > MARGIN * step.noise,
        step.predicted_reduction,
        step.predicted_reduction.minimum(search.last_predicted_reduction),
    )
    # A point that recedes for ever, or a crawl along a valley, is what a tolerance should end.
    is_tolerated = search.was_reset & (step.predicted_reduction <= step.tolerated)
    is_fair = actual_reduction > _FAIR_GAIN_RATIO * step.predicted_reduction + step.whole_noise
    return search._replace(
        damping=choose(verdict.is_below_noise_floor, search.damping, eased),
        growth=filled_like(search.growth, _FIRST_GROWTH),
        last_predicted_reduction=to_beat,
        unmet_reduction=choose(stays_reset, search.unmet_reduction, 0),
        loss_is_unchanged=filled_like(search.loss_is_unchanged, False),
        was_reset=stays_reset,
        is_resetting=filled_like(search.is_resetting, False),
        is_explained=search.is_explained | (is_tolerated & is_fair & ~search.is_at_a_kink),
    )


def after_a_failure(
    search: Search,
    step: Proposal,
    actual_reduction: Values,
    loss_is_unchanged: Values,
    power: Values,
) -> Search:
    """The shortfall grows as that `power` of the step's length.

    At a true minimum, the shortest step that clearly fails shows a parabola. Under a wrong gradient
    or at a kink the power is one. In a curved valley, which may still lead down, it is four.
    """
    is_void = actual_reduction.isnan()
    shortfall = step.predicted_reduction - choose(is_void, 0, actual_reduction)
    is_clear = (shortfall > step.hidden) & ~loss_is_unchanged
    is_a_parabola = (abs(power - 2) < _POWER_SLACK) & ~is_void
    # The power is one too where the loss only levels off, but then it does not rise.
    is_a_kink = ((abs(power - 1) < _POWER_SLACK) & (actual_reduction < 0)) | power.isnan()
    # Far below the curvature along the step, more damping would only give that step again.
    noticeable = choose(step.curvature > 0, step.curvature / 16, 0)
    return search._replace(
        damping=(search.damping * search.growth).maximum(
            choose(step.is_solved, noticeable, LEAST_FACTORED)
        ),
        growth=(2 * search.growth).clamp_max(_FASTEST_GROWTH),
        last_predicted_reduction=choose(
            step.is_solved, step.predicted_reduction, search.last_predicted_reduction
        ),
        unmet_reduction=_unmet_reduction(search, step, loss_is_unchanged),
        is_explained=step.is_solved & choose(is_clear, is_a_parabola, search.is_explained),
        is_at_a_kink=choose(is_clear, is_a_kink, search.is_at_a_kink),
        loss_is_unchanged=loss_is_unchanged,
        is_resetting=filled_like(search.is_resetting, False),
    )


def _unmet_reduction(search: Search, step: Proposal, loss_is_unchanged: Values) -> Values:
    before = search.unmet_reduction
    found = choose(step.slope > step.hidden, before.maximum(step.predicted_reduction), before)
    # If the undamped step cannot be found, nothing shows that it would gain little.
    found = choose(step.is_solved, found, math.inf)
    # A step that changes nothing shows that the function rounds more than we knew.
    return choose(loss_is_unchanged, choose(before > 1e3 * step.slope, before, 0), found)
