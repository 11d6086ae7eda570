"""For each problem: whether to take a step, how to damp the next, and when to end.

The damping follows Nielsen's gain ratio (Damping parameter in Marquardt's method, 1999). A problem
ends once its steps promise no more than its noise. But damping can hide a long, flat valley, so it
first **probes**: it drops the damping, which then rises again until a step gains or none can.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, where

#: That of a probe. With less, a free gauge would have no factorization.
LEAST_DAMPING = 1e-14
# Unless it holds real gains back, this much keeps rounding from driving steps along a free gauge.
_USUAL_LEAST = 1e-12
_CAREFUL, _HOPELESS = 1e-5, 1e30
_FASTEST_EASING = 1e-2
_FIRST_GROWTH, _FASTEST_GROWTH = 2, 16
_LEAST_GAIN = 1e-2  # of the promise
_EXACT = 1e-3  # a model whose gain ratio is this near to one
# The noise is a rough figure. A fall this many times as large is real.
_MARGIN = 20


class Search(NamedTuple):
    """What a problem remembers. It stays as it is at the end, so the verdict can be repeated."""

    damping: Tensor
    growth: Tensor  # of the damping, at the next failure
    last_promise: Tensor
    broken_promise: Tensor  # the fall that failed steps should have reached, since the probe
    has_probed: Tensor  # since the last real gain
    is_blind: Tensor  # whether the last trial changed no residual

    def chosen(self, is_own: Tensor, other: Search) -> Search:
        return Search(*(where(is_own, a, b) for a, b in zip(self, other, strict=True)))


class Proposal(NamedTuple):
    """About a problem's step h."""

    is_solved: Tensor  # whether the equations gave one
    slope: Tensor  # −gᵀh
    promise: Tensor  # the fall of the model
    undamped_promise: Tensor  # a bound on that of a probe
    curvature: Tensor  # along h, in the units of the damping
    noise: Tensor  # of the loss, from rounding what moves
    whole_noise: Tensor  # if all the unknowns moved
    negligible: Tensor  # a fall that rounding inside the function may hide, as MINPACK's ftol
    worthwhile: Tensor  # the least fall that counts
    eps: Tensor  # of the problem's coarsest parameter


class Verdict(NamedTuple):
    moves: Tensor
    polishes: Tensor  # of those that move, the ones whose gain is too small to see
    probes: Tensor
    ends: Tensor
    has_converged: Tensor  # if it ends


def first_search(is_careful: Tensor, eps: Tensor) -> Search:
    return Search(
        damping=where(is_careful, _CAREFUL, eps.clamp_min(_USUAL_LEAST)),
        growth=torch.full_like(eps, _FIRST_GROWTH),
        last_promise=torch.full_like(eps, math.inf),
        broken_promise=torch.zeros_like(eps),
        has_probed=torch.zeros_like(is_careful),
        is_blind=torch.zeros_like(is_careful),
    )


def judge(search: Search, step: Proposal) -> Verdict:
    is_quiet = step.is_solved & ((step.promise <= step.worthwhile) | search.is_blind)
    # The model sees further than the loss. While its steps shrink fast they are taken on trust,
    # which gives a solution more than half the digits of its dtype.
    is_shrinking = (step.promise <= search.last_promise / 4) & ~search.is_blind
    is_wanted = (step.worthwhile == step.noise) & (step.promise > step.eps.sqrt() * step.noise)
    polishes = is_quiet & is_shrinking & is_wanted
    is_done = is_quiet & ~polishes
    probes = is_done & ~search.has_probed & ~(step.undamped_promise <= step.worthwhile)
    hidden = _MARGIN * torch.maximum(step.worthwhile, step.whole_noise)
    is_stalled = search.has_probed & (
        search.broken_promise > torch.maximum(hidden, step.negligible)
    )
    return Verdict(
        moves=step.is_solved & ~is_done,
        polishes=polishes,
        probes=probes,
        ends=(is_done & ~probes) | (search.damping > _HOPELESS),
        has_converged=is_done & ~is_stalled,
    )


