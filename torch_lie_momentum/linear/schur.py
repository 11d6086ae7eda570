"""Eliminates the nodes of one variable that touch none of their own kind, such as 3-D points.

Their part of the matrix is block diagonal, C = L Lᵀ. With W for their links to the other nodes and
Z = L⁻¹ W, what remains is the Schur complement: the others' own matrix, less ZᵀZ.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import runs
from .block_sums import BlockSums, Items, Pairs, ProductSums, ranked
from .layout import Layout, Problems

# Below this many unknowns, a problem is quicker to factor whole.
_WORTH_IT = 48
_WIDEST_NODE = 16
# The complement has a product for each pair of a node's links.
_MOST_LINKS = 256


def candidate(layout: Layout, problems: Problems) -> int | None:
    """The variable that has most of the large problems' unknowns, if its nodes never meet."""
    widths = layout.widths() * problems.is_free
    is_large = np.bincount(problems.of_node, widths) > _WORTH_IT
    unknowns = widths * is_large[problems.of_node]
    meeting = {
        incidence.variable
        for incidence in layout.all_incidences()
        if incidence.indices.shape[1] > 1
    }
    for variable, span in enumerate(layout.spans):
        share = unknowns[span.nodes].sum() / max(1, unknowns.sum())
        if 0.5 < share < 1 and variable not in meeting and span.width <= _WIDEST_NODE:
            return variable
    return None


def has_too_many(links: Sequence[BlockSums]) -> bool:
    counts = np.bincount(np.hstack([each.first_nodes for each in links]))
    return bool((counts**2).sum() > _MOST_LINKS * counts.sum())


class Links(NamedTuple):
    """The blocks that join eliminated nodes to nodes of one width."""

    sources: list[int]  # among the given sums
    items: Items
    eliminated: Tensor  # for each link, its node within the span
    unknowns: Tensor  # (nodes, width), of the other nodes
    # The products of each link with a matrix of its eliminated node; with a vector of that, summed
    # for each other node; and with a vector of its other node, summed for each eliminated one.
    scaling: ProductSums
    outward: ProductSums
    inward: ProductSums


class Complement(NamedTuple):
    """The products of two sets of links."""

    first: int
    second: int
    sums: BlockSums


class Elimination:
    def __init__(self, layout: Layout, variable: int, links: Sequence[BlockSums]) -> None:
        """The first nodes of the `links` are the variable's."""
        self.span = layout.spans[variable]
        widths = sorted({each.shape[1] for each in links})
        self.links = [self._joined(layout, links, width) for width in widths]
        pairs = itertools.combinations_with_replacement(enumerate(self.links), 2)
        self.complements = [
            Complement(i, j, BlockSums(a.items, b.items, layout.device)) for (i, a), (j, b) in pairs
        ]
        nodes = np.arange(self.span.length)
        self._by_node = ProductSums(
            Pairs(nodes, nodes, nodes), len(nodes), (self.span.width, 1), layout.device
        )
        self.inverse_roots = torch.empty(0)  # L⁻¹
        self.scaled_links: list[Tensor] = []  # Z

    def _joined(self, layout: Layout, links: Sequence[BlockSums], width: int) -> Links:
        sources = [i for i, each in enumerate(links) if each.shape[1] == width]
        own = np.hstack([links[i].first_nodes for i in sources]) - self.span.first_node
        others = np.hstack([links[i].second_nodes for i in sources])
        order = np.argsort(own, kind="stable")
        nodes, other = ranked(others)
        unknowns = runs.starts(layout.widths())[nodes, None] + np.arange(width)
        each, device, own_width = np.arange(len(own)), layout.device, self.span.width
        return Links(
            sources,
            Items(order, own[order], others[order], width),
            eliminated=torch.from_numpy(own).to(device),
            unknowns=torch.from_numpy(unknowns).to(device),
            scaling=ProductSums(Pairs(each, own, each), len(own), (own_width, width), device),
            outward=ProductSums(Pairs(other, own, each), len(nodes), (1, width), device),
            inward=ProductSums(Pairs(own, each, other), self.span.length, (own_width, 1), device),
        )

    def factor(self, diagonal: Tensor, links: Sequence[Tensor], damping: Tensor) -> Tensor:
        """From the blocks of C and of W. Tells which nodes are not positive definite."""
        roots, info = torch.linalg.cholesky_ex(diagonal + self.span.of(damping).diag_embed())
        eye = torch.eye(self.span.width, dtype=roots.dtype, device=roots.device)
        self.inverse_roots = torch.linalg.solve_triangular(roots, eye, upper=False).contiguous()
        self.scaled_links = []
        for each in self.links:
            parts = [links[i] for i in each.sources]
            blocks = torch.cat(parts) if parts[1:] else parts[0]
            self.scaled_links.append(each.scaling(self.inverse_roots.mT, blocks))
        return info != 0

    def blocks(self, complement: Complement) -> Tensor:
        """Of ZᵀZ."""
        first, second = self.scaled_links[complement.first], self.scaled_links[complement.second]
        return complement.sums(first, second)

    def reduced(self, vector: Tensor) -> Tensor:
        """The right-hand side of the equations that remain."""
        own, result = self._scaled(vector), vector.clone()
        for each, blocks in zip(self.links, self.scaled_links, strict=True):
            terms = each.outward(own[..., None], blocks)
            result.index_add_(0, each.unknowns.flatten(), terms.flatten(), alpha=-1)
        return result

    def complete(self, solution: Tensor, vector: Tensor) -> None:
        """Writes its own unknowns into the `solution` of the equations that remain."""
        own = self._scaled(vector)
        for each, blocks in zip(self.links, self.scaled_links, strict=True):
            own -= each.inward(blocks.mT, solution.take(each.unknowns)[..., None])[..., 0]
        self.span.of(solution).copy_(self._by_node(self.inverse_roots, own[..., None])[..., 0])

    def inverse_blocks(self, inverses: Sequence[Tensor]) -> Tensor:
        """Its nodes' blocks of the inverse: L⁻ᵀ (I + Z Σ Zᵀ) L⁻¹.

        Σ inverts what remains, and `inverses` has its blocks for each complement.
        """
        roots, half = self.inverse_roots, torch.zeros_like(self.inverse_roots)
        for (first, second, sums), blocks in zip(self.complements, inverses, strict=True):
            links = self.scaled_links[first]
            images = sums.by_first(blocks, self.scaled_links[second], len(links))
            half.index_add_(0, self.links[first].eliminated, images @ links.mT)
        return roots.mT @ (torch.eye(self.span.width).to(roots) + half + half.mT) @ roots

    def _scaled(self, vector: Tensor) -> Tensor:
        return self._by_node(self.inverse_roots.mT, self.span.of(vector)[..., None])[..., 0]
