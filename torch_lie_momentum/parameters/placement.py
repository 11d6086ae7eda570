"""Where a tensor's numbers are: on this rank, on several, or nowhere."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common import torch_internals
from ..common.conversions import real
from ..groups.base import Group
from ..groups.foreign import is_lie_tensor
from . import agreement
from .places import Place, places


def has_values(tensor: Tensor) -> bool:
    return not (tensor.is_meta or torch_internals.is_fake(tensor))


def _distributed() -> Any:
    """torch's DTensor module if it is in use. It is slow to import, and not in every build."""
    return sys.modules.get("torch.distributed.tensor")


def has_ranks() -> bool:
    """Whether any tensor may be distributed."""
    return _distributed() is not None and torch.distributed.is_initialized()


def is_distributed(tensor: Tensor) -> bool:
    module = _distributed()
    return module is not None and isinstance(tensor, module.DTensor)


def is_partial(tensor: Any) -> bool:
    """Whether its values are still to be reduced over several ranks."""
    if not is_distributed(tensor):
        return False
    axes = zip(tensor.placements, tensor.device_mesh.shape, strict=True)
    return any(placement.is_partial() and ranks > 1 for placement, ranks in axes)


def is_fsdp1_buffer(tensor: Tensor) -> bool:
    module = sys.modules.get("torch.distributed.fsdp")
    return isinstance(tensor, getattr(module, "FlatParameter", ()))


def shard(tensor: Any, like: Any = None) -> Tensor:
    """This rank's numbers, laid out over the ranks as `like` is."""
    if not is_distributed(tensor):
        # pypose gives + and * other meanings.
        return tensor.as_subclass(Tensor).detach() if is_lie_tensor(tensor) else tensor
    if like is not None and tensor.placements != like.placements:
        agreement.before("redistribute", like.device_mesh)
        tensor = tensor.redistribute(like.device_mesh, like.placements)
    return tensor.detach().to_local()


def whole(tensor: Any) -> Tensor:
    """All its numbers, on every rank. Every rank must call this."""
    if not is_distributed(tensor):
        return tensor
    agreement.before("whole", tensor.device_mesh)
    return tensor.full_tensor()


def count(tensor: Tensor) -> int:
    """Of its real numbers."""
    return tensor.numel() * (2 if tensor.is_complex() else 1)


def assign(target: Tensor, group: Group, points: Tensor) -> None:
    """The inverse of `points_of`, into a parameter or its gradient."""
    target.copy_(group.as_stored(points, target))


def points_of(tensor: Tensor, group: Group, dtype: torch.dtype) -> Tensor:
    """A contiguous copy of a parameter or of its gradient, as the group takes it."""
    values = torch.empty(tensor.shape, dtype=dtype, device=tensor.device)
    values.copy_(tensor)  # of a subclass, this returns another subclass
    return group.as_points(real(values)).contiguous()


def local(tensor: Tensor) -> Tensor:
    """This rank's numbers as real ones, for reading."""
    return real(shard(tensor))


