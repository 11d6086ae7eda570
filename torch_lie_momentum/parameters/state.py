"""A parameter's state: made, checked, and fitted to the parameter as it now is."""

from __future__ import annotations

import codecs
import zlib
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.precision import working_dtype
from ..common.products import by_columns
from ..compiler import memory
from ..groups.base import Group
from ..groups.lookup import NAMED
from . import gate, placement

State = dict[str, Any]
#: The shape of each buffer, after the dimensions that it shares with its parameter's batch.
Tails = Mapping[str, tuple[int, ...]]

COUNTERS = ("skipped", "saturated")


class Rowless(str):
    """The key of an entry that, like "step", has no row for each element.

    Code that adds and removes rows, such as gsplat's, indexes every entry whose ``key != "step"``.
    This key fails that test and is in all else the plain string. Leaving it out of ``keys()`` would
    serve gsplat too, but torch's distributed checkpoints and users' offloading would then drop it.
    """

    __slots__ = ()

    def __ne__(self, other: object) -> bool:
        return other != "step" and str(self) != other

    def __reduce__(self) -> tuple[Any, ...]:
        """As the plain string. ``torch.load(weights_only=True)`` refuses to call `str` itself.

        Of all that it does call, only `codecs.encode` can give a string, and only through rot13.
        """
        return codecs.encode, (codecs.encode(str(self), "rot13"), "rot13")


#: The keys that a step reads. Each is one object, as torch 2.11's compiler tells them by identity.
ROWLESS = {name: Rowless(name) for name in (*COUNTERS, "k")}
_PLAIN: dict[str, str] = {key: name for name, key in ROWLESS.items()}


def for_tracing(state: State) -> State:
    """As `unkeyed`, for the keys in `ROWLESS`. torch 2.11 cannot trace that one's `str(key)`."""
    return {_PLAIN.get(key, key): value for key, value in state.items()}


def keyed(state: State) -> State:
    """`state`, with `Rowless` keys for its single numbers."""

    def is_rowless(key: Any, value: Any) -> bool:
        single = isinstance(value, Real) or (isinstance(value, Tensor) and value.dim() == 0)
        return single and isinstance(key, str) and key != "step"

    return {
        ROWLESS.get(key, Rowless(key)) if is_rowless(key, value) else key: value
        for key, value in state.items()
    }


def unkeyed(state: State) -> State:
    return {str(key) if isinstance(key, Rowless) else key: value for key, value in state.items()}


def overwrite(own: State, new: State) -> State:
    """The dict itself is kept, for callers that hold it."""
    own.clear()
    own.update(new)
    return own


class _Buffer(NamedTuple):
    tail: tuple[int, ...]
    dtype: torch.dtype


def _buffers(param: Tensor, group: Group, tails: Tails) -> dict[str, _Buffer]:
    """As they are stored. A complex group's vectors are complex, and its single numbers real."""
    dtype = working_dtype(param.dtype)
    if not group.paired:
        return {key: _Buffer(tail, dtype) for key, tail in tails.items()}
    number = _Buffer((), dtype.to_real())
    return {key: _Buffer(tail[:-1], dtype) if tail else number for key, tail in tails.items()}


def _code(name: str) -> int:
    """State holds a group's name as a number, as torch's checkpoints mangle or refuse strings."""
    return zlib.crc32(name.encode())


def fitted(state: State | None, param: Tensor, group: Group, tails: Tails) -> State:
    """A new dict of state that is plain, on the parameter's device and in its working precision.

    It holds the same tensors where they fit, and zeros if there were none.
    """
    state, buffers = dict(state or {}), _buffers(param, group, tails)
    if any(key in state for key in ("step", "group", *tails)):
        state |= {key: placement.replicated(state[key], param) for key in buffers if key in state}
        _check(state, param, group, buffers)
    else:
        state = _fresh(param, group, buffers) | state
    dtype, state["step"] = working_dtype(param.dtype), int(state["step"])
    if dtype == param.dtype:
        state.pop("master", None)
    elif "master" not in state:
        state["master"] = placement.zeros(param, 0, (), dtype)
        state["master"].copy_(param.detach())
    dtypes = {key: buffer.dtype for key, buffer in buffers.items()}
    dtypes |= {"master": dtype} | dict.fromkeys(COUNTERS, torch.int64)
    keys = [key for key in dtypes if key in state]
    permuted = memory_order(param, group) is not None
    like_points = {"master", *(key for key in tails if group.lies_like_points(tails[key]))}
    for key in keys:
        value = torch.as_tensor(state[key], device=param.device) if key in COUNTERS else state[key]
        value = value.detach() if value.requires_grad else value
        value = value.to(param.device, dtypes[key]).resolve_conj().resolve_neg()
        like_param = permuted and key in like_points
        state[key] = _with_strides_of(param, value) if like_param else value.contiguous()
    if gate.overlapping([extents([param, *map(state.__getitem__, keys)])]):
        state |= {key: state[key].clone() for key in keys}
    return keyed(state)


