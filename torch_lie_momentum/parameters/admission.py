"""Admits a parameter to a step, for every optimizer. Nothing is changed until all have passed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..groups.base import Group
from . import checks, parametrizations
from .state import State, Tails, fitted

Options = dict[str, Any]  # a param group


class Place(NamedTuple):
    """A param group, or one of its parameters. As a context, it puts itself in error messages."""

    options: Options
    group_index: int
    position: int | None = None

    @property
    def param(self) -> Tensor:
        return self.options["params"][self.position]

    def __str__(self) -> str:
        group = f"param group {self.group_index}"
        if self.position is None:
            return group
        names = self.options.get("param_names")
        name = f" {names[self.position]!r}" if names else ""
        return f"parameter {self.position}{name} of {group}, with shape {tuple(self.param.shape)}"

    def __enter__(self) -> Place:
        return self

    def __exit__(self, _: Any, error: BaseException | None, traceback: Any) -> None:
        if isinstance(error, ValueError | TypeError):
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{self}: {error}").with_traceback(traceback) from None


class Admitted(NamedTuple):
    group: Group
    state: State  # a new dict, which the optimizer has yet to adopt


def admit(place: Place, state: State | None, tails_of: Callable[[Group], Tails]) -> Admitted:
    """Check all of a parameter and its state but their values."""
    param = place.param
    checks.check_storage(param)
    group = checks.checked_group(param, place.options)
    checks.check_device(param, group)
    if not state:
        parametrizations.check(param, group)
    return Admitted(group, fitted(state, param, group, tails_of(group)))
