"""Runs the compiled loop."""

from __future__ import annotations

import itertools
import struct
import time
from collections.abc import Sequence

import numpy as np
import torch

from ...compiler import host
from ...compiler.host import Scratch, address, job_of, words
from ..batched import Start
from ..fused.term import FusedTerm
from ..memory import AT_REST, Ending, Memory, Stored, column
from .schedule import Schedule, schedule_of
from .tables import Headway, LoopJob, Vectors

# The loop pauses for Ctrl-C after this many operations, and then after about so many seconds.
_FIRST_BUDGET, _PAUSE_AFTER = 3e8, 0.1


def compiled_loop(start: Start, stored: Stored) -> CompiledLoop | None:
    """None if the loop cannot take them."""
    terms = [*filter(None, start.linearizer.fused)]
    if len(terms) < len(start.plan.problems.of_rows_by_term):
        return None
    # The schedule holds each tiling, so no other can get its id.
    kernels = tuple([(term.kernel, term.grid, id(term.tiling)) for term in terms])
    schedule = start.plan.part((kernels, start.forms), lambda: schedule_of(start, terms))
    return CompiledLoop(start, stored, schedule, terms) if schedule else None


class CompiledLoop:
    """The tables of one step. Between two calls of the loop, they hold each problem's best."""

    def __init__(
        self, start: Start, stored: Stored, schedule: Schedule, terms: Sequence[FusedTerm]
    ) -> None:
        self._start, self._schedule, problems = start, schedule, start.plan.problems
        self._point = np.concatenate([x.numpy() for x in start.point], None, dtype=np.float64)
        self._trial = self._point.copy()
        self._inputs = schedule.inputs(address(self._trial), terms)
        self._bounds = start.space.bounds and torch.stack(start.space.bounds).numpy()
        self._factor = schedule.sparse and schedule.sparse.blank(team=1)
        self._stored = stored.by_node.numpy()
        self._memory = np.zeros((problems.count, len(Memory._fields)))
        self._memory[problems.rest] = AT_REST
        self._counts = np.zeros((problems.count, len(Headway._fields)))
        self._count = Headway(*self._counts.T)  # its columns
        self._count.has_ended[problems.rest] = 1
        self._vectors = np.zeros((len(Vectors._fields), start.plan.layout.size))
        self._vectors[Vectors._fields.index("scale")] = stored.scale.numpy()

    def restrict(self, problems: torch.Tensor) -> None:
        """Only those of this mask iterate."""
        self._count.has_ended[~problems.numpy()] = 1

    def iterate(self, most: int, tolerance: float) -> None:
        """When it pauses changes no result."""
        counts, budget, first = self._count, _FIRST_BUDGET, 0
        while True:
            began = time.perf_counter()
            self._run(first, budget, most, tolerance)
            if _all(counts.has_ended):
                return
            budget *= 2 if time.perf_counter() - began < _PAUSE_AFTER / 2 else 1
            if not len(due := np.flatnonzero((counts.has_ended == 0) & (counts.iterations < most))):
                return
            first = int(due[0])

    def _run(self, first: int, budget: float, most: int, tolerance: float) -> None:
        """From the problem `first` on."""
        schedule = self._schedule
        team = host.team_for(schedule.shares)
        scratch = Scratch(team, schedule.scratch_size)
        factor = self._factor and job_of([self._factor])
        job = LoopJob(
            next_problem=first,
            next_scratch=0,
            scratch=scratch.address,
            scratch_size=scratch.size,
            budget=1 + int(budget // schedule.tile_operations),
            most_iterations=min(most, 2**53),
            tolerance=struct.unpack("q", struct.pack("d", tolerance))[0],
            structure=schedule.structure,
            inputs=address(self._inputs),
            factor=address(factor) if factor else 0,
            bounds=0 if self._bounds is None else address(self._bounds),
            stored=address(self._stored),
            memory=address(self._memory),
            counts=address(self._counts),
            vectors=address(self._vectors),
            point=address(self._point),
            trial=address(self._trial),
        )
        table = words(job)
        host.run(schedule.loop, address(table), team)

    def ending(self) -> Ending:
        parts = itertools.pairwise(self._schedule.first_numbers)
        point = [
            torch.from_numpy(self._point[first:end].reshape(like.shape)).to(like.dtype)
            for (first, end), like in zip(parts, self._start.point, strict=True)
        ]
        counts, losses = self._count, column(self._memory, "loss")
        vectors = Vectors(*map(torch.from_numpy, self._vectors))
        return Ending(
            iterations=int(counts.iterations[counts.iterations.argmax()]),
            point=point,
            by_problem=torch.from_numpy(self._memory),
            scale=vectors.scale,
            last_step=vectors.last_step,
            gradient=vectors.gradient,
            have_ended=torch.from_numpy(counts.has_ended),
            telling_gains=torch.from_numpy(counts.telling_gain),
            goes_on=not _all(counts.has_ended),
            is_in_doubt=bool(np.count_nonzero(counts.telling_gain)),
            has_converged=_all(column(self._memory, "has_converged")),
            is_finite=_all(losses == losses),
        )


def _all(values: np.ndarray) -> bool:
    """On a few numbers, NumPy's reductions take ten times as long."""
    return bool(np.count_nonzero(values) == len(values))
