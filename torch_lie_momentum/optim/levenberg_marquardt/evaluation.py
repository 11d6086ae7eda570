"""The residuals where the parameters stand, from which a step and each of its results begin."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

from torch import Tensor

from ...least_squares.layout import Layout
from ...least_squares.linearizer import Linearizer
from ...least_squares.normal_equations import Cache, NormalEquations
from ...least_squares.residuals import Term
from ...least_squares.space import Space
from ...least_squares.start import Start
from ...parameters.places import Place
from ..blocks import ParameterBlock
from ..terms import check_graph


class Evaluation:
    def __init__(
        self,
        terms: Sequence[Term],
        blocks: Sequence[ParameterBlock],
        movable: Mapping[int, Place],
        cache: Cache,
    ) -> None:
        """It changes nothing. `movable` has the other parameters too."""
        variables = [block.variable for block in blocks]
        may_compile = any(term.fused is not False for term in terms)
        point = [block.start(may_be_nan=True, may_compile=may_compile) for block in blocks]
        self.blocks, self._movable, self._cache = blocks, movable, cache
        self.states = [block.state for block in blocks]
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
        return Evaluation(terms, self.blocks, self._movable, self._cache)
