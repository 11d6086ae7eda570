"""Numbers the unknowns of some terms, and says which of them each row of a residual depends on.

A **node** is an entry of an indexed parameter's first dimension, or all of a parameter that is only
passed whole. Its **unknowns** are the numbers of its vectors of the algebra.
"""

from __future__ import annotations

import copy
import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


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

    def __init__(
        self, spans: list[Span], incidences: list[list[Incidence]], device: torch.device
    ) -> None:
        self.spans, self.device = spans, device
        self.size = spans[-1].unknowns.stop if spans else 0
        #: For each term.
        self.incidences = incidences
        #: For each unknown, whether it is not fixed, and some row takes it.
        self.free = torch.zeros(self.size, dtype=torch.bool, device=device)
        for incidence in self.all_incidences():
            incidence.span.of(self.free).index_fill_(0, incidence.indices.flatten(), True)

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


# Finds the problems: the sets of free nodes that residuals connect.


class Problems:
    """The independent problems, and the one that each node, unknown and row belongs to.

    They are numbered from zero. The last of them, `rest`, holds all that nothing can move.
    """

    def __init__(self, layout: Layout) -> None:
        spans = [span.of(layout.free).any(1) for span in layout.spans]
        #: For each node, whether any of its unknowns is free.
        self.is_free = torch.cat([layout.free[:0], *spans]).cpu().numpy()
        # Each is (columns, rows), as NumPy is slow to reduce a short last dimension.
        by_term = [
            np.concatenate([incidence.nodes().T for incidence in incidences])
            for incidences in layout.incidences
            if incidences
        ]
        labels = _components(by_term, self.is_free)[self.is_free]
        is_used = np.bincount(labels) > 0
        self.rest = int(is_used.sum())
        self.count = self.rest + 1
        self.of_node = np.full(len(self.is_free), self.rest, np.int64)
        self.of_node[self.is_free] = (is_used.cumsum() - 1)[labels]

        def on_device(problems: np.ndarray) -> Tensor:
            return torch.from_numpy(problems).to(layout.device)

        self.of_node_on_device = on_device(self.of_node)
        self.of_unknown = on_device(self.of_node.repeat(layout.widths()))
        #: For each term that takes a variable.
        self.of_rows_by_term = [on_device(self.of_node[nodes].min(0)) for nodes in by_term]
        self.of_row = torch.cat([self.of_unknown[:0], *self.of_rows_by_term])

    def total(self, values: Tensor, problem_of: Tensor | None = None) -> Tensor:
        """For each problem the sum of its values, which by default are one for each unknown."""
        index = self.of_unknown if problem_of is None else problem_of
        return values.new_zeros(self.count).index_add_(0, index, values)

    def largest(self, values: Tensor, problem_of: Tensor | None = None) -> Tensor:
        """As `total`, and at least zero."""
        index = self.of_unknown if problem_of is None else problem_of
        return values.new_zeros(self.count).scatter_reduce_(0, index, values, "amax")

    def spread(self, values: Tensor) -> Tensor:
        """For each unknown, its problem's value."""
        return values.index_select(0, self.of_unknown)


def _components(by_term: list[np.ndarray], is_free: np.ndarray) -> np.ndarray:
    """A label for each node. A row joins each of its free nodes to the last of them."""
    if all(len(nodes) == 1 for nodes in by_term):
        return np.arange(len(is_free))
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    edges = [np.zeros((2, 0), np.int64)]
    for nodes in by_term:
        free = is_free[nodes]
        last = np.where(free, nodes, -1).max(0)
        joins = free & (nodes != last)
        edges.append(np.stack([nodes[joins], np.broadcast_to(last, nodes.shape)[joins]]))
    starts, ends = np.hstack(edges)
    graph = sparse.csr_array((np.ones(len(starts)), (starts, ends)), (len(is_free),) * 2)
    return connected_components(graph, directed=False)[1]
