"""What a minimum tells: a covariance, the values with a gradient, and the logger's figures."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...groups.base import Group
from ...least_squares.batched import Batched
from ...least_squares.covariance import covariance
from ...least_squares.implicit import Loss
from ...least_squares.memory import Ending, column
from ...least_squares.plan import Plan
from ...least_squares.rank import System
from ...least_squares.residuals import Term, spread
from ...least_squares.solution import Answer, Solution, rounding_corrections
from ...least_squares.steps import without_held
from ...linear.layout import Span
from ..solver import ParameterBlock
from ..terms import check_ends
from . import state
from .run import Outset

# The covariance of a parameter, and its values with a gradient.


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

    def __init__(self, at: Outset, param: Tensor) -> None:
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
        corrections = rounding_corrections(system, self._linearized, linearizer.residuals)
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


# What the logger shows of the last step of `LieLeastSquares`.


_OUTLIER_WEIGHT = 0.5  # of ρ'


class _Share(NamedTuple):
    group: Group
    span: Span


class Summary:
    """The figures at the end of a step.

    It holds no parameter, and does its sums only when it is asked.
    """

    def __init__(self, end: Ending, blocks: Sequence[ParameterBlock], plan: Plan) -> None:
        self._problems, self._gradient, self._memory = plan.problems, end.gradient, end.by_problem
        pairs = zip(blocks, plan.layout.spans, strict=True)
        self._unknowns = {id(block.param): _Share(block.group, span) for block, span in pairs}

    def figures(self, params: Sequence[Tensor]) -> dict[str, float]:
        """Of the problems that any of the parameters has a part in."""
        moved = [param for param in params if id(param) in self._unknowns]
        spans = [self._unknowns[id(param)].span for param in moved]
        of_nodes = [self._problems.of_node[span.nodes] for span in spans]
        own = np.setdiff1d(np.hstack([[], *of_nodes]).astype(np.int64), [self._problems.rest])
        if not len(own):
            return {}
        return {
            "damping": column(self._memory, "damping")[own].median().item(),
            "converged": column(self._memory, "has_converged")[own].mean().item(),
            "grad_norm": math.hypot(*map(self._gradient_norm, moved)),
        }

    def _gradient_norm(self, param: Tensor) -> float:
        """In the group's metric, which weighs each entry by a constant unless it is the user's."""
        own = self._unknowns[id(param)]
        group = own.group
        derivatives = self._gradient[own.span.unknowns].view(-1, *group.algebra_shape)
        ones = torch.ones_like(derivatives)
        weights = ones if group.custom or group.paired else group.covector(param, ones)
        return math.sqrt((derivatives.square() / weights).nan_to_num(0, 0).sum().item())


def costs(term: Term) -> dict[str, float]:
    """At the present values, over the rows that are finite, so that one problem hides no other."""
    with torch.no_grad():
        squares = term.present_residuals().square().sum(-1)
    is_finite = spread(squares.reshape(len(squares), -1).isfinite().all(1), squares)
    squares = torch.where(is_finite, squares, 0)
    if term.robust is None:
        return {"cost": squares.sum().item() / 2}
    with torch.enable_grad():
        losses = term.losses(squares.requires_grad_().clone())
        (weights,) = torch.autograd.grad(losses.sum(), squares)
    is_outlier = (weights < _OUTLIER_WEIGHT)[is_finite.expand_as(weights)]
    cost = torch.where(is_finite, losses, 0).sum().item() / 2
    return {"cost": cost, "outliers": is_outlier.double().mean().item()}
