"""Loads the CPU's compiled loops for least squares, where they pay."""

from __future__ import annotations

import ctypes
import math
from typing import Any

import torch
from torch import Tensor

from ..groups.base import Group
from ..kernels import loading, memory
from .layout import Variable

# Fewer products are not worth a compiler, and wider ones are quicker as matmuls.
_WORTH_A_KERNEL, _WIDEST = 256, 16


def kernel(name: str, widths: tuple[int, ...], count: int, device: torch.device) -> Any:
    """What the function `name` of `block_products` compiles, or None for the tensor ops."""
    if device.type != "cpu" or count < _WORTH_A_KERNEL or max(widths) > _WIDEST:
        return None

    def make() -> Any:
        from ..kernels.cpu import block_products

        return getattr(block_products, name)(*widths)

    return loading.load_or_warn((name, widths), False, make)


def is_surely_on(group: Group, points: Tensor) -> bool:
    """If so, the tensor ops that would check them, and take far longer, can be left out."""
    eps = torch.finfo(points.dtype).eps
    check = _on_elements("compile_check", group, points, group.reflects, eps)
    if not check:
        return False
    numbers, result = points.double().contiguous(), ctypes.c_int64(1)
    count = numbers.numel() // math.prod(group.shape)
    check.ctypes(numbers.data_ptr(), count, ctypes.addressof(result))
    return bool(result.value)


def moved(
    variable: Variable, points: Tensor, step: Tensor, diagonal: Tensor, free: Tensor
) -> Tensor | None:
    """As `Space.moved` does, or None for its tensor ops."""
    group = variable.group
    moves = _on_elements("compile_moves", group, points, variable.left, group.reflects)
    if not moves:
        return None
    numbers = points.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
    vectors = [each.double().contiguous() for each in (step, diagonal, free)]
    count = numbers.numel() // math.prod(group.shape)
    moves.ctypes(numbers.data_ptr(), count, *map(Tensor.data_ptr, vectors))
    return numbers.to(points.dtype)


def _on_elements(name: str, group: Group, points: Tensor, *options: Any) -> Any:
    """What the function `name` of `elements` compiles, or None."""
    if group.flat or not group.kernel:
        return None
    if not (points.is_cpu and memory.passes(points, contiguous=False)):
        return None

    def make() -> Any:
        from ..kernels.cpu import elements

        return getattr(elements, name)(group.kernel, *options)

    found = loading.load((name, group.kernel, options), False, make)
    return None if isinstance(found, str) else found
