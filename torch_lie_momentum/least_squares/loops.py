"""Loads the CPU's compiled loops for least squares, where they pay."""

from __future__ import annotations

import ctypes
import math
from typing import Any

import torch
from torch import Tensor

from ..groups.base import Group
from ..kernels import loading, memory

# Fewer products are not worth a compiler, and wider ones are quicker as matmuls.
_WORTH_A_KERNEL, _WIDEST = 1 << 13, 16


def kernel(name: str, widths: tuple[int, ...], count: int, device: torch.device) -> Any:
    """The one that `block_products.compile_<name>` makes, or None for the tensor ops."""
    if device.type != "cpu" or count < _WORTH_A_KERNEL or max(widths) > _WIDEST:
        return None

    def make() -> Any:
        from ..kernels.cpu import block_products

        return getattr(block_products, f"compile_{name}")(*widths)

    return loading.load_or_warn((name, widths), False, make)


def is_surely_on(group: Group, points: Tensor) -> bool:
    """If so, the tensor ops that would check them, and take far longer, can be left out."""
    if not (group.kernel and points.is_cpu and memory.passes(points, contiguous=False)):
        return False
    variant = group.kernel, group.reflects, torch.finfo(points.dtype).eps

    def make() -> Any:
        from ..kernels.cpu.membership import compile_check

        return compile_check(*variant)

    if isinstance(check := loading.load(("membership", variant), False, make), str):
        return False
    numbers, result = points.double().contiguous(), ctypes.c_int64(1)
    check.ctypes(
        numbers.data_ptr(), numbers.numel() // math.prod(group.shape), ctypes.addressof(result)
    )
    return bool(result.value)
