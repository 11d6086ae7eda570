"""Solves the normal equations without building JᵀJ, where that or its factors would be huge."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import products
from ..layout import Layout
from ..problems import Problems
from .conjugate_gradients import conjugate_gradients

_TOLERANCE, _MOST_ITERATIONS = 1e-6, 500


class Iterative:
    """Conjugate gradients, preconditioned by the diagonal. Its methods are those of `Direct`."""

    def __init__(self, layout: Layout, problems: Problems) -> None:
        self._layout, self._problems = layout, problems
        self._jacobians: Sequence[Tensor] = []
        self._diagonal = self._damping = torch.empty(0)

    def twin(self) -> Iterative:
        return Iterative(self._layout, self._problems)

    def release(self) -> None:
        self._jacobians = []

    def assemble(self, jacobians: Sequence[Tensor]) -> None:
        self._jacobians, self._diagonal = jacobians, products.diagonal(self._layout, jacobians)

    def factor(self, damping: Tensor) -> Tensor:
        self._damping = damping
        return ~self._problems.total(self._diagonal + damping).isfinite()

    def solve(self, vector: Tensor) -> Tensor:
        inverse = self._layout.free / (self._diagonal + self._damping)
        return conjugate_gradients(
            self._times, inverse.mul, vector, self._problems, _TOLERANCE, _MOST_ITERATIONS
        ).solution

    def _times(self, vector: Tensor) -> Tensor:
        found = products.normal_times(self._layout, self._jacobians, vector)
        return found.addcmul_(self._damping, vector)
