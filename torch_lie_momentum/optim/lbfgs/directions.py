"""Where to search next: L-BFGS's direction, from the best guess of the inverse Hessian at hand."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.conversions import real
from ...common.precision import exact_matmuls
from ...groups.base import Group
from .objective import Evaluation, Objective, Sample
from .product import Product, Segment

# The memory of L-BFGS: on flat vectors, and as the state keeps it.


Operator = Callable[[Tensor], Tensor]
#: In `opt.state`, with each parameter and with the batch first, so users can add and remove rows.
SECANT_KEYS = ("s", "y")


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


def stored_secants(space: Product) -> tuple[Tensor, Tensor]:
    """s and y, with a flat vector in each row."""

    def rows(key: str) -> Tensor:
        vectors = [oldest_first(block.state[key], block.group) for block in space.blocks]
        return space.flatten(vectors, lead=(len(vectors[0]),))

    return rows("s"), rows("y")


def store_secants(space: Product, secants: Secants) -> None:
    for key, rows in zip(SECANT_KEYS, secants.stored(), strict=True):
        for block, vectors in zip(space.blocks, space.unflatten(rows), strict=True):
            oldest_first(block.state[key], block.group).copy_(vectors)


Function = Callable[[list[Tensor]], Sequence[Tensor]]


class Preconditioner(ABC):
    @abstractmethod
    def at(self, at: Evaluation, scales: Callable[[], Operator]) -> Operator:
        """Its guess of the inverse Hessian. `scales` gives the guess without it."""

    @property
    def is_nearly_exact(self) -> bool:
        """Whether a few Hessian products are enough to estimate the Newton decrement."""
        return False

    def note_search(self, start: Sample, found: Sample) -> None:
        """How the line search along its last direction went."""
        return

    def refresh(self, at: Evaluation) -> bool:
        """Called before each iteration. True if the secants have nothing to add to it any more."""
        return False


class UsersPreconditioner(Preconditioner):
    def __init__(self, space: Product, function: Function) -> None:
        self._space, self._function = space, function

    def at(self, at: Evaluation, scales: Callable[[], Operator]) -> Operator:
        return functools.partial(self._apply, at.point)

    def _apply(self, point: list[Tensor], vector: Tensor) -> Tensor:
        given = [each.clone() for each in self._space.covectors(point, vector)]
        found: Any = self._function(list(given))
        shapes = [tuple(each.shape) for each in given]
        if not isinstance(found, list | tuple) or [getattr(f, "shape", f) for f in found] != shapes:
            raise ValueError(
                f"the preconditioner must return a list of tensors of the shapes {shapes}"
            )
        pairs = zip(found, given, strict=True)
        return self._space.flatten([torch.as_tensor(step).to(like) for step, like in pairs])


_MaybeScales = Callable[[], Operator | None]

# The largest entry of a first step, about which nothing is known yet.
_FIRST_STEP = 0.1
_DECAY = 0.9  # of the weight of a pair, with each newer one
# Where all entries are alike, the logarithms of their estimates still have about this variance.
_CHANCE_VARIANCE = 0.3


class Directions:
    """Keeps the memory: the last secants, and the scales that they have shown."""

    def __init__(
        self,
        objective: Objective,
        history: tuple[Tensor, Tensor],
        preconditioner: Preconditioner | None,
    ) -> None:
        self._objective, self._space = objective, objective.space
        self.preconditioner = preconditioner
        with objective.maths():
            self.secants = Secants(*history, self._metric_at(objective.lowest))
            self._scales = Scales(self._space.segments, self.secants.pairs())

    def _metric_at(self, at: Evaluation) -> Operator:
        return functools.partial(self._space.covector, at.point)

    def remember(self, start: Evaluation, step: Tensor, end: Evaluation) -> None:
        with self._objective.maths():
            self.secants.metric = self._metric_at(end)
            if pair := self.secants.add(step, end.gradient - start.gradient):
                self._scales.add(pair)

    def start_over(self, differences: Secants) -> None:
        with self._objective.maths():
            self.secants.rows.clear()
            for pair in differences.pairs():
                self.secants.add(pair.step, pair.change)
            self._scales = Scales(self._space.segments, differences.pairs())

    def note_search(self, start: Sample, found: Sample) -> None:
        if self.preconditioner:
            self.preconditioner.note_search(start, found)

    @property
    def is_nearly_exact(self) -> bool:
        return bool(self.preconditioner and self.preconditioner.is_nearly_exact)

    def refresh(self, at: Evaluation) -> None:
        if self.preconditioner and self.preconditioner.refresh(at):
            self.secants.rows.clear()

    def next(self, at: Evaluation) -> Tensor:
        self.refresh(at)
        with self._modes(at):
            return self._against(at.gradient, at, self.secants, self._scales.operator)

    def without_memory(
        self, gradient: Tensor, at: Evaluation, secants: Secants, scales: _MaybeScales
    ) -> Tensor:
        """A direction from other secants and scales than its own."""
        with self._modes(at):
            return self._against(gradient, at, secants, scales)

    def _modes(self, at: Evaluation) -> AbstractContextManager[Any]:
        # A user's preconditioner may need autograd, which inference mode would keep from it.
        return exact_matmuls(at.gradient.device) if self.preconditioner else self._objective.maths()

    def _against(
        self, gradient: Tensor, at: Evaluation, secants: Secants, scales: _MaybeScales
    ) -> Tensor:
        def plain() -> Operator:
            return scales() or _first_step(gradient)

        initial = self.preconditioner.at(at, plain) if self.preconditioner else plain()
        if secants.rows:
            return secants.direction(gradient, initial)
        step = initial(gradient)
        if isinstance(self.preconditioner, UsersPreconditioner):
            along = self._space.covector(at.point, self._space.tangent(at.point, step))
            if torch.dot(along, gradient) < 0:
                raise ValueError("the preconditioner is not positive definite: it leads uphill")
        return -step


def _first_step(gradient: Tensor) -> Operator:
    largest = gradient.abs().max().clamp_min(torch.finfo(gradient.dtype).tiny)
    return lambda vector: vector / largest * _FIRST_STEP


class Scales:
    """√(Σs²/Σy²) for each entry, where each pair has the weight 1/⟨s, y⟩.

    Those estimates are noisy. So within a segment, their logarithms are drawn towards their mean,
    by the share of their variance that chance explains, as in James and Stein's estimator (1961).
    """

    def __init__(self, segments: Sequence[Segment], pairs: Sequence[Pair]) -> None:
        self._segments, self._sizes = segments, [segment.size for segment in segments]
        self._sums: tuple[Tensor, Tensor] | None = None
        for pair in pairs:
            self.add(pair)

    def add(self, pair: Pair) -> None:
        if self._sums is None:
            self._sums = torch.zeros_like(pair.step), torch.zeros_like(pair.change)
        for total, vector in zip(self._sums, (pair.step, pair.change), strict=True):
            weighted = vector / math.sqrt(pair.curvature)
            total.mul_(_DECAY).addcmul_(weighted, weighted)

    def operator(self) -> Operator | None:
        """None while there is no pair."""
        if self._sums is None:
            return None
        logs = torch.div(*self._sums).log_().mul_(0.5)
        runs = logs.split(self._sizes) if len(self._sizes) > 1 else [logs]
        means = [_shrink(run, segment) for run, segment in zip(runs, self._segments, strict=True)]
        # A segment that has not moved yet takes the smallest scale.
        least = min(filter(math.isfinite, means), default=0.0)
        for run, mean in zip(runs, means, strict=True):
            if not math.isfinite(mean):
                run.fill_(least)
        return logs.exp_().mul


def _shrink(logs: Tensor, segment: Segment) -> float:
    """In place. Returns their mean, which is NaN if none is known."""
    mean = logs.mean().item()
    if not math.isfinite(mean):
        mean = logs.nan_to_num_(math.nan, math.nan, math.nan).nanmean().item()
        logs.nan_to_num_(mean)
    variance = torch.dot(logs.sub_(mean), logs).item() / len(logs)
    # A user's metric may mix the entries, and then only a common scale is sure to lead downhill.
    believed = 1 - _CHANCE_VARIANCE / variance if variance > _CHANCE_VARIANCE else 0
    logs.mul_(0 if segment.custom else believed).add_(mean)
    return mean
