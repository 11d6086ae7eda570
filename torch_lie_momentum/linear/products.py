"""Products with the Jacobian J, which comes as ``(rows, columns, m, width)`` for each incidence.

A vector of residuals comes as ``(rows, m)`` for each incidence. Those of a term share theirs.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..compiler import loading
from ..compiler.lanes import Values
from .layout import Incidence, Layout

# An op for each of this many numbers in a row is quicker than a reduction over so few.
_FEW = 16
_PARTS = 4  # of a Jacobian, that are squared in turn to spare memory


class ColumnSums(NamedTuple):
    gradient: Values  # of J r
    diagonal: Values  # of J²
    scatter: Values  # of (J r)²


def gathered(incidence: Incidence, vector: Tensor) -> Tensor:
    """Each row's part of a vector of the unknowns, ``(rows, columns, width)``."""
    parts = incidence.span.of(vector).index_select(0, incidence.indices.flatten())
    return parts.unflatten(0, incidence.indices.shape)


def scattered(layout: Layout, parts: Iterable[Tensor]) -> Tensor:
    """The sum over the rows of such a part for each incidence."""
    total = layout.zeros()
    for incidence, part in zip(layout.all_incidences(), parts, strict=True):
        incidence.span.of(total).index_add_(
            0, incidence.indices.flatten(), part.reshape(-1, incidence.span.width)
        )
    return total


def times(layout: Layout, jacobians: Iterable[Tensor], vector: Tensor) -> list[Tensor]:
    """J v, for each term that takes a variable."""
    found, rest = [], iter(jacobians)
    for incidences in filter(None, layout.incidences):
        parts = [
            (next(rest) @ gathered(incidence, vector)[..., None]).sum((1, 3))
            for incidence in incidences
        ]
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
    by_term = zip(times(layout, jacobians, vector), filter(None, layout.incidences), strict=True)
    return transposed_times(
        layout, jacobians, [each for each, incidences in by_term for _ in incidences]
    )


def diagonal(layout: Layout, jacobians: Sequence[Tensor]) -> Tensor:
    """That of JᵀJ, except that a node which one row takes twice counts as two."""
    return scattered(layout, map(_squared_columns, jacobians))


def squares_times(layout: Layout, jacobians: Sequence[Tensor], vector: Tensor) -> list[Tensor]:
    """As `times`, with the square of each entry of J."""
    parts = zip(*(jacobian.tensor_split(_PARTS, 2) for jacobian in jacobians), strict=True)
    found = [times(layout, map(Tensor.square, part), vector) for part in parts]
    return [torch.cat(of_a_term, 1) for of_a_term in zip(*found, strict=True)]


def column_sums(
    layout: Layout, jacobians: Sequence[Tensor], residuals: Sequence[Tensor]
) -> ColumnSums:
    """A kernel gives all of them in one pass."""
    incidences = layout.all_incidences()
    count = sum(incidence.indices.numel() for incidence in incidences)
    kernels = [
        kernel_for("compile_column_sums", (incidence.span.width,), count, layout.device)
        for incidence in incidences
    ]
    if not all(kernels):
        return ColumnSums(
            transposed_times(layout, jacobians, residuals),
            diagonal(layout, jacobians),
            scattered(layout, map(_squared_products, jacobians, residuals)),
        )
    sums = ColumnSums(layout.zeros(), layout.zeros(), layout.zeros())
    for kernel, incidence, jacobian, values in zip(
        kernels, incidences, jacobians, residuals, strict=True
    ):
        read = [each.contiguous() for each in (incidence.indices, jacobian, values)]
        addresses = map(Tensor.data_ptr, [*map(incidence.span.of, sums), *read])
        kernel.ctypes(*addresses, *jacobian.shape[:3])
    return sums


def _squared_products(jacobian: Tensor, residuals: Tensor) -> Tensor:
    pairs = zip(jacobian.chunk(_PARTS, 2), residuals.chunk(_PARTS, 1), strict=True)
    first, *others = (values.square()[:, None, None] @ part.square() for part, values in pairs)
    return sum(others, first)


def _squared_columns(jacobian: Tensor) -> Tensor:
    """With no temporary of its size."""
    if jacobian.shape[2] > _FEW:
        return torch.linalg.vector_norm(jacobian, dim=2).square_()
    total = jacobian.new_zeros(*jacobian.shape[:2], jacobian.shape[3])
    for numbers in jacobian.unbind(2):
        total.addcmul_(numbers, numbers)
    return total


# Fewer products are not worth a compiler, and wider ones are quicker as matmuls.
_WORTH_A_KERNEL, _WIDEST = 256, 16


def kernel_for(name: str, widths: tuple[int, ...], count: int, device: torch.device) -> Any:
    """What the function `name` of `block_products` compiles, or None for the tensor ops."""
    if device.type != "cpu" or count < _WORTH_A_KERNEL or max(widths) > _WIDEST:
        return None
    return loading.for_the_cpu(f"linear.block_products.{name}", *widths)
