"""Adaptive momentum: μ = k/(k + 3), where k counts the steps since the motion last ran uphill.

A param group has one k. It is a tensor that the states of all its parameters share, because state
is what every kind of checkpoint keeps, for every rank.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..common.scalars import Scalars
from ..engine import run
from ..engine.batch import Batch
from ..groups.base import Group, Motion
from ..parameters import gate
from ..parameters.state import Rowless, State
from .first_order import gradient

States = Mapping[Tensor, State]


def alignment(
    group: Group, point: Tensor, grad: Tensor, buffers: Sequence[Tensor], s: Scalars, motion: Motion
) -> Tensor:
    """⟨y', x⟩ for each element, or zero where that is not finite."""
    descent = group.stretch(
        gradient(group, point, grad, s, motion.left, -s.lr), s.translation_scale
    )
    return group.inner(point, descent, buffers[0]).nan_to_num_(0, 0, 0)


def _states(options: dict[str, Any], states: States) -> list[State]:
    return [states[param] for param in options["params"] if "x" in states.get(param, ())]


def counter_is_freed(options: dict[str, Any], states: States) -> bool:
    for param in options["params"]:
        if isinstance(k := states.get(param, {}).get("k"), Tensor):
            return gate.overruns(k)
    return False


def share_counter(options: dict[str, Any], states: States) -> None:
    found = _states(options, states)
    k = next((state["k"] for state in found if "k" in state), None)
    if k is None:
        k = torch.zeros((), dtype=torch.int64, device=found[0]["x"].device)
    k = torch.as_tensor(k, dtype=torch.int64, device=found[0]["x"].device)
    for state in found:
        state[Rowless("k")] = k


def advance(
    options: dict[str, Any], states: States, batches: list[Batch], common: list[tuple[Any, ...]]
) -> float | Tensor:
    """This step's μ. It stays on the device, unless the kernel has summed on the host."""
    first, last = batches[0].states[0], batches[-1].states[-1]
    if not isinstance(first.get("k"), Tensor) or first["k"] is not last.get("k"):
        share_counter(options, states)
    k = first["k"]
    total = run.total(zip(batches, [Scalars(*each) for each in common], strict=True), k.device)
    if isinstance(total, float) and k.is_cpu:
        view = k.numpy()
        count = int(view) if total > 0 else 0
        view[()] = count + 1
        return count / (count + 3)
    k.mul_(total > 0)
    wide = any(batch.slot.dtype == torch.float64 for batch in batches) and k.device.type != "mps"
    steps = k.to(torch.float64 if wide else torch.float32)
    k.add_(1)
    return steps / (steps + 3)


def last_momentum(options: dict[str, Any], states: States) -> float:
    k = next((int(state["k"]) for state in _states(options, states) if "k" in state), 0)
    return max(k - 1, 0) / (k + 2)
