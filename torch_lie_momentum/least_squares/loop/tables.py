"""The tables through which the compiled loop gets its problems, and gives back its progress."""

from __future__ import annotations

from typing import Any, NamedTuple

MOST_UNKNOWNS = 64  # of a small problem
MOST_LONG_VECTORS = 96  # that the loop for a large one stores


class Slots(NamedTuple):
    """Vectors in memory, of which single numbers can be read and written."""

    values: Any  # a move reads these five
    diagonal: Any
    free: Any
    low: Any
    high: Any
    magnitudes: Any  # and writes these two
    weights: Any
    given: Any
    result: Any
    scatter: Any


def slots_from(first: Any, stride: Any) -> Slots:
    return Slots._make(first.after(stride * i) for i in range(len(Slots._fields)))


class Headway(NamedTuple):
    """How far a problem has come. All are float64s."""

    iterations: Any
    has_ended: Any
    telling_gain: Any


class Vectors(NamedTuple):
    """What the loop writes for each unknown. It also reads the first two."""

    scale: Any
    last_step: Any
    gradient: Any


class TermSegment(NamedTuple):
    """Some rows of one term. All are int64s, as in the records below."""

    tiles: Any  # the address of the term's `Tiles`, whose inputs count from `LoopJob.inputs`
    lanes: Any  # the address of a `Stream` for each of a tile's unknowns, which gives its lane
    tile_count: Any
    rows: Any = 0  # in a small problem, the address of their numbers
    #: In a large one, that of the places in JᵀJ: for each two unknowns of a tile, one for each row.
    places: Any = 0
    row_count: Any = 0  # one, if the term has no index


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
    most_tiles: Any  # in any problem, and room for a whole vector past the last
    stride: Any  # the numbers in a vector
    matrix_size: Any
    scratch_starts: Any  # `ScratchParts`, in bytes
    precision: Any  # a `Precision` of float64s for each problem
    is_underdetermined: Any
    of_unknowns: Any  # `Unknowns`, with a row of float64s for each field
    kinds: Any  # for each unknown, a label that those share which `Space.strongest` compares
    unknowns: Any  # an `Unknown` for each, problem by problem
    first_unknowns: Any  # for each problem, and one more for the end
    segments: Any
    first_segments: Any


class LoopJob(NamedTuple):
    next_problem: Any  # counters that the threads share
    next_scratch: Any
    scratch: Any
    scratch_size: Any  # for each thread
    budget: Any  # the tiles that a thread evaluates before it pauses
    most_iterations: Any
    tolerance: Any  # the bits of a float64
    structure: Any
    inputs: Any  # the `Stream`s of all terms
    factor: Any  # a large problem's `Factor`
    bounds: Any  # a `Room`, with a row for each field
    stored: Any  # a `Memory` for each node
    memory: Any  # a `Memory` for each problem
    counts: Any  # a `Headway` for each
    vectors: Any  # `Vectors`, with a row for each field
    point: Any  # the numbers of all variables
    trial: Any  # the same as the terms' streams read them, which a step moves


class ScratchParts(NamedTuple):
    """The parts of a thread's memory, in order."""

    vectors: Any  # the `Slots`
    work: Any  # for the factors of a small problem, or the vectors of a large one
    matrices: Any  # JᵀJ at the point and at the trial
    losses: Any  # likewise, of each tile
    lanes: Any  # of the unknowns of a chunk's tiles
    weights: Any  # a number for each of those
    chunk: Any


class Tables(NamedTuple):
    """All that a thread works on."""

    job: LoopJob
    structure: Structure
    scratch: ScratchParts
