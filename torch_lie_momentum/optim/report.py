"""Measures an optimizer for the logger, from what a step leaves behind anyway."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..groups.base import Group
from ..groups.declared import group_of
from . import checks
from .base import LieOptimizer
from .placement import local
from .precision import exact_matmuls, working_dtype
from .slot import COUNTERS
from .staging import dense_rows


@torch.no_grad()
def measure(optimizer: LieOptimizer, options: dict[str, Any]) -> dict[str, float]:
    """The figures of one param group, over this rank's elements."""
    counts = dict.fromkeys(COUNTERS, 0.0)
    norms: list[float] = []
    angles, distances = [0.0], [0.0]
    for param in options["params"]:
        group, state = group_of(param, options["manifold"]), optimizer.state.get(param)
        with exact_matmuls(param.device):
            if param.grad is not None:
                norms.append(_gradient_norm(param, group, options["trivialization"] == "left"))
            if not group.flat:
                distances += (group.distance(p).max().item() for p in checks.parts(param, group))
            if state and state["step"] and not group.flat and local(param).numel():
                step = optimizer._last_step(options, group, state)
                angles.append(group.angle(step, options["retraction"]).max().item())
        for name in COUNTERS if state else ():
            counts[name] += optimizer.state[param][name].item()
    figures = {"step_angle": _largest(angles), "distance": _largest(distances), **counts}
    if norms:
        figures["grad_norm"] = math.hypot(*norms)
    return {"momentum": optimizer._momentum(options), **figures}


def _largest(values: list[float]) -> float:
    return math.nan if any(map(math.isnan, values)) else max(values)


def _gradient_norm(param: Tensor, group: Group, left: bool) -> float:
    """The norm of ∇φ, without the elements that a step would skip."""
    assert param.grad is not None
    # Shards are measured as they are: only rank 0 logs, so it must not communicate.
    grad = param.grad if param.grad.is_sparse else local(param.grad)
    point = param if grad.is_sparse else local(param)
    if grad.shape != point.shape or grad.numel() == 0:
        return 0.0
    rows, grad = dense_rows(grad, len(group.shape), working_dtype(grad.dtype))
    point = local(point if rows is None else point[rows])
    pull = group.gradient(point.to(working_dtype(point.dtype)), local(grad), left, 1.0)
    squares = group.inner(point.to(pull.dtype), pull, pull)
    return math.sqrt(squares.nan_to_num(nan=0, posinf=0).sum().item())
