"""The backward pass of the diagonal blocks of Σ = (JᵀJ)⁻¹, with no dense inverse.

For derivatives G by those blocks, the one by A = JᵀJ is −Σ G Σ, and is needed only where A has
blocks. For a tiny t, the inverse of [[A, tG], [tG, A]] has t times that off its diagonal. Like the
complex step, this takes no difference, and so loses no digit. With each node twice as wide, that
matrix has the pattern of A.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .block_matrix import BlockMatrix
from .layout import Layout, Problems, Span
from .solvers import jacobian_products

_TINY = 1e-12  # of t Σ G, whose square is the error


class InverseSlopes:
    """It holds only structure."""

    def __init__(self, layout: Layout, problems: Problems) -> None:
        self._layout, self._problems = layout, problems
        self._products = jacobian_products(layout, problems, eliminated=None)
        sums = [product.sums for product in self._products]
        problem_of = np.where(problems.is_free, problems.of_node, -1)
        self._matrix = BlockMatrix(2 * layout.widths(), problem_of, sums, layout.device)
        self._places = [self._quarters(x.first_nodes, x.second_nodes, x.shape) for x in sums]

    def _quarters(self, first: np.ndarray, second: np.ndarray, shape: tuple[int, int]) -> Tensor:
        """The places ``(2, 2, blocks, *shape)``."""
        places = self._matrix.places_of(first, second, (2 * shape[0], 2 * shape[1]))
        return places.view(-1, 2, shape[0], 2, shape[1]).permute(1, 3, 0, 2, 4).contiguous()

    def by_jacobians(
        self,
        jacobians: Sequence[Tensor],
        damping: Tensor,
        span: Span,
        blocks: Tensor,
        seeds: Tensor,
    ) -> list[Tensor]:
        """`blocks` are the span's of Σ, under that damping, and `seeds` the derivatives by them."""
        problems, matrix = self._problems, self._matrix.twin()
        deviations, seeds = blocks.diagonal(dim1=1, dim2=2).sqrt(), (seeds + seeds.mT) / 2
        sizes = (seeds.abs() * deviations[:, :, None] * deviations[:, None]).sum((1, 2))
        problem_of = problems.of_node_on_device
        sizes = problems.total(sizes, problem_of[span.nodes])
        lengths = torch.where(sizes == 0, 0, _TINY / sizes)[problem_of, None, None]

        values, items = matrix.zeros(), [each.flatten(0, 1) for each in jacobians]
        for product, places in zip(self._products, self._places, strict=True):
            products = product.blocks(jacobians).flatten()
            for half in range(2):
                values.index_add_(0, places[half, half].flatten(), products)
        own = np.flatnonzero(problems.is_free[span.nodes])
        nodes = own + span.first_node
        places = self._quarters(nodes, nodes, (span.width, span.width))
        values[places[0, 1]] = values[places[1, 0]] = (lengths[span.nodes] * seeds)[own]
        twice = torch.cat([each.of(damping).repeat(1, 2).flatten() for each in self._layout.spans])
        has_failed = torch.zeros_like(sizes, dtype=torch.bool)
        has_failed[matrix.problems] = matrix.factor(values, twice)
        inverse = matrix.inverse()

        scales = torch.where(has_failed[problem_of, None, None], torch.nan, 2 / lengths)
        found = [torch.zeros_like(each) for each in items]
        for (first, second, sums, _), places in zip(self._products, self._places, strict=True):
            by_sums = inverse.take(places[0, 1]) * scales[sums.first_nodes]
            found[first] += sums.by_first(by_sums, items[second], len(items[first]))
            found[second] += sums.by_second(by_sums, items[first], len(items[second]))
        # A problem with no seed may not be finite.
        has_seeds = (sizes != 0)[problem_of]
        pairs = zip(self._layout.all_incidences(), found, jacobians, strict=True)
        return [
            torch.where(has_seeds[own.span.nodes][own.indices, None, None], each.view_as(like), 0)
            for own, each, like in pairs
        ]
