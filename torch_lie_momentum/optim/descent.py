"""The iterations of L-BFGS within one step: directions, trial points, and when to stop."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._precision import exact_matmuls
from ..engine.product import Product, assign, values_of
from . import line_search
from .line_search import Sample
from .secants import Secants

Preconditioner = Callable[[list[Tensor]], Sequence[Tensor]]

_DRIFT_PERIOD = 4  # iterations
# The largest entry of a first step, about which nothing is known yet.
_FIRST_STEP = 0.1
# Both the rounding of the loss and a promised fall are rough. One this far above the other is real.
_MARGIN = 100


class Evaluation(NamedTuple):
    point: list[Tensor]
    loss: float
    grads: list[Tensor]
    gradient: Tensor  # ∇φ, flat


class Descent:
    """`best` is always the last accepted point, wherever the parameters are."""

    def __init__(
        self,
        space: Product,
        point: list[Tensor],
        loss: float,
        closure: Callable[[], float],
        eps: float,
        preconditioner: Preconditioner | None,
    ) -> None:
        self.space, self._closure, self._eps = space, closure, eps
        self._preconditioner, self._device = preconditioner, point[0].device
        self.best = self._evaluation(point, loss)
        self.secants: Secants

    def metric(self, vector: Tensor) -> Tensor:
        return self.space.covector(self.best.point, vector)

    def _evaluation(self, point: list[Tensor], loss: float) -> Evaluation:
        grads = [
            torch.zeros_like(values) if param.grad is None else values_of(param.grad, param.dtype)
            for (param, *_), values in zip(self.space.factors, point, strict=True)
        ]
        with exact_matmuls(self._device):
            gradient = self.space.flatten(self.space.gradients(point, grads))
        return Evaluation(point, loss, grads, gradient)

    def iterate(self, count: int, tolerance: float) -> str | None:
        """One iteration. Returns "converged" or "stalled" if it gained nothing worth having."""
        start = self.best
        # Rounding the loss, and rounding the parameters, each change it by about this much.
        sway = (
            torch.linalg.vector_norm(g * p) for g, p in zip(start.grads, start.point, strict=True)
        )
        noise = self._eps * (abs(start.loss) + math.hypot(*map(float, sway)))
        worthwhile, promises = max(noise, tolerance * abs(start.loss)), []
        # The memory may be what misleads, so the plain gradient gets a try before giving up.
        for remembers in (True, False) if len(self.secants.steps) else (False,):
            before = self.best.loss
            promises.append(self._search(remembers, noise, count % _DRIFT_PERIOD == 0))
            if before - self.best.loss > worthwhile:
                return None
        return "converged" if promises[0] <= _MARGIN * worthwhile else "stalled"

    def _search(self, remembers: bool, noise: float, remove_drift: bool) -> float:
        start, space = self.best, self.space
        with exact_matmuls(self._device):
            direction = space.tangent(start.point, self._direction(remembers))
            covector = self.metric(direction)
            slope = float(covector @ start.gradient)
        if not -math.inf < slope < 0:
            if slope > 0 and self._preconditioner and not remembers:
                raise ValueError("the preconditioner is not positive definite: it leads uphill")
            return 0 if slope == 0 or not start.gradient.any() else math.inf
        trial, taken = start, [0.0, 0.0]  # the length of the last trial, and of the best

        def sample(length: float) -> Sample:
            nonlocal trial
            with exact_matmuls(self._device):
                point = space.moved(start.point, direction * length, remove_drift)
            if point is None:
                return Sample(length, math.nan, math.nan)
            for factor, values in zip(space.factors, point, strict=True):
                assign(factor.param, values)
            trial, taken[0] = self._evaluation(point, self._closure()), length
            found = float((covector * trial.gradient).sum())
            if math.isfinite(trial.loss + found) and all(p.sum().isfinite() for p in point):
                return Sample(length, trial.loss, found)
            self._count_skipped(trial)
            return Sample(length, math.nan, math.nan)

        def accept() -> None:
            self.best, taken[1] = trial, taken[0]

        promise = line_search.search(Sample(0, start.loss, slope), sample, accept, noise)
        if self.best is not start:
            if not remembers and start.loss - self.best.loss > _MARGIN * noise:
                self.secants.forget()
            with exact_matmuls(self._device):
                self.secants.add(direction * taken[1], self.best.gradient - start.gradient)
        return promise

    def _direction(self, remembers: bool) -> Tensor:
        gradient, secants = self.best.gradient, self.secants
        if self._preconditioner:
            initial = self._precondition
            return secants.direction(gradient, initial) if remembers else -initial(gradient)
        if remembers:
            return secants.direction(gradient, secants.block_scales(self.space.block_sizes))
        largest = gradient.abs().max().clamp_min(torch.finfo(gradient.dtype).tiny)
        return gradient / largest * -_FIRST_STEP

    def _precondition(self, vector: Tensor) -> Tensor:
        assert self._preconditioner
        given = [each.clone() for each in self.space.covectors(self.best.point, vector)]
        found: Any = self._preconditioner(list(given))
        shapes = [tuple(each.shape) for each in given]
        if not isinstance(found, list | tuple) or [getattr(f, "shape", f) for f in found] != shapes:
            raise ValueError(
                f"the preconditioner must return a list of tensors of the shapes {shapes}"
            )
        return self.space.flatten([torch.as_tensor(each, device=self._device) for each in found])

    def _count_skipped(self, trial: Evaluation) -> None:
        for factor, vector in zip(
            self.space.factors, self.space.unflatten(trial.gradient), strict=True
        ):
            factor.state["skipped"] += factor.group.screened(vector)[1].count_nonzero()
