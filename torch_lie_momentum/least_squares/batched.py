"""The iterations on every problem at once, in tensor ops."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..linear import products
from ..linear.solvers import NormalEquations
from . import iterations, memory, saddles, trust_region
from . import model as models
from .iterations import Progress, Tried
from .jacobians import Linearized, underdetermines
from .linearizer import Linearizer
from .memory import Ending, Memory, Stored
from .model import Backend, Model, Precision, Result, State, Trial
from .plan import Plan
from .space import Point, Space
from .steps import projected_gradient

_LEAST_SUM_EPS = 1e-14


class Traits(NamedTuple):
    """For each problem, what follows from the shapes and the dtypes of its residuals."""

    precision: Precision
    is_underdetermined: Tensor


class Start(NamedTuple):
    plan: Plan
    space: Space
    linearizer: Linearizer
    point: Point

    @property
    def forms(self) -> Hashable:
        """All that the `traits` depend on, beside the plan."""
        return tuple([(each.dtype, each.shape[-1]) for each in self.linearizer.residuals])

    def traits(self) -> Traits:
        return self.plan.part(self.forms, self._traits)

    def _traits(self) -> Traits:
        linearizer, layout, problems = self.linearizer, self.plan.layout, self.plan.problems
        eps = problems.largest(self.plan.unknowns.eps)
        loss_eps, all_rows = torch.zeros_like(eps), torch.zeros_like(eps)
        is_underdetermined = torch.zeros_like(eps, dtype=torch.bool)
        terms = zip(linearizer.terms, layout.incidences, linearizer.residuals, strict=True)
        problems_by_term = iter(problems.of_rows_by_term)
        for term, incidences, residuals in terms:
            if not incidences:  # then it is in no problem
                continue
            rows = torch.bincount(next(problems_by_term), minlength=problems.count).double()
            all_rows += rows
            loss_eps = loss_eps.maximum(rows.sign() * torch.finfo(residuals.dtype).eps)
            if underdetermines(term, incidences, residuals):
                is_underdetermined |= rows > 0
        sum_eps = (torch.finfo(torch.float64).eps * all_rows.sqrt()).clamp_min(_LEAST_SUM_EPS)
        return Traits(Precision(eps, loss_eps, sum_eps), is_underdetermined)


class Batched(Backend):
    def __init__(
        self, start: Start, equations: NormalEquations, linearized: Sequence[Linearized]
    ) -> None:
        """`linearized` is at the start."""
        self._space, self._linearizer = start.space, start.linearizer
        self.unknowns = start.space.unknowns
        self.precision, self.is_underdetermined = start.traits()
        self._layout, self._problems, self._solver = self.equations = equations
        self._assembled: list[Tensor] | None = None  # the Jacobians whose JᵀJ the solver holds
        self._may_refine = True
        model = models.model_of(self._space, self._problems, start.point, linearized)
        is_rest = torch.arange(len(model.losses), device=self._layout.device) == self._problems.rest
        #: For each problem, at the start. One that is not does not go on.
        self.is_finite = iterations.is_finite(self, model) | is_rest
        fresh = memory.afresh(self, start.point, model, self.is_finite & ~is_rest)
        self.now = fresh._replace(has_converged=is_rest)
        self._telling_gains = torch.zeros_like(model.losses)

    def _memory_in(self, stored: Stored) -> Memory:
        problem_of = self._problems.of_node_on_device
        return Memory(*(self._problems.largest(each, problem_of) for each in stored.by_node.T))

    def recall(self, stored: Stored) -> None:
        self.now = memory.recalled(self, self.now, self._memory_in(stored), stored.scale)

    def have_converged(self, stored: Stored) -> Tensor:
        """For each problem, whether it had converged when it was stored, and is still the same."""
        found = self._memory_in(stored)
        is_same = memory.is_the_same(self, self.now.model, found)
        return self.now.has_converged | (is_same & (found.has_converged > 0))

    def total(self, values: Tensor) -> Tensor:
        return self._problems.total(values)

    def largest(self, values: Tensor) -> Tensor:
        return self._problems.largest(values)

    def spread(self, values: Tensor) -> Tensor:
        return self._problems.spread(values)

    def strongest(self, values: Tensor) -> Tensor:
        return self._space.strongest(values)

    def factor(self, model: Model, damping: Tensor) -> Tensor:
        if self._assembled is not model.jacobians:
            self._solver.assemble(model.jacobians)
            self._assembled = model.jacobians
        return self._solver.factor(damping)

    def _release(self) -> None:
        self._solver.release()
        self._assembled = None

    def solve(self, vector: Tensor) -> Tensor:
        return self._solver.solve(vector)

    def normal_times(self, model: Model, vector: Tensor) -> Tensor:
        return products.normal_times(self._layout, model.jacobians, vector)

    exact_normal_times = normal_times

    def only_if(self, is_needed: Tensor, function: Callable[[], Result], other: Result) -> Result:
        return function() if is_needed.any() else other

    def spared(self, is_needed: Tensor, function: Callable[[], Result], other: Result) -> Result:
        return self.only_if(is_needed, function, other) if is_needed.is_cpu else function()

    def repeated(
        self, function: Callable[[State], tuple[State, Tensor, Result]], start: State, most: int
    ) -> Result:
        for _ in range(most - 1):
            start, again, result = function(start)
            if not again.any():
                return result
            del result  # it may hold a Jacobian
        return function(start)[2]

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

    def restrict(self, problems: Tensor) -> None:
        """Only those of this mask iterate."""
        self.now = self.now._replace(goes_on=self.now.goes_on & problems)

    def iterate(self, most: int, tolerance: float) -> None:
        is_slight = self.now.search.damping < trust_region.LEAST_FACTORED
        goes_on, self._may_refine = torch.stack([self.now.goes_on, is_slight]).any(1).tolist()
        while goes_on and self.now.iterations < most:
            self.now, goes_on = self.following(self.now, tolerance)
        self.now = self._confirmed(self.now)
        self._telling_gains = saddles.telling_gain(self, self.now, tolerance)
        self._release()

    def ending(self) -> Ending:
        end = self.now
        flags = [~end.goes_on, self._telling_gains == 0, end.has_converged, self.is_finite]
        has_ended, is_sure, has_converged, is_finite = torch.stack(flags).all(1).tolist()
        return Ending(
            iterations=end.iterations,
            point=end.point,
            by_problem=torch.stack(memory.memory_of(self, end, self.is_finite), 1),
            scale=end.scale,
            last_step=end.last_step,
            gradient=projected_gradient(self.unknowns, end.model),
            have_ended=~end.goes_on,
            telling_gains=self._telling_gains,
            goes_on=not has_ended,
            is_in_doubt=not is_sure,
            has_converged=has_converged,
            is_finite=is_finite,
        )

    def following(self, now: Progress, tolerance: float) -> tuple[Progress, bool]:
        """Also tells whether any problem goes on. If all are easy, it waits for the device once."""
        attempt = iterations.propose(self, now, tolerance, self._may_refine)
        self._release()
        verdict = attempt.verdict
        # No success takes the damping from the usual least to below what can be factored.
        may_be_slight = verdict.resets | (now.search.damping < trust_region.USUAL_LEAST)
        flags = [
            verdict.moves,
            iterations.may_be_corrected(now, attempt),
            attempt.goes_on & may_be_slight,
            attempt.goes_on,
        ]
        moves, may_correct, self._may_refine, goes_on = torch.stack(flags).any(1).tolist()
        if not moves:
            nothing = torch.zeros_like(now.model.losses)
            outcome = Tried(
                attempt.step, Trial(now.point, now.model, nothing, nothing), nothing, nothing
            )
        elif may_correct or now.model.room:
            outcome = iterations.corrected(self, now, attempt)
            self._release()
        else:
            outcome = iterations.tried(self, now, attempt)
        return iterations.conclude(self, now, attempt, outcome), goes_on

    def tried(self, first: Model, point: Point, diagonal: Tensor, step: Tensor) -> Trial:
        self._release()
        point = self._space.moved(point, step, diagonal, any(self._linearizer.fused))
        model, problems = self._model_at(point), self._problems
        by_row = first.row_losses - model.row_losses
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
