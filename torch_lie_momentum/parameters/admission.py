"""Admits a parameter to a step, for every optimizer. Nothing is changed until all have passed."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..groups.base import Group
from . import checks, parametrizations
from .places import Place
from .state import State, Tails, fitted


class Admitted(NamedTuple):
    group: Group
    state: State  # a new dict, which the optimizer has yet to adopt


def admit(place: Place, state: State | None, tails_of: Callable[[Group], Tails]) -> Admitted:
    """Check all of a parameter and its state but their values."""
    param = place.param
    checks.check_storage(param)
    group = checks.checked_group(place)
    checks.check_device(param, group)
    if not state:
        parametrizations.check(param, group)
    return Admitted(group, fitted(state, param, group, tails_of(group)))
