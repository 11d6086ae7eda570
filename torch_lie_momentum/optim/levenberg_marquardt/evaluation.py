"""The residuals where the parameters stand, from which a step and each of its results begin."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ...least_squares.layout import Layout
from ...least_squares.linearizer import Linearizer
from ...least_squares.normal_equations import Cache, NormalEquations
from ...least_squares.residuals import Term
from ...least_squares.space import Point, Space
from ...least_squares.start import Start
from ...parameters.places import Place
from ..blocks import ParameterBlock
from ..terms import check_graph
from . import memory


class Evaluation:
    def __init__(
        self,
        terms: Sequence[Term],
        blocks: Sequence[ParameterBlock],
        movable: Mapping[int, Place],
        cache: Cache,
        point: Point | None = None,
    ) -> None:
        """It changes nothing. `movable` has the other parameters too. A `point` replaces theirs."""
        may_compile = any(term.fused is not False for term in terms)
        point = point or [block.start(may_be_nan=True, may_compile=may_compile) for block in blocks]
        self.blocks, self._movable, self._cache = blocks, movable, cache
        self.states = [block.state for block in blocks]
        variables = [
            block.variable._replace(swing=memory.swing_of(block.variable, x, block.state))
            for block, x in zip(blocks, point, strict=True)
        ]
        layout = Layout(terms, variables)
        space, inspect = Space(layout, variables), functools.partial(check_graph, movable)
        linearizer = Linearizer(layout, terms, space.variables_at(point), inspect=inspect)
        self.start = Start(space, cache.problems(layout), linearizer, point)

    def loss(self) -> Tensor:
        linearizer = self.start.linearizer
        first, *others = map(Term.total, linearizer.terms, linearizer.residuals)
        return sum((each.to(first.device) for each in others), first)

    def equations(self) -> NormalEquations:
        return self._cache.equations(self.start.space.layout)

    def by_autograd(self, number: int) -> Evaluation:
        """Anew, with no kernel for that term."""
        terms = list(self.start.linearizer.terms)
        terms[number] = terms[number]._replace(fused=False)
        return Evaluation(terms, self.blocks, self._movable, self._cache, self.start.point)

    def inside_the_bounds(self, has_failed: Tensor) -> Evaluation | None:
        """Anew, with the problems that have failed moved off their bounds. None if none is on one.

        A root or a logarithm has no finite slope at zero, which is where its bound would be.
        """
        start = self.start
        masks = start.space.split(start.problems.spread(has_failed) & start.space.layout.free)
        rows = zip(start.space.variables, start.point, masks, strict=True)
        point = [
            torch.where(mask.view_as(x).to(x.device), v.bounds.inside(x), x) if v.bounds else x
            for v, x, mask in rows
        ]
        if not any(((a < b) | (a > b)).any() for a, b in zip(point, start.point, strict=True)):
            return None
        return Evaluation(start.linearizer.terms, self.blocks, self._movable, self._cache, point)
