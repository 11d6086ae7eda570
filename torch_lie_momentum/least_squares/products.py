"""Products with the Jacobian J, which comes as ``(rows, columns, m, width)`` for each slot.

A vector of residuals comes as ``(rows, m)`` for each slot, and the slots of a term share theirs.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from . import loops
from .layout import Layout, Slot

# An op for each of this many numbers in a row is quicker than a reduction over so few.
_FEW = 16


def gathered(slot: Slot, vector: Tensor) -> Tensor:
    """Each row's part of a vector of the unknowns, ``(rows, columns, width)``."""
    parts = slot.span.of(vector).index_select(0, slot.indices.flatten())
    return parts.unflatten(0, slot.indices.shape)


def scattered(layout: Layout, parts: Iterable[Tensor]) -> Tensor:
    """The sum over the rows of such a part for each slot."""
    total = layout.zeros()
    for slot, part in zip(layout.all_slots(), parts, strict=True):
        slot.span.of(total).index_add_(0, slot.indices.flatten(), part.reshape(-1, slot.span.width))
    return total


def times(layout: Layout, jacobians: Sequence[Tensor], vector: Tensor) -> list[Tensor]:
    """J v, for each term that takes a variable."""
    found, rest = [], iter(jacobians)
    for slots in filter(None, layout.slots):
        parts = [(next(rest) @ gathered(slot, vector)[..., None]).sum((1, 3)) for slot in slots]
        found.append(torch.stack(parts).sum(0))
    return found


def transposed_times(
    layout: Layout, jacobians: Sequence[Tensor], residuals: Sequence[Tensor]
) -> Tensor:
    """Jᵀ r."""
    pairs = zip(jacobians, residuals, strict=True)
    return scattered(layout, [values[:, None, None] @ jacobian for jacobian, values in pairs])


def normal_times(layout: Layout, jacobians: Sequence[Tensor], vector: Tensor) -> Tensor:
    """JᵀJ v."""
    by_term = zip(times(layout, jacobians, vector), filter(None, layout.slots), strict=True)
    return transposed_times(layout, jacobians, [each for each, slots in by_term for _ in slots])


def diagonal(layout: Layout, jacobians: Sequence[Tensor]) -> Tensor:
    """That of JᵀJ, except that a node which one row takes twice counts as two."""
    return scattered(layout, map(_squared_columns, jacobians))


def gradient_and_diagonal(
    layout: Layout, jacobians: Sequence[Tensor], residuals: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """`transposed_times` and `diagonal`, which a kernel gives in one pass."""
    slots = layout.all_slots()
    count = sum(slot.indices.numel() for slot in slots)
    kernels = [loops.kernel("column_sums", (s.span.width,), count, layout.device) for s in slots]
    if not all(kernels):
        return transposed_times(layout, jacobians, residuals), diagonal(layout, jacobians)
    gradient, squares = layout.zeros(), layout.zeros()
    for kernel, slot, jacobian, values in zip(kernels, slots, jacobians, residuals, strict=True):
        tensors = slot.span.of(gradient), slot.span.of(squares), slot.indices, jacobian, values
        kernel(*(tensor.contiguous().numpy() for tensor in tensors))
    return gradient, squares


def _squared_columns(jacobian: Tensor) -> Tensor:
    """With no temporary of its size."""
    if jacobian.shape[2] > _FEW:
        return torch.linalg.vector_norm(jacobian, dim=2).square_()
    total = jacobian.new_zeros(*jacobian.shape[:2], jacobian.shape[3])
    for numbers in jacobian.unbind(2):
        total.addcmul_(numbers, numbers)
    return total
