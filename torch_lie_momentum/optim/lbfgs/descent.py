"""The iterations of L-BFGS within one step: directions, trial points, and when to stop."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import _torch
from ..._precision import exact_matmuls
from . import line_search
from .line_search import Sample
from .product import Product, assign, values_of
from .secants import Secants

Preconditioner = Callable[[list[Tensor]], Sequence[Tensor]]

_DRIFT_PERIOD = 8  # iterations
# The largest entry of a first step, about which nothing is known yet.
_FIRST_STEP = 0.1
# Both the rounding of the loss and a promised fall are rough. One this far above the other is real.
_MARGIN = 100
# While the loss falls by this many times its rounding, the last estimate of that will do.
_FAR_FROM_NOISE = 1e4


class Evaluation(NamedTuple):
    point: list[Tensor]
    loss: float
    grads: list[Tensor]
    gradient: Tensor  # ∇φ, flat


class Descent:
    """A context to iterate in. `best` is the last accepted point, wherever the parameters are."""

    def __init__(
        self,
        space: Product,
        point: list[Tensor],
        loss: float,
        history: tuple[Tensor, Tensor],
        closure: Callable[[], float],
        eps: float,
        preconditioner: Preconditioner | None,
    ) -> None:
        self.space, self._closure, self._eps = space, closure, eps
        self._preconditioner, self._device = preconditioner, point[0].device
        # Inference mode makes each op cheaper, but code that is not ours may need autograd.
        self._quick = not (preconditioner or any(f.group.custom for f in space.factors))
        self._noise, self._fall = math.inf, 0.0
        self._modes = ExitStack()
        with self:
            self.best = self._evaluation(point, loss)
            self.secants = Secants(*history, self._metric)

    def __enter__(self) -> Descent:
        """Enter the modes that its own maths runs in. It leaves them to call the closure."""
        self._modes.enter_context(exact_matmuls(self._device))
        if self._quick:
            self._modes.enter_context(_torch.inference_mode(True))
        return self

    def __exit__(self, *exception: Any) -> None:
        self._modes.close()

    def _loss(self) -> float:
        self.__exit__()
        loss = self._closure()
        self.__enter__()
        return loss

    def _metric(self, vector: Tensor) -> Tensor:
        return self.space.covector(self.best.point, vector)

    def _evaluation(self, point: list[Tensor], loss: float) -> Evaluation:
        grads = [
            torch.zeros_like(values) if param.grad is None else values_of(param.grad, param.dtype)
            for (param, *_), values in zip(self.space.factors, point, strict=True)
        ]
        gradient = self.space.flatten(self.space.gradients(point, grads))
        return Evaluation(point, loss, grads, gradient)

    def iterate(self, count: int, tolerance: float) -> str | None:
        """One iteration. Returns "converged" or "stalled" if it gained nothing worth having."""
        start = self.best
        estimated = self._fall > _FAR_FROM_NOISE * self._noise
        if not estimated:
            # Rounding the loss, and rounding the parameters, each change it by about this much.
            pairs = zip(start.grads, start.point, strict=True)
            sway = math.hypot(*(torch.linalg.vector_norm(g * p).item() for g, p in pairs))
            self._noise = self._eps * (abs(start.loss) + sway)
        noise = self._noise
        worthwhile, promises = max(noise, tolerance * abs(start.loss)), []
        # The memory may be what misleads, so the plain gradient gets a try before giving up.
        for remembers in (True, False) if self.secants.rows else (False,):
            before = self.best.loss
            promises.append(self._search(remembers, noise, count % _DRIFT_PERIOD == 0))
            self._fall = before - self.best.loss
            if self._fall > worthwhile:
                return None
        if estimated and worthwhile == noise:
            return None  # the next iteration decides, with a fresh estimate
        return "converged" if promises[0] <= _MARGIN * worthwhile else "stalled"

    def _search(self, remembers: bool, noise: float, remove_drift: bool) -> float:
        start, space = self.best, self.space
        direction = space.tangent(start.point, self._direction(remembers))
        covector = self._metric(direction)
        slope = torch.dot(covector, start.gradient).item()
        if not -math.inf < slope < 0:
            if slope > 0 and self._preconditioner and not remembers:
                raise ValueError("the preconditioner is not positive definite: it leads uphill")
            return 0 if slope == 0 or not start.gradient.any() else math.inf
        trial, taken = start, [0.0, 0.0]  # the length of the last trial, and of the best

        def scaled(length: float) -> Tensor:
            return direction if length == 1 else direction * length

        def sample(length: float) -> Sample:
            nonlocal trial
            point = space.moved(start.point, scaled(length), remove_drift)
            if point is None:
                return Sample(length, math.nan, math.nan)
            for factor, values in zip(space.factors, point, strict=True):
                assign(factor.param, values)
            trial, taken[0] = self._evaluation(point, self._loss()), length
            found = torch.dot(covector, trial.gradient).item()
            if math.isfinite(trial.loss + found + sum(p.sum().item() for p in point)):
                return Sample(length, trial.loss, found)
            self._count_skipped(trial)
            return Sample(length, math.nan, math.nan)

        def accept() -> None:
            self.best, taken[1] = trial, taken[0]

        promise = line_search.search(Sample(0, start.loss, slope), sample, accept, noise)
        if self.best is not start:
            if not remembers and start.loss - self.best.loss > _MARGIN * noise:
                self.secants.rows.clear()
            self.secants.add(scaled(taken[1]), self.best.gradient - start.gradient)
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
        return self.space.flatten(
            [torch.as_tensor(a).to(b) for a, b in zip(found, given, strict=True)]
        )

    def _count_skipped(self, trial: Evaluation) -> None:
        for factor, vector in zip(
            self.space.factors, self.space.unflatten(trial.gradient), strict=True
        ):
            factor.state["skipped"] += factor.group.screened(vector)[1].count_nonzero()
