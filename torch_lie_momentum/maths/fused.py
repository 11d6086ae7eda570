"""Runs a formula's kernels, forward and backward, on tensors that `memory` passes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .batch_table import Table


def forward(kernel: Any, table: Table, inputs: Sequence[Tensor]) -> Tensor:
    result = torch.empty(table.result_shape, dtype=inputs[0].dtype, device=inputs[0].device)
    dense = _dense(table, inputs)
    kernel.run(table.sizes, [*map(Tensor.data_ptr, dense), result.data_ptr()])
    return result


def backward(
    kernel: Any, table: Table, inputs: Sequence[Tensor], seed: Tensor, wanted: Sequence[bool]
) -> list[Tensor | None]:
    """The gradient by each input that is `wanted`."""
    tensors = [*_dense(table, inputs), seed.contiguous()]
    gradients: list[Tensor | None] = [None] * len(inputs)
    for i, operand in enumerate(table.operands):
        if wanted[i]:
            pieces = math.ceil(table.sizes.columns / kernel.piece)
            batch = (*table.row_batch, pieces) if i == table.shared else table.batch
            gradient = torch.empty(batch + operand.element, dtype=seed.dtype, device=seed.device)
            gradients[i] = gradient
            tensors.append(gradient)
    kernel.run(table.sizes, [*map(Tensor.data_ptr, tensors)])
    for i, found in enumerate(gradients):
        if found is not None and found.shape != inputs[i].shape:
            gradients[i] = _summed(found, table, i, inputs[i].shape)
    return gradients


def _dense(table: Table, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The caller keeps any copies until the kernel has run, or on a GPU until it is queued."""
    if table.expands:
        pairs = zip(inputs, table.operands, strict=True)
        inputs = [tensor.expand(table.batch + operand.element) for tensor, operand in pairs]
    return [*map(Tensor.contiguous, inputs)]


def _summed(gradient: Tensor, table: Table, i: int, shape: torch.Size) -> Tensor:
    """Over all that input `i` was broadcast to."""
    if i != table.shared:
        return gradient.sum_to_size(shape)
    operand = table.operands[i]
    return gradient.sum_to_size((*operand.row_batch, 1, *operand.element)).reshape(shape)
