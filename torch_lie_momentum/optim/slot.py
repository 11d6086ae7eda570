"""One parameter with its state, and what can be known about them from one step to the next."""

from __future__ import annotations

import functools
import math
import zlib
from collections.abc import Callable
from operator import itemgetter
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
    fitted = dict(state, step=int(state["step"]))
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


@functools.lru_cache(maxsize=256)
def _kind(*facts: Any) -> object:
    """A token that hashes fast, and is shared by slots that can be stepped together."""
    return object()


class Slot:
    """Valid while `is_current`. Users may swap a parameter's data or its state at any time."""

    def __init__(self, param: Tensor, group: Group, rule: Rule, state: dict[str, Any]) -> None:
        if state:
            check_state(state, param, group, rule)
        self.param, self.group = param, group
        self.state = fitted_state(state or fresh_state(param, group, rule), param, group, rule)
        self.buffers = [self.state[key] for key in rule.vectors + rule.numbers]
        self.counters = [self.state[key] for key in COUNTERS]
        self.master: Tensor | None = self.state.get("master")
        self.shape, self.dtype = param.shape, param.dtype
        self.checked = False

        mine = placement.local(param.detach())
        self.working_dtype = working_dtype(mine.dtype)
        self.nbytes = mine.numel() * self.working_dtype.itemsize
        self.in_memory = mine.is_cpu and type(mine) is Tensor
        self.sharding = placement.sharding(param)
        self.kind = _kind(group, self.working_dtype, mine.device, self.in_memory, self.sharding)

        #: The kernel's row, if it can work on the parameter where it lies.
        self.row: list[int] | None = None
        keys = [*rule.vectors, *rule.numbers, *COUNTERS] + ["master"] * (self.master is not None)
        self._tensors = itemgetter(*keys)
        self._identify: Callable[[Any], int] = id
        self._locate: Callable[[Any], Any] = lambda tensor: tensor.device
        plain = self.sharding is None and self.dtype == self.working_dtype
        if self.in_memory and plain and param.is_contiguous():
            elements = param.numel() // math.prod(group.shape)
            self.row = launch.row(param, self.buffers + self.counters, elements)
            self._identify = self._locate = Tensor.data_ptr
        # Held so that no other tensor can take the addresses that `is_current` compares.
        self._pinned = [tensor.detach() for tensor in self._tensors(self.state)]
        self._stamp = self._take_stamp()

    def _take_stamp(self) -> tuple[Any, ...]:
        param = self.param
        return (
            self._locate(param),
            param.shape,
            param.dtype,
            param.is_contiguous(),
            param.__dict__.get("manifold"),
            *map(self._identify, self._tensors(self.state)),
        )

    def is_current(self, param: Tensor, state: dict[str, Any] | None) -> bool:
        try:
            return param is self.param and state is self.state and self._take_stamp() == self._stamp
        except (KeyError, TypeError):
            return False
