"""What the optimizers share: checking input, keeping state, and running a step."""

from __future__ import annotations

import functools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import (
    Optimizer,
    ParamsT,
    _global_optimizer_post_hooks,
    _global_optimizer_pre_hooks,
)

from ..groups.base import Group
from ..kernels.job import Scalars
from . import checkpoint, checks
from .batch import Batch
from .options import Check, plain, validate
from .plan import Plan
from .rule import Rule
from .tensor_path import Deferred


class LieOptimizer(Optimizer, ABC):
    _algorithm: ClassVar[str]
    _rule: ClassVar[Rule]
    _checks: ClassVar[dict[str, Check]]

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        defaults = {name: plain(value) for name, value in defaults.items()}
        validate(defaults, self._checks, read_tensors=True)
        self._plans: list[Plan] = []
        self._warned = False
        super().__init__(params, defaults)

    @abstractmethod
    def _scalars(self, options: dict[str, Any], batches: list[Batch]) -> list[Scalars]:
        """The numbers of this step, for each batch of a param group."""

    @abstractmethod
    def _momentum(self, options: dict[str, Any]) -> float:
        """The momentum of a param group, for the logger."""

    @abstractmethod
    def _last_step(self, options: dict[str, Any], group: Group, state: dict[str, Any]) -> Tensor:
        """The last Δx of a parameter on this rank, for the logger."""

    @staticmethod
    def profile_hook_step(func: Callable[..., Any]) -> Callable[..., Any]:
        """torch's wrapper of `step` costs as much as a small step. Enter it only if it has work."""
        wrapped = Optimizer.profile_hook_step(func)

        @functools.wraps(func)
        def step(self: Optimizer, *args: Any, **kwargs: Any) -> Any:
            watched = (
                torch.compiler.is_compiling()
                or self._optimizer_step_pre_hooks
                or self._optimizer_step_post_hooks
                or _global_optimizer_pre_hooks
                or _global_optimizer_post_hooks
                or torch.autograd._profiler_enabled()
            )
            return (wrapped if watched else func)(self, *args, **kwargs)

        return step

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        index = len(self.param_groups)
        super().add_param_group(param_group)
        options = self.param_groups.pop()
        options.update({name: plain(options[name]) for name in self._checks})
        with checks.naming(f"param group {index}"):
            validate(options, self._checks, read_tensors=True)
        seen = set()
        for i, param in enumerate(options["params"]):
            with checks.naming(checks.describe(options, index, i)):
                if id(param) in seen:
                    raise ValueError("it is listed twice. List each parameter once")
                checks.checked_group(param, options)
            seen.add(id(param))
        options.update(checkpoint.stamp(self._algorithm))
        self.param_groups.append(options)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. `closure`, if given, recomputes the gradients and returns the loss."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if torch.compiler.is_compiling():
            # Checks and bookkeeping stay out of the graph, which is then the same at every step.
            deferred = self._begin_traced_step()
            deferred.run()
            self._end_traced_step(deferred)
        else:
            self._step(None)
        return loss

    @torch._disable_dynamo
    def _begin_traced_step(self) -> Deferred:
        deferred = Deferred()
        self._step(deferred)
        return deferred

    @torch._disable_dynamo
    def _end_traced_step(self, deferred: Deferred) -> None:
        deferred.finish()

    def _step(self, deferred: Deferred | None) -> None:
        plans, param_groups = self._plans, self.param_groups
        if len(plans) != len(param_groups):
            plans[:] = [Plan(i, self._rule, self._checks) for i in range(len(param_groups))]
        gathered = [
            (plan, options, plan.gather(options, self.state, deferred is not None))
            for plan, options in zip(plans, param_groups, strict=True)
        ]
        for plan in plans:
            if plan.suspects:
                self._warn_undeclared(plan.suspects)
        for plan, options, batches in gathered:
            if plan.new:
                self._adopt(options, plan)
            if batches:
                for batch, scalars in zip(batches, self._scalars(options, batches), strict=True):
                    batch.step(scalars, deferred)
                    for slot in batch.slots:
                        slot.state["step"] += 1

    def _adopt(self, options: dict[str, Any], plan: Plan) -> None:
        for slot in plan.new:
            # The dict itself is kept, for callers that hold it.
            state = self.state[slot.param]
            state.clear()
            state.update(slot.state)
            slot.state = state

    def _warn_undeclared(self, suspects: list[tuple[str, str]]) -> None:
        if self._warned:
            return
        (subject, name), others = suspects[0], len(suspects) - 1
        self._warned = True
        warnings.warn(
            f"{subject}{f', like {others} more,' if others else ''} holds rotations but has no "
            "manifold, so it is stepped as Euclidean. Put it in a param group with "
            f'manifold="{name}", or manifold="euclidean" if that is meant. (FSDP and '
            "load_state_dict(assign=True) drop the manifold of a ManifoldParameter.)",
            stacklevel=5,
        )

    def state_dict(self) -> dict[str, Any]:
        # Schedulers may have written NumPy scalars.
        for options in self.param_groups:
            options.update({key: plain(value) for key, value in options.items() if key != "params"})
        return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load state after checking all of it: on an error, nothing has changed."""
        states: dict[Tensor, dict[str, Any]] = {}

        # torch would cast the state to the parameter's dtype, so it sees only the options.
        def set_aside(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            options, found = checkpoint.read(
                saved, self.param_groups, self._algorithm, self._rule, self._checks
            )
            states.update(found)
            return {"state": {}, "param_groups": options}

        with (
            self.register_load_state_dict_pre_hook(set_aside),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(states), True),
        ):
            super().load_state_dict(state_dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for options in state["param_groups"]:
            checkpoint.check_format(options, self._algorithm)
        super().__setstate__(state)
        self.defaults.pop("differentiable", None)  # torch adds it, and our constructors refuse it
        self._plans = []
        self._warned = getattr(self, "_warned", False)


def common_scalars(options: dict[str, Any], group: Group) -> tuple[Any, ...]:
    """The first fields of `Scalars`."""
    gain = group.gain
    return (
        options["lr"],
        -gain if options["maximize"] else gain,
        options["weight_decay"],
        options["translation_scale"],
    )
