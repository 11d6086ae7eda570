"""One step of `LieLeastSquares`, from its start to what it leaves in parameters and state."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from ...least_squares.active_set import without_held
from ...least_squares.batched import Batched
from ...least_squares.covariance import covariance
from ...least_squares.implicit import rounding
from ...least_squares.implicit.gradient import Loss
from ...least_squares.implicit.hessian import Answer
from ...least_squares.implicit.solution import Solution
from ...least_squares.jacobians import fault, linearize
from ...least_squares.layout import Layout
from ...least_squares.normal_equations import Cache
from ...least_squares.residuals import InvalidFunction, Term
from ...least_squares.space import Space
from ...parameters import placement
from ...parameters.admission import Place
from ...parameters.state import State
from ..blocks import ParameterBlock
from ..terms import check_graph, check_leaves
from . import memory
from .summary import Summary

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


class Run:
    def __init__(
        self,
        terms: Sequence[Term],
        blocks: Sequence[ParameterBlock],
        movable: Mapping[int, Place],
        cache: Cache,
    ) -> None:
        """Evaluates the start, and changes nothing. `movable` has the other parameters too."""
        variables = [block.variable for block in blocks]
        point = [block.start(may_be_nan=True) for block in blocks]
        self.blocks, self._terms = blocks, terms
        self._states = [block.state for block in blocks]
        layout = Layout(terms, variables)
        self._space = space = Space(layout, variables)
        inspect = functools.partial(check_graph, movable)
        at_start = space.variables_at(point)
        linearized = linearize(layout, terms, at_start, check=True, inspect=inspect)
        totals = [term.total(each.residuals) for term, each in zip(terms, linearized, strict=True)]
        #: At the start.
        self.loss: Tensor = sum((each.to(totals[0].device) for each in totals[1:]), totals[0])

        self._linearized = [each._replace(jacobians=[]) for each in linearized]
        self._equations = equations = cache.equations(layout)
        self._problems = problems = equations.problems
        self._backend = Batched(space, equations, terms, linearized)
        start = self._backend.start(point, linearized)
        self._is_finite = start.goes_on | start.has_converged
        self._progress = memory.recalled(start, self._states, space, problems)
        #: About the problems that are not finite, unless an earlier step has told of them all.
        self.warning = None
        if (~self._is_finite & memory.were_finite(self._states, space, problems)).any():
            cause = next(
                filter(None, map(fault, linearized, layout.incidences)), "its squares overflow"
            )
            self.warning = (
                f"{int((~self._is_finite).sum())} of the {problems.rest} problems are not finite "
                f"at their start, and stay as they are: {cause}. opt.converged(param) tells which."
            )

    def covariance(self, param: Tensor) -> Tensor:
        """At the start."""
        variable, start = self._number_of(param), self._progress
        equations, model = without_held(self._equations, self._space, start.model)
        return covariance(equations, self._space, model, variable, start.point[variable])

    def solution(self, param: Tensor, warn: Callable[[str], None]) -> Tensor:
        """At the start. `warn` may be called in the backward pass too."""
        space, start = self._space, self._progress
        equations, model = without_held(self._equations, space, start.model)
        corrections = rounding.corrections(equations, space, model, self._linearized)
        loss = Loss(equations, space, self._terms, start.point, corrections)
        gradient = loss.gradient(self._is_finite)
        if not gradient.others:
            return param.detach().clone()
        check_leaves({id(b.param): b.place for b in self.blocks}, gradient.others)
        has_converged = memory.have_converged(start, self._states, space, self._problems)
        if not has_converged.all():
            warn(_NOT_CONVERGED)
        if (has_converged & ~gradient.is_finite)[: self._problems.rest].any():
            warn(_OF_NO_USE)

        def report(answer: Answer) -> None:
            if answer.needs_the_gauge.any():
                warn(_FREE_GAUGE)
            if (answer.is_of_no_use & has_converged).any():
                warn(_OF_NO_USE)

        variable = self._number_of(param)
        point = start.point[variable]
        solution = Solution(equations, space, model, gradient, variable, point, report)
        with torch.enable_grad():
            return solution.tensor()

    def _number_of(self, param: Tensor) -> int:
        return next(i for i, each in enumerate(self._space.variables) if each.param is param)

    def iterate(self, most: int, tolerance: float) -> str:
        """Returns the status. If the function proves invalid, it goes back to the start."""
        start = self._progress._replace(model=self._progress.model._replace(jacobians=[]))
        try:
            return self._iterate(most, tolerance)
        except InvalidFunction:
            self._progress = start
            raise

    def _iterate(self, most: int, tolerance: float) -> str:
        goes_on = bool(self._progress.goes_on.any())
        while goes_on and self._progress.iterations < most:
            self._progress, goes_on = self._backend.iterate(self._progress, tolerance)
        self._progress = self._backend.confirmed(self._progress)
        if goes_on:
            return "max_iter"
        return "converged" if self._progress.has_converged.all() else "stalled"

    def finish(self, states: Sequence[State]) -> Summary:
        """Writes to the parameters, and to the states that the optimizer has adopted."""
        end, space, problems = self._progress, self._space, self._problems
        is_skipped = space.layout.free & ~problems.spread(self._is_finite)
        params = [variable.param for variable in space.variables]
        given = [block.values() for block in self.blocks]
        point = space.chosen(space.layout.free & ~is_skipped, end.point, given)
        for param, values in zip(params, point, strict=True):
            with torch.inference_mode(param.is_inference()), torch.no_grad():
                placement.assign(param, values)
        memory.store(end, self._is_finite, states, space, problems)
        masks = space.split(is_skipped)
        for state, variable, mask in zip(states, space.variables, masks, strict=True):
            state["step"] += end.iterations
            state["skipped"] += variable.group.sum(mask).count_nonzero().to(state["skipped"].device)
        return Summary(end, space, problems)
