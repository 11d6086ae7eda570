"""What is known of one parameter and its state."""

from __future__ import annotations

import math
from operator import itemgetter

import torch
from torch import Tensor

from .._precision import working_dtype
from ..groups.base import Group
from . import gate, placement
from .rule import Rule
from .state import COUNTERS, State, extents


class Slot:
    """Users may swap or free any of these tensors between steps, so it holds none of them."""

    def __init__(self, param: Tensor, state: State, group: Group, rule: Rule) -> None:
        self.group, self.rule, self.manifold = group, rule, getattr(param, "manifold", None)
        #: Whether the parameter's values have been checked.
        self.checked = False
        #: The options `manifold` and `retraction` that its group was checked under.
        self.declared: tuple[str | None, ...] = ()
        self.has_master = "master" in state
        keys = ["master"] * self.has_master + [*rule.tails(group), *COUNTERS]
        #: Takes the state to its master if it has one, its buffers and its counters.
        self.read = itemgetter(*keys)
        tensors, mine = [param, *self.read(state)], placement.shard(param)
        self.stored, self.dtype = param.dtype, working_dtype(param.dtype).to_real()
        self.device, self.sharding = mine.device, placement.sharding(param)
        self.has_values = placement.has_values(mine)
        self.subclassed = type(param.detach()) is not Tensor
        self.elements = mine.numel() // math.prod(group.shape)
        self.fingerprint, self.extents = gate.Fingerprint(tensors), extents(tensors)
        #: The addresses, if the gate passes all the tensors as they lie.
        self.row = None
        if param.is_floating_point():
            forms = self.forms(self.elements)
            outer = [(forms[0][0], param.dtype)] * self.has_master
            self.row = gate.row(tensors, outer + forms, self.device)

    def forms(self, elements: int) -> list[tuple[int, torch.dtype]]:
        """The entries and the dtype that a kernel expects of the points, buffers and counters."""
        tails = [self.group.shape, *self.rule.tails(self.group).values()]
        arrays = [(elements * math.prod(tail), self.dtype) for tail in tails]
        return arrays + [(1, torch.int64)] * len(COUNTERS)

    def is_current(self, param: Tensor, state: State | None) -> bool:
        if not state or getattr(param, "manifold", None) is not self.manifold:
            return False
        try:
            counted = type(state["step"]) is int and state["step"] >= 0
            return counted and self.fingerprint.matches([param, *self.read(state)])
        except KeyError:
            return False
