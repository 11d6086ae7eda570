"""The memory of L-BFGS: on flat vectors, and as the state keeps it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.complex_numbers import real
from ...groups.base import Group
from .product import Product

Operator = Callable[[Tensor], Tensor]
#: In `opt.state`, with each parameter and with the batch first, so users can add and remove rows.
KEYS = ("s", "y")


class Pair(NamedTuple):
    step: Tensor
    change: Tensor
    curvature: float  # ⟨s, y⟩


class Secants:
    """The last steps s, and the changes y of the gradient that they made.

    Each pair has a row, and a new one takes the oldest's. All that is as small as the number of
    rows stays on the host, where an op costs far less.
    """

    def __init__(self, steps: Tensor, changes: Tensor, metric: Operator) -> None:
        """The rows come oldest first. `metric` takes a vector to its covector."""
        # Stored state has the history innermost, where each pass over a row would cross all memory.
        steps, changes = (t.clone(memory_format=torch.contiguous_format) for t in (steps, changes))
        self._steps, self._changes = steps, changes
        self.metric = metric
        covectors = torch.stack([*map(metric, changes)])
        #: ⟨yᵢ, sⱼ⟩ at [i][j], which is kept up to date wherever j is no newer than i.
        self._products: list[list[float]] = (covectors @ steps.T).tolist()
        #: The rows in use, oldest first.
        self.rows = [i for i, products in enumerate(self._products) if products[i] > 0]

    def stored(self) -> tuple[Tensor, Tensor]:
        """s and y, oldest first, after any rows of zeros."""
        padding = (0, 0, len(self._steps) - len(self.rows), 0)
        return pad(self._steps[self.rows], padding), pad(self._changes[self.rows], padding)

    def add(self, step: Tensor, change: Tensor) -> Pair | None:
        """A pair that shows no positive curvature is left out: it would lead uphill."""
        covector = self.metric(change)
        curvature = torch.dot(step, covector).item()
        if not 0 < curvature < math.inf:
            return None
        free = [row for row in range(len(self._steps)) if row not in self.rows]
        row = free[0] if free else self.rows.pop(0)
        self._steps[row], self._changes[row] = step, change
        self._products[row] = torch.mv(self._steps, covector).tolist()
        self._products[row][row] = curvature
        self.rows.append(row)
        return Pair(step, change, curvature)

    def pairs(self) -> list[Pair]:
        return [Pair(self._steps[i], self._changes[i], self._products[i][i]) for i in self.rows]

    def direction(self, gradient: Tensor, initial: Operator) -> Tensor:
        """−H ∇φ, by the two-loop recursion: algorithm 7.4 of Nocedal and Wright (2006).

        H starts as γ × `initial`, where γ fits the newest pair. Given the products ⟨yᵢ, sⱼ⟩, each
        loop needs the long vectors only before it and after it.
        """
        steps, changes, metric = self._steps, self._changes, self.metric
        gamma = self._fit_to_newest(initial)
        if not abs(gamma) < torch.finfo(steps.dtype).max:
            return gradient * math.nan
        alphas = self._newest_to_oldest(torch.mv(steps, metric(gradient)).tolist())
        # initial(∇φ − Σ αᵢ yᵢ)
        guess = initial(torch.addmv(gradient, changes.T, steps.new_tensor(alphas), alpha=-1))
        along_changes = [gamma * each for each in torch.mv(changes, metric(guess)).tolist()]
        weights = self._oldest_to_newest(along_changes, alphas)
        # −(γ guess + Σ (αᵢ − βᵢ) sᵢ)
        return torch.addmv(guess, steps.T, steps.new_tensor(weights), beta=-gamma, alpha=-1)

    def _fit_to_newest(self, initial: Operator) -> float:
        newest = self.rows[-1]
        change = self._changes[newest]
        size = torch.dot(self.metric(change), initial(change)).item()
        return self._products[newest][newest] / size if size else math.inf

    def _newest_to_oldest(self, along_steps: list[float]) -> list[float]:
        """The first loop's αᵢ, from ⟨sᵢ, ∇φ⟩."""
        products, alphas = self._products, [0.0] * len(self._products)
        for age, i in reversed([*enumerate(self.rows)]):
            removed = sum([alphas[j] * products[j][i] for j in self.rows[age + 1 :]])
            alphas[i] = (along_steps[i] - removed) / products[i][i]
        return alphas

    def _oldest_to_newest(self, along_changes: list[float], alphas: list[float]) -> list[float]:
        """The second loop's αᵢ − βᵢ, from ⟨yᵢ, γ guess⟩."""
        products, weights = self._products, [0.0] * len(self._products)
        for age, i in enumerate(self.rows):
            added = sum([weights[j] * products[i][j] for j in self.rows[:age]])
            beta = (along_changes[i] + added) / products[i][i]
            weights[i] = alphas[i] - beta
        return weights


def oldest_first(stored: Tensor, group: Group) -> Tensor:
    """A view with the history as its first dimension."""
    vector_dims = len(group.algebra_shape) - group.paired
    return real(stored.movedim(-1 - vector_dims, 0))


def load(space: Product) -> tuple[Tensor, Tensor]:
    """s and y, with a flat vector in each row."""

    def rows(key: str) -> Tensor:
        vectors = [oldest_first(block.state[key], block.group) for block in space.blocks]
        return space.flatten(vectors, lead=(len(vectors[0]),))

    return rows("s"), rows("y")


def store(space: Product, secants: Secants) -> None:
    for key, rows in zip(KEYS, secants.stored(), strict=True):
        for block, vectors in zip(space.blocks, space.unflatten(rows), strict=True):
            oldest_first(block.state[key], block.group).copy_(vectors)
