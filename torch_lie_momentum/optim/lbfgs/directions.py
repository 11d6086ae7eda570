"""Where to search next: L-BFGS's direction, from the best guess of the inverse Hessian at hand."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from ...common.precision import exact_matmuls
from .line_search import Sample
from .objective import Evaluation, Objective
from .preconditioners import Preconditioner, UsersPreconditioner
from .product import Segment
from .secants import Operator, Pair, Secants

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