def unless_too_long(step: Proposal, fall: Tensor, is_long: Tensor) -> Tensor:
    """A gain from a step beyond the limits is void, unless the model has proved exact.

    Such a step may have landed on a plateau, or many turns of an angle away.
    """
    return where(is_long & (fall > 0) & ~_is_exact(step, fall), math.nan, fall)


def _is_exact(step: Proposal, fall: Tensor) -> Tensor:
    return (fall / step.promise - 1).abs() < _EXACT


def accepts(step: Proposal, verdict: Verdict, fall: Tensor) -> Tensor:
    """`fall` is NaN where the trial is not finite."""
    least = where(verdict.polishes, -4 * step.noise, _LEAST_GAIN * step.promise)
    return verdict.moves & (fall > least)


def after_a_probe(search: Search) -> Search:
    return Search(
        damping=torch.full_like(search.damping, LEAST_DAMPING),
        growth=torch.full_like(search.growth, _FIRST_GROWTH),
        last_promise=torch.zeros_like(search.last_promise),
        broken_promise=torch.zeros_like(search.broken_promise),
        has_probed=torch.ones_like(search.has_probed),
        is_blind=torch.zeros_like(search.is_blind),
    )


def after_a_success(search: Search, step: Proposal, verdict: Verdict, fall: Tensor) -> Search:
    ratio = fall / step.promise
    factor = (1 - (2 * ratio - 1) ** 3).clamp_min(1 / 3)
    # A model that has proved exact deserves more than Nielsen's third.
    factor = where(_is_exact(step, fall), _FASTEST_EASING, factor)
    is_real = fall > 2 * step.worthwhile
    is_held_back = is_real & (step.curvature < 2 * search.damping)
    least = where(is_held_back, LEAST_DAMPING, step.eps.clamp_min(_USUAL_LEAST))
    eased = torch.maximum(search.damping * factor, torch.minimum(search.damping, least))
    return Search(
        damping=where(verdict.polishes, search.damping, eased),
        growth=torch.full_like(search.growth, _FIRST_GROWTH),
        last_promise=step.promise,
        broken_promise=where(is_real, 0, search.broken_promise),
        has_probed=search.has_probed & ~(is_real & (fall > step.negligible)),
        is_blind=torch.zeros_like(search.is_blind),
    )


def after_a_failure(search: Search, step: Proposal, fall: Tensor, is_blind: Tensor) -> Search:
    # Far below the curvature along the step, more damping would only give that step again.
    noticeable = where(step.is_solved, step.curvature / 16, 0).nan_to_num(0)
    return Search(
        damping=torch.maximum(search.damping * search.growth, noticeable),
        growth=(2 * search.growth).clamp_max(_FASTEST_GROWTH),
        last_promise=where(step.is_solved, step.promise, search.last_promise),
        broken_promise=_broken_promise(search, step, fall, is_blind),
        has_probed=search.has_probed,
        is_blind=is_blind,
    )


def _broken_promise(search: Search, step: Proposal, fall: Tensor, is_blind: Tensor) -> Tensor:
    """Tells a true minimum, where JᵀJ merely lacks the loss's curvature, from a stall.

    At a minimum a short step fails by far more than its slope. Under a wrong gradient, or at a kink
    or a wall, it fails by about as much.
    """
    before = search.broken_promise
    # The most that a parabola with this slope and this end falls.
    best = where(fall.isnan(), step.slope, step.slope**2 / (4 * (step.slope - fall)))
    is_suspect = best > step.slope / 100
    found = where(is_suspect, torch.maximum(before, best), best)
    # Along a direction with less curvature than this, the slope is the Jacobian's own rounding.
    is_telling = step.is_solved & (step.slope > _MARGIN * step.worthwhile)
    is_telling &= step.curvature > 16 * step.eps
    found = where(is_telling, found, before)
    # A step that changes nothing shows that the function rounds more than we knew.
    return where(is_blind, where(before > 1e3 * step.slope, before, 0), found)
