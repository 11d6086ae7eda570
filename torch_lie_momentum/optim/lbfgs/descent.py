"""The iterations of L-BFGS within one step, and the verdict that ends them."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import objective
from .directions import Directions, Operator, Secants
from .objective import Evaluation, Line, Objective, Sample

_DRIFT_PERIOD = 8  # iterations
# While the loss falls by this many times its rounding, the last estimate of that will do.
_FAR_FROM_NOISE = 1e4
_LONG_TURN = 0.2  # radians
_MOSTLY = 0.9  # of a slope


class _Finding(NamedTuple):
    status: str | None  # None if it has found a way on
    line: Line


class Descent:
    """One step's iterations. `best` is the last accepted point, wherever the parameters are."""

    def __init__(self, objective: Objective, directions: Directions, loss_eps: float) -> None:
        self.objective, self.space, self.directions = objective, objective.space, directions
        self.best = objective.lowest
        self._loss_eps = loss_eps
        self._eps = max(map(self._eps_of, self.best.point))
        self._noise = math.inf  # the rounding of the loss
        self._last_reduction = 0.0

    def iterate(self, count: int, tolerance: float) -> str | None:
        """One iteration. Returns "converged" or "stalled" if it gained nothing worth having."""
        if self._last_reduction <= _FAR_FROM_NOISE * self._noise:
            self._noise = self._rounding()
        least_reduction = tolerance * abs(self.best.loss)
        direction = self.directions.next(self.best)
        line = Line(self.objective, self.best, direction, count % _DRIFT_PERIOD == 0)
        found = self._search(line)
        if not abs(line.start.slope) < MARGIN * self._noise:  # or rounding has decided the search
            self.directions.note_search(line.start, found)
        if self._last_reduction > max(self._noise, least_reduction):
            return None
        return self._verdict(least_reduction)

    def _verdict(self, least_reduction: float) -> str | None:
        """The memory may be what misleads, so this starts anew from the plain gradient.

        Returns None if that has found a way on.
        """
        self._noise = self._rounding()
        again = self.objective.at(self.best.point)
        if not abs(again.loss - self.best.loss) <= MARGIN * max(self._noise, least_reduction):
            return "stalled"  # the closure is not repeatable
        self.best = again
        if not again.gradient.any():
            return "converged"
        # Under a free gauge, the directions of an old matrix lead along that gauge.
        self.directions.refresh(again)
        # The more digits there are, the longer a finite difference can be on a parabola.
        least_rise = self._noise / math.sqrt(self._eps)
        attempt = self._try_newton_step(least_reduction, least_rise)
        if attempt.status == "stalled" and self._finds_more_noise(attempt.line):
            attempt = self._try_newton_step(least_reduction, least_rise)
        return attempt.status

    def _try_newton_step(self, least_reduction: float, least_rise: float) -> _Finding:
        """Can the loss drop by more than matters? If so, go there."""
        worthwhile = max(self._noise, least_reduction)
        enough = MARGIN * worthwhile
        decrement = estimate(self.objective, self.best, self.directions, enough, least_rise)
        line = Line(self.objective, self.best, decrement.step)
        if decrement.reduction <= worthwhile:
            return _Finding("converged", line)
        self._search(line, decrement.differences)
        if self._last_reduction > worthwhile:
            return _Finding(None, line)
        # A loss such as a sum of lengths has a kink at zero, where its slopes never flatten.
        is_zero = 0 < self.best.loss <= MARGIN * self._noise
        return _Finding(
            "converged" if decrement.reduction <= enough or is_zero else "stalled", line
        )

    def _finds_more_noise(self, line: Line) -> bool:
        """Does the closure round more than its result shows, as when large numbers cancel?"""
        noise = measured_noise(line)
        if is_more := noise > self._noise:
            self._noise = noise
        return is_more

    def _rounding(self) -> float:
        """Rounding the loss, and rounding the parameters, each change it by about this much."""
        best = self.best
        pairs = zip(*map(self.space.stacking.stacked, (best.grads, best.point)), strict=True)
        sway = math.hypot(*(self._eps_of(values) * _norm(grad * values) for grad, values in pairs))
        # Where all is zero, take the rounding of a parameter of size one.
        return self._eps * abs(best.loss) + sway or self._eps * _norm(best.gradient)

    def _eps_of(self, values: Tensor) -> float:
        return max(self._loss_eps, torch.finfo(values.dtype).eps)

    def _search(self, line: Line, differences: Secants | None = None) -> Sample:
        """Move to the best point along a line, and return it.

        The memory gets the step, and any finite `differences` that showed the way.
        """
        start, self._last_reduction = self.best, 0.0
        if not -math.inf < line.start.slope < 0:
            return line.start
        found = objective.line_search(line.start, line.sample, self._noise)
        if found is line.start:
            return found
        if shift := self._shift_to_try(line, found):
            other = objective.line_search(shift.start, shift.sample, self._noise)
            line, found = (shift, other) if other.loss < found.loss else (line, found)
        self.best, self._last_reduction = found.evaluation, start.loss - found.loss
        if differences and self._last_reduction > self._noise:
            self.directions.start_over(differences)
        self.directions.remember(start, line.step(found.length), self.best)
        return found

    def _shift_to_try(self, line: Line, found: Sample) -> Line | None:
        """The translations alone, if the step turns far while the loss asks for little but them.

        Such a loss hardly notices the turns, which would leave the poses at random angles. From
        there a similarity's scale can collapse.
        """
        if self.directions.preconditioner or line.largest_turn() * found.length < _LONG_TURN:
            return None
        shift = Line(self.objective, self.best, self.space.shifts(line.step(found.length)))
        return shift if shift.start.slope < _MOSTLY * line.start.slope * found.length else None


