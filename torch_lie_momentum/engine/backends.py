"""Chooses between a kernel and the tensor path."""

from __future__ import annotations

from typing import Any

from ..compiler import loading
from ..groups.base import Motion
from ..kernels.launch import CpuKernel, TritonKernel
from ..kernels.variants import RowVariant, Variant
from .batch import Slot
from .self_test import self_test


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
            f"fused={fused!r}, but this optimizer has no kernel for the group "
            f"{group.declared_as!r} on {device}. Pass fused=None"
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
    self_test(kernel, variant, slot, motion)
    return kernel
