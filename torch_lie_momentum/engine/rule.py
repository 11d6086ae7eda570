"""What an optimizer gives the engine: the shape of its state, and its update in tensor ops."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from ..common.scalars import Scalars
from ..groups.base import Group, Motion, Outcome
from ..parameters.state import Tails

#: Takes the group, the points, their gradient and the buffers, all plain and in working precision.
Update = Callable[[Group, Tensor, Tensor, Sequence[Tensor], Scalars, Motion], Outcome]
Summand = Callable[[Group, Tensor, Tensor, Sequence[Tensor], Scalars, Motion], Tensor]


class Total(NamedTuple):
    """A sum over the elements, which a rule needs before its step."""

    kernel: str  # the name of its twin in kernels/rules.py
    terms: Summand


class Rule(NamedTuple):
    kernel: str | None  # the name of its twin in kernels/rules.py
    tails: Callable[[Group], Tails]
    update: Update
    #: Whether it averages gradients, whatever `lr` is, and may correct for the number of steps.
    averages: bool = False
    total: Total | None = None
    #: Whether the `repeats` of a row share their state, and so must be stepped in one piece.
    couples_rows: bool = False
    #: Whether drift is removed at every step, but only from the elements that have a gradient.
    spares_unseen: bool = False


def for_each_element(
    vectors: Sequence[str], numbers: Sequence[str] = ()
) -> Callable[[Group], Tails]:
    """State with vectors of the algebra, and single numbers, under these keys."""

    def tails(group: Group) -> Tails:
        vector = group.repeats + group.algebra_shape
        return dict.fromkeys(vectors, vector) | dict.fromkeys(numbers, group.repeats)

    return tails