def memory_order(param: Tensor, group: Group) -> list[int] | None:
    """The order of its dimensions in memory, if that is another and it can be stepped so."""
    if group.flat:
        return memory.permutation(param)
    is_plain = memory.storage_of(param) is not None
    if not (group.element_dims == 2 and is_plain and by_columns(param.detach())):
        return None
    *batch, rows, columns = range(param.dim())
    return [*batch, columns, rows]


def _with_strides_of(param: Tensor, value: Tensor) -> Tensor:
    """A kernel can then walk both as they lie."""
    if value.stride() == param.stride():
        return value
    return value.new_empty_strided(param.shape, param.stride()).copy_(value)


def extents(tensors: list[Tensor]) -> list[tuple[int, int]]:
    return [span for tensor in tensors if (span := memory.extent(placement.shard(tensor)))]


def _fresh(param: Tensor, group: Group, buffers: dict[str, _Buffer]) -> State:
    state: State = {"step": 0, "group": _code(group.name)}
    for key, (tail, dtype) in buffers.items():
        state[key] = placement.zeros(param, group.element_dims, tail, dtype)
    for key in COUNTERS:
        state[key] = torch.zeros((), dtype=torch.int64, device=param.device)
    return state


def _check(state: State, param: Tensor, group: Group, buffers: dict[str, _Buffer]) -> None:
    if "group" in state and state["group"] not in map(_code, (group.name, *group.former_names)):
        names = (repr(name) for name in NAMED if _code(name) == state["group"])
        raise ValueError(
            f"its state is for the group {next(names, 'of another manifold')}, but it is declared "
            f"as {group.declared_as!r}. Declare it as before, or start with a new optimizer"
        )
    if missing := [key for key in ("step", "group", *buffers, *COUNTERS) if key not in state]:
        raise ValueError(f"its state lacks {missing}, so it comes from another optimizer")
    if not (isinstance(state["step"], Real | Tensor) and float(state["step"]) >= 0):
        raise ValueError(f"its state 'step' must be a number >= 0, not {state['step']!r}")
    batch = tuple(param.shape[: param.dim() - group.element_dims])
    shapes = {key: batch + buffer.tail for key, buffer in buffers.items()}
    shapes |= {key: () for key in COUNTERS if not isinstance(state[key], int)}
    if "master" in state:
        shapes["master"] = tuple(param.shape)
    for key, shape in shapes.items():
        if fault := _fault(state[key], shape):
            raise ValueError(f"its state {key!r} {fault}")
        sharding = placement.state_sharding(param, group.element_dims, shape)
        if key not in COUNTERS and placement.sharding(state[key]) != sharding:
            raise ValueError(
                f"its state {key!r} is not sharded as it is. Load it with "
                "torch.distributed.checkpoint.state_dict.set_state_dict"
            )
    dtypes = {key: buffer.dtype for key, buffer in buffers.items()}
    for key, dtype in (dtypes | {"master": working_dtype(param.dtype)}).items():
        if key in state and state[key].is_complex() != dtype.is_complex:
            raise ValueError(f"its state {key!r} is {state[key].dtype}, not {dtype}")


def _fault(value: Any, shape: tuple[int, ...]) -> str | None:
    found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
    if found != shape:
        return (
            f"has the shape {found}, not {shape}: it was made for a parameter of another shape. "
            "Resize the state too, or start with a new optimizer"
        )
    if value.layout is not torch.strided:
        return f"is {value.layout}. It must be dense"
    if gate.overruns(value):
        return "has lost its storage. Bring it back before the step"
    return None
