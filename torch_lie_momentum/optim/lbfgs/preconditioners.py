"""What L-BFGS asks of a preconditioner, and the one that a user gives as a function."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .objective import Evaluation
from .product import Product
from .secants import Operator

Function = Callable[[list[Tensor]], Sequence[Tensor]]


class Preconditioner:
    def __init__(self, space: Product, function: Function) -> None:
        self._space, self._function = space, function

    def at(self, at: Evaluation) -> Operator:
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
