"""What the optimizers share: checking options and parameters, and checkpoints."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from ..common import torch_internals
from ..common.warning import warn
from ..groups.base import Group
from ..parameters import checks, parametrizations
from ..parameters.lost_manifolds import Watch
from ..parameters.places import Options, Place, check_patterns, joins, places
from ..parameters.state import COUNTERS, State, Tails, keyed, overwrite, unkeyed
from . import checkpoint
from .options import Check, from_a_config, ignored, plain, validate


class View(NamedTuple):
    """They are the optimizer's own, but where a tensor stands in for some of its parameters."""

    param_groups: list[Options]
    states: Mapping[Tensor, State]


class Redirected(Mapping[Tensor, State]):
    """An optimizer's `state`, in which a stand-in finds that of its owner."""

    def __init__(self, states: Mapping[Tensor, State], owners: dict[Tensor, Tensor]) -> None:
        self._states, self._owners = states, owners

    def __getitem__(self, tensor: Tensor) -> State:
        return self._states[self._owners.get(tensor, tensor)]

    def get(self, tensor: Tensor, default: State | None = None) -> State | None:  # type: ignore[override]
        """It adds no entry, as `state[tensor]` would."""
        return self._states.get(self._owners.get(tensor, tensor), default)

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self._states)

    def __len__(self) -> int:
        return len(self._states)


_SHARED_OUT = (
    "ZeroRedundancyOptimizer shares the parameters out among the ranks, so a comma in manifold "
    "cannot tell which is which. Give each kind a param group of its own, or use DDP or FSDP2"
)


class LieOptimizer(Optimizer, ABC):
    _algorithm: ClassVar[str]
    _checks: ClassVar[dict[str, Check]]
    #: Those that its steps can add to.
    _counters: ClassVar[tuple[str, ...]] = COUNTERS

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        defaults = {name: from_a_config(value) for name, value in defaults.items()}
        validate(defaults, self._checks, read_tensors=True)
        self._warned: set[str] = set()  # the topics
        self._watch = Watch()
        super().__init__(params, defaults)
        check_patterns(defaults["manifold"], self.param_groups)

    @abstractmethod
    def _tails(self, options: dict[str, Any], group: Group) -> Tails:
        """The shape of each buffer of the state, after the batch's."""

    @abstractmethod
    def _last_step(
        self, options: dict[str, Any], group: Group, point: Tensor, state: State
    ) -> Tensor:
        """The last Δx of a parameter on this rank, for the logger."""

    def _options_of_the_last_step(self, index: int) -> dict[str, Any]:
        """Those that `_last_step` needs, and that a scheduler may have changed since."""
        return {}

    def _view(self) -> View:
        return View(self.param_groups, self.state)

    def _as_ours(self, saved: dict[str, Any]) -> dict[str, Any]:
        """A state dict, converted if it is from another optimizer that this can go on from."""
        return saved

    def _figures(self, options: dict[str, Any]) -> dict[str, float]:
        """What else the logger shows of a param group."""
        return {}

    def _overall_figures(self) -> dict[str, float]:
        """What it shows of the whole optimizer, by their tags."""
        return {}

    @staticmethod
    def profile_hook_step(func: Callable[..., Any]) -> Callable[..., Any]:
        """torch's wrapper of `step` costs as much as a small step. Enter it only if it has work."""
        wrapped = Optimizer.profile_hook_step(func)

        @functools.wraps(func)
        def step(self: Optimizer, *args: Any, **kwargs: Any) -> Any:
            watched = torch.compiler.is_compiling() or torch_internals.step_is_watched(self)
            return (wrapped if watched else func)(self, *args, **kwargs)

        return step

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        index = len(self.param_groups)
        super().add_param_group(param_group)
        options = self.param_groups.pop()
        options.update({name: from_a_config(options[name]) for name in self._checks})
        self._check_options(Place(options, index), read_tensors=True)
        if options["manifold"] != self.defaults["manifold"]:
            check_patterns(options["manifold"], [options])
        if joins(options["manifold"]) and torch_internals.is_within_zero():
            raise ValueError(_SHARED_OUT)
        seen = set()
        for place in places(options, index):
            with place:
                if id(place.param) in seen:
                    raise ValueError("it is listed twice. List each parameter once")
                checks.checked_group(place)
            seen.add(id(place.param))
        options.update(checkpoint.stamp(self._algorithm))
        self.param_groups.append(self._as_param_group(options))
        self._watch.note(self.param_groups[-1])

    def _as_param_group(self, options: dict[str, Any]) -> dict[str, Any]:
        return options

    def _check_options(self, place: Place, read_tensors: bool) -> None:
        with place:
            validate(place.options, self._checks, read_tensors)
        for name in self._ignored(place.options):
            message = f"{place}: {self._algorithm} has no option {name}, and ignores it."
            self._warn_once(name, message)

    def _ignored(self, options: dict[str, Any]) -> list[str]:
        return ignored(options, self._checks)

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message)

    def _adopt(self, param: Tensor, state: State) -> State:
        return overwrite(self.state[param], state)

    def _warn_of_first_steps(self, fresh: list[Place]) -> None:
        """About parameters that will not be stepped as their user appears to expect."""
        at_risk = [
            place.param
            for place in fresh
            if place.manifold != "euclidean" and parametrizations.is_at_risk(place.group)
        ]
        maps = parametrizations.orthogonal_maps(at_risk)
        for place in (each for each in fresh if id(each.param) in maps):
            self._warn_once("parametrized", f"{place}, {parametrizations.ADVICE}.")
        others = [place for place in fresh if id(place.param) not in maps]
        if message := self._watch.warning(others, self.param_groups):
            self._warn_once("undeclared", message)

    def state_dict(self) -> dict[str, Any]:
        # Schedulers may have written NumPy scalars.
        for options in self.param_groups:
            options.update({key: plain(value) for key, value in options.items() if key != "params"})

        def with_plain_keys(_: Optimizer, saved: dict[str, Any]) -> None:
            entries = saved["state"].items()
            saved["state"] = {k: unkeyed(v) if isinstance(v, dict) else v for k, v in entries}

        with self.register_state_dict_post_hook(with_plain_keys, True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load state after checking all of it: on an error, nothing has changed."""
        states: dict[Any, Any] = {}

        # torch would cast the state to the parameter's dtype, so it sees only the options.
        def set_aside(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            own = checkpoint.Reader(self._algorithm, self._checks, self._tails)
            stepped = self._view().param_groups
            options, found = own.read(self._as_ours(saved), self.param_groups, stepped)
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
        groups = [*map(self._as_param_group, state["param_groups"])]
        if "_watch" in vars(self):
            self._watch.transfer(self.param_groups, groups)
        else:  # it is being unpickled
            self._watch = Watch()
            for options in groups:
                self._watch.note(options)
        super().__setstate__(state | {"param_groups": groups})
        self.defaults.pop("differentiable", None)  # torch adds it, and our constructors refuse it
        self._warned = getattr(self, "_warned", set())
        for key, value in self.state.items():
            if isinstance(key, Tensor):
                self._adopt(key, keyed(value))
