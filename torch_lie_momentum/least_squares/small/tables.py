"""The tables through which the compiled loop gets its problems, and gives back its progress."""

from __future__ import annotations

from typing import Any, NamedTuple

from ...kernels.residuals.program import MOST_UNKNOWNS_IN_A_TILE
from ..backend import Precision
from ..space import Unknowns
from ..trust_region import Search

MOST_UNKNOWNS = 64

#: The rows of a table of float64 with a column for each unknown. The loop writes from "scale" on.
OF_UNKNOWNS = (
    *Unknowns._fields,
    "kind",  # a label that those share which `Space.strongest` compares
    "low",
    "high",
    "scale",
    "last_step",
    "gradient",
    "diagonal",
    "magnitudes",
)
#: Likewise for each problem. The loop writes all but the precision.
OF_PROBLEMS = (
    *Precision._fields,
    *Search._fields,
    "goes_on",
    "has_converged",
    "iterations",
    "loss",
    "is_finite",
)
#: Those that hold one or zero.
TRUTHS = (
    "free",
    "is_weight",
    "was_reset",
    "is_resetting",
    "has_struggled",
    "loss_is_unchanged",
    "goes_on",
    "has_converged",
    "is_finite",
)
#: The vectors, each of the most lanes, that a move reads and writes.
OF_A_MOVE = ("values", "diagonal", "free", "low", "high", "magnitudes", "weights")
#: Those, and the ones of `Sums`. "result" also serves any other use.
VECTORS = (*OF_A_MOVE, "given", "result", "scatter")


class Segment(NamedTuple):
    """Rows of one term that take the same nodes. All are int64s, as in the records below."""

    tiles: Any  # the address of the term's `Tiles`
    lanes: Any  # the address of a `Stream` for each of a tile's unknowns, which gives its lane
    rows: Any  # the address of their numbers
    tile_count: Any


class Unknown(NamedTuple):
    """Only the first of an element's has a move."""

    number: Any
    move: Any  # the address of its kernel
    first: Any  # the place of the element's numbers in a point
    width: Any  # how many those are


class Job(NamedTuple):
    next_problem: Any  # counters that the threads share
    next_scratch: Any
    scratch: Any
    scratch_size: Any  # for each thread
    most_tiles: Any  # in any problem
    budget: Any  # the tiles that a thread evaluates before it pauses
    only_starts: Any  # whether to evaluate each problem, and not to iterate
    most_iterations: Any
    tolerance: Any  # the bits of a float64
    problems: Any  # how many
    of_problems: Any
    size: Any  # how many unknowns
    of_unknowns: Any
    unknowns: Any  # an `Unknown` for each, problem by problem
    first_unknowns: Any  # for each problem, and one more for the end
    segments: Any
    first_segments: Any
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
