"""What a problem remembers from one step to the next, on any backend.

It goes on from its memory only if it is the same as when that was stored, which its loss and its
gradient tell.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ..compiler.lanes import Values, choose, filled_like
from . import trust_region
from .iterations import Progress
from .model import Backend, Model
from .space import Point
from .steps import projected_gradient
from .trust_region import Search

# The bits of `Memory.flags`, from the lowest.
_FLAGS = ("was_reset", "is_resetting", "has_struggled", "is_explained", "is_at_a_kink")


class Memory(NamedTuple):
    """Numbers, for each problem. Checkpoints hold them in this order."""

    loss: Values  # NaN if it was not finite
    steepness: Values
    has_converged: Values
    damping: Values
    growth: Values
    last_predicted_reduction: Values
    unmet_reduction: Values
    flags: Values
    loss_is_unchanged: Values


#: That of whatever nothing can move.
AT_REST = Memory(*[0.0] * len(Memory._fields))._replace(has_converged=1.0)


class Stored(NamedTuple):
    """What earlier steps have left, in float64."""

    by_node: Tensor  # a `Memory` in each row. A problem takes the largest of its nodes'
    scale: Tensor  # as `Progress.scale`


class Ending(NamedTuple):
    """What a step leaves."""

    iterations: int
    point: Point
    by_problem: Tensor  # a `Memory` in each row
    scale: Tensor
    last_step: Tensor
    gradient: Tensor  # without what bounds hold
    have_ended: Tensor  # for each problem
    telling_gains: Tensor  # likewise, as `saddles.telling_gain`
    goes_on: bool  # any problem
    is_in_doubt: bool  # likewise: it has a telling gain
    has_converged: bool  # every problem
    is_finite: bool  # likewise


def column(table: Values, name: str) -> Values:
    """Of a table whose last dimension holds a `Memory`."""
    return table[..., Memory._fields.index(name)]


def memory_of(backend: Backend, end: Progress, is_finite: Values) -> Memory:
    search, one = end.search, filled_like(end.model.losses, 1)
    bits = [choose(getattr(search, name), one * 2**bit, 0) for bit, name in enumerate(_FLAGS)]
    return Memory(
        loss=choose(is_finite, end.model.losses, math.nan),
        steepness=_steepness(backend, end.model),
        has_converged=choose(end.has_converged, one, 0),
        damping=search.damping,
        growth=search.growth,
        last_predicted_reduction=search.last_predicted_reduction,
        unmet_reduction=search.unmet_reduction,
        flags=sum(bits[1:], bits[0]),
        loss_is_unchanged=choose(search.loss_is_unchanged, one, 0),
    )


def search_of(memory: Memory) -> Search:
    flags, rest = {}, memory.flags
    for bit, name in reversed([*enumerate(_FLAGS)]):
        flags[name] = rest >= 2**bit
        rest = choose(flags[name], rest - 2**bit, rest)
    return Search(
        damping=memory.damping,
        growth=memory.growth,
        last_predicted_reduction=memory.last_predicted_reduction,
        unmet_reduction=memory.unmet_reduction,
        loss_is_unchanged=memory.loss_is_unchanged > 0,
        **flags,
    )


def _steepness(backend: Backend, model: Model) -> Values:
    gradient = projected_gradient(backend.unknowns, model)
    return backend.total(choose(model.diagonal > 0, gradient.square() / model.diagonal, 0))


def is_the_same(backend: Backend, model: Model, memory: Memory) -> Values:
    """Whether each problem is the one that stored its memory."""
    size, precision = abs(model.losses), backend.precision
    # The state has its parameter's dtype.
    slack = 4 * precision.eps.maximum(precision.sum_eps) * size
    steepest = 4 * memory.steepness + precision.sum_eps.square() * size
    has_the_loss = (memory.damping > 0) & (abs(memory.loss - model.losses) <= slack)
    return has_the_loss & (_steepness(backend, model) <= steepest)


def afresh(backend: Backend, point: Point, model: Model, goes_on: Values) -> Progress:
    return Progress(
        iterations=0,
        point=point,
        model=model,
        search=trust_region.first_search(backend.is_underdetermined, backend.precision.eps),
        scale=model.diagonal,
        last_step=filled_like(model.diagonal, 0),
        goes_on=goes_on,
        has_converged=filled_like(goes_on, False),
    )


def recalled(backend: Backend, start: Progress, memory: Memory, scale: Values) -> Progress:
    is_same = is_the_same(backend, start.model, memory)
    return start._replace(
        search=search_of(memory).chosen(is_same, start.search),
        scale=choose(backend.spread(is_same), scale, start.scale),
    )
