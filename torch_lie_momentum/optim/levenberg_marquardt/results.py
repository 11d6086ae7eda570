"""The covariance of a parameter, and its values with a gradient."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...least_squares.active_set import without_held
from ...least_squares.batched import Batched
from ...least_squares.covariance import covariance
from ...least_squares.implicit import rounding
from ...least_squares.implicit.gradient import Loss
from ...least_squares.implicit.hessian import Answer
from ...least_squares.implicit.solution import Solution
from ...least_squares.rank import System
from ..terms import check_ends
from . import state
from .evaluation import Evaluation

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
    """Of one parameter, where all of them stand."""

    def __init__(self, at: Evaluation, param: Tensor) -> None:
        self._at, self._space, equations = at, at.start.space, at.equations()
        linearized = at.start.linearizer.at_the_start()
        self._linearized = [each._replace(jacobians=[]) for each in linearized]
        self._batch = Batched(at.start, equations, linearized)
        self._equations, self._model = without_held(equations, self._space, self._batch.now.model)
        self._variable = next(i for i, block in enumerate(at.blocks) if block.param is param)
        self._param, self._point = param, at.start.point[self._variable]

    def covariance(self) -> Tensor:
        return covariance(self._equations, self._space, self._model, self._variable, self._point)

    def solution(self, warn: Callable[[str], None]) -> Tensor:
        """`warn` may be called in the backward pass too."""
        equations, space, model, now = self._equations, self._space, self._model, self._batch.now
        linearizer, problems = self._at.start.linearizer, equations.problems
        system = System(equations, space, model)
        corrections = rounding.corrections(system, self._linearized, linearizer.residuals)
        loss = Loss(equations, space, linearizer.terms, now.point, corrections)
        gradient = loss.gradient(self._batch.is_finite)
        if not gradient.others:
            return self._param.detach().clone()
        check_ends([block.place for block in self._at.blocks], gradient.others)
        has_converged = self._batch.have_converged(state.stored(self._at.blocks, self._at.start))
        if not has_converged.all():
            warn(_NOT_CONVERGED)
        if (has_converged & ~gradient.is_finite)[: problems.rest].any():
            warn(_OF_NO_USE)

        def report(answer: Answer) -> None:
            if answer.needs_the_gauge.any():
                warn(_FREE_GAUGE)
            if (answer.is_of_no_use & has_converged).any():
                warn(_OF_NO_USE)

        solution = Solution(system, gradient, self._variable, self._point, report)
        with torch.enable_grad():
            return solution.tensor()
