"""The iterations on every problem at once, in tensor ops."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from . import iterations, products, trust_region
from . import model as models
from .backend import Backend, Precision, Result, Trial
from .iterations import Progress
from .jacobians import Linearized, check_rows, linearize, underdetermines
from .model import Model
from .normal_equations import NormalEquations
from .residuals import InvalidFunction, Term
from .space import Point, Space


class Batched(Backend):
    def __init__(
        self,
        space: Space,
        equations: NormalEquations,
        terms: Sequence[Term],
        linearized: Sequence[Linearized],
    ) -> None:
        """The terms have been `linearized` at the start."""
        self._space, self._terms, self.unknowns = space, terms, space.unknowns
        self._layout, self._problems, self._solver = equations
        self._shapes = [tuple(each.residuals.shape) for each in linearized]
        problems = self._problems
        eps = problems.largest(space.unknowns.eps)
        loss_eps, numbers = torch.zeros_like(eps), torch.zeros_like(eps)
        self._is_underdetermined = torch.zeros_like(eps, dtype=torch.bool)
        used = [
            row for row in zip(terms, self._layout.incidences, linearized, strict=True) if row[1]
        ]
        for (term, incidences, each), problem_of in zip(
            used, problems.of_rows_by_term, strict=True
        ):
            rows = torch.bincount(problem_of, minlength=problems.count).double()
            numbers += rows * (each.residuals.numel() / len(problem_of))
            loss_eps = loss_eps.maximum(rows.sign() * torch.finfo(each.residuals.dtype).eps)
            self._is_underdetermined |= (rows > 0) & underdetermines(term, incidences, each)
        self.precision = Precision(eps, loss_eps, numbers)

    def total(self, values: Tensor) -> Tensor:
        return self._problems.total(values)

    def largest(self, values: Tensor) -> Tensor:
        return self._problems.largest(values)

    def spread(self, values: Tensor) -> Tensor:
        return self._problems.spread(values)

    def strongest(self, values: Tensor) -> Tensor:
        return self._space.strongest(values)

    def factor(self, damping: Tensor) -> Tensor:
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
        return (
            self._space.chosen(self.spread(accepted), trial.point, point),
            models.chosen(accepted, trial.model, model, self._layout, self._problems),
        )

    def start(self, point: Point, linearized: Sequence[Linearized]) -> Progress:
        """With nothing remembered. A problem that is not finite does not go on."""
        model = models.model_of(self._space, self._problems, point, linearized)
        problems = torch.arange(self._problems.count, device=self._layout.device)
        is_rest = problems == self._problems.rest
        return Progress(
            iterations=0,
            point=point,
            model=model,
            search=trust_region.first_search(self._is_underdetermined, self.precision.eps),
            scale=model.diagonal,
            last_step=self._layout.zeros(),
            goes_on=iterations.is_finite(self, model) & ~is_rest,
            has_converged=is_rest,
        )

    def iterate(self, now: Progress, tolerance: float) -> tuple[Progress, bool]:
        """Also tells whether any problem goes on. With no bounds it reads from the device once."""
        self._solver.assemble(now.model.jacobians)
        attempt = iterations.propose(self, now, tolerance)
        self._solver.release()
        any_moves, any_goes_on = (
            torch.stack([attempt.verdict.moves, attempt.goes_on]).any(1).tolist()
        )
        if any_moves:
            trial = self._tried(now, attempt.step)
        else:
            nothing = torch.zeros_like(now.model.losses)
            trial = Trial(now.point, now.model, nothing, nothing)
        return iterations.conclude(self, now, attempt, trial), any_goes_on

    def _tried(self, now: Progress, step: Tensor) -> Trial:
        point = self._space.moved(now.point, step, now.model.diagonal)
        model, problems = self._model_at(point), self._problems
        by_row = now.model.row_losses - model.row_losses
        reduction, change = (
            problems.total(each, problems.of_row) for each in (by_row, by_row.abs())
        )
        return Trial(point, model, reduction, change)

    def _model_at(self, point: Point) -> Model:
        variables = self._space.variables_at(point)
        linearized = linearize(self._layout, self._terms, variables, check=False)
        for shape, each in zip(self._shapes, linearized, strict=True):
            if each.residuals.shape != shape:
                raise InvalidFunction(
                    f"the function of Residuals returned the shape {shape} at the start, and "
                    f"{tuple(each.residuals.shape)} later. To leave rows out, make them zero with "
                    "torch.where, or use a robust loss"
                )
        return models.model_of(self._space, self._problems, point, linearized)

    def confirmed(self, end: Progress) -> Progress:
        """Checks what the iterations took on trust.

        Rows that were independent at the start may have begun to mix. And failed steps show a
        minimum only if the function gives the same result each time.
        """
        if end.last_step.any():
            check_rows(self._layout, self._terms, self._space.variables_at(end.point))
        by_failures = end.has_converged & end.search.was_reset & (end.search.unmet_reduction > 0)
        if not by_failures.any():
            return end
        change = (self._model_at(end.point).losses - end.model.losses).abs()
        varies = ~(change <= self.precision.loss_eps.sqrt() * end.model.losses.abs())
        return end._replace(has_converged=end.has_converged & ~(by_failures & varies))
