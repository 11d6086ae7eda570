"""A start that needs no guess: linear least squares for the rotations, then the translations.

It ignores that rotations are orthogonal until it has solved for them, so it has no local minimum.
"""

from __future__ import annotations

import torch
from torch import Tensor

import torch_lie_momentum as tlm
from support import graphs
from support.graphs import Graph


def rotations(graph: Graph, weights: Tensor) -> Tensor:
    """Nearly minimises Σ w ‖Rᵢ Mᵢⱼ − Rⱼ‖². The result is ``(vertices, d, d)``."""
    d = graph.dimension
    start, measured = graph.poses[:, :d, :d], graph.measurements[:, :d, :d]
    # It solves for the transposes, on which a measurement acts from the left.
    found = _least_squares(graph, measured.mT, weights, start.mT, torch.zeros_like(measured)).mT
    return torch.where(graphs.anchors(graph)[:, None, None], start, tlm.SOn().projx(found))


def poses(graph: Graph) -> Tensor:
    d, result = graph.dimension, graph.poses.clone()
    diagonal = graph.information.diagonal(dim1=1, dim2=2)
    result[:, :d, :d] = rotations(graph, _positive(diagonal[:, 3:].sum(1)))
    offsets = result[graph.edges[:, 0], :3, :3] @ graph.measurements[:, :3, 3:]
    ones = torch.ones(len(offsets), 1, 1, dtype=offsets.dtype)
    weights = _positive(diagonal[:, :3].sum(1))
    result[:, :3, 3:] = _least_squares(graph, ones, weights, result[:, :3, 3:].mT, offsets.mT).mT
    return result


def _positive(weights: Tensor) -> Tensor:
    """An edge that says nothing of this must still hold its vertices, if nothing else does."""
    known = weights > 0
    return torch.where(known, weights, 1e-8 * weights[known].min() if known.any() else 1)


def _least_squares(
    graph: Graph, maps: Tensor, weights: Tensor, start: Tensor, offsets: Tensor
) -> Tensor:
    """The X that minimises Σ w ‖Xⱼ − Aᵢⱼ Xᵢ − Bᵢⱼ‖², and is `start` at the anchors."""
    (i, j), size, weights = graph.edges.T, maps.shape[-1], weights[:, None, None]
    eye = torch.eye(size, dtype=maps.dtype).expand_as(maps)
    matrix = graphs.normal_matrix(graph, -maps, eye, weights * eye)
    pulls = torch.zeros(start.shape, dtype=start.dtype).index_add_(0, j, weights * offsets)
    pulls = pulls.index_add_(0, i, -maps.mT @ (weights * offsets)).flatten(0, 1).numpy()
    held = graphs.anchors(graph).repeat_interleave(size).numpy()
    values, rows = start.flatten(0, 1).numpy().copy(), matrix[~held]
    if not held.all():
        values[~held] = graphs.factor(rows[:, ~held]).solve(
            pulls[~held] - rows[:, held] @ values[held]
        )
    return torch.from_numpy(values).view(start.shape)