def zeros(param: Any, element_dims: int, tail: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Zeros of the shape `tail` for each element of `param`, spread over the ranks as it is."""
    batch_dims = param.dim() - element_dims
    shape = torch.Size([*param.shape[:batch_dims], *tail])
    if not is_distributed(param):
        return torch.zeros(shape, dtype=dtype, device=param.device)
    mine = param.detach().to_local()
    values = torch.zeros([*mine.shape[:batch_dims], *tail], dtype=dtype, device=mine.device)
    spread = from_whole_elements(values, shape, param, element_dims)
    return spread.redistribute(param.device_mesh, _state_placements(param, element_dims, shape))


def replicated(value: Any, param: Any) -> Any:
    """A single number as a DTensor, if `param` is one. Anything else is returned as it is.

    In a full state dict, torch takes each single number for a step count, and leaves it plain.
    """
    is_plain_number = isinstance(value, Tensor) and not (value.dim() or is_distributed(value))
    if is_plain_number and is_distributed(param):
        return _distributed().DTensor.from_local(value, param.device_mesh)
    return value


def batch_placements(param: Any, element_dims: int) -> list[Any]:
    """Those of `param`, if no element were split."""
    batch_dims = param.dim() - element_dims
    return [
        _distributed().Replicate() if getattr(placement, "dim", -1) >= batch_dims else placement
        for placement in param.placements
    ]


def from_whole_elements(mine: Tensor, shape: torch.Size, param: Any, element_dims: int) -> Any:
    """A DTensor of `shape`, from the rows that belong to this rank's elements of `param`."""
    placements = batch_placements(param, element_dims)
    stride = torch.empty(shape, device="meta").stride()
    return _distributed().DTensor.from_local(
        mine.contiguous(), param.device_mesh, placements, shape=shape, stride=stride
    )


def _state_placements(param: Any, element_dims: int, shape: Sequence[int]) -> list[Any]:
    """Those of `param`, as far as state of this shape has the same dimensions."""
    batch_dims, module = param.dim() - element_dims, _distributed()

    def fitted(placement: Any, ranks: int) -> Any:
        dim = getattr(placement, "dim", -1)
        if dim < batch_dims:
            return placement
        if len(shape) == batch_dims or ranks == 1:
            return module.Replicate()
        same_size = dim < len(shape) and shape[dim] == param.shape[dim]
        return placement if same_size else module.Shard(len(shape) - 1)

    return [*map(fitted, param.placements, param.device_mesh.shape)]


class Sharding(NamedTuple):
    mesh: Any
    dims: tuple[int | None, ...]  # the dimension that each axis of the mesh splits, if any


def sharding(tensor: Any) -> Sharding | None:
    """None if it is local."""
    return _sharding(tensor.device_mesh, tensor.placements) if is_distributed(tensor) else None


def state_sharding(param: Any, element_dims: int, shape: Sequence[int]) -> Sharding | None:
    """That which state of this shape must have."""
    if not is_distributed(param):
        return None
    return _sharding(param.device_mesh, _state_placements(param, element_dims, shape))


def _sharding(mesh: Any, placements: Sequence[Any]) -> Sharding:
    axes = zip(placements, mesh.shape, strict=True)
    dims = (getattr(placement, "dim", None) if ranks > 1 else None for placement, ranks in axes)
    return Sharding(mesh, tuple(dims))


def sum_over_ranks(value: float | Tensor, key: Sharding | None) -> float | Tensor:
    """The sum of `value` over the shards of a `sharding`. Every rank must call this."""
    if key is None:
        return value
    mesh, dims = key
    module = _distributed()
    placements = [module.Replicate() if dim is None else module.Partial() for dim in dims]
    part = torch.as_tensor(value, dtype=torch.float64, device=mesh.device_type)
    agreement.before("sum", mesh)
    return module.DTensor.from_local(part, mesh, placements).full_tensor()


# Parameters whose single elements are split across ranks, as FSDP2 splits a matrix by its rows.


_ALONE = nullcontext()


def batch_sharding(param: Tensor, group: Group) -> Sharding | None:
    """Its sharding once its elements have been gathered."""
    if (found := sharding(param)) is None:
        return None
    batch = range(param.dim() - group.element_dims)
    return found._replace(dims=tuple(dim if dim in batch else None for dim in found.dims))


def is_split(param: Tensor, group: Group) -> bool:
    return sharding(param) != batch_sharding(param, group)


def gather(tensors: Sequence[Any], param: Any, group: Group) -> list[Tensor]:
    """Plain tensors with whole elements, of the parameter, its gradient or its state."""
    mesh, placements = param.device_mesh, batch_placements(param, group.element_dims)
    agreement.before("gather", mesh)
    # FSDP2 may offload its shards to the host, which the mesh's backend may not serve.
    on_mesh = (tensor.detach().to(mesh.device_type) for tensor in tensors)
    return [each.redistribute(mesh, placements).to_local().to(param.device) for each in on_mesh]


def share(whole: Tensor, like: Any, param: Any, group: Group) -> Tensor:
    """This rank's numbers of `like`, from what `gather` gave for it. It does not communicate."""
    spread = from_whole_elements(whole, like.shape, param, group.element_dims)
    return spread.redistribute(param.device_mesh, like.placements).to_local()


def together(param_groups: Sequence[dict[str, Any]]) -> AbstractContextManager[None]:
    """The context of any work that gathers. If one rank raises in it, all do."""
    if not has_ranks():
        return _ALONE
    found: dict[tuple[int, int | None], Any] = {
        (place.group_index, place.position): place.param
        for index, options in enumerate(param_groups)
        if any(map(is_distributed, options["params"]))
        for place in places(options, index)
        if is_distributed(place.param) and _is_gathered(place)
    }
    if not found:
        return _ALONE
    with_gradients: dict[Any, list[Any]] = {p.device_mesh: [] for p in found.values()}
    for place, param in found.items():
        if param.grad is not None:
            with_gradients[param.device_mesh].append(place)
    return agreement.among({mesh: str(own) for mesh, own in with_gradients.items()})


def _is_gathered(place: Place) -> bool:
    try:
        param, group = place.param, place.group
    except (ValueError, TypeError):  # the checks will say why, on every rank
        return False
    return is_split(param, group) and has_values(shard(param))
