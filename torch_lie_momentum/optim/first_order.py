"""An optimizer that takes one step for each gradient, by a rule that the engine runs."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from operator import is_
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..common import torch_internals
from ..common.scalars import Scalars
from ..engine import run
from ..engine.batch import Batch, Rule
from ..engine.batching import Settings
from ..engine.plan import Gathered, GroupPlan
from ..groups.base import Group
from ..least_squares import reminders
from ..least_squares.bounds import Bounds
from ..least_squares.variables import check_may_have_bounds
from ..parameters import agreement, checks, placement
from ..parameters.places import Place, all_places
from ..parameters.state import Tails, overwrite
from .base import LieOptimizer, View
from .options import FLAG, Check, may_change_in_place, single, validate
from .terms import take_bounds

_NOTHING_DECAYS = (
    "weight_decay acts only on ordinary weights, and in PoseAdam on translations, scales and "
    "axis-angle vectors. None of those has it, so nothing decays. "
    "To pull rotations or poses towards the identity, add that penalty to the loss."
)


class _Validated(NamedTuple):
    values: list[Any]
    changeable: dict[str, Check]


class FirstOrder(LieOptimizer):
    # It is no key of a param group, as distributed checkpoints load by those keys.
    _capturable = False
    _had_bounds = False  # in the last step

    def __init__(self, params: ParamsT, defaults: dict[str, Any], capturable: bool) -> None:
        FLAG("capturable", capturable)
        self._capturable = bool(capturable)
        self._plans: list[GroupPlan] = []
        self._validated: dict[int, _Validated] = {}
        super().__init__(params, defaults)

    @abstractmethod
    def _rules(self, options: dict[str, Any]) -> Callable[[Group], Rule]:
        """What gives the rule for each group. It stays the same object while the rules do."""

    @abstractmethod
    def _scalars(self, index: int, batches: list[Batch]) -> list[Scalars]:
        """The numbers of this step, for each batch of the param group with that index."""

    def _settings(self, options: dict[str, Any], traced: bool) -> Settings:
        manifold = options["manifold"]
        if isinstance(manifold, dict):  # a copy shows a later edit
            manifold = [*manifold.items()]
        return Settings(
            self._rules(options),
            traced,
            manifold,
            options["retraction"],
            options["trivialization"],
            options["fused"],
            options["stabilize"],
            self._capturable,
        )

    def _tails(self, options: dict[str, Any], group: Group) -> Tails:
        return self._rules(options)(group).tails(group)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. `closure`, if given, recomputes the gradients and returns the loss."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if torch.compiler.is_compiling():
            if self._capturable and (groups := self._frozen()) is not None:
                self._step_frozen(groups)
                return loss
            # Checks and bookkeeping stay out of the graph, which is then the same at every step.
            run.graph(self._before_graph())
            self._after_graph()
        else:
            bounds = self._take_bounds()
            view = self._begin()
            with placement.together(view.param_groups):
                run.step_all(self._work(view, traced=False))
            self._finish(bounds)
        return loss

    def _frozen(self) -> list[list[Batch]] | None:
        """The batches of each param group, if they are those of the last step."""
        if len(self._plans) != len(self.param_groups) or self._had_bounds:
            return None
        groups = []
        for plan, options in zip(self._plans, self.param_groups, strict=True):
            batches = plan.frozen(options, self._settings(options, False), self.state)
            if batches is None:
                return None
            groups.append(batches)
        return groups

    @torch.no_grad()
    def _step_frozen(self, groups: list[list[Batch]]) -> None:
        for index, batches in enumerate(groups):
            if batches:
                for batch, scalars in zip(batches, self._scalars(index, batches), strict=True):
                    run.step(batch, scalars)

    def _finish(self, bounds: Sequence[Bounds]) -> None:
        self._end()
        for param, low, high in bounds:
            param.detach().clamp_(low, high)
        self._had_bounds = bool(bounds)
        if self._capturable:
            for plan, options in zip(self._plans, self.param_groups, strict=True):
                plan.count_on_the_device(options, self.state)

    def _take_bounds(self) -> list[Bounds]:
        if not reminders.waiting:
            return []
        params = [param for options in self.param_groups for param in options["params"]]
        bounds = take_bounds(self._algorithm, params)
        bounded = {id(each.param) for each in bounds}
        for place in (each for each in all_places(self.param_groups) if id(each.param) in bounded):
            with place:
                check_may_have_bounds(checks.checked_group(place))
        return bounds

    def _begin(self) -> View:
        return self._view()

    def _end(self) -> None:
        """After a step that has raised no error."""

    @torch_internals.never_traced
    def _before_graph(self) -> list[run.GraphUpdate]:
        self._bounds = self._take_bounds()
        view = self._begin()
        params = [param for options in view.param_groups for param in options["params"]]
        with placement.together(view.param_groups):
            updates, self._write_backs = run.prepare_graph(self._work(view, traced=True), params)
        return updates

    @torch_internals.never_traced
    @torch.no_grad()
    def _after_graph(self) -> None:
        while self._write_backs:
            self._write_backs.pop()()
        self._finish(self._bounds)

    def _work(self, view: View, traced: bool) -> Iterator[tuple[Batch, Scalars]]:
        """Every param group is checked before the first batch is given out."""
        if not self._capturable:
            checks.check_no_capture("Pass capturable=True, or call step() after the replay")
        elif checks.is_capturing():
            for index, options in enumerate(self.param_groups):
                if options["params"]:
                    _check_replays_see_changes(Place(options, index))
        if len(self._plans) != len(self.param_groups):
            self._plans = [GroupPlan(i, self._watch) for i in range(len(self.param_groups))]
        gathered = []
        for index, (plan, stepped) in enumerate(zip(self._plans, view.param_groups, strict=True)):
            self._validate(index, self.param_groups[index])
            gathered.append(plan.gather(stepped, self._settings, view.states, traced))
        if fresh := [place for each in gathered for place in each.fresh]:
            self._warn_of_first_steps(fresh)
            self._warn_of_idle_decay()
        agreement.before("step")
        for index, (options, each) in enumerate(zip(self.param_groups, gathered, strict=True)):
            batches = self._take_over(options, each, view) if each.new_states else each.batches
            if batches:
                yield from zip(batches, self._scalars(index, batches), strict=True)

    def _warn_of_idle_decay(self) -> None:
        decaying = [options for options in self.param_groups if options["weight_decay"]]
        if decaying and not any(self._decays(place.group) for place in all_places(decaying)):
            self._warn_once("weight_decay", _NOTHING_DECAYS)

    def _decays(self, group: Group) -> bool:
        return group.flat

    def _validate(self, index: int, options: dict[str, Any]) -> None:
        """Only the options that may have changed since the last step."""
        values = [*map(options.__getitem__, self._checks)]
        known = self._validated.get(index)
        if known and all(map(is_, values, known.values)):
            if known.changeable:
                with Place(options, index):
                    validate(options, known.changeable, read_tensors=False)
            return
        self._check_options(Place(options, index), read_tensors=False)
        checks = self._checks.items()
        changeable = {name: check for name, check in checks if may_change_in_place(options[name])}
        self._validated[index] = _Validated(values, changeable)

    def _take_over(self, options: dict[str, Any], gathered: Gathered, view: View) -> list[Batch]:
        """Make the state that the plan has made or fitted this optimizer's own."""
        for param, state in gathered.new_states:
            overwrite(view.states[param], state)
        return [
            batch._replace(states=[view.states[param] for param in batch.params])
            for batch in gathered.batches
        ]

    def state_dict(self) -> dict[str, Any]:
        def with_plain_steps(_: Any, saved: dict[str, Any]) -> None:
            for key, state in saved["state"].items():
                if isinstance(state, dict) and isinstance(state.get("step"), Tensor):
                    saved["state"][key] = state | {"step": int(state["step"])}

        with self.register_state_dict_post_hook(with_plain_steps, True):
            return super().state_dict()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | ({"_capturable": True} if self._capturable else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._plans, self._validated = [], {}


def _check_replays_see_changes(place: Place) -> None:
    """A replay reads only what is on the device."""
    options, device = place.options, place.options["params"][0].device
    numbers = [options["lr"], options.get("momentum"), *options.get("betas", ())]
    is_elsewhere = any(isinstance(each, Tensor) and each.device != device for each in numbers)
    if is_elsewhere or ("initial_lr" in options and not isinstance(options["lr"], Tensor)):
        raise ValueError(
            f"{place}: a replay would not see its lr or its momentum change. Under a scheduler, "
            f"pass lr=torch.tensor(lr, device={device.type!r}), and keep every such tensor there"
        )


def common_scalars(options: dict[str, Any], group: Group) -> tuple[Any, ...]:
    """The first fields of `Scalars`."""
    gain = group.gain
    return (
        single(options["lr"]),
        -gain if options["maximize"] else gain,
        float(options["weight_decay"]),
        float(options["translation_scale"]),
        float(group.reflects),
    )


def gradient(
    group: Group,
    point: Tensor,
    grad: Tensor,
    s: Scalars,
    left: bool,
    scale: float | Tensor | None = None,
) -> Tensor:
    """``scale`` × ∇φ, with `maximize` and weight decay. With no scale, it is only for reading."""
    if group.flat and s.weight_decay:
        grad = grad.add(point, alpha=s.weight_decay * s.gain)
    if scale is None and group.flat and s.gain > 0:
        return grad
    scale = 1.0 if scale is None else scale
    return group.gradient(point, grad, left, scale if s.gain > 0 else -scale)


def write(skipped: Tensor | None, buffers: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    """Set the state of all elements but the skipped ones."""
    if skipped is None:
        torch_internals.copy_each(list(buffers), list(values))
        return
    traced = torch.compiler.is_compiling()
    for buffer, value in zip(buffers, values, strict=True):
        if traced:  # a graph cannot write `out=` to strided memory
            buffer.copy_(torch.where(skipped, buffer, value))
        else:
            torch.where(skipped, buffer, value, out=buffer)
