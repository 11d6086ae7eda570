"""The memory of L-BFGS, on flat vectors."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


class Secants:
    """The last steps s, and the changes y of the gradient that they made.

    The rows are a ring. All that is as small as the number of rows
    stays on the host, where an op costs far less.
    """

    def __init__(self, steps: Tensor, changes: Tensor, metric: Operator) -> None:
        """The rows come oldest first. `metric` takes a vector to its covector."""
        self._steps, self._changes, self._metric = steps.clone(), changes.clone(), metric
        covectors = torch.stack([*map(metric, changes)])
        self._products = (covectors @ steps.T).tolist()  # ⟨yᵢ, sⱼ⟩
        #: The rows in use, oldest first.
        self.rows = [i for i, row in enumerate(self._products) if row[i] > 0]

    def stored(self) -> tuple[Tensor, Tensor]:
        """s and y, oldest first, after any rows of zeros."""
        padding = (0, 0, len(self._steps) - len(self.rows), 0)
        steps, changes = (
            torch.nn.functional.pad(t[self.rows], padding) for t in (self._steps, self._changes)
        )
        return steps, changes

    def add(self, step: Tensor, change: Tensor) -> None:
        """A pair that shows no positive curvature is left out."""
        covector = self._metric(change)
        if 0 < (curvature := torch.dot(step, covector).item()) < math.inf:
            free = [row for row in range(len(self._steps)) if row not in self.rows]
            row = free[0] if free else self.rows.pop(0)
            self._steps[row], self._changes[row] = step, change
            self._products[row] = torch.mv(self._steps, covector).tolist()
            self._products[row][row] = curvature
            self.rows.append(row)

    def block_scales(self, sizes: Sequence[int]) -> Operator:
        """Scales each run of entries by √(Σs²/Σy²), a typical inverse curvature of its own."""
        if len(sizes) == 1:
            return lambda vector: vector
        norms = [
            torch.linalg.vector_norm(block, dim=1)
            for whole in (self._steps, self._changes)
            for block in whole.split(list(sizes), 1)
        ]
        steps, changes = np.linalg.norm(
            np.array(torch.stack(norms).tolist())[:, self.rows], axis=1
        ).reshape(2, -1)
        known = (steps > 0) & (changes > 0)
        scales = steps / np.where(known, changes, 1)
        scales[~known] = scales[known].min() if known.any() else 1
        return lambda v: torch.cat(
            [b * s for b, s in zip(v.split(list(sizes)), scales.tolist(), strict=True)]
        )

    def direction(self, gradient: Tensor, initial: Operator) -> Tensor:
        """−H ∇φ, where H starts from `initial`, scaled to fit the newest pair.

        These are the textbook's two loops. Given the products ⟨yᵢ, sⱼ⟩, each needs the long
        vectors only before it and after it.
        """
        steps, changes, metric, rows = self._steps, self._changes, self._metric, self.rows
        products, newest, count = self._products, changes[rows[-1]], len(self._products)
        size = torch.dot(metric(newest), initial(newest)).item()
        scale = products[rows[-1]][rows[-1]] / size if size else math.inf
        if not abs(scale) < torch.finfo(steps.dtype).max:
            return gradient * math.nan
        alpha, beta, along = (
            [0.0] * count,
            [0.0] * count,
            torch.mv(steps, metric(gradient)).tolist(),
        )
        for n, i in reversed([*enumerate(rows)]):
            newer = sum([alpha[j] * products[j][i] for j in rows[n + 1 :]])
            alpha[i] = (along[i] - newer) / products[i][i]
        guess = initial(torch.addmv(gradient, changes.T, steps.new_tensor(alpha), alpha=-1))
        along = torch.mv(changes, metric(guess)).tolist()
        for n, i in enumerate(rows):
            older = sum([beta[j] * products[i][j] for j in rows[:n]])
            beta[i] = alpha[i] - (scale * along[i] + older) / products[i][i]
        return torch.addmv(guess, steps.T, steps.new_tensor(beta), beta=-scale, alpha=-1)
