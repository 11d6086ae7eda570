"""Reads the state of torch's Adam and AdamW."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.conversions import real
from ..common.precision import working_dtype
from ..groups.base import Constrained, Group
from ..parameters import placement
from ..parameters.places import Options, Place

# They choose among torch's implementations, and change no step.
_TORCHS_OWN = ("amsgrad", "foreach", "fused", "capturable", "differentiable")
_MOST_NUMBERS_ONE_BY_ONE = 16


def is_adams(saved: Any) -> bool:
    """Of torch's optimizers only these two have `amsgrad`. geoopt's also has `stabilize`."""
    if not (isinstance(saved, Mapping) and saved.get("param_groups") and "state" in saved):
        return False
    keys = set(saved["param_groups"][0])
    return {"amsgrad", "betas"} <= keys and keys.isdisjoint({"algorithm", "stabilize"})


def options_from(saved: Options, current: Options) -> Options:
    if saved["amsgrad"]:
        raise ValueError("the state is from Adam with amsgrad=True, which this optimizer lacks")
    return current | {key: value for key, value in saved.items() if key not in _TORCHS_OWN}


class Moments(NamedTuple):
    step: int
    first: Tensor
    second: Tensor


def moments_of(place: Place, state: Mapping[str, Any] | None) -> Moments:
    """Zeros if Adam never stepped it."""
    param = place.param
    if not state:
        return Moments(0, torch.zeros_like(param), torch.zeros_like(param))
    with place:
        for key in ("exp_avg", "exp_avg_sq"):
            if (shape := getattr(state.get(key), "shape", None)) != param.shape:
                raise ValueError(f"Adam's state {key!r} has the shape {shape and tuple(shape)}")
    first, second = (state[key].to(param.device) for key in ("exp_avg", "exp_avg_sq"))
    return Moments(int(state["step"]), first, second)


class OnGroup(NamedTuple):
    """This rank's elements, in working precision."""

    point: Tensor
    grads: list[Tensor]  # the first moment, and then the `_deviations`


def on_group(param: Tensor, group: Group, moments: Moments) -> OnGroup:
    if placement.is_split(param, group):
        raise ValueError("it is split across ranks, so Adam's state cannot be converted for it")
    point, first, second = (
        group.as_points(real(placement.shard(each, like=param).to(working_dtype(param.dtype))))
        for each in (param, moments.first, moments.second)
    )
    grads = [first, *_deviations(group, second)]
    if not (isinstance(group, Constrained) and group.pose_blocks):
        return OnGroup(point, grads)
    # Under Adam a quaternion has any length, and its gradients are by those numbers.
    grads = [group.gradient_without_drift(point, each) for each in grads]
    return OnGroup(group.without_drift(point), grads)


def _deviations(group: Group, variances: Tensor) -> Iterator[Tensor]:
    """Gradients whose squares add up to Adam's second moment, under any linear map.

    Adam knows no correlation, so each number makes one of its own. In a large matrix, one with
    random signs has nearly the same length as all of those.
    """
    roots, numbers = variances.sqrt(), math.prod(group.shape)
    if numbers <= _MOST_NUMBERS_ONE_BY_ONE or group.pose_blocks:
        masks = torch.eye(numbers, device="cpu")
    else:
        generator = torch.Generator().manual_seed(0)
        masks = torch.randint(2, (1, numbers), generator=generator, device="cpu") * 2 - 1
    return (roots * mask.view(group.shape).to(roots) for mask in masks)
