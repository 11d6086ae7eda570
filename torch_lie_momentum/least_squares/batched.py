"""The iterations on every problem at once, in tensor ops."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from . import iterations, products
from . import model as models
from .backend import Backend, Result, Trial
from .iterations import Progress
from .jacobians import Linearized
from .model import Model
from .normal_equations import NormalEquations
from .space import Point
from .start import Start


class Batched(Backend):
    def __init__(self, start: Start, equations: NormalEquations) -> None:
        self._start, self._space, self._linearizer = start, start.space, start.linearizer
        self.unknowns, self.precision = start.space.unknowns, start.precision
        self._layout, self._problems, self._solver = equations

    def total(self, values: Tensor) -> Tensor:
        return self._problems.total(values)

    def largest(self, values: Tensor) -> Tensor:
        return self._problems.largest(values)

    def spread(self, values: Tensor) -> Tensor:
        return self._problems.spread(values)

    def strongest(self, values: Tensor) -> Tensor:
        return self._space.strongest(values)

    def factor(self, model: Model, damping: Tensor) -> Tensor:
        """`iterate` has assembled its JᵀJ, once for all the rounds of the active set."""
        return self._solver.factor(damping)

    def solve(self, vector: Tensor) -> Tensor:
        return self._solver.solve(vector)

    def normal_times(self, model: Model, vector: Tensor) -> Tensor:
        return products.normal_times(self._layout, model.jacobians, vector)

    def repeated(
        self, function: Callable[[Tensor], tuple[Tensor, Tensor, Result]], start: Tensor, most: int
    ) -> Result:
        for _ in range(most):
            start, again, result = function(start)
            if not again.any():
                break
        return result

    def chosen(
        self, accepted: Tensor, trial: Trial, point: Point, model: Model
    ) -> tuple[Point, Model]:
        if trial.model is model:
            return point, model
        # The CPU waits for nothing to look, and spares itself a pass over the Jacobians.
        if accepted.is_cpu and accepted[: self._problems.rest].all():
            return trial.point, trial.model
        return (
            self._space.chosen(self.spread(accepted), trial.point, point),
            models.chosen(accepted, trial.model, model, self._layout, self._problems),
        )

    def first(self, linearized: Sequence[Linearized]) -> Progress:
        model = models.model_of(self._space, self._problems, self._start.point, linearized)
        return self._start.progress(model, iterations.is_finite(self, model))

    def progress(self, now: Progress, most: int, tolerance: float) -> Iterator[Progress]:
        """After each iteration."""
        goes_on = bool(now.goes_on.any())
        while goes_on and now.iterations < most:
            now, goes_on = self.iterate(now, tolerance)
            yield now
        yield self._confirmed(now)

    def iterate(self, now: Progress, tolerance: float) -> tuple[Progress, bool]:
        """Also tells whether any problem goes on. With no bounds it reads from the device once."""
        self._solver.assemble(now.model.jacobians)
        attempt = iterations.propose(self, now, tolerance)
        self._solver.release()
        flags = torch.stack([attempt.verdict.moves, attempt.goes_on])
        any_moves, any_goes_on = flags.any(1).tolist()
        if any_moves:
            trial = self._tried(now, attempt.step)
        else:
            nothing = torch.zeros_like(now.model.losses)
            trial = Trial(now.point, now.model, nothing, nothing)
        return iterations.conclude(self, now, attempt, trial), any_goes_on

    def _tried(self, now: Progress, step: Tensor) -> Trial:
        point = self._space.moved(now.point, step, now.model.diagonal, any(self._linearizer.fused))
        model, problems = self._model_at(point), self._problems
        by_row = now.model.row_losses - model.row_losses
        reduction, change = (
            problems.total(each, problems.of_row) for each in (by_row, by_row.abs())
        )
        return Trial(point, model, reduction, change)

    def _model_at(self, point: Point) -> Model:
        linearized = self._linearizer.at(self._space.variables_at(point))
        return models.model_of(self._space, self._problems, point, linearized)

    def _confirmed(self, end: Progress) -> Progress:
        """Failed steps show a minimum only if the function gives the same result each time."""
        by_failures = end.has_converged & end.search.was_reset & (end.search.unmet_reduction > 0)
        if not by_failures.any():
            return end
        change = (self._model_at(end.point).losses - end.model.losses).abs()
        varies = ~(change <= self.precision.loss_eps.sqrt() * end.model.losses.abs())
        return end._replace(has_converged=end.has_converged & ~(by_failures & varies))
