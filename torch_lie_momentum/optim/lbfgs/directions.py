"""Where to search next: L-BFGS's direction, from the best guess of the inverse Hessian at hand."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._precision import exact_matmuls
from .objective import Evaluation, Objective
from .secants import Secants

Preconditioner = Callable[[list[Tensor]], Sequence[Tensor]]

# The largest entry of a first step, about which nothing is known yet.
_FIRST_STEP = 0.1


class Directions:
    def __init__(self, objective: Objective, preconditioner: Preconditioner | None) -> None:
        self._objective, self._space = objective, objective.space
        self._preconditioner = preconditioner

    def against(
        self, gradient: Tensor, at: Evaluation, secants: Secants, by_entry: bool = False
    ) -> Tensor:
        """With no preconditioner, each block has a scale of its own, or each entry `by_entry`."""
        if self._preconditioner:
            with exact_matmuls(gradient.device):  # no inference mode: it may need autograd
                return self._preconditioned(gradient, at.point, secants)
        with self._objective.maths():
            if not secants.rows:
                largest = gradient.abs().max().clamp_min(torch.finfo(gradient.dtype).tiny)
                return gradient / largest * -_FIRST_STEP
            if by_entry:
                return secants.direction(gradient, secants.entry_scales(at.gradient))
            return secants.direction(gradient, secants.block_scales(self._space.block_sizes))

    def _preconditioned(self, gradient: Tensor, point: list[Tensor], secants: Secants) -> Tensor:
        initial = functools.partial(self._precondition, point)
        if secants.rows:
            return secants.direction(gradient, initial)
        step = initial(gradient)
        if torch.dot(self._space.covector(point, self._space.tangent(point, step)), gradient) < 0:
            raise ValueError("the preconditioner is not positive definite: it leads uphill")
        return -step

    def _precondition(self, point: list[Tensor], vector: Tensor) -> Tensor:
        assert self._preconditioner
        given = [each.clone() for each in self._space.covectors(point, vector)]
        found: Any = self._preconditioner(list(given))
        shapes = [tuple(each.shape) for each in given]
        if not isinstance(found, list | tuple) or [getattr(f, "shape", f) for f in found] != shapes:
            raise ValueError(
                f"the preconditioner must return a list of tensors of the shapes {shapes}"
            )
        pairs = zip(found, given, strict=True)
        return self._space.flatten([torch.as_tensor(step).to(like) for step, like in pairs])
