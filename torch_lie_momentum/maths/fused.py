"""Runs a formula's kernels, forward and backward, on tensors that `memory` passes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.formulas import FORMULAS, Formula
from ..kernels.variants import Pass, Sizes
from . import tensor_forms

# Lays a broadcast batch out as a table of rows and columns, which is all that a kernel walks.


Shape = tuple[int, ...]

# In shorter rows most lanes would be idle, so copying the inputs out costs less.
_SHORTEST_ROW = 16


class Operand(NamedTuple):
    element: Shape
    row_batch: Shape  # its own batch, over the dimensions that make the rows


class BatchTable(NamedTuple):
    sizes: Sizes
    batch: Shape
    row_batch: Shape  # the first dimensions of the batch, which make the rows
    result_shape: Shape
    operands: tuple[Operand, ...]
    shared: int | None  # the input that has one element for a whole row, as a pose over points
    expands: bool  # whether the inputs must be copied out to the whole batch


def table_of(name: str, shapes: Sequence[Shape]) -> BatchTable:
    formula = FORMULAS[name]
    pairs = list(zip(shapes, formula.input_dims, strict=True))
    elements = [tuple(shape[-dims:]) for shape, dims in pairs]
    batch = _broadcast([shape[:-dims] for shape, dims in pairs])
    batches = [_padded(shape[:-dims], len(batch)) for shape, dims in pairs]
    cuts = [cut for cut in range(len(batch) + 1) if _can_cut(batch, batches, cut)]
    cut, batches = (cuts[0], batches) if cuts else (0, [batch] * len(shapes))

    row_steps = tuple(math.prod(own[cut:]) if own[:cut] == batch[:cut] else 0 for own in batches)
    return BatchTable(
        sizes=Sizes(math.prod(batch[:cut]), math.prod(batch[cut:]), row_steps),
        batch=batch,
        row_batch=batch[:cut],
        result_shape=batch + (elements[0] if formula.shape is None else formula.shape),
        operands=tuple(map(Operand, elements, (own[:cut] for own in batches))),
        shared=next((i for i, own in enumerate(batches) if own[cut:] != batch[cut:]), None),
        expands=not cuts,
    )


def _broadcast(shapes: list[Shape]) -> Shape:
    """``torch.broadcast_shapes`` would import SymPy, which takes most of a second."""
    blanks = [torch.zeros((), device="cpu").expand(shape) for shape in shapes]
    return tuple(torch.broadcast_tensors(*blanks)[0].shape)


def _padded(shape: Shape, dims: int) -> Shape:
    return (1,) * (dims - len(shape)) + tuple(shape)


def _can_cut(batch: Shape, batches: list[Shape], cut: int) -> bool:
    """Whether each input, on each side of the cut, either has the whole batch or none of it."""
    if cut and math.prod(batch[cut:]) < _SHORTEST_ROW:
        return False
    sides = slice(cut), slice(cut, None)
    return all(own[s] == batch[s] or math.prod(own[s]) == 1 for own in batches for s in sides)


def forward(kernel: Any, table: BatchTable, inputs: Sequence[Tensor]) -> Tensor:
    result = torch.empty(table.result_shape, dtype=inputs[0].dtype, device=inputs[0].device)
    dense = _dense(table, inputs)
    kernel.run(table.sizes, [*map(Tensor.data_ptr, dense), result.data_ptr()])
    return result


def backward(
    kernel: Any, table: BatchTable, inputs: Sequence[Tensor], seed: Tensor, wanted: Sequence[bool]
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


def _dense(table: BatchTable, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The caller keeps any copies until the kernel has run, or on a GPU until it is queued."""
    if table.expands:
        pairs = zip(inputs, table.operands, strict=True)
        inputs = [tensor.expand(table.batch + operand.element) for tensor, operand in pairs]
    return [*map(Tensor.contiguous, inputs)]


def _summed(gradient: Tensor, table: BatchTable, i: int, shape: torch.Size) -> Tensor:
    """Over all that input `i` was broadcast to."""
    if i != table.shared:
        return gradient.sum_to_size(shape)
    operand = table.operands[i]
    return gradient.sum_to_size((*operand.row_batch, 1, *operand.element)).reshape(shape)


# Holds a formula's Triton kernel to the tensor form on the user's device, before it is trusted.
#
# It works on tensors of its own, drawn from a generator of its own.


_ROWS = 2


@torch.no_grad()
def self_test(kernel: Any, variant: Pass, device: torch.device) -> None:
    """Raises if the two differ, on rows that end within their second block."""
    generator, dtype = np.random.default_rng(0), getattr(torch, variant.dtype)
    formula, inputs = FORMULAS[variant.formula], []
    for i, width in enumerate(variant.widths):
        batch = (_ROWS, 1 if i == variant.shared else kernel.piece + 3)
        draw = _matrices if formula.input_dims[i] == 2 else _vectors
        inputs.append(draw(generator, batch, width, formula).to(device, dtype))
    table = table_of(variant.formula, tuple(tensor.shape for tensor in inputs))
    found: list[Tensor | None]
    if variant.backward:
        seed = torch.from_numpy(generator.standard_normal(table.result_shape)).to(device, dtype)
        found = backward(kernel, table, inputs, seed, variant.wanted)
        expected = tensor_forms.gradients(variant.formula, inputs, seed, variant.wanted)
    else:
        found = [forward(kernel, table, inputs)]
        expected = [tensor_forms.evaluate(variant.formula, *inputs)]
    tolerance = 1e-10 if dtype == torch.float64 else 2e-4
    for a, b in zip(found, expected, strict=True):
        if a is not None and b is not None and not torch.allclose(a, b, tolerance, tolerance):
            raise ArithmeticError(f"{variant} differs from the tensor form on {device}")


def _uniform(generator: np.random.Generator, batch: tuple[int, int], width: int) -> Tensor:
    """As turns, these range from tiny to nearly half a revolution."""
    sizes = 1.7 * np.linspace(1, 0.1, batch[1])[:, None] ** 3
    return torch.from_numpy(generator.uniform(-1, 1, (*batch, width)) * sizes)


def _vectors(
    rng: np.random.Generator, batch: tuple[int, int], width: int, formula: Formula
) -> Tensor:
    vectors = _uniform(rng, batch, width)
    if width == 4:  # a short quaternion magnifies the rounding
        return torch.nn.functional.normalize(vectors, dim=-1)
    return vectors / 4 if formula.needs_short_vectors else vectors


def _matrices(
    rng: np.random.Generator, batch: tuple[int, int], width: int, formula: Formula
) -> Tensor:
    exp, length = formula.poses_from
    poses = tensor_forms.evaluate(exp, _uniform(rng, batch, length))
    columns = 3 if width == 9 else poses.shape[-1]
    return poses[..., : width // columns, :columns]
