"""What an optimizer gives the engine: the shape of its state, and its update in tensor ops."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from ..common.scalars import Scalars
from ..groups.base import Group, Motion, Outcome

#: Takes the group, the points, their gradient and the buffers, all plain and in working precision.
Update = Callable[[Group, Tensor, Tensor, Sequence[Tensor], Scalars, Motion], Outcome]
Summand = Callable[[Group, Tensor, Tensor, Sequence[Tensor], Scalars, Motion], Tensor]


class Total(NamedTuple):
    """A sum over the elements, which a rule needs before its step."""

    kernel: str  # the name of its twin in kernels/rules.py
    terms: Summand


class Rule(NamedTuple):
    kernel: str | None  # the name of its twin in kernels/rules.py
    vectors: tuple[str, ...]  # state with a vector of the algebra for each element
    numbers: tuple[str, ...]  # state with one number for each element
    update: Update
    #: Whether it averages gradients, whatever `lr` is, and may correct for the number of steps.
    averages: bool = False
    total: Total | None = None

    def tails(self, group: Group) -> dict[str, tuple[int, ...]]:
        """The shape of each buffer, after the batch's."""
        return dict.fromkeys(self.vectors, group.algebra_shape) | dict.fromkeys(self.numbers, ())
