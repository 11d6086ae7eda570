"""What a minimum tells: covariances and the values, with their gradients."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...common.conversions import converted
from ...least_squares.batched import Batched
from ...least_squares.covariance import covariance
from ...least_squares.fused.backward import backward_of
from ...least_squares.implicit import Gradient, Loss, by_kernels
from ...least_squares.rank import System
from ...least_squares.solution import Answer, Solution, rounding_corrections
from ...least_squares.steps import without_held
from ..terms import check_ends
from . import state
from .run import Outset

_NOT_CONVERGED = (
    "opt.solution was called where some problems have not converged. They give the gradient at "
    "where they stand, or zero if they are not finite or not near a minimum. Call opt.step() "
    "first, and see opt.converged(param)."
)
_OF_NO_USE = (
    "some problems give opt.solution a gradient of zero, as their Hessian is not finite, or not "
    "positive definite. They are at a saddle or on a plateau."
)
_FREE_GAUGE = (
    "some problems give opt.solution a gradient of zero, as your loss depends on what their "
    "residuals do not determine. If the whole scene is free to move, hold it with fixed= or a "
    "prior."
)


class Results:
    """Where all parameters stand."""

    def __init__(self, at: Outset, warn: Callable[[str], None], earlier: System | None) -> None:
        """`warn` may be called in a backward pass too. The `earlier` system serves if it can."""
        self._at, self._space, self._warn = at, at.start.space, warn
        equations, linearized = at.own_equations(), at.start.linearizer.at_the_start()
        self._linearized = [each._replace(jacobians=[]) for each in linearized]
        self._batch = Batched(at.start, equations, linearized)
        equations, model = without_held(equations, self._space, self._batch.now.model)
        is_the_same = earlier and earlier.is_that_of(equations.layout, model)
        self.system = earlier if earlier and is_the_same else System(equations, self._space, model)

    def _number_of(self, param: Tensor) -> int:
        return next(i for i, block in enumerate(self._at.blocks) if block.param is param)

    def covariance(self, param: Tensor) -> Tensor:
        variable = self._number_of(param)
        with self.system.lock:
            return covariance(self.system, self._space, variable, self._at.start.point[variable])

    def solution(self, param: Tensor) -> Tensor:
        if not (solution := self._solution()):
            return param.detach().clone()
        number = self._number_of(param)
        rows = self._at.blocks[number].rows
        with torch.enable_grad():
            values = solution.tensors([each.param for each in self._space.variables])[number]
            return values if rows is None else param.detach().index_put((rows,), values)

    def _solution(self) -> Solution | None:
        """None if nothing else needs a gradient."""
        fused = self._used(self._at.start.linearizer.fused)
        if all(each and not each.recording.learns for each in fused):
            return None
        has_converged = self._batch.have_converged(state.stored(self._at.blocks, self._at.start))
        gradient, warn = self._gradient(has_converged), self._warn
        if not gradient.others:
            return None
        check_ends([block.place for block in self._at.blocks], gradient.others)
        if not has_converged.all():
            warn(_NOT_CONVERGED)
        if (has_converged & ~gradient.is_finite)[: self.system.equations.problems.rest].any():
            warn(_OF_NO_USE)

        def report(answer: Answer) -> None:
            if answer.needs_the_gauge.any():
                warn(_FREE_GAUGE)
            if (answer.is_of_no_use & has_converged).any():
                warn(_OF_NO_USE)

        return Solution(self.system, self._space, gradient, self._at.start.point, report)

    def _used(self, for_each_term: Sequence[Any]) -> list[Any]:
        """Those of the terms that take a variable."""
        return [*itertools.compress(for_each_term, self._space.layout.incidences)]

    def _gradient(self, has_converged: Tensor) -> Gradient:
        start, system, is_finite = self._at.start, self.system, self._batch.is_finite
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
