"""Parameters whose single elements are split across ranks, as FSDP2 splits a matrix by its rows."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor

from ..groups.base import Group
from . import agreement, placement
from .placement import Sharding
from .places import Place, places

_ALONE = nullcontext()


def batch_sharding(param: Tensor, group: Group) -> Sharding | None:
    """Its sharding once its elements have been gathered."""
    if (sharding := placement.sharding(param)) is None:
        return None
    batch = range(param.dim() - group.element_dims)
    return sharding._replace(dims=tuple(dim if dim in batch else None for dim in sharding.dims))


def is_split(param: Tensor, group: Group) -> bool:
    return placement.sharding(param) != batch_sharding(param, group)


def gather(tensors: Sequence[Any], param: Any, group: Group) -> list[Tensor]:
    """Plain tensors with whole elements, of the parameter, its gradient or its state."""
    mesh, placements = param.device_mesh, placement.batch_placements(param, group.element_dims)
    agreement.before("gather", mesh)
    # FSDP2 may offload its shards to the host, which the mesh's backend may not serve.
    on_mesh = (tensor.detach().to(mesh.device_type) for tensor in tensors)
    return [each.redistribute(mesh, placements).to_local().to(param.device) for each in on_mesh]


def share(whole: Tensor, like: Any, param: Any, group: Group) -> Tensor:
    """This rank's numbers of `like`, from what `gather` gave for it. It does not communicate."""
    spread = placement.from_whole_elements(whole, like.shape, param, group.element_dims)
    return spread.redistribute(param.device_mesh, like.placements).to_local()


def together(param_groups: Sequence[dict[str, Any]]) -> AbstractContextManager[None]:
    """The context of any work that gathers. If one rank raises in it, all do."""
    if not placement.has_ranks():
        return _ALONE
    found: dict[tuple[int, int | None], Any] = {
        (place.group_index, place.position): place.param
        for index, options in enumerate(param_groups)
        if any(map(placement.is_distributed, options["params"]))
        for place in places(options, index)
        if placement.is_distributed(place.param) and _is_gathered(place)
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
    return is_split(param, group) and placement.has_values(placement.shard(param))