def _norm(values: Tensor) -> float:
    """Its square may be out of the dtype's range."""
    largest = values.abs().max().clamp_min(torch.finfo(values.dtype).tiny)
    return largest.item() * torch.linalg.vector_norm(values / largest).item()


# Estimates the Newton decrement: the reduction that remains when the iterations see no more.
#
# The loss cannot tell: in a narrow valley each step gains less than its rounding, while the bottom
# is far below. Slopes stay accurate there, if they are compared over steps long enough to change
# them.


_MOST_PRODUCTS = 10
# These many Hessian products cover a pose. Later ones look for entries far softer than the others.
_PRODUCTS_BY_SEGMENT = 7
#: The loss's rounding and a predicted reduction are rough. One this far above the other is real.
MARGIN = 20
# A model whose slope is this many times the measured one holds only magnified rounding.
_INCOHERENT = 100
# A predicted reduction this many times the one that matters needs no more Hessian products. Each
# finite difference is long enough for the curvature to add as much.
_CLEARLY = 1e3
# Any length will do whose rise is within this factor of the wanted one.
_LEEWAY = 100
_ATTEMPTS = 4
# No entry of a finite difference's step is longer than this share of the point's largest, or of
# one. No turn is longer than this many radians.
_REACH = 0.1
# Of samples for the noise, in steps to the model's least point. Longer ones are for a loss that the
# shorter do not change.
_SPACINGS = (1e-2, 1, 1e2, 1e4)
_NOISE_SAMPLES = 10


class Decrement(NamedTuple):
    """What a quadratic model predicts for Newton's step."""

    reduction: float
    step: Tensor  # that leads there
    differences: Secants  # the finite-difference Hessian products


def estimate(
    objective: Objective,
    start: Evaluation,
    directions: Directions,
    enough: float,
    least_rise: float,
) -> Decrement:
    """Minimises a quadratic model about `start`, until it is clear whether that gains `enough`.

    This is Newton's step by conjugate gradients, with the Hessian's products from differences of
    gradients (Nocedal and Wright, section 7.1). L-BFGS gives the conjugate directions, as it does
    on any quadratic whose line searches are exact. The first is the plain gradient's.
    """
    count = min(_MOST_PRODUCTS, 2 * len(start.gradient))
    with objective.maths():
        blank = start.gradient.new_zeros(count, len(start.gradient))
        differences = Secants(
            blank, blank, lambda vector: objective.space.covector(start.point, vector)
        )
    reduction, step = 0.0, torch.zeros_like(start.gradient)
    residual = start.gradient  # the model's gradient at the end of `step`
    sizes = [segment.size for segment in objective.space.segments]
    scales = functools.partial(_scales, differences, sizes, start.gradient)
    for done in range(count):
        line = Line(
            objective, start, directions.without_memory(residual, start, differences, scales)
        )
        slope = line.slope(residual)
        if not -math.inf < slope < 0:
            # Later, the model is solved to rounding. At first, the gradient or the user's
            # preconditioner has overflowed.
            return Decrement(reduction if done or slope == 0 else math.inf, step, differences)
        if -slope > _INCOHERENT * abs(line.start.slope):
            break
        end = _sample_for_difference(line, slope, enough, max(_CLEARLY * enough, least_rise))
        bend = end.slope - line.start.slope
        if not bend > 0:  # the slope gets steeper, or the loss is not finite there
            reduction -= (slope + (bend / 2 if bend < 0 else 0)) * end.length
            return Decrement(reduction, step + line.step(end.length), differences)
        change = end.evaluation.gradient - start.gradient
        with objective.maths():
            differences.add(line.step(end.length), change)
        residual = residual - slope / bend * change
        # On a quadratic the two slopes are equal. Elsewhere only the measured one can be believed.
        length = -line.start.slope / bend * end.length
        reduction -= line.start.slope * length / 2
        step = step + line.step(length)
        # An exact direction has its least point at length one. Under a free gauge, that of an old
        # matrix may be far from it.
        if done == 0 and directions.is_nearly_exact and 0.5 < length < 2:
            # A second product may only run along the gauge, which spoils a sound estimate.
            count = 1 if reduction > enough / MARGIN else 2
        if reduction > _CLEARLY * enough or done + 1 == count:
            break
    return Decrement(reduction, step, differences)


