"""Runs the compiled loop, and turns its tables into a `Progress` and back."""

from __future__ import annotations

import struct
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...kernels import loading
from ...kernels.cpu import threads
from ...kernels.cpu.job import LANES
from ...kernels.cpu.launch import OPERATIONS_FOR_A_THREAD, CpuResidual, Scratch, address, words
from ..fused.term import FusedTerm
from ..iterations import Progress
from ..layout import Variable
from ..model import Model
from ..space import Point
from ..start import Start
from ..trust_region import Search
from .schedule import Schedule
from .tables import MOST_UNKNOWNS, OF_PROBLEMS, OF_UNKNOWNS, TRUTHS, Job, scratch_sizes

# One problem has one thread, and no pause within an iteration.
_MOST_OPERATIONS = 5e8
# The loop pauses for Ctrl-C after this many operations, and then after about so many seconds.
_FIRST_BUDGET, _PAUSE_AFTER = 3e8, 0.1


def small_problems(start: Start) -> SmallProblems | None:
    """None unless all are small, all their terms have a kernel on the CPU, and nothing swings."""
    layout, problems = start.space.layout, start.problems
    used = [
        fused for fused, own in zip(start.linearizer.fused, layout.incidences, strict=True) if own
    ]
    terms = [each for each in used if each and isinstance(each.kernel.launcher, CpuResidual)]
    taken = {incidence.variable for incidence in layout.all_incidences()}
    if not problems.rest or len(terms) < len(used) or len(taken) < len(layout.spans):
        return None
    if any(variable.swing for variable in start.space.variables):
        return None
    size = int(np.bincount(problems.of_unknown.numpy())[: problems.rest].max())
    if size > MOST_UNKNOWNS:
        return None
    lanes = max(LANES, 1 << (size - 1).bit_length())
    variables = start.space.variables
    loop = _loaded("compile_loop", lanes, any(variable.bounds for variable in variables))
    moves = [_move_of(variable) for variable in variables]
    if not (loop and all(moves)):
        return None
    found = SmallProblems(start, terms, lanes, loop, [move.address for move in moves])
    return found if found.most_operations <= _MOST_OPERATIONS else None


def _move_of(variable: Variable) -> Any:
    group, is_single = variable.group, variable.param.dtype == torch.float32
    return _loaded("compile_move", group.kernel, variable.left, group.reflects, is_single)


def _loaded(name: str, *variant: Any) -> Any:
    """What the function `name` of `loop` compiles, or None."""

    def make() -> Any:
        from . import loop

        return getattr(loop, name)(*variant)

    return loading.load_or_warn((name, variant), False, make)


