"""The one place that decides whether a raw address may reach a kernel."""

from __future__ import annotations

import math
from array import array
from collections.abc import Sequence

import geoopt
import torch
from torch import Tensor

from .. import _torch
from ..kernels.table import Table

# Any other subclass may keep its numbers elsewhere, or give its ops another meaning.
_PLAIN = {Tensor, torch.nn.Parameter, geoopt.ManifoldParameter}


def _storage(tensor: Tensor) -> torch.UntypedStorage | None:
    """The memory of a dense tensor of a plain class, if it has any."""
    if type(tensor) not in _PLAIN or tensor.layout is not torch.strided or tensor.is_nested:
        return None
    try:
        return tensor.untyped_storage()
    except RuntimeError:  # as within torch.func
        return None


def _span(tensor: Tensor) -> int:
    """The bytes from a tensor's first number to the end of its last."""
    if tensor.is_contiguous():
        return tensor.nbytes
    last = sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    return (last + 1) * tensor.itemsize


def extent(tensor: Tensor) -> tuple[int, int] | None:
    """The addresses between which a tensor's numbers lie, if they lie plainly in memory."""
    storage = _storage(tensor)
    try:
        if storage is None or not storage.data_ptr():
            return None
    except RuntimeError:  # torch has not written its zeros out
        return None
    start = tensor.data_ptr()
    return start, start + _span(tensor)


def overruns(tensor: Tensor) -> bool:
    """Whether its storage was freed or shrunk under it, as some offloading does."""
    storage = _storage(tensor)
    if storage is None or tensor.is_meta or not tensor.numel():
        return False
    return int(tensor.storage_offset()) * tensor.itemsize + _span(tensor) > storage.nbytes()


def passes(tensor: Tensor, contiguous: bool = True) -> bool:
    """Whether the memory at its address holds just its values.

    torch can negate or conjugate a tensor lazily, leaving its memory as it was.
    """
    span = extent(tensor)
    return (
        span is not None
        and span[0] % tensor.itemsize == 0
        and not (tensor.is_neg() or tensor.is_conj() or overruns(tensor))
        and (tensor.is_contiguous() or not contiguous)
    )


def row(
    tensors: Sequence[Tensor], forms: Sequence[tuple[int, torch.dtype]], device: torch.device
) -> bytes | None:
    """Their addresses, if each passes and has the number of entries and the dtype of its form."""
    for tensor, (numel, dtype) in zip(tensors, forms, strict=True):
        fits = tensor.numel() == numel and tensor.dtype is dtype and tensor.device == device
        if not (fits and passes(tensor)):
            return None
    return array("q", map(Tensor.data_ptr, tensors)).tobytes()


def table(
    rows: Sequence[bytes], grads: bytes, elements: Sequence[int], shape: Sequence[int]
) -> Table:
    """From what `row` gave for each parameter with its state, and for their gradients."""
    ends = (array("q", [count]).tobytes() for count in elements)
    whole = b"".join(map(bytes.__add__, rows, ends))
    return Table(whole, grads, sum(elements), sum(elements) * math.prod(shape))


def overlapping(extents: Sequence[Sequence[tuple[int, int]]]) -> set[int]:
    """Of several lists of extents, those that have one which overlaps any other extent."""
    found: set[int] = set()
    reach, owner = 0, -1
    for start, end, index in sorted((*e, i) for i, each in enumerate(extents) for e in each):
        if start < reach:
            found |= {owner, index}
        if end > reach:
            reach, owner = end, index
    return found


class Fingerprint:
    """Tells in bulk whether tensors are as they were in all that the gate looks at.

    It holds none of them.
    """

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        dense = tensors and all(tensor.layout is torch.strided for tensor in tensors)
        self._count = len(tensors)
        self._same_forms = _torch.form_check(tensors) if dense else None
        plain = all(_storage(tensor) is not None for tensor in tensors)
        self._locate = Tensor.data_ptr if plain else _location
        self._addresses = self.locate(tensors)

    def locate(self, tensors: Sequence[Tensor]) -> list[int] | None:
        """Where they are now, or None if anything else about them has changed."""
        same = len(tensors) == self._count and self._same_forms and self._same_forms(tensors)
        return [*map(self._locate, tensors)] if same else None

    def matches(self, tensors: Sequence[Tensor]) -> bool:
        return self._addresses is not None and self.locate(tensors) == self._addresses


def _location(tensor: Tensor) -> int:
    span = extent(tensor)
    return span[0] if span else id(tensor)
