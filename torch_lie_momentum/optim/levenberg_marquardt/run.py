"""One step of `LieLeastSquares`, from its start to what it leaves in parameters and state."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from ...least_squares.batched import Batched
from ...least_squares.jacobians import fault
from ...least_squares.linearizer import StaleKernel
from ...least_squares.residuals import InvalidFunction
from ...least_squares.small.launch import SmallProblems, small_problems
from ...parameters import placement
from ...parameters.state import State
from . import memory
from .evaluation import Evaluation
from .summary import Summary


class Run:
    def __init__(self, at: Evaluation) -> None:
        """It changes nothing."""
        #: About the problems that are not finite, unless an earlier step has told of them all.
        self.warning: str | None = None
        self._begin(at)

    def _begin(self, at: Evaluation) -> None:
        start, linearized = at.start, None
        self._at, self._space, self._problems = at, start.space, start.problems
        self._backend: SmallProblems | Batched
        if small := small_problems(start):
            self._backend, first = small, small.first()
        else:
            linearized = start.linearizer.at_the_start()
            self._backend = Batched(start, at.equations())
            first = self._backend.first(linearized)
        self._is_finite = first.goes_on | first.has_converged
        may_be_steep = start.space.bounds and not self._is_finite.all()
        if may_be_steep and (inside := at.inside_the_bounds(~self._is_finite)):
            self._begin(inside)
            return
        self._progress = memory.recalled(first, at.states, start.space, start.problems)
        if not self._is_finite.all() and self._is_news():
            faults = map(
                fault, linearized or start.linearizer.at_the_start(), start.space.layout.incidences
            )
            cause = next(filter(None, faults), "its squares overflow")
            self.warning = (
                f"{int((~self._is_finite).sum())} of the {start.problems.rest} problems are not "
                f"finite at their start, and stay as they are: {cause}. opt.converged(param) tells "
                "which."
            )

    def _is_news(self) -> bool:
        were_finite = memory.were_finite(self._at.states, self._space, self._problems)
        return bool((were_finite & ~self._is_finite).any())

    def iterate(self, most: int, tolerance: float) -> str:
        """Returns the status. If the function proves invalid, it goes back to the start."""
        start = self._progress._replace(model=self._progress.model._replace(jacobians=[]))
        try:
            self._iterate(most, tolerance)
        except InvalidFunction:
            self._progress = start
            raise
        except StaleKernel as stale:
            self._progress = start
            self._begin(self._at.by_autograd(stale.term))
            return self.iterate(most, tolerance)
        if self._progress.goes_on.any():
            return "max_iter"
        return "converged" if self._progress.has_converged.all() else "stalled"

    def _iterate(self, most: int, tolerance: float) -> None:
        for progress in self._backend.progress(self._progress, most, tolerance):
            self._progress = progress
        end = self._space.variables_at(self._progress.point)
        self._at.start.linearizer.confirm(end, has_moved=bool(self._progress.last_step.any()))

    def finish(self, states: Sequence[State]) -> Summary:
        """Writes to the parameters, and to the states that the optimizer has adopted."""
        end, space, problems = self._progress, self._space, self._problems
        moves = space.layout.free & problems.spread(self._is_finite)
        point = end.point
        if not moves.all():
            point = space.chosen(moves, point, [block.values() for block in self._at.blocks])
            masks = space.split(space.layout.free & ~moves)
            for state, variable, mask in zip(states, space.variables, masks, strict=True):
                skipped = variable.group.sum(mask).count_nonzero()
                state["skipped"] += skipped.to(state["skipped"].device)
        for variable, values, state in zip(space.variables, point, states, strict=True):
            with torch.inference_mode(variable.param.is_inference()), torch.no_grad():
                placement.assign(variable.param, variable.group, values)
            state["step"] += end.iterations
        memory.store(end, self._is_finite, states, space, problems)
        return Summary(end, space, problems)
