"""The format of a state dict, and the checks on loading one."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ..groups.base import Group
from ..parameters import checks
from ..parameters.places import Options, Place, places
from ..parameters.state import State, Tails, fitted
from .options import Check, validate

FORMAT_VERSION = 1


def stamp(algorithm: str) -> dict[str, Any]:
    """These live in every param group, as distributed checkpoints drop other top-level keys."""
    return {"algorithm": algorithm, "format_version": FORMAT_VERSION}


def check_format(saved: Mapping[str, Any], algorithm: str) -> None:
    if saved.get("algorithm") != algorithm:
        other = saved.get("algorithm", f"one with the keys {sorted(set(saved) - {'params'})}")
        kind = "scheduler" if algorithm.endswith("Schedule") else "optimizer"
        raise ValueError(
            f"the state is not from {algorithm} but from another {kind}: {other}. "
            f"Load the model alone, and start with a new {kind}"
        )
    version = saved.get("format_version")
    if version != FORMAT_VERSION:
        raise ValueError(
            f"the state has format version {version!r}, and this release reads {FORMAT_VERSION}. "
            "If it is newer, upgrade torch_lie_momentum"
        )


def check_sizes(saved_groups: list[Options], param_groups: list[Options]) -> None:
    found, wanted = ([len(g["params"]) for g in groups] for groups in (saved_groups, param_groups))
    if found != wanted:
        raise ValueError(f"the state has param groups of the sizes {found}, not {wanted}")


class Reader(NamedTuple):
    algorithm: str
    option_checks: Mapping[str, Check]
    tails: Callable[[Options, Group], Tails]

    def read(
        self, state_dict: Mapping[str, Any], param_groups: list[Options], stepped: list[Options]
    ) -> tuple[list[Options], dict[Any, Any]]:
        """The saved options, and a copy of all the state. Nothing is changed."""
        if not (isinstance(state_dict, Mapping) and {"state", "param_groups"} <= set(state_dict)):
            raise ValueError(
                "this is no optimizer's state dict: it lacks 'state' or 'param_groups'"
            )
        saved_groups = state_dict["param_groups"]
        for saved in saved_groups:
            check_format(saved, self.algorithm)
        check_sizes(saved_groups, param_groups)

        # As in torch, an entry that belongs to no parameter keeps its key.
        owned = {key for saved in saved_groups for key in saved["params"]}
        states = {k: copy.deepcopy(v) for k, v in state_dict["state"].items() if k not in owned}
        options = []
        for index, (saved, current) in enumerate(zip(saved_groups, param_groups, strict=True)):
            options.append(self._options(Place(saved, index), current))
            restored = options[-1] | {key: stepped[index][key] for key in ("params", "manifold")}
            rows = zip(saved["params"], current["params"], places(restored, index), strict=True)
            for key, param, place in rows:
                if state := self._state(place, state_dict["state"].get(key)):
                    states[param] = state
        return options, states

    def _options(self, place: Place, current: Options) -> Options:
        with place:
            if missing := sorted(set(self.option_checks) - set(place.options)):
                raise ValueError(f"its saved options lack {missing}")
            validate(place.options, self.option_checks, read_tensors=True)
        # The declaration belongs to the model at hand; the state is checked against it.
        declaration = {key: current[key] for key in _declaring(current) if key in current}
        return {**place.options, **declaration}

    def _state(self, place: Place, saved: State | None) -> State | None:
        with place:
            param, group = place.param, checks.checked_group(place)
            if not saved:
                return None
            state = fitted(saved, param, group, self.tails(place.options, group))
            return {key: _copy(value, param) for key, value in state.items()}


def _declaring(options: dict[str, Any]) -> list[str]:
    by_name = isinstance(options["manifold"], Mapping)
    return ["manifold", "param_names", "name"] if by_name else ["manifold", "param_names"]


def _copy(value: Any, param: Tensor) -> Any:
    if isinstance(value, Tensor):
        return value.detach().to(param.device, copy=True)
    return copy.deepcopy(value)
