"""Loads the CPU's compiled loops for least squares, where they pay."""

from __future__ import annotations

from typing import Any

import torch

from ..kernels import loading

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
