"""Numbers the unknowns of some terms, and says which of them each row of a residual depends on.

A **node** is an entry of an indexed parameter's first dimension, or all of a parameter that is only
passed whole. Its **unknowns** are the numbers of its vectors of the algebra.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..groups.base import Group
from .bounds import Bounds
from .residuals import Term
from .swings import Swing


class Variable(NamedTuple):
    """A parameter that a solver may move."""

    param: Tensor
    group: Group
    left: bool
    fixed: Tensor | None = None  # a mask over its unknowns, in the `vector_shape`
    bounds: Bounds | None = None
    swing: Swing | None = None

    @property
    def vector_shape(self) -> tuple[int, ...]:
        pair = (2,) if self.group.flat and self.param.is_complex() else ()
        return (*self.group.batch_shape(self.param), *pair, *self.group.algebra_shape)


class Span(NamedTuple):
    """The nodes of one variable, and their unknowns."""

    first_node: int
    first_unknown: int
    length: int  # in nodes
    width: int  # the unknowns in a node
    is_indexed: bool
    shape: tuple[int, ...]  # of its vectors

    @property
    def nodes(self) -> slice:
        return slice(self.first_node, self.first_node + self.length)

    @property
    def unknowns(self) -> slice:
        return slice(self.first_unknown, self.first_unknown + self.length * self.width)

    def of(self, vector: Tensor) -> Tensor:
        """A view ``(length, width)`` of its part of a vector of all the unknowns."""
        return vector[self.unknowns].view(self.length, self.width)


class Incidence(NamedTuple):
    """What one term takes of one variable."""

    variable: int
    span: Span
    positions: list[int]  # among the term's inputs
    #: For each row, the nodes that it takes, ``(rows, columns)``, counted within the span. The rows
    #: of a term with no index all take the same, so they count as one.
    indices: Tensor

    def nodes(self) -> np.ndarray:
        """The index on the host, counted among all nodes."""
        return self.indices.cpu().numpy() + self.span.first_node


class Layout:
    """The numbering of the unknowns, and the rows that take each.

    It holds no parameter and no function, so it can last from step to step.
    """

    def __init__(self, terms: Sequence[Term], variables: Sequence[Variable]) -> None:
        self.device = _common_device(variables)
        self.spans = _spans(terms, variables)
        self.size = self.spans[-1].unknowns.stop if variables else 0
        numbers = {id(variable.param): i for i, variable in enumerate(variables)}
        #: For each term.
        self.incidences = [self._incidences(term, numbers) for term in terms]
        #: For each unknown, whether it is not fixed, and some row takes it.
        self.free = torch.zeros(self.size, dtype=torch.bool, device=self.device)
        for incidence in self.all_incidences():
            incidence.span.of(self.free).index_fill_(0, incidence.indices.flatten(), True)
        for variable, span in zip(variables, self.spans, strict=True):
            if variable.fixed is not None:
                self.free[span.unknowns] &= ~variable.fixed.to(self.device).flatten()

    def _incidences(self, term: Term, numbers: dict[int, int]) -> list[Incidence]:
        rows = 1 if term.rows is None else term.rows
        positions: dict[int, list[int]] = {}
        for position, each in enumerate(term.inputs):
            takes_some = each.indices is None or each.indices.numel() > 0
            if rows and takes_some and id(each.param) in numbers:
                positions.setdefault(numbers[id(each.param)], []).append(position)
        incidences = []
        for variable, own in positions.items():
            span = self.spans[variable]
            everything = torch.arange(span.length, device=self.device).expand(rows, -1)
            indices = [term.inputs[position].indices for position in own]
            columns = [everything if i is None else i.reshape(rows, -1) for i in indices]
            index = torch.cat([each.to(self.device) for each in columns], 1)
            incidences.append(Incidence(variable, span, own, index))
        return incidences

    def all_incidences(self) -> list[Incidence]:
        return list(itertools.chain.from_iterable(self.incidences))

    def widths(self) -> np.ndarray:
        """Of each node."""
        widths = np.array([span.width for span in self.spans], np.int64)
        return widths.repeat([span.length for span in self.spans])

    def zeros(self) -> Tensor:
        return torch.zeros(self.size, dtype=torch.float64, device=self.device)

    def holding(self, unknowns: Tensor) -> Layout:
        """A copy in which these are not free either."""
        layout = copy.copy(self)
        layout.free = self.free & ~unknowns
        return layout


def _spans(terms: Sequence[Term], variables: Sequence[Variable]) -> list[Span]:
    indexed = {id(each.param) for term in terms for each in term.inputs if each.indices is not None}
    spans, first_node, first_unknown = [], 0, 0
    for variable in variables:
        is_indexed, size = id(variable.param) in indexed, math.prod(variable.vector_shape)
        count = len(variable.param) if is_indexed else 1
        spans.append(
            Span(first_node, first_unknown, count, size // count, is_indexed, variable.vector_shape)
        )
        first_node += count
        first_unknown += size
    return spans


def _common_device(variables: Sequence[Variable]) -> torch.device:
    """The host stands in for several devices, and for MPS, which has no float64."""
    devices = {variable.param.device for variable in variables}
    if len(devices) != 1 or variables[0].param.is_mps:
        return torch.device("cpu")
    return devices.pop()
