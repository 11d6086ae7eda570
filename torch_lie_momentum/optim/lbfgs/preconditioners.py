"""What L-BFGS asks of a preconditioner, and the one that a user gives as a function."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .line_search import Sample
from .objective import Evaluation
from .product import Product
from .secants import Operator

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
