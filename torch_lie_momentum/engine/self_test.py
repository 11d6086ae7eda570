"""Holds a Triton kernel to the tensor path on the user's own device, before it is trusted.

It works on tensors of its own, drawn from a generator of its own.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.scalars import Scalars
from ..groups.base import Constrained, Motion
from ..kernels.gpu import block_size
from ..kernels.variants import Variant
from ..parameters import gate
from ..parameters.state import State, fitted
from . import kernel_path, tensor_path
from .batch import Batch, Slot

_SCALARS = Scalars(
    lr=0.1,
    gain=1.0,
    weight_decay=0.1,
    translation_scale=2.0,
    reflections=0.0,
    momentum=0.9,
    nesterov=1.0,
    fresh_first=0.1,
    fresh_second=0.05,
    unbias=0.8,
    eps=1e-3,
    decoupled_decay=0.02,
    unbias_last=1.2,
    damping=0.3,
)
_EARLIER_STEPS = 8  # which fill the state


@torch.no_grad()
def self_test(kernel: Any, variant: Variant, like: Slot, motion: Motion) -> None:
    """Raises if the two differ on drift, momentum, a long step, a NaN or an overwrite."""
    lr = torch.full((), 0.1, dtype=like.dtype, device=like.device)
    gain, reflections = like.group.gain, float(like.group.reflects)
    scalars = _SCALARS._replace(lr=lr, gain=gain, reflections=reflections)
    ours, theirs = (_batch(variant, like, motion, kernels) for kernels in ((kernel, kernel), ()))
    if variant.sums:
        found, expected = kernel_path.total(ours, scalars), tensor_path.total(theirs, scalars)
    else:
        kernel_path.step(ours, scalars)
        tensor_path.step(theirs, scalars)
        found, expected = _results(ours), _results(theirs)
    for a, b in zip(found, expected, strict=True):
        assert isinstance(a, Tensor) and isinstance(b, Tensor)
        tolerance = {2: 1e-2, 4: 1e-4, 8: 1e-10}[b.itemsize]
        if not torch.allclose(a.double(), b.double(), rtol=tolerance, atol=tolerance):
            raise ArithmeticError(f"{variant} differs from the tensor path on {like.device}")


def _batch(variant: Variant, like: Slot, motion: Motion, kernels: tuple[Any, ...]) -> Batch:
    """Two parameters, one of which ends within its second block."""
    generator, counts = np.random.default_rng(0), (block_size(variant) + 3, 3)
    pairs = [_parameter(count, variant, like, motion, generator) for count in counts]
    params, states = (list(column) for column in zip(*pairs, strict=True))
    slots = [Slot(param, state, like.group.single(), like.rule) for param, state in pairs]
    addresses = [slot.grad_address(param) for slot, param in zip(slots, params, strict=True)]
    assert all(addresses)
    rows = [slot.row for slot in slots if slot.row]
    table = gate.with_gradients(gate.table(rows, counts, like.group.shape), addresses)
    return Batch(slots[0], motion, kernels, table, params, states, int(like.group.drifts))


def _parameter(
    count: int, variant: Variant, like: Slot, motion: Motion, generator: np.random.Generator
) -> tuple[Tensor, State]:
    group, dtype = like.group.single(), getattr(torch, variant.dtype)

    def draw(shape: tuple[int, ...]) -> Tensor:
        return torch.from_numpy(generator.standard_normal((count, *shape)))

    def draw_gradient() -> Tensor:
        grad = draw(group.shape)
        if group.has_twist_gradients:
            grad[..., -1] = 0
        return grad

    points, grad = draw(group.shape), draw_gradient()
    if isinstance(group, Constrained):
        points = group.project(points) + 1e-3 * draw(group.shape)
    grad[0], grad[1] = torch.nan, 30 * grad[1]
    param = points.to(like.device, dtype).contiguous()
    if variant.transposed:
        param = param.mT.contiguous().mT
    param.grad = torch.empty_like(param).copy_(grad)
    tails = like.rule.tails(group)
    buffers = [points.new_zeros(count, *tail) for tail in tails.values()]
    for _ in range(_EARLIER_STEPS):
        like.rule.update(group, points.clone(), draw_gradient(), buffers, _SCALARS, motion)
    state = fitted(None, param, group, tails)
    for key, buffer in zip(tails, buffers, strict=True):
        state[key].copy_(buffer)
    if variant.half:
        state["master"].copy_(points)[2].zero_()
    return param, state


def _results(batch: Batch) -> list[Any]:
    return [*batch.params, *(tensor for state in batch.states for tensor in batch.slot.read(state))]
