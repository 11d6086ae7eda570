"""Products along dimensions of length three, in the form that suits the tensors' layout.

One op is best where launches are the cost. On the CPU those ops crawl through three numbers at a
time, so large batches arrive with the batch innermost in memory, and must keep it there.
"""

from __future__ import annotations

import torch
from torch import Tensor


def _batch_innermost(tensor: Tensor) -> bool:
    return not tensor.is_contiguous() and tensor.stride(0) == 1 and tensor.shape[0] > 4


def cross(a: Tensor, b: Tensor, dim: int = -1) -> Tensor:
    if not _batch_innermost(b):
        return torch.linalg.cross(a, b, dim=dim)
    p, q = a.movedim(0, -1).unbind(dim - 1), b.movedim(0, -1).unbind(dim - 1)
    parts = [(p[i] * q[j]).addcmul_(p[j], q[i], value=-1) for i, j in ((1, 2), (2, 0), (0, 1))]
    return torch.stack(parts, dim - 1).movedim(-1, 0)


def total(terms: Tensor, dim: int) -> Tensor:
    if not _batch_innermost(terms):
        return terms.sum(dim)
    return terms.movedim(0, -1).sum(dim - 1).movedim(-1, 0)


def norm(vectors: Tensor, dim: int) -> Tensor:
    if not _batch_innermost(vectors):
        return torch.linalg.vector_norm(vectors, 2, dim, True)
    return vectors.square().sum(dim, keepdim=True).sqrt_()


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The Frobenius product of each pair of matrices, shaped to broadcast against them."""
    terms = a * b
    if not _batch_innermost(terms):
        return terms.sum((-2, -1), True)
    return terms.movedim(0, -1).sum((-3, -2), True).movedim(-1, 0)


def roll_rows(matrices: Tensor, shift: int) -> Tensor:
    if not _batch_innermost(matrices):
        return matrices.roll(shift, -2)
    return matrices.movedim(0, -1).roll(shift, -3).movedim(-1, 0)
