"""Calls the user's closure, and keeps the gradients in order around it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from ...compiler import memory
from ...groups.base import Group
from ...least_squares import reminders
from ...parameters import placement
from ..terms import take_bounds

NO_BOUNDS = "LieLBFGS cannot keep to the bounds of its Residuals. Use LieLeastSquares"


class Closure:
    """The user's closure, wrapped for the length of one step."""

    def __init__(self, function: Callable[[], Any], params: list[Tensor]) -> None:
        self._function, self.params = function, params
        # The closure may count on these staying, as when they are views of one buffer.
        self._earlier_grads = {
            id(param): param.grad
            for param in params
            if param.grad is not None and memory.passes(param.grad, contiguous=False)
        }
        self._replicated: Any = None
        self._called = False
        #: What the first call returned.
        self.first_result: Any = None
        #: The ids of the parameters that any call has given a gradient.
        self.reached: set[int] = set()

    def __call__(self) -> float:
        """The loss. Gradients are cleared first, so a closure without zero_grad() is right too."""
        self._clear_gradients()
        with torch.enable_grad():
            result = self._function() if self._called else self._first_call()
        if take_bounds("LieLBFGS", self.params):
            raise ValueError(NO_BOUNDS)
        self.reached.update(id(param) for param in self.params if self._has_news(param))
        return _mean_over_ranks(_number(result), self._replicated)

    def _first_call(self) -> Any:
        """An earlier gradient that stays zero may be ours or the true one. Only a hook tells."""
        arrivals: set[int] = set()

        def note(key: int, gradient: Tensor) -> None:
            arrivals.add(key)

        with ExitStack() as hooks:
            for param in self.params:
                if param.requires_grad and self._has_earlier_grad(param):
                    hooks.enter_context(param.register_hook(functools.partial(note, id(param))))
            result, self._replicated = _call_and_find(self._function, self.params)
        self.first_result, self._called = result, True
        # The ranks must agree, and each has hooks of its own.
        self.reached |= set(self._earlier_grads) if self.is_replicated else arrivals
        return result

    def _has_news(self, param: Tensor) -> bool:
        if param.grad is None or id(param) in self.reached:
            return False
        return not self._has_earlier_grad(param) or bool(param.grad.any())

    @property
    def is_replicated(self) -> bool:
        """Whether it runs a DistributedDataParallel module that holds the parameters."""
        return self._replicated is not None

    def _has_earlier_grad(self, param: Tensor) -> bool:
        return param.grad is not None and param.grad is self._earlier_grads.get(id(param))

    def _clear_gradients(self) -> None:
        reminders.take(self.params)
        for param in self.params:
            if not param.requires_grad:
                continue
            if self._has_earlier_grad(param):
                self._earlier_grads[id(param)].zero_()
            else:
                param.grad = None

    def set_gradient(self, param: Tensor, group: Group, values: Tensor) -> None:
        grad = self._earlier_grads[id(param)] if self._has_earlier_grad(param) else None
        param.grad = grad = torch.empty_like(param) if grad is None else grad
        placement.assign(grad, group, values)


def _number(loss: Any) -> float:
    try:
        return float(loss.detach() if isinstance(loss, Tensor) else loss)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"the closure must return the loss, a single number, not {loss!r}"
        ) from None


def _call_and_find(closure: Callable[[], Any], params: list[Tensor]) -> tuple[Any, Any]:
    """The closure's result, and the DDP module that it ran and that holds `params`, if any."""
    if not (dist.is_available() and dist.is_initialized()):
        return closure(), None
    seen = []

    def note(module: torch.nn.Module, inputs: Any) -> None:
        if isinstance(module, DistributedDataParallel):
            seen.append(module)

    with register_module_forward_pre_hook(note):
        result = closure()
    ours = {*map(id, params)}
    for module in dict.fromkeys(seen):
        held = [i for i, param in enumerate(module.parameters()) if id(param) in ours]
        everyone = [None] * dist.get_world_size(module.process_group)
        dist.all_gather_object(everyone, held, module.process_group)
        if any(other != held for other in everyone):
            raise ValueError(
                "the ranks hold different shards of the parameters, as under "
                "ZeroRedundancyOptimizer. LieLBFGS needs them all on every rank: use plain DDP"
            )
        if held:
            return result, module
    return result, None


def _mean_over_ranks(loss: float, module: Any) -> float:
    """DDP averages gradients, but each rank has a loss of its own.

    Line searches on those would part ways, and then wait for each other forever.
    """
    if module is None:
        return loss
    total = torch.full((), loss, dtype=torch.float64, device=module.device)
    dist.all_reduce(total, group=module.process_group)
    return total.item() / dist.get_world_size(module.process_group)
