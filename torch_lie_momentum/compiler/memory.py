"""Whether a tensor's numbers lie plainly in memory. A kernel gets no address without `passes`."""

from __future__ import annotations

import geoopt
import torch
from torch import Tensor

# Any other subclass may keep its numbers elsewhere, or give its ops another meaning.
_PLAIN = {Tensor, torch.nn.Parameter, geoopt.ManifoldTensor, geoopt.ManifoldParameter}


def storage_of(tensor: Tensor) -> torch.UntypedStorage | None:
    """The memory of a dense tensor of a plain class, if it has any."""
    if type(tensor) not in _PLAIN or tensor.layout is not torch.strided or tensor.is_nested:
        return None
    try:
        return tensor.untyped_storage()
    except RuntimeError:  # as within torch.func
        return None


def span(tensor: Tensor) -> int:
    """The bytes from a tensor's first number to the end of its last."""
    if tensor.is_contiguous():
        return tensor.nbytes
    last = sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    return (last + 1) * tensor.itemsize


def _start_of(storage: torch.UntypedStorage | None) -> int:
    try:
        return 0 if storage is None else storage.data_ptr()
    except RuntimeError:  # torch has not written its zeros out
        return 0


def extent(tensor: Tensor) -> tuple[int, int] | None:
    """The addresses between which a tensor's numbers lie, if they lie plainly in memory."""
    if not _start_of(storage_of(tensor)):
        return None
    start = tensor.data_ptr()
    return start, start + span(tensor)


def overruns(tensor: Tensor) -> bool:
    """Whether its storage was freed or shrunk under it, as some offloading does."""
    storage = storage_of(tensor)
    if storage is None or tensor.is_meta or not tensor.numel():
        return False
    return int(tensor.storage_offset()) * tensor.itemsize + span(tensor) > storage.nbytes()


def permutation(tensor: Tensor) -> list[int] | None:
    """The order of dimensions that makes it contiguous, if it needs one, as channels_last does."""
    if storage_of(tensor) is None or tensor.is_contiguous():
        return None
    order = sorted(range(tensor.dim()), key=tensor.stride, reverse=True)
    return order if tensor.detach().permute(order).is_contiguous() else None


def passes(tensor: Tensor, contiguous: bool = True) -> bool:
    """Whether the memory at its address holds just its values.

    torch can negate or conjugate a tensor lazily, leaving its memory as it was.
    """
    storage = storage_of(tensor)
    base = _start_of(storage)
    if storage is None or not base or tensor.is_neg() or tensor.is_conj():
        return False
    start = tensor.data_ptr()
    within = start + span(tensor) <= base + storage.nbytes()
    return within and start % tensor.itemsize == 0 and (not contiguous or tensor.is_contiguous())
