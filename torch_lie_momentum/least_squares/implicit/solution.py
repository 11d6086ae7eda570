"""Puts a variable's values into autograd's graph, as a function of the loss's gradient."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...common.precision import full_precision
from .. import passes
from ..rank import System
from ..swings import mapped
from . import hessian
from .gradient import Gradient

_TWICE = (
    "opt.solution cannot be differentiated twice: its gradient comes from a linear solve that "
    "autograd does not record"
)

# Autograd has a thread for each device, and the solutions of one optimizer share its solver.
_solving = threading.RLock()


class Solution(NamedTuple):
    """All that the backward pass needs. A later step changes none of it."""

    system: System
    gradient: Gradient
    variable: int
    point: Tensor  # that variable's
    report: Callable[[hessian.Answer], None]

    def tensor(self) -> Tensor:
        return _Implicit.apply(self, self.gradient.values)

    def vjp(self, seed: Tensor) -> Tensor:
        """From the derivatives by the variable's numbers, those by the loss's gradient."""
        layout, problems, _ = self.system.equations
        variable = self.system.space.variables[self.variable]
        found = passes.coordinates(variable, self.point, variable.group.as_points(seed))
        if swing := variable.swing:
            found = self.system.space.joined([found]).view(len(swing.axes), -1)
            found = mapped(found, swing.maps(variable.group, self.point))
        vector = layout.zeros()
        vector[layout.spans[self.variable].unknowns] = self.system.space.joined([found])
        vector = torch.where(layout.free & problems.spread(self.gradient.is_finite), vector, 0)
        # A GradScaler looks for what has overflowed, so that is passed on.
        overflows = problems.spread(~problems.total(vector).isfinite())
        vector = torch.where(overflows, 0, vector)
        devices = [variable.param.device for variable in self.system.space.variables]
        # Its own backward passes stay on this thread, as another may be waiting for the lock.
        with _solving, torch.autograd.set_multithreading_enabled(False), full_precision(devices):
            answer = hessian.solve(self.system, self.gradient, vector)
        self.report(answer)
        return torch.where(overflows, torch.nan, -answer.values)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solution: Solution, gradient: Tensor) -> Tensor:
        ctx.solution = solution
        return solution.system.space.variables[solution.variable].param.detach().clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[None, Tensor]:
        with torch.no_grad():
            found = ctx.solution.vjp(seed)
        return None, _Final.apply(found, seed, ctx.solution.gradient.values)


class _Final(torch.autograd.Function):
    """Refuses a second derivative.

    Unlike `once_differentiable`, it lies on the way to all that the result depends on. So
    `torch.autograd.grad` cannot leave it out.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensor, *causes: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> None:
        raise RuntimeError(_TWICE)
