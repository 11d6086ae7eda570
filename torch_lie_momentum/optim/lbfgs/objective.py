"""The loss as a function on the product of the groups, and along a line in it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from ...common import torch_internals
from ...common.precision import exact_matmuls
from ...parameters import checks
from ...parameters.placement import points_of
from ..blocks import ParameterBlock
from .line_search import Sample
from .product import Product, place_at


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