class SmallProblems:
    def __init__(
        self, start: Start, terms: Sequence[FusedTerm], lanes: int, loop: Any, moves: Sequence[int]
    ) -> None:
        self._start, self._loop, space = start, loop, start.space
        self._point = space.joined(start.point).numpy()
        self._trial = self._point.copy()
        self._schedule = Schedule(start, terms, moves, self._trial)
        self._of_unknowns = np.zeros((len(OF_UNKNOWNS), space.layout.size))
        self._of_problems = np.zeros((len(OF_PROBLEMS), start.problems.count))
        kinds = space.strongest(torch.arange(space.layout.size, dtype=torch.float64, device="cpu"))
        low, high = space.bounds or (-np.inf, np.inf)
        self._write_unknowns(**space.unknowns._asdict(), kind=kinds, low=low, high=high)
        self._write_problems(**start.precision._asdict())

        kernels, tiles = [term.kernel.launcher for term in terms], self._schedule.tiles
        self._tile_operations = max(each.operations + each.products for each in kernels)
        #: In one evaluation of a problem.
        self.most_operations = self._tile_operations * tiles.max()
        self._most_tiles = (int(tiles.max()) // LANES + 2) * LANES
        work = int((tiles.sum() + len(tiles) * LANES) * self._tile_operations)
        self._team = threads.team_for(min(len(tiles), work // OPERATIONS_FOR_A_THREAD))
        for_the_loop = sum(scratch_sizes(lanes, self._most_tiles))
        for_a_chunk = max(each.scratch_size for each in kernels)
        self._scratch = Scratch(self._team, for_the_loop + for_a_chunk)

    def _write_unknowns(self, **rows: Any) -> None:
        for name, values in rows.items():
            self._of_unknowns[OF_UNKNOWNS.index(name)] = _as_array(values)

    def _write_problems(self, **rows: Any) -> None:
        for name, values in rows.items():
            self._of_problems[OF_PROBLEMS.index(name)] = _as_array(values)

    def _read(self, name: str) -> Tensor:
        """A copy."""
        if name in OF_PROBLEMS:
            row = self._of_problems[OF_PROBLEMS.index(name)]
        else:
            row = self._of_unknowns[OF_UNKNOWNS.index(name)]
        return torch.from_numpy(row > 0 if name in TRUTHS else row.copy())

    def _model(self, point: Point) -> Model:
        """It has only what outlasts an iteration."""
        vectors = {name: self._read(name) for name in ("gradient", "diagonal", "magnitudes")}
        unread = dict.fromkeys(("row_losses", "squares", "roundings", "scatter"))
        room = self._start.space.room(point)
        return Model([], losses=self._read("loss"), room=room, **vectors, **unread)

    def first(self) -> Progress:
        problem = 0
        while problem < self._start.problems.rest:
            problem = self._run(problem, _FIRST_BUDGET, only_starts=True)
        return self._start.progress(self._model(self._start.point), self._read("is_finite"))

    def progress(self, now: Progress, most: int, tolerance: float) -> Iterator[Progress]:
        """At each pause. When that comes changes no result."""
        self._write_unknowns(scale=now.scale, last_step=now.last_step)
        self._write_problems(
            **now.search._asdict(), goes_on=now.goes_on, has_converged=now.has_converged
        )
        goes_on, counts = (
            self._of_problems[OF_PROBLEMS.index(name)] for name in ("goes_on", "iterations")
        )
        budget = _FIRST_BUDGET
        while len(due := np.flatnonzero((goes_on > 0) & (counts < most))):
            began = time.perf_counter()
            self._run(int(due[0]), budget, most_iterations=most, tolerance=tolerance)
            budget *= 2 if time.perf_counter() - began < _PAUSE_AFTER / 2 else 1
            yield self._progress(int(counts.max()))

    def _progress(self, iterations: int) -> Progress:
        parts = np.split(self._point, self._schedule.first_numbers[1:-1])
        point = [
            torch.from_numpy(numbers).view(like.shape).to(like.dtype, copy=True)
            for numbers, like in zip(parts, self._start.point, strict=True)
        ]
        search = Search(*map(self._read, Search._fields))
        others = map(self._read, ("scale", "last_step", "goes_on", "has_converged"))
        return Progress(iterations, point, self._model(point), search, *others)

    def _run(
        self,
        first: int,
        budget: float,
        only_starts: bool = False,
        most_iterations: int = 0,
        tolerance: float = 0,
    ) -> int:
        """From the problem `first` on. Returns the first that it has not come to."""
        schedule = self._schedule
        job = Job(
            next_problem=first,
            next_scratch=0,
            scratch=self._scratch.address,
            scratch_size=self._scratch.size,
            most_tiles=self._most_tiles,
            budget=1 + int(budget // self._tile_operations),
            only_starts=only_starts,
            most_iterations=min(most_iterations, 2**53),
            tolerance=struct.unpack("q", struct.pack("d", tolerance))[0],
            problems=self._start.problems.rest,
            of_problems=address(self._of_problems),
            size=self._of_unknowns.shape[1],
            of_unknowns=address(self._of_unknowns),
            unknowns=address(schedule.unknowns),
            first_unknowns=address(schedule.first_unknowns),
            segments=address(schedule.segments),
            first_segments=address(schedule.first_segments),
            point=address(self._point),
            trial=address(self._trial),
        )
        table = words(job)
        threads.run(self._loop, address(table), self._team)
        return int(Job(*table).next_problem)


def _as_array(values: Any) -> Any:
    return values.numpy() if isinstance(values, Tensor) else values
