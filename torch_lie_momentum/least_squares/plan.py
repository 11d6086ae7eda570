"""Keeps what follows from a problem's structure, as working it out takes longer than a small solve.

A plan is looked up by the values of all that it depends on, so it cannot go stale. No solve changes
it, and it holds no tensor and no function of the user's. So optimizers and threads may share it.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from torch import Tensor

from ..linear.layout import Incidence, Problems
from ..linear.pattern import TooCostly
from ..linear.solvers import Direct, Iterative, NormalEquations
from .residuals import Term
from .space import unknowns_of
from .variables import Variable, layout_of

Part = TypeVar("Part")

# JᵀJ has a block for each pair of nodes in a row. Past these it is far larger than J itself.
_MOST_UNKNOWNS_IN_A_ROW = 4096
_MANY_NODES_IN_A_ROW, _MOST_PAIRS = 16, 2e7
# Of the plans that outlast their optimizers. A `Plan.size` stands for up to about 25 bytes.
_MOST_PLANS, _MOST_SIZE = 32, 1 << 22
_MOST_PARTS = 8


class Plan:
    def __init__(self, key: Hashable, terms: Sequence[Term], variables: Sequence[Variable]) -> None:
        self.key, self.layout = key, layout_of(terms, variables)
        self.unknowns = unknowns_of(self.layout, variables)
        self.problems = Problems(self.layout)
        self.all_are_free = bool(self.layout.free.all())
        #: The unknowns, and the products that add up to JᵀJ.
        self.size = self.layout.size + sum(
            len(incidences[0].indices) * _unknowns_in_a_row(incidences) ** 2
            for incidences in filter(None, self.layout.incidences)
        )
        self._parts: dict[Hashable, Any] = {}

    def part(self, key: Hashable, make: Callable[[], Part]) -> Part:
        """What `make` gives, which may depend on nothing but the plan and the key."""
        parts = self._parts
        if key not in parts:
            parts = self._parts = (parts if len(parts) < _MOST_PARTS else {}) | {key: make()}
        return parts[key]

    def equations(self) -> NormalEquations:
        """With a solver of their own."""
        return NormalEquations(self.layout, self.problems, self.part("solver", self._solver).twin())

    def _solver(self) -> Direct | Iterative:
        layout, problems = self.layout, self.problems
        if problems.rest and not any(map(_has_wide_rows, filter(None, layout.incidences))):
            with suppress(TooCostly):
                return Direct(layout, problems)
        return Iterative(layout, problems)


def _unknowns_in_a_row(incidences: list[Incidence]) -> int:
    return sum(incidence.indices.shape[1] * incidence.span.width for incidence in incidences)


def _has_wide_rows(incidences: list[Incidence]) -> bool:
    rows = len(incidences[0].indices)
    nodes = sum(incidence.indices.shape[1] for incidence in incidences)
    many_pairs = nodes > _MANY_NODES_IN_A_ROW and rows * nodes**2 > _MOST_PAIRS
    return many_pairs or _unknowns_in_a_row(incidences) > _MOST_UNKNOWNS_IN_A_ROW


#: By their keys, from the one that was used longest ago.
kept: dict[Hashable, Plan] = {}
_keeping = threading.Lock()


class Planner:
    """An optimizer's way to its plan. It holds the last one, however large, and its solver.

    No number of one step is used in the next, so a resumed run is bit-identical.
    """

    def __init__(self) -> None:
        self._plan: Plan | None = None
        self._equations: NormalEquations | None = None

    def plan(self, terms: Sequence[Term], variables: Sequence[Variable]) -> Plan:
        key = _key_of(terms, variables)
        if not (self._plan and self._plan.key == key):
            self._plan = self._equations = None  # to free them first
            self._plan = _keep(kept.get(key) or Plan(key, terms, variables))
        return self._plan

    def equations(self, plan: Plan) -> NormalEquations:
        if not (self._equations and self._equations.layout is plan.layout):
            self._equations = plan.equations()
        return self._equations

    def give_away(self, plan: Plan) -> NormalEquations:
        """Equations whose factors no later step will touch."""
        equations, self._equations = self.equations(plan), None
        return equations


def _keep(plan: Plan) -> Plan:
    with _keeping:
        kept.pop(plan.key, None)
        if plan.size <= _MOST_SIZE:
            kept[plan.key] = plan
        while len(kept) > _MOST_PLANS or sum(each.size for each in kept.values()) > _MOST_SIZE:
            del kept[next(iter(kept))]
    return plan


def _key_of(terms: Sequence[Term], variables: Sequence[Variable]) -> Hashable:
    numbers = {id(variable.param): i for i, variable in enumerate(variables)}
    inputs = [
        tuple((numbers.get(id(each.param)), _values_of(each.indices)) for each in term.inputs)
        for term in terms
    ]
    return tuple(inputs), tuple(map(_form_of, variables))


def _form_of(variable: Variable) -> Hashable:
    param, group = variable.param, variable.group
    return (
        (param.shape, param.dtype, param.device),
        (group.name, group.shape, group.repeats, group.kernel, group.reflects, group.custom),
        (variable.left, variable.bounds is None, _values_of(variable.fixed)),
    )


def _values_of(tensor: Tensor | None) -> Hashable:
    return None if tensor is None else (tensor.shape, tensor.cpu().numpy().tobytes())
