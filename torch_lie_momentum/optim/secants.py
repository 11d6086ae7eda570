"""The memory of L-BFGS, on flat vectors."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


class Secants:
    """The last steps s, oldest first, and the changes y of the gradient that they made.

    `metric` takes a vector to its covector.
    """

    def __init__(self, steps: Tensor, changes: Tensor, metric: Operator) -> None:
        self._size, self._metric = len(steps), metric
        self.steps, self.changes, self._products = steps[:0], changes[:0], steps.new_zeros(0, 0)
        for step, change in zip(steps, changes, strict=True):
            self.add(step, change)

    def add(self, step: Tensor, change: Tensor) -> None:
        """A pair that shows no positive curvature is left out."""
        drop = int(len(self.steps) == self._size)
        steps = torch.cat([self.steps[drop:], step[None]])
        column = steps @ self._metric(change)
        if 0 < column[-1].item() < float("inf"):
            products = torch.nn.functional.pad(self._products[drop:, drop:], (0, 1, 0, 1))
            products[:, -1] = column
            changes = torch.cat([self.changes[drop:], change[None]])
            self.steps, self.changes, self._products = steps, changes, products

    def forget(self) -> None:
        self.steps, self.changes = self.steps[:0], self.changes[:0]
        self._products = self._products[:0, :0]

    def block_scales(self, sizes: Sequence[int]) -> Operator:
        """Scales each run of entries by √(Σs²/Σy²), a typical inverse curvature of its own."""
        if len(sizes) == 1:
            return lambda vector: vector
        blocks = zip(
            self.steps.split(list(sizes), 1), self.changes.split(list(sizes), 1), strict=True
        )
        ratios = torch.stack([step.norm() / change.norm() for step, change in blocks]).tolist()
        known = [ratio for ratio in ratios if 0 < ratio < float("inf")] or [1.0]
        scales = [ratio if ratio in known else min(known) for ratio in ratios]
        return lambda v: torch.cat(
            [b * s for b, s in zip(v.split(list(sizes)), scales, strict=True)]
        )

    def direction(self, gradient: Tensor, initial: Operator) -> Tensor:
        """−H ∇φ, where H starts from `initial`, scaled to fit the newest pair.

        Each loop of the textbook's recursion is one triangular solve with the products ⟨sᵢ, yⱼ⟩.
        """
        steps, changes, products, metric = self.steps, self.changes, self._products, self._metric
        solve, newest = torch.linalg.solve_triangular, changes[-1]
        scale = products[-1, -1] / (metric(newest) @ initial(newest))
        alpha = solve(products, (steps @ metric(gradient))[:, None], upper=True)[:, 0]
        guess = initial(torch.addmv(gradient, changes.T, alpha, alpha=-1)) * scale
        rest = torch.addmv(products.diagonal() * alpha, changes, metric(guess), alpha=-1)
        beta = solve(products.T, rest[:, None], upper=False)[:, 0]
        return torch.addmv(guess, steps.T, beta, beta=-1, alpha=-1)