def _scales(differences: Secants, sizes: list[int], gradient: Tensor) -> Operator | None:
    """A first guess of the inverse Hessian. It owes nothing to the memory, which may mislead."""
    pairs = differences.pairs()
    if not pairs:
        return None
    steps = torch.stack([pair.step for pair in pairs])
    changes = torch.stack([pair.change for pair in pairs])
    if len(pairs) >= _PRODUCTS_BY_SEGMENT:
        return _entry_scales(steps, changes, gradient)
    return _segment_scales(steps, changes, sizes)


def _segment_scales(steps: Tensor, changes: Tensor, sizes: list[int]) -> Operator:
    """Scales each segment by √(Σs²/Σy²), a typical inverse curvature of its own."""
    if len(sizes) == 1:
        return lambda vector: vector
    step_norms, change_norms = (_segment_norms(rows, sizes) for rows in (steps, changes))
    known = (step_norms > 0) & (change_norms > 0)
    scales = step_norms / np.where(known, change_norms, 1)
    scales[~known] = scales[known].min() if known.any() else 1

    def scaled(vector: Tensor) -> Tensor:
        pairs = zip(vector.split(sizes), scales.tolist(), strict=True)
        return torch.cat([segment * scale for segment, scale in pairs])

    return scaled


def _segment_norms(rows: Tensor, sizes: list[int]) -> np.ndarray:
    by_row = [torch.linalg.vector_norm(segment, dim=1) for segment in rows.split(sizes, 1)]
    return np.linalg.norm(np.array(torch.stack(by_row).tolist()), axis=1)


def _entry_scales(steps: Tensor, changes: Tensor, gradient: Tensor) -> Operator:
    """Scales each entry by its largest step over its largest change, up to a common factor.

    A change below the gradient's rounding counts as that rounding, so that an entry which the steps
    have hardly touched gets a large scale.
    """
    steps, changes = steps.abs().amax(0), changes.abs().amax(0)
    changes = torch.maximum(changes, torch.finfo(gradient.dtype).eps * gradient.abs())
    scales = (steps / steps.max() / (changes / changes.max())).nan_to_num(0, 0, 0)
    return lambda vector: vector * scales


def _sample_for_difference(line: Line, slope: float, enough: float, wanted: float) -> Sample:
    """A sample far enough along for the curvature to add the `wanted` rise, and no further."""
    size = max(1, *(values.abs().max().item() for values in line.start.evaluation.point))
    # With less than the wanted rise at this length, the line predicts more than enough.
    longest = math.sqrt(2 * wanted) * math.sqrt(enough) / -slope
    longest = min(longest, _REACH * size / line.direction.abs().max().item())
    if turn := line.largest_turn():
        longest = min(longest, _REACH / turn)
    # A direction of L-BFGS expects its slope to vanish at length one.
    length = min(longest, math.sqrt(wanted / -slope))
    wall = None
    for _ in range(_ATTEMPTS):
        found = line.sample(length)
        rise = abs(found.slope - line.start.slope) * length
        if math.isnan(rise):
            wall = wall or found
            length = longest = length / _LEEWAY
        elif rise <= wanted * _LEEWAY and (rise >= wanted / _LEEWAY or length == longest):
            break
        else:
            length = min(longest, length * math.sqrt(wanted / rise)) if rise else longest
    # A step that was cut short shows nothing, unless it has seen the slope flatten.
    return wall if wall and not found.slope > line.start.slope else found


def measured_noise(line: Line) -> float:
    """The rounding of the loss, as seen along a line. NaN if the closure is not repeatable.

    Third differences over short steps leave nothing of a smooth function but its noise (Moré and
    Wild, Estimating computational noise, 2011). Their median ignores one kink or jump.
    """
    for spacing in _SPACINGS:
        lengths = [spacing * (i + 1) for i in range(_NOISE_SAMPLES)]
        losses = [line.sample(length).loss for length in lengths]
        differences = np.abs(np.diff(losses, 3))
        if differences.any():
            break
    else:
        return 0.0
    # A third difference has twenty times the variance of the noise. A loss that moves in stairs
    # has mostly zeros, and its noise is a stair.
    noise = np.median(differences) / math.sqrt(20) or differences[differences > 0].min()
    again = [line.sample(length).loss for length in lengths]
    repeats = np.abs(np.subtract(losses, again)).max() <= noise / 2
    return float(noise) if repeats else math.nan
