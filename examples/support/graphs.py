"""A pose graph, and what its connections imply."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor


@dataclass
class Graph:
    """A 2-D graph is held as a 3-D one in the plane z = 0.

    A prior is an edge from the world: one more vertex, last and fixed, that has no id.
    """

    ids: list[int]  # the file's name of each vertex, ascending
    poses: Tensor  # (vertices, 4, 4)
    edges: Tensor  # (edges, 2), as positions in `poses`
    measurements: Tensor  # (edges, 4, 4): pose j in the frame of pose i
    information: Tensor  # (edges, 6, 6), translation first
    fixed: list[int]  # positions in `poses`
    dimension: int = 3
    source: str = ""  # the file that it was read from
    notes: list[str] = field(default_factory=list)  # what the user should know about that file

    def with_edges(self, kept: Tensor) -> Graph:
        parts = ("edges", "measurements", "information")
        return dataclasses.replace(self, **{name: getattr(self, name)[kept] for name in parts})


def _adjacency(count: int, edges: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(edges)), tuple(edges.T.astype(np.int32))), (count, count))


def components(graph: Graph) -> Tensor:
    """For each vertex, the number of its connected part."""
    adjacency = _adjacency(len(graph.poses), graph.edges.numpy())
    return torch.from_numpy(csgraph.connected_components(adjacency, directed=False)[1]).long()


def anchors(graph: Graph) -> Tensor:
    """Which vertices stay: the fixed ones, and the first of each part that has none."""
    parts, held = components(graph).numpy(), np.zeros(len(graph.poses), bool)
    held[graph.fixed] = True
    firsts = np.unique(parts, return_index=True)[1]
    held[firsts[np.bincount(parts, held) == 0]] = True
    return torch.from_numpy(held)


def chain(count: int, edges: Tensor, measurements: Tensor, root: int = 0) -> Tensor:
    """Poses along a spanning tree of each part, with `root` at the origin.

    The tree prefers edges between near ids, which are odometry: a loop closure may be false.
    """
    relative = {}
    forths, backs = measurements.numpy(), measurements.inverse().numpy()
    for (i, j), forth, back in zip(edges.tolist(), forths, backs, strict=True):
        relative.setdefault((i, j), forth)
        relative.setdefault((j, i), back)
    pairs = np.array(list(relative))
    gaps = sparse.csr_array(
        (np.ptp(pairs, axis=1), tuple(pairs.T.astype(np.int32))), (count, count)
    )
    tree = csgraph.minimum_spanning_tree(gaps)
    parts = csgraph.connected_components(tree, directed=False)[1]
    roots = np.unique(parts, return_index=True)[1]
    roots[parts[root]] = root
    # One more vertex joins the roots, so that a single search covers all the parts.
    joined = np.vstack(
        [np.stack(tree.nonzero(), 1), np.stack([np.full_like(roots, count), roots], 1)]
    )
    order, parents = csgraph.breadth_first_order(_adjacency(count + 1, joined), count, False)
    poses = np.tile(np.eye(4), (count, 1, 1))
    for j, i in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
        if i != count:
            poses[j] = poses[i] @ relative[i, j]
    return torch.from_numpy(poses)


def normal_matrix(graph: Graph, first: Tensor, second: Tensor, weights: Tensor) -> sparse.csr_array:
    """Σ JᵀWJ over the edges, where J has the blocks `first` and `second` at an edge's two ends."""
    size, jacobian = first.shape[-1], torch.cat([first, second], -1)
    blocks = jacobian.mT @ weights @ jacobian
    places = (graph.edges[:, :, None] * size + torch.arange(size)).flatten(1).int()
    rows, columns = (
        each.flatten().numpy()
        for each in torch.broadcast_tensors(places[:, :, None], places[:, None])
    )
    return sparse.csr_array(
        (blocks.flatten().numpy(), (rows, columns)), (size * len(graph.poses),) * 2
    )


def factor(matrix: sparse.csr_array) -> SuperLU:
    """Of a positive definite matrix, which needs no pivoting."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
