"""The normal equations at a minimum, and how that moves with all that is learnt."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from ...common import torch_internals
from ...common.conversions import converted
from ...least_squares import passes
from ...least_squares.batched import Batched
from ...least_squares.derivable import Linearization, Weighted, weighted, with_a_graph
from ...least_squares.fused.backward import backward_of
from ...least_squares.implicit import Gradient, Loss, NoGradient, by_kernels
from ...least_squares.plan import Plan
from ...least_squares.rank import System
from ...least_squares.solution import Answer, Solution, rounding_corrections
from ...least_squares.steps import without_held
from ..terms import check_ends
from . import state
from .run import Outset

_NOT_CONVERGED = (
    "opt.{} was called where some problems have not converged. They give the gradient at "
    "where they stand, or zero if they are not finite or not near a minimum. Call opt.step() "
    "first, and see opt.converged(param)."
)
_OF_NO_USE = (
    "some problems give opt.{} a gradient of zero, as their Hessian is not finite, or not "
    "positive definite. They are at a saddle or on a plateau."
)
_FREE_GAUGE = (
    "some problems give opt.{} a gradient of zero, as your loss depends on what their "
    "residuals do not determine. If the whole scene is free to move, hold it with fixed= or a "
    "prior."
)


class KeptSystem(NamedTuple):
    """For the next result, with all that it follows from."""

    plan: Plan
    numbers: list[Tensor]
    system: System


class Minimum:
    """Where all parameters stand, which should be one."""

    def __init__(
        self, at: Outset, learns: bool, warn: Callable[[str], None], kept: KeptSystem | None
    ) -> None:
        """`warn` fills in the method's name, perhaps in a backward pass."""
        self.at, self._space, self.learns, self._warn = at, at.start.space, learns, warn
        self._linearized = at.start.linearizer.at_the_start()
        self.kept = kept

    @functools.cached_property
    def _batch(self) -> Batched:
        return Batched(self.at.start, self.at.own_equations(), self._linearized)

    @functools.cached_property
    def system(self) -> System:
        plan, kept = self.at.start.plan, self.kept
        numbers = [*self.at.start.point, *(self._space.bounds or ())]
        for each in self._linearized:
            numbers += [each.residuals, *each.jacobians]
            numbers += [] if each.slopes is None else [each.slopes]
        is_alike = kept and kept.plan is plan and len(kept.numbers) == len(numbers)
        if not (kept and is_alike and all(map(torch.equal, kept.numbers, numbers))):
            equations, model = without_held(
                self._batch.equations, self._space, self._batch.now.model
            )
            kept = self.kept = KeptSystem(plan, numbers, System(equations, self._space, model))
        return kept.system

    def linearization(self) -> Linearization:
        """If it can have no gradient, only a backward pass says so, as there may never be one."""
        start, incidences = self.at.start, self._space.layout.incidences
        variables = start.space.variables_at(start.point)
        terms = [*map(weighted, self._used(self._linearized), self._used(incidences))]
        try:
            if not (self.learns and (found := self.solution())):
                return Linearization(variables, terms)
            with passes.recording_a_graph(variables):
                moving = found[0].tensors([each.param for each in variables])
                variables = [v._replace(param=x) for v, x in zip(variables, moving, strict=True)]
                is_finite = found[0].gradient.is_finite & self.system.model.losses.isfinite()
                return with_a_graph(start.linearizer, incidences, variables, is_finite)
        except (NoGradient, ValueError, RuntimeError) as error:
            if torch_internals.is_out_of_memory(error):
                raise
            refuse = functools.partial(_refuse, str(error))
        with passes.recording_a_graph(variables):
            causes = [term.loss() for term in start.linearizer.terms]
            found_terms = [
                passes.with_a_backward_pass([each.residuals, *each.jacobians], causes, refuse)
                for each in terms
            ]
        return Linearization(variables, [Weighted(each[0], [*each[1:]]) for each in found_terms])

    def solution(self) -> tuple[Solution, Callable[[], None]] | None:
        """With what warns of the faults that are known already. None if nothing is learnt."""
        fused = self._used(self.at.start.linearizer.fused)
        if all(each and not each.recording.learns for each in fused):
            return None
        has_converged = self._batch.have_converged(state.stored(self.at.blocks, self.at.start))
        gradient, warn = self._gradient(has_converged), self._warn
        if not gradient.others:
            return None
        check_ends([block.place for block in self.at.blocks], gradient.others)
        problems = self.system.equations.problems.rest

        def warn_of_its_faults() -> None:
            if not has_converged.all():
                warn(_NOT_CONVERGED)
            if (has_converged & ~gradient.is_finite)[:problems].any():
                warn(_OF_NO_USE)

        def report(answer: Answer) -> None:
            warn_of_its_faults()
            if answer.needs_the_gauge.any():
                warn(_FREE_GAUGE)
            if (answer.is_of_no_use & has_converged).any():
                warn(_OF_NO_USE)

        solution = Solution(self.system, self._space, gradient, self.at.start.point, report)
        return solution, warn_of_its_faults

    def _used(self, for_each_term: Sequence[Any]) -> list[Any]:
        """Those of the terms that take a variable."""
        return [*itertools.compress(for_each_term, self._space.layout.incidences)]

    def _gradient(self, has_converged: Tensor) -> Gradient:
        start, system, is_finite = self.at.start, self.system, self._batch.is_finite
        corrections = rounding_corrections(system, start.space, self._linearized)
        variables, fused = start.space.variables_at(start.point), self._used(start.linearizer.fused)
        is_plain = all(fused) and not any(variable.swing for variable in variables)
        if is_plain and (has_converged & system.model.losses.isfinite()).all():
            terms = [backward_of(each, variables, is_of_the_gradient=True) for each in fused]
            if all(terms):
                return by_kernels(
                    start.space.layout, [*filter(None, terms)], corrections, is_finite
                )
        # They were worked out from a kernel's residuals, if there is one, which round less.
        linearized, residuals = self._used(self._linearized), self._used(start.linearizer.residuals)
        rows = zip(corrections, linearized, residuals, strict=True)
        corrections = [
            converted(
                (change + converted(own.residuals - given, change)).nan_to_num(0, 0, 0), given
            )
            for change, own, given in rows
        ]
        loss = Loss(system.equations, start.space, start.linearizer.terms, start.point, corrections)
        return loss.gradient(is_finite)


def _refuse(cause: str, *seeds: Tensor) -> NoReturn:
    raise NoGradient(cause)
