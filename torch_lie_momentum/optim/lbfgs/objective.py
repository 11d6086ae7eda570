"""The loss as a function on the product of the groups, and along a line in it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...common import torch_internals
from ...common.precision import exact_matmuls
from ...parameters import checks
from ...parameters.placement import points_of
from ..solver import ParameterBlock
from .product import Product, place_at

# A line search for the weak Wolfe conditions, on numbers alone.
#
# It brackets a step and then narrows the bracket, as in section 3.5 of Nocedal and Wright,
# Numerical Optimization (2006).


_ARMIJO = 1e-4  # c₁: the least share of the reduction that the first slope predicts
_CURVATURE = 0.9  # c₂: the most of that slope that may remain
_MOST_TRIALS = 30


class Sample(NamedTuple):
    """The loss and its slope at a multiple of the direction. Both are NaN where either fails."""

    length: float
    loss: float
    slope: float
    evaluation: Any = None  # the caller's own record of that point


def line_search(start: Sample, sample: Callable[[float], Sample], noise: float) -> Sample:
    """The best sample, which may be `start`. `noise` is the rounding of the loss."""
    best = low = start
    high = None
    length = 1.0
    for _ in range(_MOST_TRIALS):
        found = sample(length)
        steep = found.slope < _CURVATURE * start.slope
        good = found.loss <= min(best.loss, start.loss + _ARMIJO * length * start.slope)
        if good:
            best = found
            if not steep:
                break
        # A step too short for the loss to notice may look worse. Its slope tells.
        if good or (steep and found.loss <= best.loss + noise):
            low = found
        else:
            high = found
        if high and (high.length - low.length) * -start.slope <= noise:
            break
        length = _between(low, high) if high else _beyond(start, low)
    return best


def _between(low: Sample, high: Sample) -> float:
    """The least point of a parabola, kept away from both ends."""
    width = high.length - low.length
    bend = high.loss - low.loss - low.slope * width
    share = -low.slope * width / (2 * bend) if bend > 0 else 0.1
    return low.length + width * min(max(share, 0.1 if low.length else 0.01), 0.5)


def _beyond(start: Sample, low: Sample) -> float:
    """Where the slope would reach zero, within a hundred times the last length."""
    flattening = 1 - low.slope / start.slope
    return low.length / max(flattening, 0.01)


class Evaluation(NamedTuple):
    point: list[Tensor]
    loss: float
    grads: list[Tensor]  # as autograd gave them
    gradient: Tensor  # ∇φ, flat


def gradient_of(block: ParameterBlock, point: Tensor) -> Tensor:
    """A copy of the parameter's gradient, or zeros if it has none."""
    param = block.param
    if param.grad is None:
        return torch.zeros_like(point)
    with block.place:
        checks.check_gradient(param)
        if param.grad.layout is not torch.strided:
            raise ValueError(
                "its gradient is sparse, and LieLBFGS moves all rows together. Make it dense"
            )
    return points_of(param.grad, block.group, param.dtype)


class Objective:
    def __init__(
        self, space: Product, closure: Callable[[], float], point: list[Tensor], loss: float
    ) -> None:
        """The closure has just given `loss` at `point`."""
        self.space, self._closure = space, closure
        self._device = point[0].device
        self._custom = any(block.group.custom for block in space.blocks)
        with self.maths():
            #: Of all that were finite. A step that an exception ends leaves the parameters there.
            self.lowest = self._read(point, loss)

    @contextmanager
    def maths(self) -> Iterator[None]:
        """The modes for our own maths. The user's closure must run outside them."""
        # Inference mode makes each op cheaper, but a user's manifold may need autograd.
        mode = torch.no_grad() if self._custom else torch_internals.inference_mode(True)
        with exact_matmuls(self._device), mode:
            yield

    def at(self, point: list[Tensor]) -> Evaluation:
        """Its loss is NaN if anything about it is not finite."""
        place_at(self.space.blocks, point)
        loss = self._closure()
        with self.maths():
            found = self._read(point, loss)
            tensors = found.gradient, *self.space.stacking.stacked(point)
            total = loss + sum(tensor.sum().item() for tensor in tensors)
            if not math.isfinite(total):
                self._count_skipped(found.gradient)
                return found._replace(loss=math.nan)
        if loss < self.lowest.loss:
            self.lowest = found
        return found

    def _read(self, point: list[Tensor], loss: float) -> Evaluation:
        grads = [*map(gradient_of, self.space.blocks, point)]
        return Evaluation(point, loss, grads, self.space.gradient(point, grads))

    def _count_skipped(self, gradient: Tensor) -> None:
        for block, vector in zip(self.space.blocks, self.space.unflatten(gradient), strict=True):
            _, skipped = block.group.screened(vector)
            block.state["skipped"] += skipped.count_nonzero()


class Line:
    """The points exp(length × direction) from a start."""

    def __init__(
        self, objective: Objective, start: Evaluation, direction: Tensor, remove_drift: bool = False
    ) -> None:
        self._objective, self._point, self._remove_drift = objective, start.point, remove_drift
        with objective.maths():
            self.direction = objective.space.tangent(start.point, direction)
            self._covector = objective.space.covector(start.point, self.direction)
        self.start = Sample(0, start.loss, self.slope(start.gradient), start)

    def largest_turn(self) -> float:
        return self._objective.space.largest_turn(self.direction)

    def slope(self, gradient: Tensor) -> float:
        return torch.dot(self._covector, gradient).item()

    def _slope_at(self, end: Evaluation) -> float:
        space = self._objective.space
        velocity = space.velocity(self._point, end.point, self.direction)
        if velocity is self.direction:
            return self.slope(end.gradient)
        return torch.dot(space.covector(end.point, velocity), end.gradient).item()

    def step(self, length: float) -> Tensor:
        return self.direction if length == 1 else self.direction * length

    def sample(self, length: float) -> Sample:
        objective = self._objective
        with objective.maths():
            point = objective.space.moved(self._point, self.step(length), self._remove_drift)
        if point is not None:
            found = objective.at(point)
            slope = self._slope_at(found)
            if math.isfinite(found.loss + slope):
                return Sample(length, found.loss, slope, found)
        return Sample(length, math.nan, math.nan)
