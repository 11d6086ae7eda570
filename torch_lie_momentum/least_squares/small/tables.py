"""The tables through which the compiled loop gets its problems, and gives back its progress."""

from __future__ import annotations

from typing import Any, NamedTuple

from ...kernels.residuals.program import MOST_UNKNOWNS_IN_A_TILE

MOST_UNKNOWNS = 64

#: The vectors, each of the most lanes, that a move reads and writes.
OF_A_MOVE = ("values", "diagonal", "free", "low", "high", "magnitudes", "weights")
#: Those, and the ones of `Sums`. "result" also serves any other use.
VECTORS = (*OF_A_MOVE, "given", "result", "scatter")


class Count(NamedTuple):
    """How far a problem has come. Both are float64s."""

    iterations: Any
    has_ended: Any


class Vectors(NamedTuple):
    """What the loop writes for each unknown. It also reads the first two."""

    scale: Any
    last_step: Any
    gradient: Any


class Segment(NamedTuple):
    """Rows of one term that take the same nodes. All are int64s, as in the records below."""

    tiles: Any  # the address of the term's `Tiles`, whose inputs count from `Job.inputs`
    lanes: Any  # the address of a `Stream` for each of a tile's unknowns, which gives its lane
    rows: Any  # the address of their numbers
    tile_count: Any


class Unknown(NamedTuple):
    """Only the first of an element's has a move."""

    number: Any
    node: Any
    move: Any  # the address of its kernel
    first: Any  # the place of the element's numbers in a point
    width: Any  # how many those are


class Structure(NamedTuple):
    """What is the same in each step."""

    problems: Any  # how many
    size: Any  # how many unknowns
    most_tiles: Any  # in any problem
    precision: Any  # a `Precision` of float64s for each problem
    is_underdetermined: Any
    of_unknowns: Any  # `Unknowns`, with a row of float64s for each field
    kinds: Any  # for each unknown, a label that those share which `Space.strongest` compares
    unknowns: Any  # an `Unknown` for each, problem by problem
    first_unknowns: Any  # for each problem, and one more for the end
    segments: Any
    first_segments: Any


class Job(NamedTuple):
    next_problem: Any  # counters that the threads share
    next_scratch: Any
    scratch: Any
    scratch_size: Any  # for each thread
    budget: Any  # the tiles that a thread evaluates before it pauses
    most_iterations: Any
    tolerance: Any  # the bits of a float64
    structure: Any
    inputs: Any  # the `Stream`s of all terms
    bounds: Any  # a `Room`, with a row for each field
    stored: Any  # a `Memory` for each node
    memory: Any  # a `Memory` for each problem
    counts: Any  # a `Count` for each
    vectors: Any  # `Vectors`, with a row for each field
    point: Any  # the numbers of all variables
    trial: Any  # the same as the terms' streams read them, which a step moves


class Scratch(NamedTuple):
    """The parts of a thread's memory, in order. That for a chunk follows."""

    vectors: Any  # as `VECTORS`
    factors: Any  # L, and L D
    matrices: Any  # JᵀJ at the point and at the trial
    losses: Any  # likewise, of each tile
    lanes: Any  # of the unknowns of a tile
    weights: Any  # a number for each of those


class Tables(NamedTuple):
    """All that a thread works on."""

    job: Job
    structure: Structure
    scratch: Scratch
    chunk: Any  # the address of its memory for a chunk


def scratch_sizes(lanes: int, most_tiles: Any) -> Scratch:
    """In numbers. `most_tiles` must leave room for a whole vector past the last."""
    return Scratch(
        vectors=len(VECTORS) * MOST_UNKNOWNS,
        factors=2 * lanes * lanes,
        matrices=2 * lanes * lanes,
        losses=most_tiles * 2,
        lanes=MOST_UNKNOWNS_IN_A_TILE,
        weights=MOST_UNKNOWNS_IN_A_TILE,
    )
