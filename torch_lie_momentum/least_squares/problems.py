"""Finds the problems: the sets of free nodes that residuals connect."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .layout import Layout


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
