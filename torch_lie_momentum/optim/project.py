"""Puts parameters on their groups."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..common.conversions import real
from ..common.precision import exact_matmuls, working_dtype
from ..common.warning import warn
from ..groups.base import Constrained
from ..groups.lookup import declaration
from ..parameters import checks, parametrizations, placement
from ..parameters.places import Declaration, Place, all_places, check_patterns
from .options import MANIFOLD, from_a_config


@torch.no_grad()
def project_(params: ParamsT, manifold: Declaration = None) -> None:
    """Replace each element of each parameter, in place, by the nearest point of its group.

    Use it on an average of weights, such as an EMA or SWA copy, or on a rough start. A parameter
    that is not declared is left alone. But a string declares every plain Parameter that you pass,
    so for a whole model, declare by name. On an error, nothing has changed.

    Args:
        params: parameters, named parameters or param groups, as an optimizer takes them.
        manifold: as in `LieMomentum`.

    Example:
        >>> import torch, torch_lie_momentum as tlm
        >>> quats = torch.nn.Parameter(torch.tensor([[2.0, 0, 0, 0]]))
        >>> tlm.project_([quats], "quat_wxyz")
        >>> quats.tolist()
        [[1.0, 0.0, 0.0, 0.0]]
    """
    results, groups = [], _param_groups(params, from_a_config(manifold))
    for options in groups:
        check_patterns(options["manifold"], groups)
    every = all_places(groups)
    with placement.together(groups):
        for place in every:
            with place:
                if (projected := _projected_share(place)) is not None:
                    results.append((place.param, projected))
    if all(declaration(place.param, place.manifold) is None for place in every):
        warn("project_ has done nothing, as none of its parameters has a manifold. Pass manifold=")
    for param, projected in results:
        placement.shard(param).copy_(projected)
        torch.autograd.graph.increment_version(param)


def _projected_share(place: Place) -> Tensor | None:
    """This rank's numbers, or None if they stay as they are."""
    param = place.param
    group, mine = checks.checked_group(place), placement.shard(param)
    is_split = placement.is_split(param, group)
    has_work = isinstance(group, Constrained) and (mine.numel() or is_split)
    if not (has_work and placement.has_values(mine)):
        return None
    checks.check_storage(param)
    checks.check_device(param, group)
    parametrizations.check(param, group)
    assert isinstance(group, Constrained)
    if not is_split:
        return _projected(param, group)
    (whole,) = placement.gather([param], param, group)
    return placement.share(
        _projected(whole, group) if whole.numel() else whole, param, param, group
    )


def _projected(param: Tensor, group: Constrained) -> Tensor:
    mine = placement.shard(param)
    values = group.as_points(real(mine.to(working_dtype(mine.dtype))))
    with exact_matmuls(mine.device):
        if checks.takes_single_numbers(group) and group.fault(values):
            checks.check_not_single_numbers(param, group)
        if checks.is_orthonormal_filter(param, group):
            warn(f"a weight of the shape {tuple(param.shape)} is projected. {checks.AS_A_WHOLE}")
        projected = group.project(values)
        if not projected.isfinite().all() or group.fault(projected):
            raise ValueError(
                f"some of its values have no nearest point in the group {group.declared_as!r}, "
                "as NaN and inf have none"
            )
    return group.as_stored(projected, mine)


def _param_groups(params: Any, manifold: Declaration) -> list[dict[str, Any]]:
    items = _listed(params)
    groups = []
    for given in items if items and isinstance(items[0], dict) else [{"params": items}]:
        entries = _listed(given["params"])
        options = {
            "manifold": from_a_config(given.get("manifold", manifold)),
            "name": given.get("name"),
        }
        MANIFOLD("manifold", options["manifold"])
        if all(isinstance(entry, tuple) for entry in entries):
            options["param_names"], entries = [name for name, _ in entries], [p for _, p in entries]
        for entry in entries:
            if not isinstance(entry, Tensor):
                raise TypeError(f"only tensors can be projected, not {type(entry).__name__}")
        groups.append(options | {"params": entries})
    return groups


def _listed(params: Any) -> list[Any]:
    return [params] if isinstance(params, Tensor) else list(params)
