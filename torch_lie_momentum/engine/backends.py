"""Chooses between a kernel and the tensor path, and loads each kernel once."""

from __future__ import annotations

import re
import threading
from typing import Any

import torch

from .._warnings import warn
from ..groups.base import Motion
from ..kernels.cpu.launch import CpuKernel
from ..kernels.gpu.launch import TritonKernel
from ..kernels.table import Variant
from . import probe
from .slot import Slot

_TRITON_DEVICES = ("cuda",)  # ROCm calls itself that too
_DEVICE_ERRORS = (
    MemoryError,
    torch.OutOfMemoryError,
    getattr(torch, "AcceleratorError", MemoryError),  # from torch 2.8
)
_DEVICE_MESSAGE = re.compile(
    r"out of memory|allocate memory|(CUDA|HIP) error|Triton Error \[(CUDA|HIP)\]", re.IGNORECASE
)
# The driver cannot load what Triton has compiled. That will not pass, and torch's own ops may work.
_WRONG_TOOLCHAIN = re.compile(r"kernel image|unsupported toolchain", re.IGNORECASE)
_lock = threading.Lock()
_loaded: dict[Any, Any] = {}  # a kernel, or why there is none
_warned: set[bool] = set()


def find(
    slot: Slot, motion: Motion, direct: bool, fused: bool | str | None, traced: bool
) -> tuple[Any, ...]:
    """The kernels of a batch, or none where the tensor path must serve."""
    if not (fused or (fused is None and not traced)):
        return ()
    group, rule, device = slot.group, slot.rule, slot.device
    if not (group.kernel and rule.kernel and slot.has_values and device.type in ("cpu", "cuda")):
        if fused:
            raise ValueError(
                f"fused={fused!r}, but this optimizer has no kernel for the group {group.name!r} "
                f"on {device}. Pass fused=None"
            )
        return ()
    # Options that make no difference must not cost another compilation.
    dtype = str(slot.stored if direct else slot.dtype).removeprefix("torch.")
    retraction, left = ("exp", False) if group.flat else (motion.retraction, motion.left)
    variants = [Variant(rule.kernel, group.kernel, dtype, retraction, left)]
    if rule.total:
        variants.append(Variant(rule.total.kernel, group.kernel, dtype, "exp", left))
    triton = fused == "triton" or device.type in _TRITON_DEVICES
    kernels = tuple(_load(variant, triton, slot, motion) for variant in variants)
    failure = next((kernel for kernel in kernels if isinstance(kernel, str)), None)
    if failure is None:
        return kernels
    if fused:
        raise ValueError(f"fused={fused!r} needs the kernel, but {failure}")
    if triton not in _warned:
        _warned.add(triton)
        message = (
            f"{failure}, so steps take the slower tensor path. Pass fused=False to silence this."
        )
        warn(message, RuntimeWarning)
    return ()


def _load(variant: Variant, triton: bool, slot: Slot, motion: Motion) -> Any:
    key = variant, triton, slot.device
    with _lock:
        if key not in _loaded:
            try:
                _loaded[key] = _triton(variant, slot, motion) if triton else CpuKernel(variant)
            except Exception as error:  # a broken install may raise anything
                if _says_nothing_of_the_kernel(error):
                    raise
                name = "Triton" if triton else "Numba"
                _loaded[key] = f"{name} is missing or failed ({type(error).__name__}: {error})"
        return _loaded[key]


def _says_nothing_of_the_kernel(error: BaseException | None) -> bool:
    """Whether memory or the device has failed, which may pass, and may happen on one rank alone."""
    while error is not None:
        if isinstance(error, _DEVICE_ERRORS) or _DEVICE_MESSAGE.search(str(error)):
            return not _WRONG_TOOLCHAIN.search(str(error))
        error = error.__cause__
    return False


def _triton(variant: Variant, slot: Slot, motion: Motion) -> TritonKernel:
    kernel = TritonKernel(variant, slot.device)
    probe.compare(kernel, variant, slot, motion)
    return kernel
