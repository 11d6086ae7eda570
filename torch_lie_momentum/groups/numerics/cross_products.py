"""Products along dimensions of length three, which keep the layouts of `common.products`."""

from __future__ import annotations

import torch
from torch import Tensor

from ...common.products import batch_innermost


def cross(a: Tensor, b: Tensor, dim: int = -1) -> Tensor:
    if not batch_innermost(b):
        return torch.linalg.cross(a, b, dim=dim)
    p, q = a.movedim(0, -1).unbind(dim - 1), b.movedim(0, -1).unbind(dim - 1)
    parts = [(p[i] * q[j]).addcmul_(p[j], q[i], value=-1) for i, j in ((1, 2), (2, 0), (0, 1))]
    return torch.stack(parts, dim - 1).movedim(-1, 0)


def total(terms: Tensor, dim: int) -> Tensor:
    if not batch_innermost(terms):
        return terms.sum(dim)
    return terms.movedim(0, -1).sum(dim - 1).movedim(-1, 0)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The Frobenius product of each pair of matrices, shaped to broadcast against them."""
    terms = a * b
    if not batch_innermost(terms):
        return terms.sum((-2, -1), True)
    return terms.movedim(0, -1).sum((-3, -2), True).movedim(-1, 0)


def roll_rows(matrices: Tensor, shift: int) -> Tensor:
    if not batch_innermost(matrices):
        return matrices.roll(shift, -2)
    return matrices.movedim(0, -1).roll(shift, -3).movedim(-1, 0)
