"""Compiles the loop over problems and their iterations, and the moves that it calls."""

from __future__ import annotations

from typing import Any, NamedTuple

from llvmlite import ir

from ...compiler.code import REAL, Array, Body, Code, Function, Int, integers
from ...compiler.lanes import choose
from ...kernels.packed_layouts import layout_named
from .. import iterations, memory, moves, saddles
from ..iterations import Progress, Tried
from ..memory import Memory
from ..model import Trial
from ..steps import projected_gradient
from .large import LargeProblem
from .problem import Problem, SmallProblem
from .tables import Headway, LoopJob, ScratchParts, Structure, Tables, Vectors, slots_from

_TILES_OF_AN_ITERATION = 64  # what it costs beside its residuals


class _Loop(NamedTuple):
    """What one iteration hands to the next."""

    progress: Progress
    budget: Int  # in tiles


def compile_loop(lanes: int | None, has_bounds: bool) -> Function:
    """It takes the address of a `LoopJob`, on each thread. A problem that pauses can go on.

    With no `lanes`, it is for a large problem.
    """
    code = Body(1)
    words = integers(code.arguments[0])
    job = words.record(LoopJob)
    structure = integers(job.structure).record(Structure)
    tolerance = Array(words.address)[LoopJob._fields.index("tolerance")]
    own = (
        job.scratch
        + words.next_number(LoopJob._fields.index("next_scratch")) * job.scratch_size * 8
    )
    starts = integers(structure.scratch_starts).record(ScratchParts)
    tables = Tables(job, structure, ScratchParts._make(own + start for start in starts))

    def next_problem(budget: Int) -> tuple[Int, Any, None]:
        number = words.next_number(LoopJob._fields.index("next_problem"))

        def solved() -> Int:
            problem = (
                SmallProblem(code, tables, number, has_bounds, lanes)
                if lanes
                else LargeProblem(code, tables, number)
            )
            return _solve(code, job, problem, tolerance, budget)

        def if_due() -> Int:
            count = Array(job.counts).record(Headway, number)
            is_due = _may_iterate(job, count.has_ended.eq(0), count.iterations)
            return code.either(is_due, solved, budget)

        left = code.either(number < structure.problems, if_due, code.integer(0))
        return left, left > 0, None

    code.repeated(next_problem, job.budget)
    return code.compiled()


def _may_iterate(job: LoopJob, goes_on: Any, count: Any) -> Any:
    return goes_on & (count < job.most_iterations.real())


def _solve(code: Code, job: LoopJob, problem: Problem, tolerance: Any, budget: Int) -> Int:
    """Returns what is left of the budget. A problem that is finite takes at least one iteration."""
    model, tiles = problem.at_the_start()
    is_finite = iterations.is_finite(problem, model)
    first = _first(problem, job, memory.afresh(problem, [], model, is_finite))

    def iterate(state: _Loop) -> tuple[_Loop, Any, _Loop]:
        now, nothing = state.progress, code.real(0)
        attempt = iterations.propose(problem, now, tolerance, may_refine=True)
        untried = Tried(attempt.step, Trial([], now.model, nothing, nothing), nothing, nothing)
        outcome = problem.only_if(
            attempt.verdict.moves, lambda: iterations.corrected(problem, now, attempt), untried
        )
        now = iterations.conclude(problem, now, attempt, outcome)
        following = _Loop(now, state.budget - tiles - _TILES_OF_AN_ITERATION)
        again = _may_iterate(job, now.goes_on, now.iterations) & (following.budget > 0)
        return following, again, following

    state = _Loop(first, budget - tiles)
    end, left = problem.only_if(is_finite, lambda: problem.looping(iterate, state), state)
    problem.write(job.memory, memory.memory_of(problem, end, is_finite))
    has_ended, gain = (
        choose(end.goes_on, 0, code.real(1)),
        saddles.telling_gain(problem, end, tolerance),
    )
    problem.write(job.counts, Headway(end.iterations, has_ended, gain))
    gradient = projected_gradient(problem.unknowns, end.model)
    problem.write_vectors(job.vectors, Vectors(end.scale, end.last_step, gradient))
    return left


def _first(problem: Problem, job: LoopJob, fresh: Progress) -> Progress:
    """It goes on from a pause, or else perhaps from an earlier step."""
    count, vectors = problem.read(job.counts, Headway), problem.read_vectors(job.vectors, Vectors)
    recalled = memory.recalled(problem, fresh, problem.stored(), vectors.scale)
    paused = memory.search_of(problem.read(job.memory, Memory)), vectors.scale
    search, scale = problem.selected(
        count.iterations > 0, paused, (recalled.search, recalled.scale)
    )
    return fresh._replace(
        iterations=count.iterations, search=search, scale=scale, last_step=vectors.last_step
    )


def compile_move(layout_name: str, left: bool, reflects: bool, is_single: bool) -> Function:
    """``move(numbers, slots, stride)``, for one element, from whose first lane the slots start."""
    code, layout = Body(3), layout_named(layout_name, left)
    numbers, slots = (
        Array(code.arguments[0]),
        slots_from(Array(code.arguments[1]), code.arguments[2]),
    )
    unknowns = range(len(layout.metric))
    step = moves.ElementStep(
        *([getattr(slots, name)[i] for i in unknowns] for name in moves.ElementStep._fields)
    )
    point: Any = moves.moved(layout, [numbers[i] for i in range(layout.width)], step, reflects)
    if is_single:
        point = [each.to(ir.FloatType()).to(REAL) for each in point]
    for i, number in enumerate(point):
        numbers[i] = number
    for i, magnitude in enumerate(moves.magnitudes(layout, point)):
        slots.magnitudes[i] = magnitude
        slots.weights[i] = point[0] if layout_name == "number" else code.real(0)
    return code.compiled()
