"""Lays a broadcast batch out as a table of rows and columns, which is all that a kernel walks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from ..kernels.calls import Sizes
from ..kernels.formulas import FORMULAS

Shape = tuple[int, ...]

# In shorter rows most lanes would be idle, so copying the inputs out costs less.
_SHORTEST_ROW = 16


class Operand(NamedTuple):
    element: Shape
    row_batch: Shape  # its own batch, over the dimensions that make the rows


class Table(NamedTuple):
    sizes: Sizes
    batch: Shape
    row_batch: Shape  # the first dimensions of the batch, which make the rows
    result_shape: Shape
    operands: tuple[Operand, ...]
    shared: int | None  # the input that has one element for a whole row, as a pose over points
    expands: bool  # whether the inputs must be copied out to the whole batch


def table_of(name: str, shapes: Sequence[Shape]) -> Table:
    formula = FORMULAS[name]
    pairs = list(zip(shapes, formula.input_dims, strict=True))
    elements = [tuple(shape[-dims:]) for shape, dims in pairs]
    batch = _broadcast([shape[:-dims] for shape, dims in pairs])
    batches = [_padded(shape[:-dims], len(batch)) for shape, dims in pairs]
    cuts = [cut for cut in range(len(batch) + 1) if _can_cut(batch, batches, cut)]
    cut, batches = (cuts[0], batches) if cuts else (0, [batch] * len(shapes))

    row_steps = tuple(math.prod(own[cut:]) if own[:cut] == batch[:cut] else 0 for own in batches)
    return Table(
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
    blanks = [torch.empty((), device="cpu").expand(shape) for shape in shapes]
    return tuple(torch.broadcast_tensors(*blanks)[0].shape)


def _padded(shape: Shape, dims: int) -> Shape:
    return (1,) * (dims - len(shape)) + tuple(shape)


def _can_cut(batch: Shape, batches: list[Shape], cut: int) -> bool:
    """Whether each input, on each side of the cut, either has the whole batch or none of it."""
    if cut and math.prod(batch[cut:]) < _SHORTEST_ROW:
        return False
    sides = slice(cut), slice(cut, None)
    return all(own[s] == batch[s] or math.prod(own[s]) == 1 for own in batches for s in sides)
