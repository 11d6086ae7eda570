"""Checks of a parameter: of its declaration when it is added, of its values at its first step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import geoopt
from torch import Tensor

from ..groups import declared
from ..groups.base import Group
from . import placement
from .precision import exact_matmuls, working_dtype

_NUMBERS_AT_ONCE = 1 << 18
_FLATTENED = (
    "FSDP1 flattens parameters, which hides their groups. Use FSDP2 (fully_shard), or keep them "
    'out of FSDP1 with ignored_states; declare ordinary weights with manifold="euclidean"'
)


def describe(param_group: dict[str, Any], group_index: int, index: int) -> str:
    names = param_group.get("param_names")
    name = f" {names[index]!r}" if names else ""
    shape = tuple(param_group["params"][index].shape)
    return f"parameter {index}{name} of param group {group_index}, with shape {shape}"


@contextmanager
def naming(subject: str) -> Iterator[None]:
    """Put `subject` before the message of a ValueError or TypeError."""
    try:
        yield
    except (ValueError, TypeError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{subject}: {error}").with_traceback(error.__traceback__) from None


def checked_group(param: Tensor, options: dict[str, Any]) -> Group:
    if any(kind.__name__ == "LieTensor" for kind in type(param).__mro__):
        raise TypeError(
            "it is a pypose LieTensor, whose .grad is not the gradient of its numbers. Optimize "
            'torch.nn.Parameter(x.matrix().detach()) with manifold="so3" or "se3" instead'
        )
    manifold = declared.manifold_of(param, options["manifold"])
    # A flat parameter may hide anything; a flattened view still has its declaration, if any.
    hidden = getattr(param, "_is_flat_param", False)
    flattened = manifold is not None and getattr(param, "_fsdp_flattened", False)
    if (hidden or flattened) and type(manifold) is not geoopt.Euclidean:
        raise ValueError(_FLATTENED)
    group = declared.group_of(param, options["manifold"])
    if placement.splits_elements(param, len(group.shape)):
        raise ValueError(
            f"each of its {group.shape} elements is split across ranks. Give it a leading batch "
            "dimension to shard along, such as param[None], or pass it to fully_shard's "
            "ignored_params"
        )
    if refusal := group.refusal(options["retraction"]):
        raise ValueError(refusal)
    return group


def check_storage(param: Tensor) -> None:
    if param.numel() and any(
        n > 1 and s == 0 for n, s in zip(param.shape, param.stride(), strict=True)
    ):
        raise ValueError("its elements share memory, as after expand(). Use repeat() or clone()")


def check_values(param: Tensor, group: Group) -> None:
    if group.flat or not placement.has_values(param):
        return
    with exact_matmuls(param.device):
        for part in parts(param, group):
            if fault := group.fault(part):
                raise ValueError(f"it {fault}")


def resemblance(param: Tensor) -> str | None:
    """The group that an undeclared parameter appears to be in."""
    if not (param.is_floating_point() and param.dim() >= 1 and placement.has_values(param)):
        return None
    sharded, values = placement.is_distributed(param), param.detach()
    # A part of one pose or quaternion shows nothing. Every rank comes here, so it can be gathered.
    values = (
        cast(Any, values).full_tensor()
        if sharded and param.numel() <= 16
        else placement.local(values)
    )
    if values.numel() == 0:
        return None
    while values.dim() > 3:
        values = values[0]
    sample = values[:256].to(working_dtype(values.dtype))
    with exact_matmuls(param.device):
        return declared.resemblance(sample, param.shape, sharded)


def parts(param: Tensor, group: Group) -> Iterator[Tensor]:
    """This rank's points in working precision, few enough at a time to need little memory."""
    values = placement.local(param.detach())
    if values.numel() == 0:
        return
    pieces = [values]
    if group.uniform and values.dim() > len(group.shape):
        count = max(1, _NUMBERS_AT_ONCE // math.prod(group.shape))
        pieces = list(values.reshape(-1, *group.shape).split(count))
    for piece in pieces:
        yield piece.to(working_dtype(piece.dtype))
