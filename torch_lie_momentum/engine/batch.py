"""What a step works with: an optimizer's rule, each parameter's facts, and batches of those."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.precision import working_dtype
from ..common.scalars import Scalars
from ..groups.base import Group, Motion, Outcome
from ..kernels.variants import Table
from ..parameters import gate, placement
from ..parameters.gate import Form
from ..parameters.state import COUNTERS, State, Tails, extents, memory_order

#: Takes the group, the points, their gradient and the buffers, all plain and in working precision.
Update = Callable[[Group, Tensor, Tensor, Sequence[Tensor], Scalars, Motion], Outcome]
Summand = Callable[[Group, Tensor, Tensor, Sequence[Tensor], Scalars, Motion], Tensor]


class ProposedStep(NamedTuple):
    """What a rule has found before the points move."""

    step: Tensor
    vectors: list[Tensor]  # that the move may replace
    store: Callable[[Tensor | None], None]  # the new state, for all but the skipped elements


Propose = Callable[[Group, Tensor, Tensor, Sequence[Tensor], Scalars, Motion], ProposedStep]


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
    #: The first half of `update`. A rule that takes groups which multiply has one.
    propose: Propose | None = None


def rule_from(
    kernel: str | None, tails: Callable[[Group], Tails], propose: Propose, averages: bool = False
) -> Rule:
    def update(
        group: Group,
        point: Tensor,
        grad: Tensor,
        buffers: Sequence[Tensor],
        s: Scalars,
        motion: Motion,
    ) -> Outcome:
        step, vectors, store = propose(group, point, grad, buffers, s, motion)
        outcome = group.move(point, step, motion, vectors)
        store(outcome.skipped)
        return outcome

    return Rule(kernel, tails, update, averages, propose=propose)


def for_each_element(
    vectors: Sequence[str], numbers: Sequence[str] = ()
) -> Callable[[Group], Tails]:
    """State with vectors of the algebra, and single numbers, under these keys."""

    def tails(group: Group) -> Tails:
        vector = group.repeats + group.algebra_shape
        return dict.fromkeys(vectors, vector) | dict.fromkeys(numbers, group.repeats)

    return tails


# What is known of one parameter and its state.


class Slot:
    """The facts about one parameter and its state that a step needs.

    Users may swap or free any of these tensors between steps, so it holds none of them.
    """

    def __init__(
        self,
        param: Tensor,
        state: State,
        group: Group,
        rule: Rule,
        declared: tuple[Any, ...] = (),
    ) -> None:
        self.group, self.rule = group, rule
        #: The parameter's own manifold, and the options that its group was checked under.
        self.manifold, self.declared = getattr(param, "manifold", None), declared
        #: Whether the parameter's values have been checked.
        self.checked = False
        self.has_master = "master" in state
        self.keys = ["master"] * self.has_master + [*rule.tails(group), *COUNTERS]
        #: Takes the state to its master if it has one, its buffers and its counters.
        self.read = itemgetter(*self.keys)
        tensors, mine = [param, *self.read(state)], placement.shard(param)
        self.stored, self.dtype = param.dtype, working_dtype(param.dtype).to_real()
        self.device, self.is_split = mine.device, placement.is_split(param, group)
        #: How its elements are spread over the ranks, when each is whole.
        self.sharding = placement.batch_sharding(param, group)
        self.has_values = placement.has_values(mine)
        self.subclassed = type(param.detach()) is not Tensor
        self.elements = placement.count(mine) // math.prod(group.shape)
        self.fingerprint, self.extents = gate.Fingerprint(tensors), extents(tensors)
        order = memory_order(param, group)
        self.is_transposed = order is not None and not group.flat
        self._form = Form(placement.count(mine), param.dtype.to_real(), order)
        forms = [self._form] * self.has_master + self.forms(self.elements, order)
        #: The addresses, if the gate passes all the tensors as they lie.
        self.row = gate.row(tensors, forms, self.device)

    def forms(self, elements: int, order: list[int] | None = None) -> list[Form]:
        """The entries and the dtype that a kernel expects of the points, buffers and counters."""
        group, tails = self.group, self.rule.tails(self.group).values()
        arrays = [Form(elements * math.prod(group.shape), self.dtype, order)]
        rows = elements // math.prod(group.repeats)
        for tail in tails:
            own_order = order if group.lies_like_points(tail) else None
            arrays.append(Form(rows * math.prod(tail), self.dtype, own_order))
        return arrays + [Form(1, torch.int64)] * len(COUNTERS)

    def grad_address(self, param: Any) -> int:
        """Zero unless the gate passes the gradient, and all the other tensors, as they lie."""
        grad = param.grad
        alike = self.row and grad.dtype is self.stored and grad.shape == param.shape
        return gate.address(grad, self._form, self.device) if alike else 0

    def is_current(self, param: Tensor, state: State | None) -> bool:
        if not state or getattr(param, "manifold", None) is not self.manifold:
            return False
        try:
            counted = type(state["step"]) is int and state["step"] >= 0
            return counted and self.fingerprint.matches([param, *self.read(state)])
        except KeyError:
            return False


class Batch(NamedTuple):
    """Parameters of one kind, with their state, for the length of one step."""

    slot: Slot  # of the first parameter. The others have the same group, rule, dtype and device
    motion: Motion
    #: The kernels of the rule's update, and of its total if it has one. Empty on the tensor path.
    kernels: tuple[Any, ...]
    #: The addresses, if the gate has passed every tensor as it lies. Otherwise they are staged.
    table: Table | None
    params: list[Any]  # tensors with a gradient
    states: list[State]
    drift_passes: int | Tensor  # a tensor tells whether one is due
