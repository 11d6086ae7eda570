"""Measures an optimizer for the logger, from what a step leaves behind anyway."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..common.precision import exact_matmuls, working_dtype
from ..engine.staging import dense_rows, plain
from ..groups.base import Constrained, Group
from ..parameters import checks, split
from ..parameters.gate import overruns
from ..parameters.placement import is_partial, local, sharding
from ..parameters.places import Place, places
from ..parameters.state import State
from .base import LieOptimizer
from .view import View


@torch.no_grad()
def measure(optimizer: LieOptimizer, view: View, index: int) -> dict[str, float]:
    """The figures of one param group, over this rank's elements. It must not communicate.

    A figure that can only be zero is left out, and so is one that needs a part on another rank.
    """
    found: dict[str, list[float]] = defaultdict(list)
    for place in places(view.param_groups[index], index):
        state = view.states.get(place.param, {})
        if not any(map(overruns, [place.param, *filter(torch.is_tensor, state.values())])):
            with exact_matmuls(place.param.device):
                for name, value in _figures(optimizer, place, state):
                    found[name].append(value)
    if any(map(math.isnan, found.get("grad_norm", []))):
        del found["grad_norm"]
    return {name: _TOTALS.get(name, _largest)(values) for name, values in found.items()}


def _figures(optimizer: LieOptimizer, place: Place, state: State) -> Iterator[tuple[str, float]]:
    param, group, options = place.param, place.group, place.options
    retraction = options.get("retraction", "exp")
    for name in optimizer._counters:
        if name == "skipped" or group.can_saturate(retraction):
            yield name, int(state.get(name, 0))
    if split.is_split(param, group):
        return
    if param.grad is not None and not overruns(param.grad):
        left = options.get("trivialization") == "left"
        is_whole = _lies_like(param.grad, param)
        yield "grad_norm", _gradient_norm(param, group, left) if is_whole else math.nan
    if not (isinstance(group, Constrained) and (point := local(param)).numel()):
        return
    if group.drifts or not group.pose_blocks:  # any numbers are an axis-angle vector
        for part in checks.parts(param, group):
            yield "distance", group.distance(part).max().item()
    if state.get("step"):
        point = group.as_points(point.to(working_dtype(point.dtype)))
        last = options | optimizer._options_of_the_last_step(place.group_index)
        step = optimizer._last_step(last, group, point, state)
        if (angles := group.angle(step, retraction)) is not None:
            yield "step_angle", angles.max().item()
        if len(group.pose_blocks) > 1:
            shifts = step.split(group.pose_blocks, -1)[1]
            dims = 2 if group.pose_blocks[0] == 1 else 3
            yield "step_shift", shifts.unflatten(-1, (-1, dims)).norm(dim=-1).max().item()


def _lies_like(grad: Tensor, param: Tensor) -> bool:
    """Whether this rank holds the whole gradient of its own elements."""
    return not is_partial(grad) and sharding(grad) == sharding(param)


def _largest(values: list[float]) -> float:
    return math.nan if any(map(math.isnan, values)) else max(values)


_TOTALS: dict[str, Callable[[list[float]], float]] = {
    "skipped": sum,
    "saturated": sum,
    "grad_norm": lambda norms: math.hypot(*norms),
}


def _gradient_norm(param: Tensor, group: Group, left: bool) -> float:
    """The norm of ∇φ, without the elements that a step would skip."""
    assert param.grad is not None
    grad = param.grad if param.grad.is_sparse else local(param.grad)
    point = param if grad.is_sparse else local(param)
    if grad.shape != point.shape or grad.numel() == 0:
        return 0.0
    rows, grad = dense_rows(grad, group.element_dims, working_dtype(grad.dtype))
    grad = plain(grad, working_dtype(grad.dtype))
    point = local(point if rows is None else point[rows])
    point, grad = map(group.as_points, (point, local(grad)))
    lie_grad = group.gradient(point.to(working_dtype(point.dtype)), grad, left, 1.0)
    squares = group.inner(point.to(lie_grad.dtype), lie_grad, lie_grad)
    return math.sqrt(squares.nan_to_num(nan=0, posinf=0).sum().item())
