"""Checks of a param group's options."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..engine import staging
from ..groups import lookup
from ..groups.numerics.angles import RETRACTIONS
from ..parameters import gate
from ..parameters.placement import has_values, whole

Check = Callable[[str, Any], None]

_COMPARABLE = str | int | np.bool_ | None
_NUMBER = float | int | Real  # the first two are far quicker to test


def one_of(accepted: Collection[Any]) -> Check:
    def check(name: str, value: Any) -> None:
        if not (isinstance(value, _COMPARABLE) and value in accepted):
            listed = ", ".join(map(repr, accepted))
            raise ValueError(f"{name} must be one of {listed}, not {value!r}")

    return check


def number(accepted: str, holds: Callable[[Any], bool], tensors: bool = False) -> Check:
    def check(name: str, value: Any) -> None:
        if tensors and isinstance(value, Tensor) and value.numel() == 1 and not value.is_complex():
            if gate.overruns(value):
                raise ValueError(f"{name} is a tensor that has lost its storage")
            return
        if not isinstance(value, _NUMBER) or isinstance(value, bool):
            raise TypeError(f"{name} must be {accepted}, not {value!r}")
        if not holds(value):
            raise ValueError(f"{name} must be {accepted}, not {value!r}")

    return check


def _stabilize(name: str, value: Any) -> None:
    if value is not None:
        accepted = "a whole number of steps >= 1, or None or 0 for never"
        number(accepted, lambda n: isinstance(n, Integral) and int(n) >= 0)(name, value)


def _manifold(name: str, value: Any) -> None:
    by_name = isinstance(value, Mapping) and value and all(isinstance(k, str) for k in value)
    for string in value.values() if by_name else [] if value is None else [value]:
        if not isinstance(string, str):
            raise lookup.malformed(string)
        for part in dict.fromkeys(lookup.parts(string)):
            lookup.parsed(part)


FLAG = one_of((True, False))
NOT_NEGATIVE = number("a finite number >= 0", lambda x: 0 <= x < math.inf)
MANIFOLD, SIDE = _manifold, one_of(("right", "left"))
COMMON: dict[str, Check] = {
    "lr": number(
        "a finite number >= 0, or a 0-d or 1-element tensor", lambda x: 0 <= x < math.inf, True
    ),
    "retraction": one_of(RETRACTIONS),
    "trivialization": SIDE,
    "manifold": MANIFOLD,
    "weight_decay": NOT_NEGATIVE,
    "maximize": FLAG,
    "translation_scale": NOT_NEGATIVE,
    "stabilize": _stabilize,
    "fused": one_of((None, True, False, "triton")),
}


def validate(options: Mapping[str, Any], checks: Mapping[str, Check], read_tensors: bool) -> None:
    """Reading a tensor's value would wait for its device, so steps do not ask for that."""
    for name, check in checks.items():
        value = options[name]
        check(name, value)
        if read_tensors:
            check(name, _read(value))


def _read(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [*map(_read, value)]
    return single(value).item() if isinstance(value, Tensor) and has_values(value) else value


def single(value: Any) -> Any:
    """A float, or for a tensor of one number a 0-d one that the gate passes."""
    if not isinstance(value, Tensor):
        return float(value)
    if torch.compiler.is_compiling():
        return value.detach().reshape(())
    return staging.plain(whole(value.detach()), value.dtype).reshape(())


def may_change_in_place(value: Any) -> bool:
    if isinstance(value, tuple):
        return any(map(may_change_in_place, value))
    return isinstance(value, Tensor | list | dict)


def plain(value: Any) -> Any:
    """Without NumPy scalars, which ``torch.load(weights_only=True)`` refuses."""
    if isinstance(value, np.generic):
        return value.item()
    return type(value)(map(plain, value)) if type(value) in (tuple, list) else value


def from_a_config(value: Any) -> Any:
    """Libraries such as Hydra have sequences and mappings of their own."""
    if isinstance(value, Mapping):
        return dict(value)
    is_foreign = isinstance(value, Sequence) and not isinstance(value, str | bytes | tuple | list)
    is_an_array = isinstance(value, np.ndarray) and value.ndim == 1
    return plain(tuple(value) if is_foreign or is_an_array else value)


# Options of other optimizers that change a step, each with the value at which it does not.
_NEUTRAL = {
    "lr": 1,
    "weight_decay": 0,
    "momentum": 0,
    "dampening": 0,
    "nesterov": False,
    "betas": None,
    "amsgrad": False,
    "retraction": "exp",
    "trivialization": "right",
    "translation_scale": 1,
    "stabilize": 4,
}


def ignored(options: Mapping[str, Any], checks: Mapping[str, Check]) -> list[str]:
    """The options of a param group that ask for something which this optimizer does not do."""
    others = (name for name in _NEUTRAL if name in options and name not in checks)
    return [name for name in others if options[name] != _NEUTRAL[name]]
