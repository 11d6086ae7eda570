"""Products and norms of batches of matrices, in the form that suits the tensors' layout.

A CPU crawls through tiny matrices one at a time. So a large batch of them arrives with the batch
innermost in memory, where ops on single entries vectorise, and must keep it there.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

#: Past this many terms in an entry of a product, a matmul is quicker in any layout.
MOST_TERMS = 32


def _entries_vectorise(tensor: Tensor) -> bool:
    """They do where the batch is innermost, and also in a contiguous batch of 1×1 matrices."""
    return tensor.stride(0) == 1 and tensor.shape[0] > 4


def batch_innermost(tensor: Tensor) -> bool:
    return not tensor.is_contiguous() and _entries_vectorise(tensor)


def by_columns(tensor: Tensor) -> bool:
    """Whether its matrices lie one after another, but each transposed, as QR leaves them."""
    return not tensor.is_contiguous() and tensor.dim() >= 2 and tensor.mT.is_contiguous()


def _by_entries(a: Tensor) -> bool:
    return _entries_vectorise(a) and a.shape[2] <= MOST_TERMS


def product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b``, without the views that it would take of a batch: each costs as much as an op."""
    if not (a.dim() == b.dim() == 3 and a.shape[0] == b.shape[0]):
        return a @ b
    if not _by_entries(a):
        return torch.bmm(a, b)
    (column, row), *others = _terms(a, b)
    total = column * row
    for column, row in others:
        total.addcmul_(column, row)
    return total


def _terms(a: Tensor, b: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Each column of `a` with its row of `b`. Their outer products add up to ``a @ b``."""
    columns = a.resolve_conj().unsqueeze(3).unbind(2)
    return list(zip(columns, b.resolve_conj().unsqueeze(1).unbind(2), strict=True))


def add_product(
    base: Tensor, a: Tensor, b: Tensor, beta: float, alpha: float = 1, out: Tensor | None = None
) -> Tensor:
    """beta × `base` + alpha × `a` @ `b`, for matrices or for batches of one dimension.

    `out` must be none of the others.
    """
    if a.dim() == 2:
        return torch.addmm(base, a, b, beta=beta, alpha=alpha, out=out)
    if not _by_entries(a):
        return torch.baddbmm(base, a, b, beta=beta, alpha=alpha, out=out)
    (column, row), *others = _terms(a, b)
    total = torch.addcmul(base if beta == 1 else base * beta, column, row, value=alpha, out=out)
    for column, row in others:
        total.addcmul_(column, row, value=alpha)
    return total


def norm(values: Tensor, dim: int | tuple[int, ...] = (-2, -1)) -> Tensor:
    """Over the dimensions `dim`, which count from the end, and are kept with size one."""
    if values.is_complex():  # torch would take a root for each entry
        dims = [dim] if isinstance(dim, int) else dim
        within = [*(each - 1 for each in dims), -1]
        return torch.linalg.vector_norm(torch.view_as_real(values), 2, within, True).squeeze(-1)
    if batch_innermost(values):
        return values.square().sum(dim, True).sqrt_()
    return torch.linalg.vector_norm(values, 2, dim, True)


def embedded_norm(matrix: Tensor) -> Tensor:
    """A complex matrix A + iB counts as the real one [[A, −B], [B, A]]."""
    return norm(matrix).mul_(math.sqrt(2)) if matrix.is_complex() else norm(matrix)
