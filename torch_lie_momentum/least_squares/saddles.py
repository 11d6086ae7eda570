"""Tells a minimum from a saddle, where slopes cannot.

A symmetric start, such as all zeros or all ones, keeps its symmetry in every step. It can then end
where only breaking that would lower the loss: with a straight arm, or two peaks in one place. JᵀJ
is singular there, or the gradient is exactly zero. But so it is along a free gauge. So such a
problem is solved once more from a nudged point, and keeps its first answer unless that gains.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..compiler.lanes import Values, choose, filled_like
from ..linear.layout import Problems
from .iterations import Progress
from .memory import Ending, column
from .model import AT_ZERO, Backend
from .space import Point, Space
from .steps import Rounding

_SINGULAR = 1e-10  # an eigenvalue of JᵀJ, on a diagonal of ones
# A nudge of one unknown changes the errors, or else that unknown, by about this share.
_OF_THE_ERRORS, _OF_ITS_SIZE = 0.1, 0.01
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def telling_gain(backend: Backend, end: Progress, tolerance: Values) -> Values:
    """For each problem, the gain that would prove its end a saddle, or zero if that is in no doubt.

    Only ordinary weights are searched for a singular JᵀJ. Among poses it shows a free gauge.
    """
    model, free = end.model, backend.unknowns.free

    def has_any(is_so: Values) -> Values:
        return backend.total(choose(free & is_so, filled_like(end.scale, 1), 0)) > 0

    def is_singular() -> Values:
        lowered = choose(free, -_SINGULAR * model.diagonal, 1)
        return are_weights & backend.factor(model, lowered)

    least_share = backend.precision.loss_eps.sqrt().clamp_min(tolerance)
    gain = Rounding(backend, model, model.diagonal).of_function() + least_share * abs(model.losses)
    could_gain = end.has_converged & has_any(free) & (model.roundings > AT_ZERO)
    could_gain = could_gain & (model.squares > gain)
    are_weights = could_gain & ~has_any(~backend.unknowns.is_weight)
    is_blind = has_any(end.scale.eq(0)) | ~has_any(abs(model.gradient) > 0)
    is_blind = is_blind | backend.only_if(are_weights, is_singular, are_weights)
    return choose(could_gain & is_blind, gain, 0)


def nudged(space: Space, problems: Problems, end: Ending) -> Point:
    """Each unknown of a problem moves by another amount, and away from its nearer bound."""
    losses = problems.spread(column(end.by_problem, "loss").abs())
    sizes = space.unknowns.sizes(space.magnitudes(end.point))
    step = (_OF_THE_ERRORS * (losses / end.scale).sqrt()).minimum(_OF_ITS_SIZE * sizes)
    step = step * (0.5 + _GOLDEN_RATIO * _places_within(problems) % 1)
    if room := space.room(end.point):
        step = torch.where(room.high < -room.low, -step, step)
    moves = space.unknowns.free & problems.spread(end.telling_gains > 0)
    return space.moved(end.point, torch.where(moves, step, 0), end.scale, may_compile=False)


def _places_within(problems: Problems) -> Tensor:
    """Of each unknown, so that its nudge does not depend on the other problems."""
    in_order, order = problems.of_unknown.sort(stable=True)
    return (order.argsort() - torch.searchsorted(in_order, problems.of_unknown)).double()


def better_of(space: Space, problems: Problems, first: Ending, second: Ending) -> Ending | None:
    """For each problem. None if no `second` answer is better. What never acts stays as it was."""
    gains = column(first.by_problem, "loss") - column(second.by_problem, "loss")
    is_better = (first.telling_gains > 0) & (gains > first.telling_gains)
    if not is_better.any():
        return None
    is_new = problems.spread(is_better)
    by_problem = torch.where(is_better[:, None], second.by_problem, first.by_problem)
    telling_gains = torch.where(is_better, second.telling_gains, 0)
    have_ended = torch.where(is_better, second.have_ended, first.have_ended)
    return Ending(
        iterations=first.iterations + second.iterations,
        point=space.chosen(is_new & (second.scale > 0), second.point, first.point),
        by_problem=by_problem,
        scale=torch.where(is_new, second.scale, first.scale),
        last_step=torch.where(is_new, second.last_step, first.last_step),
        gradient=torch.where(is_new, second.gradient, first.gradient),
        have_ended=have_ended,
        telling_gains=telling_gains,
        goes_on=not have_ended.all(),
        is_in_doubt=bool(telling_gains.any()),
        has_converged=bool(column(by_problem, "has_converged").all()),
        is_finite=first.is_finite,
    )
