"""The equations (JᵀJ + damping) x = b: all about them that depends only on the layout."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

from .layout import Incidence, Layout
from .problems import Problems
from .solvers.direct import Direct
from .solvers.iterative import Iterative
from .solvers.pattern import TooCostly

# JᵀJ has a block for each pair of nodes in a row. Past these it is far larger than J itself.
_MOST_UNKNOWNS_IN_A_ROW = 4096
_MANY_NODES_IN_A_ROW, _MOST_PAIRS = 16, 2e7


class NormalEquations(NamedTuple):
    layout: Layout
    problems: Problems
    solver: Direct | Iterative


class Cache:
    """An optimizer keeps the equations from step to step, as working them out takes time.

    No number of one step is used in the next, so a resumed run is bit-identical.
    """

    def __init__(self) -> None:
        self._layout: Layout | None = None
        self._problems: Problems | None = None
        self._solver: Direct | Iterative | None = None

    def problems(self, layout: Layout) -> Problems:
        if not (self._problems and self._layout and self._layout.matches(layout)):
            self._problems = self._solver = None  # to free them first
            self._problems = Problems(layout)
        self._layout = layout
        return self._problems

    def equations(self, layout: Layout) -> NormalEquations:
        problems = self.problems(layout)
        self._solver = self._solver or _solver(layout, problems)
        return NormalEquations(layout, problems, self._solver)


def _solver(layout: Layout, problems: Problems) -> Direct | Iterative:
    if problems.rest and not any(map(_has_wide_rows, filter(None, layout.incidences))):
        with suppress(TooCostly):
            return Direct(layout, problems)
    return Iterative(layout, problems)


def _has_wide_rows(incidences: list[Incidence]) -> bool:
    rows = len(incidences[0].indices)
    nodes = sum(incidence.indices.shape[1] for incidence in incidences)
    unknowns = sum(incidence.indices.shape[1] * incidence.span.width for incidence in incidences)
    many_pairs = nodes > _MANY_NODES_IN_A_ROW and rows * nodes**2 > _MOST_PAIRS
    return many_pairs or unknowns > _MOST_UNKNOWNS_IN_A_ROW
