"""The residuals where the parameters stand, from which a step and each of its results begin."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ...least_squares.fused.term import FusedTerm
from ...least_squares.linearizer import Linearizer
from ...least_squares.plan import NormalEquations, Planner
from ...least_squares.residuals import Term
from ...least_squares.space import Point, Space
from ...least_squares.start import Start
from ...parameters.places import Place
from ..blocks import ParameterBlock
from ..terms import check_graph
from . import state


class Evaluation:
    def __init__(
        self,
        terms: Sequence[Term],
        blocks: list[ParameterBlock],
        movable: Mapping[int, Place],
        planner: Planner,
        point: Point | None = None,
        earlier: Sequence[FusedTerm | None] = (),
    ) -> None:
        """It changes nothing. `movable` has the other parameters too. A `point` replaces theirs."""
        may_compile = any(term.fused is not False for term in terms)
        point = point or [block.start(may_be_nan=True, may_compile=may_compile) for block in blocks]
        self.blocks, self._movable, self._planner = blocks, movable, planner
        variables = [
            block.variable._replace(swing=swing)
            if (swing := state.swing_of(block, x))
            else block.variable
            for block, x in zip(blocks, point, strict=True)
        ]
        plan = planner.plan(terms, variables)
        space, inspect = (
            Space(plan.layout, plan.unknowns, variables),
            functools.partial(check_graph, movable),
        )
        linearizer = Linearizer(
            plan.layout, terms, space.variables_at(point), inspect=inspect, earlier=earlier
        )
        self.start = Start(plan, space, linearizer, point)

    def loss(self) -> Tensor:
        linearizer = self.start.linearizer
        first, *others = map(Term.total, linearizer.terms, linearizer.residuals)
        return sum((each.to(first.device) for each in others), first)

    def equations(self) -> NormalEquations:
        return self._planner.equations(self.start.plan)

    def by_autograd(self, number: int) -> Evaluation:
        """Anew, with no kernel for that term."""
        terms = list(self.start.linearizer.terms)
        terms[number] = terms[number]._replace(fused=False)
        return Evaluation(terms, self.blocks, self._movable, self._planner, self.start.point)

    def inside_the_bounds(self, has_failed: Tensor) -> Evaluation | None:
        """Anew, with the problems that have failed moved off their bounds. None if none is on one.

        A root or a logarithm has no finite slope at zero, which is where its bound would be.
        """
        start = self.start
        masks = start.space.split(start.plan.problems.spread(has_failed) & start.plan.layout.free)
        rows = zip(start.space.variables, start.point, masks, strict=True)
        point = [
            torch.where(mask.view_as(x).to(x.device), v.bounds.inside(x), x) if v.bounds else x
            for v, x, mask in rows
        ]
        if not any(((a < b) | (a > b)).any() for a, b in zip(point, start.point, strict=True)):
            return None
        return Evaluation(start.linearizer.terms, self.blocks, self._movable, self._planner, point)
