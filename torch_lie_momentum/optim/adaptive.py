"""Adaptive momentum: μ = k/(k + 3), where k counts the steps since the motion last ran uphill.

A param group has one k. It is a tensor that the states of all its parameters share, because state
is what every kind of checkpoint keeps, for every rank.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..kernels.job import Scalars
from . import placement
from .batch import Batch

States = Mapping[Tensor, dict[str, Any]]


def _states(options: dict[str, Any], states: States) -> list[dict[str, Any]]:
    return [states[param] for param in options["params"] if states.get(param)]


def share_counter(options: dict[str, Any], states: States) -> None:
    found = _states(options, states)
    k = next((state["k"] for state in found if "k" in state), None)
    if k is None:
        k = torch.zeros((), dtype=torch.int64, device=found[0]["x"].device)
    for state in found:
        state["k"] = k


def advance(
    options: dict[str, Any], states: States, batches: list[Batch], common: list[tuple[Any, ...]]
) -> float | Tensor:
    """This step's μ. It stays on the device, unless the kernel has summed on the host."""
    state = batches[0].slots[0].state
    if "k" not in state:
        share_counter(options, states)
    k = state["k"]

    sums: dict[Any, float | Tensor] = {}
    for batch, fields in zip(batches, common, strict=True):
        key = batch.slots[0].kind.sharding
        sums[key] = _add(sums.get(key, 0.0), batch.alignment(Scalars(*fields)), k)
    alignment: float | Tensor = 0.0
    for key, part in sums.items():
        alignment = _add(alignment, placement.sum_over_ranks(part, key), k)

    if isinstance(alignment, float) and k.is_cpu:
        view = k.numpy()
        count = int(view) if alignment > 0 else 0
        view[()] = count + 1
        return count / (count + 3)
    k.mul_(alignment > 0)
    wide = any(batch.slots[0].kind.working_dtype == torch.float64 for batch in batches)
    steps = k.to(torch.float64 if wide else torch.float32)
    k.add_(1)
    return steps / (steps + 3)


def _add(total: float | Tensor, part: float | Tensor, k: Tensor) -> float | Tensor:
    return total + (part.to(k.device) if isinstance(part, Tensor) else part)


def last_momentum(options: dict[str, Any], states: States) -> float:
    k = next((int(state["k"]) for state in _states(options, states) if "k" in state), 0)
    return max(k - 1, 0) / (k + 2)
