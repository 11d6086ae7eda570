"""One step of `LieLeastSquares`, from its start to what it leaves in parameters and state."""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ...least_squares import saddles
from ...least_squares.batched import Batched, Start
from ...least_squares.fused.term import FusedTerm
from ...least_squares.jacobians import fault
from ...least_squares.linearizer import Linearizer, StaleKernel
from ...least_squares.loop.launch import CompiledLoop, compiled_loop
from ...least_squares.memory import Ending, column
from ...least_squares.plan import Planner
from ...least_squares.residuals import Term
from ...least_squares.space import Point, Space
from ...least_squares.variables import Variable, holding_exactly
from ...linear.solvers import NormalEquations
from ...parameters.places import Place
from ...parameters.state import State
from ..solver import ParameterBlock
from ..terms import check_graph
from . import state

# A nudged problem needs some iterations to show a gain, however low `max_iter` is.
_MOST_NUDGES, _LEAST_AFTER_A_NUDGE = 3, 30

# The residuals where the parameters stand, from which a step and each of its results begin.


def _variable_at(block: ParameterBlock, point: Tensor) -> Variable:
    variable, swing = holding_exactly(block.variable, point), state.swing_of(block, point)
    return variable._replace(swing=swing) if swing else variable


class Outset:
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
        variables = [*map(_variable_at, blocks, point)]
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

    def own_equations(self) -> NormalEquations:
        return self._planner.give_away(self.start.plan)

    def by_autograd(self, number: int) -> Outset:
        """Anew, with no kernel for that term."""
        terms = list(self.start.linearizer.terms)
        terms[number] = terms[number]._replace(fused=False)
        return Outset(terms, self.blocks, self._movable, self._planner, self.start.point)

    def holding_exactly(self, end: Point) -> Outset | None:
        """Anew, if an axis-angle vector has grown so long on its way that it left a held axis."""
        start = self.start
        variables = [*map(holding_exactly, start.space.variables, end)]
        if all(map(operator.is_, variables, start.space.variables)):
            return None
        blocks = [x._replace(variable=v) for x, v in zip(self.blocks, variables, strict=True)]
        return Outset(start.linearizer.terms, blocks, self._movable, self._planner, start.point)

    def inside_the_bounds(self, has_failed: Tensor) -> Outset | None:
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
        return Outset(start.linearizer.terms, self.blocks, self._movable, self._planner, point)


class Run:
    """It changes nothing until `finish`."""

    def __init__(self, at: Outset) -> None:
        self._stored = state.stored(at.blocks, at.start)
        self._begin(at)

    def _begin(self, at: Outset) -> None:
        backend: CompiledLoop | Batched | None = compiled_loop(at.start, self._stored)
        if not backend:
            backend = Batched(at.start, at.equations(), at.start.linearizer.at_the_start())
            if any(block.state["step"] for block in at.blocks):
                backend.recall(self._stored)
        self.at, self._backend = at, backend

    def ending(self) -> Ending:
        """After an exception too, each problem is at its best point so far."""
        return self._backend.ending()

    def iterate(self, most: int, tolerance: float) -> Ending:
        self._backend.iterate(most, tolerance)
        end, start = self._past_saddles(self.ending(), most, tolerance), self.at.start
        again = self.at.holding_exactly(end.point)
        if start.space.bounds and not (again or end.is_finite):
            again = self.at.inside_the_bounds(_has_failed(end))
        if not (again or start.linearizer.is_confirmed):
            try:
                start.linearizer.confirm(
                    start.space.variables_at(end.point), bool(end.last_step.any())
                )
            except StaleKernel as stale:
                again = self.at.by_autograd(stale.term)
        if not again:
            return end
        del end
        self._begin(again)
        return self.iterate(most, tolerance)

    def _past_saddles(self, end: Ending, most: int, tolerance: float) -> Ending:
        plan, space, linearizer, _ = self.at.start
        for _ in range(_MOST_NUDGES):
            if not end.is_in_doubt:
                break
            start = Start(plan, space, linearizer, saddles.nudged(space, plan.problems, end))
            backend = compiled_loop(start, self._stored) or Batched(
                start, self.at.equations(), linearizer.at(space.variables_at(start.point))
            )
            backend.restrict(end.telling_gains > 0)
            backend.iterate(max(most, _LEAST_AFTER_A_NUDGE), tolerance)
            if not (better := saddles.better_of(space, plan.problems, end, backend.ending())):
                break
            end = better
        return end

    def warning(self, end: Ending) -> str | None:
        """About the problems that are not finite, unless an earlier step has told of them all."""
        if end.is_finite:
            return None
        start, has_failed = self.at.start, _has_failed(end)
        problems, were_finite = start.plan.problems, column(self._stored.by_node, "loss").isfinite()
        if not (were_finite & has_failed[problems.of_node_on_device]).any():
            return None
        linearized = start.linearizer.at(start.space.variables_at(start.point))
        faults = map(fault, linearized, start.plan.layout.incidences)
        cause = next(filter(None, faults), "its squares overflow")
        return (
            f"{int(has_failed.sum())} of the {problems.rest} problems are not finite at their "
            f"start, and stay as they are: {cause}. opt.converged(param) tells which."
        )

    def finish(self, end: Ending, states: list[State]) -> None:
        """Writes to the parameters, and to the states that the optimizer has adopted."""
        blocks, (plan, space, *_), point = self.at.blocks, self.at.start, end.point
        if not (end.is_finite and plan.all_are_free):
            moves = plan.layout.free & ~plan.problems.spread(_has_failed(end))
            point = space.chosen(moves, point, [block.values() for block in blocks])
        if not end.is_finite:
            masks = space.split(plan.layout.free & ~moves)
            for own, block, mask in zip(states, blocks, masks, strict=True):
                own["skipped"] += block.group.sum(mask).count_nonzero().to(own["skipped"].device)
        for block, values in zip(blocks, point, strict=True):
            block.assign(values)
        state.store(end, blocks, states, self.at.start)


def _has_failed(end: Ending) -> Tensor:
    """For each problem, whether it was not finite at its start."""
    return column(end.by_problem, "loss").isnan()
