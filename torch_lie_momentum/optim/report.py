"""Measures an optimizer for the logger, from what a step leaves behind anyway."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..common.precision import exact_matmuls, working_dtype
from ..engine.staging import dense_rows, plain
from ..groups.base import Constrained, Group
from ..parameters import checks, split
from ..parameters.gate import overruns
from ..parameters.placement import is_partial, local, sharding
from ..parameters.places import places
from ..parameters.state import COUNTERS
from .base import LieOptimizer


@torch.no_grad()
def measure(optimizer: LieOptimizer, options: dict[str, Any]) -> dict[str, float]:
    """The figures of one param group, over this rank's elements.

    Only rank 0 logs, so it must not communicate, and cannot measure a part of an element.
    """
    counts = dict.fromkeys(COUNTERS, 0.0)
    norms: list[float] = []
    angles: list[float] = []
    distances: list[float] = []
    has_parts, has_all_norms = False, True
    for place in places(options, 0):
        param, group, state = place.param, place.group, optimizer.state.get(place.param, {})
        if any(map(overruns, [param, *filter(torch.is_tensor, state.values())])):
            continue  # it has been offloaded
        for name in COUNTERS:
            counts[name] += int(state.get(name, 0))
        if split.is_split(param, group):
            has_parts = True
            continue
        with exact_matmuls(param.device):
            if param.grad is not None and not _lies_like(param.grad, param):
                has_all_norms = False
            elif param.grad is not None and not overruns(param.grad):
                norms.append(_gradient_norm(param, group, options.get("trivialization") == "left"))
            if isinstance(group, Constrained) and (point := local(param)).numel():
                distances += (group.distance(p).max().item() for p in checks.parts(param, group))
                if state.get("step"):
                    point = group.as_points(point.to(working_dtype(point.dtype)))
                    step = optimizer._last_step(options, group, point, state)
                    angles.append(group.angle(step, options.get("retraction", "exp")).max().item())
    figures = dict(counts)
    if distances or not has_parts:
        figures |= {"step_angle": _largest(angles), "distance": _largest(distances)}
    if norms and has_all_norms:
        figures["grad_norm"] = math.hypot(*norms)
    return optimizer._figures(options) | figures


def _lies_like(grad: Tensor, param: Tensor) -> bool:
    """Whether this rank holds the whole gradient of its own elements."""
    return not is_partial(grad) and sharding(grad) == sharding(param)


def _largest(values: list[float]) -> float:
    return math.nan if any(map(math.isnan, values)) else max(values, default=0.0)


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
