"""One parameter with its state, and what can be known about them from one step to the next."""

from __future__ import annotations

import functools
import zlib
from dataclasses import dataclass
from operator import is_, itemgetter
from typing import Any

import torch
from torch import Tensor

from ..groups.base import Group
from ..groups.declared import NAMED
from ..kernels import launch
from . import placement
from .precision import working_dtype
from .rule import Rule

COUNTERS = ("skipped", "saturated")


def _code(name: str) -> int:
    """State holds a group's name as a number, as torch's checkpoints mangle or refuse strings."""
    return zlib.crc32(name.encode())


def _tails(rule: Rule, group: Group) -> dict[str, tuple[int, ...]]:
    return dict.fromkeys(rule.vectors, group.algebra_shape) | dict.fromkeys(rule.numbers, ())


def fresh_state(param: Tensor, group: Group, rule: Rule) -> dict[str, Any]:
    state: dict[str, Any] = {"step": 0, "group": _code(group.name)}
    for key, tail in _tails(rule, group).items():
        state[key] = placement.zeros(param, len(group.shape), tail, working_dtype(param.dtype))
    for key in COUNTERS:
        state[key] = torch.zeros((), dtype=torch.int64, device=param.device)
    return state


def check_state(state: dict[str, Any], param: Tensor, group: Group, rule: Rule) -> None:
    tails = _tails(rule, group)
    if missing := [key for key in ("step", "group", *tails, *COUNTERS) if key not in state]:
        raise ValueError(f"its state lacks {missing}, so it comes from another optimizer")
    if state["group"] != _code(group.name):
        names = (repr(name) for name in NAMED if _code(name) == state["group"])
        raise ValueError(
            f"its state is for the group {next(names, 'of another manifold')}, but it is declared "
            f"as {group.name!r}. Declare it as before, or start with a new optimizer"
        )
    batch = tuple(param.shape[: param.dim() - len(group.shape)])
    shapes = {key: batch + tail for key, tail in tails.items()} | dict.fromkeys(COUNTERS, ())
    if "master" in state:
        shapes["master"] = tuple(param.shape)
    for key, shape in shapes.items():
        value = state[key]
        found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        if found != shape:
            raise ValueError(
                f"its state {key!r} has the shape {found}, not {shape}: it was made for a "
                "parameter of another shape. Resize the state too, or start with a new optimizer"
            )
        if key not in COUNTERS and placement.sharding(value) != placement.sharding(param):
            raise ValueError(
                f"its state {key!r} is not sharded as it is. Load it with "
                "torch.distributed.checkpoint.state_dict.set_state_dict"
            )


def fitted_state(state: dict[str, Any], param: Tensor, group: Group, rule: Rule) -> dict[str, Any]:
    """`state` on the parameter's device and in its working precision; no copy where it fits."""
    dtype = working_dtype(param.dtype)
    fitted: dict[str, Any] = dict(state, step=int(state["step"]))
    if dtype == param.dtype:
        fitted.pop("master", None)
    elif "master" not in state:
        fitted["master"] = param.detach().to(dtype)
    for key, value in fitted.items():
        if key in COUNTERS or key == "k":
            fitted[key] = value.to(param.device, torch.int64)
        elif key in _tails(rule, group) or key == "master":
            fitted[key] = value.to(param.device, dtype).contiguous()
    return fitted


@dataclass(frozen=True, eq=False)
class Kind:
    """What slots share when they can be stepped together. Equal kinds are one object."""

    group: Group
    working_dtype: torch.dtype
    device: torch.device
    #: Whether it is no shard and no other subclass with ops of its own, such as a fake tensor.
    ordinary: bool
    #: Whether this rank's numbers are in the CPU's memory, where the kernel can reach them.
    in_memory: bool
    sharding: Any


_kind = functools.lru_cache(maxsize=256)(Kind)
_getter = functools.cache(itemgetter)
_shape = functools.lru_cache(maxsize=256)(torch.Size)


class Slot:
    """Valid while `is_current`. Users may swap a parameter's data or its state at any time.

    With hundreds of small parameters, a step's time goes on cache misses. So a slot is compact,
    and shares all that it can.
    """

    __slots__ = (  # noqa: RUF023  (those that every step reads come first)
        "param", "state", "shape", "dtype", "kind", "row", "checked", "nbytes", "_read",
        "plain", "buffers", "master", "_pinned",
    )  # fmt: skip

    def __init__(self, param: Tensor, group: Group, rule: Rule, state: dict[str, Any]) -> None:
        if state:
            check_state(state, param, group, rule)
        self.param, self.shape, self.dtype = param, _shape(param.shape), param.dtype
        self.state = fitted_state(state or fresh_state(param, group, rule), param, group, rule)
        self._read = _getter(*rule.vectors, *rule.numbers)
        self.buffers: tuple[Tensor, ...] = self._read(self.state)
        self.master: Tensor | None = self.state.get("master")
        self.checked = False

        mine = placement.local(param.detach())
        dtype, sharding = working_dtype(mine.dtype), placement.sharding(param)
        ordinary, in_memory = type(param.detach()) is Tensor, mine.is_cpu and type(mine) is Tensor
        self.kind = _kind(group, dtype, param.device, ordinary, in_memory, sharding)
        self.nbytes = mine.numel() * dtype.itemsize
        #: Whether, given a dense gradient, it can be stepped without staging.
        self.plain = sharding is None and self.dtype == dtype
        #: Its row in the kernel's table, if the kernel can work on it where it lies.
        self.row = b""
        if in_memory and self.plain and param.is_contiguous():
            self.row = launch.row(param, self.buffers)
            # Held so that no other tensor can take the addresses that `is_current` compares.
            self._pinned = [buffer.detach() for buffer in self.buffers]

    @property
    def group(self) -> Group:
        return self.kind.group

    @property
    def counters(self) -> tuple[Tensor, Tensor]:
        return self.state["skipped"], self.state["saturated"]

    def is_current(self, param: Tensor, state: dict[str, Any] | None) -> bool:
        if param is not self.param or state is not self.state:
            return False
        if param.dtype is not self.dtype or param.shape != self.shape:
            return False
        try:
            if self.row:
                return launch.row(param, self._read(state)) == self.row and param.is_contiguous()
            same = all(map(is_, self._read(state), self.buffers))
            return same and state.get("master") is self.master and param.device == self.kind.device
        except (KeyError, TypeError):
            return False
