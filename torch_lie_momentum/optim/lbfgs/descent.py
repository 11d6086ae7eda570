"""The iterations of L-BFGS within one step, and the verdict that ends them."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from . import line_search
from .decrement import MARGIN, estimate, measured_noise
from .directions import Directions
from .line_search import Sample
from .objective import Line, Objective
from .secants import Secants

_DRIFT_PERIOD = 8  # iterations
# While the loss falls by this many times its rounding, the last estimate of that will do.
_FAR_FROM_NOISE = 1e4
_LONG_TURN = 0.2  # radians
_MOSTLY = 0.9  # of a slope


class _Attempt(NamedTuple):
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

    def _try_newton_step(self, least_reduction: float, least_rise: float) -> _Attempt:
        """Can the loss drop by more than matters? If so, go there."""
        worthwhile = max(self._noise, least_reduction)
        enough = MARGIN * worthwhile
        decrement = estimate(self.objective, self.best, self.directions, enough, least_rise)
        line = Line(self.objective, self.best, decrement.step)
        if decrement.reduction <= worthwhile:
            return _Attempt("converged", line)
        self._search(line, decrement.differences)
        if self._last_reduction > worthwhile:
            return _Attempt(None, line)
        # A loss such as a sum of lengths has a kink at zero, where its slopes never flatten.
        is_zero = 0 < self.best.loss <= MARGIN * self._noise
        return _Attempt(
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
        found = line_search.search(line.start, line.sample, self._noise)
        if found is line.start:
            return found
        if shift := self._shift_to_try(line, found):
            other = line_search.search(shift.start, shift.sample, self._noise)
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
