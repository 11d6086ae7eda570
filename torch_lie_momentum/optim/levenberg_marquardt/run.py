"""One step of `LieLeastSquares`, from its start to what it leaves in parameters and state."""

from __future__ import annotations

from torch import Tensor

from ...least_squares.batched import Batched
from ...least_squares.jacobians import fault
from ...least_squares.linearizer import StaleKernel
from ...least_squares.memory import Ending, column
from ...least_squares.small.launch import SmallProblems, small_problems
from ...parameters.state import State
from . import state
from .evaluation import Evaluation


class Run:
    """It changes nothing until `finish`."""

    def __init__(self, at: Evaluation) -> None:
        self._stored = state.stored(at.blocks, at.start)
        self._begin(at)

    def _begin(self, at: Evaluation) -> None:
        backend: SmallProblems | Batched | None = small_problems(at.start, self._stored)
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
        end, start = self.ending(), self.at.start
        again = None
        if start.space.bounds and not end.is_finite:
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
