"""The iterations of L-BFGS within one step."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._precision import exact_matmuls
from . import line_search
from .objective import Line, Objective
from .secants import Secants

Preconditioner = Callable[[list[Tensor]], Sequence[Tensor]]

_DRIFT_PERIOD = 8  # iterations
# The largest entry of a first step, about which nothing is known yet.
_FIRST_STEP = 0.1
# Both the rounding of the loss and a promised fall are rough. One this far above the other is real.
_MARGIN = 100
# While the loss falls by this many times its rounding, the last estimate of that will do.
_FAR_FROM_NOISE = 1e4


class Descent:
    """`best` is the last accepted point, wherever the parameters are."""

    def __init__(
        self,
        objective: Objective,
        history: tuple[Tensor, Tensor],
        eps: float,
        preconditioner: Preconditioner | None,
    ) -> None:
        self.objective, self.space = objective, objective.space
        self.best = objective.lowest
        self._eps, self._preconditioner = eps, preconditioner
        self._noise = math.inf  # the rounding of the loss
        self._last_fall = 0.0
        with objective.maths():
            self.secants = Secants(*history, self._metric)

    def _metric(self, vector: Tensor) -> Tensor:
        return self.space.covector(self.best.point, vector)

    def iterate(self, count: int, tolerance: float) -> str | None:
        """One iteration. Returns "converged" or "stalled" if it gained nothing worth having."""
        noise_is_old = self._last_fall > _FAR_FROM_NOISE * self._noise
        if not noise_is_old:
            self._noise = self._rounding()
        worthwhile = max(self._noise, tolerance * abs(self.best.loss))
        promises = []
        # The memory may be what misleads, so the plain gradient gets a try before giving up.
        for remembers in (True, False) if self.secants.rows else (False,):
            before = self.best.loss
            promises.append(self._search(remembers, count % _DRIFT_PERIOD == 0))
            self._last_fall = before - self.best.loss
            if self._last_fall > worthwhile:
                return None
        if noise_is_old and worthwhile == self._noise:
            return None  # the next iteration decides, with a fresh estimate
        return "converged" if promises[0] <= _MARGIN * worthwhile else "stalled"

    def _rounding(self) -> float:
        """Rounding the loss, and rounding the parameters, each change it by about this much."""
        pairs = zip(self.best.grads, self.best.point, strict=True)
        sway = math.hypot(*(torch.linalg.vector_norm(g * p).item() for g, p in pairs))
        return self._eps * (abs(self.best.loss) + sway)

    def _search(self, remembers: bool, remove_drift: bool) -> float:
        """Move to the best point along a direction. Returns the fall that its slopes promised."""
        start = self.best
        line = Line(self.objective, start, self._direction(remembers), remove_drift)
        slope = line.start.slope
        if not -math.inf < slope < 0:
            if slope > 0 and self._preconditioner and not remembers:
                raise ValueError("the preconditioner is not positive definite: it leads uphill")
            return 0 if slope == 0 or not start.gradient.any() else math.inf
        found, promise = line_search.search(line.start, line.sample, self._noise)
        if found is not line.start:
            self.best = found.evaluation
            if not remembers and start.loss - found.loss > _MARGIN * self._noise:
                self.secants.rows.clear()
            with self.objective.maths():
                self.secants.add(line.step(found.length), self.best.gradient - start.gradient)
        return promise

    def _direction(self, remembers: bool) -> Tensor:
        gradient, secants = self.best.gradient, self.secants
        if self._preconditioner:
            initial = self._precondition
            with exact_matmuls(gradient.device):  # no inference mode: it may need autograd
                return secants.direction(gradient, initial) if remembers else -initial(gradient)
        with self.objective.maths():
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
