"""Chooses between a kernel and the tensor path."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.scalars import Scalars
from ..compiler import loading
from ..groups.base import Constrained, Motion
from ..kernels.gpu import block_size
from ..kernels.launch import CpuKernel, TritonKernel
from ..kernels.variants import RowVariant, Variant
from ..parameters import gate
from ..parameters.state import State, fitted
from . import kernel_path, tensor_path
from .batch import Batch, Slot


def find(
    slot: Slot, motion: Motion, direct: bool, fused: bool | str | None, traced: bool
) -> tuple[Any, ...]:
    """The kernels of a batch, or none where the tensor path must serve."""
    if not (fused or (fused is None and not traced)):
        return ()
    group, rule, device = slot.group, slot.rule, slot.device
    triton = fused == "triton" or device.type in loading.TRITON_DEVICES
    # Options that make no difference must not cost another compilation.
    dtype = str(slot.stored.to_real() if direct else slot.dtype).removeprefix("torch.")
    kernels: tuple[Any, ...] = ()
    if slot.has_values and device.type in ("cpu", "cuda"):
        if group.kernel and rule.kernel:
            variants = _variants(slot, motion, direct, dtype)
            kernels = tuple(_load(variant, triton, slot, motion) for variant in variants)
        elif rule.couples_rows and group.row_kernel and not (triton or slot.has_master):
            kernels = (_load_rows(RowVariant(group.row_kernel, group.count, dtype)),)
    if fused and not kernels:
        raise ValueError(
            f"fused={fused!r}, but this optimizer has no kernel for the group {group.name!r} "
            f"on {device}. Pass fused=None"
        )
    failure = next((kernel for kernel in kernels if isinstance(kernel, str)), None)
    if failure is None:
        return kernels
    if fused:
        raise ValueError(f"fused={fused!r} needs the kernel, but {failure}")
    advice = "so steps take the slower tensor path. Pass fused=False to silence this."
    loading.warn_once(triton, f"{failure}, {advice}")
    return ()


def _variants(slot: Slot, motion: Motion, direct: bool, dtype: str) -> list[Variant]:
    group, rule = slot.group, slot.rule
    assert rule.kernel and group.kernel
    retraction, left = ("exp", False) if group.flat else (motion.retraction, motion.left)
    transposed = group.shape if direct and slot.is_transposed else None
    variants = [Variant(rule.kernel, group.kernel, dtype, retraction, left, transposed)]
    if rule.total:
        variants.append(Variant(rule.total.kernel, group.kernel, dtype, "exp", left, transposed))
    return variants


def _load_rows(variant: RowVariant) -> Any:
    return loading.load(variant, False, lambda: loading.imported("kernels.rows.RowKernel")(variant))


def _load(variant: Variant, triton: bool, slot: Slot, motion: Motion) -> Any:
    def make() -> Any:
        return _triton(variant, slot, motion) if triton else CpuKernel(variant)

    return loading.load((variant, slot.device), triton, make)


def _triton(variant: Variant, slot: Slot, motion: Motion) -> TritonKernel:
    kernel = TritonKernel(variant, slot.device)
    _self_test(kernel, variant, slot, motion)
    return kernel


# Holds a Triton kernel to the tensor path on the user's own device, before it is trusted.
#
# It works on tensors of its own, drawn from a generator of its own.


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
def _self_test(kernel: Any, variant: Variant, like: Slot, motion: Motion) -> None:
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
