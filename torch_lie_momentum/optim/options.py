"""Checks of a param group's options."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from torch import Tensor

from ..groups.declared import NAMED
from ..groups.laws import RETRACTIONS
from .placement import has_values

Check = Callable[[str, Any], None]


def one_of(accepted: Collection[Any]) -> Check:
    def check(name: str, value: Any) -> None:
        if not (isinstance(value, str | int | np.bool_ | None) and value in accepted):
            listed = ", ".join(map(repr, accepted))
            raise ValueError(f"{name} must be one of {listed}, not {value!r}")

    return check


def number(accepted: str, holds: Callable[[Any], bool], tensors: bool = False) -> Check:
    def check(name: str, value: Any) -> None:
        if tensors and isinstance(value, Tensor) and value.dim() == 0 and not value.is_complex():
            return
        if not isinstance(value, Real) or isinstance(value, bool):
            raise TypeError(f"{name} must be {accepted}, not {value!r}")
        if not holds(value):
            raise ValueError(f"{name} must be {accepted}, not {value!r}")

    return check


def _stabilize(name: str, value: Any) -> None:
    if value is not None:
        accepted = "a whole number of steps >= 1, or None or 0 for never"
        number(accepted, lambda n: isinstance(n, Integral) and int(n) >= 0)(name, value)


FLAG = one_of((True, False))
NOT_NEGATIVE = number("a finite number >= 0", lambda x: 0 <= x < math.inf)
COMMON: dict[str, Check] = {
    "lr": number("a finite number >= 0, or a 0-d tensor", lambda x: 0 <= x < math.inf, True),
    "retraction": one_of(RETRACTIONS),
    "trivialization": one_of(("right", "left")),
    "manifold": one_of((None, *NAMED)),
    "weight_decay": NOT_NEGATIVE,
    "maximize": FLAG,
    "translation_scale": NOT_NEGATIVE,
    "stabilize": _stabilize,
    "fused": one_of((None, True, False)),
}


def validate(options: Mapping[str, Any], checks: Mapping[str, Check], read_tensors: bool) -> None:
    """Reading a tensor's value would wait for its device, so steps do not ask for that."""
    for name, check in checks.items():
        value = options[name]
        check(name, value)
        if read_tensors and isinstance(value, Tensor) and has_values(value):
            check(name, value.item())


def plain(value: Any) -> Any:
    """Without NumPy scalars, which ``torch.load(weights_only=True)`` refuses."""
    if isinstance(value, np.generic):
        return value.item()
    return type(value)(map(plain, value)) if type(value) in (tuple, list) else value
