"""The one place that decides whether a raw address may reach a kernel."""

from __future__ import annotations

import functools
import math
from array import array
from collections.abc import Sequence

import geoopt
import torch
from torch import Tensor

from ..kernels.table import Table

# Any other subclass may keep its numbers elsewhere, or give its ops another meaning.
_PLAIN = {Tensor, torch.nn.Parameter, geoopt.ManifoldParameter}
_Guards = getattr(torch._C._dynamo.guards, "TensorGuards", None)
_NO_KEYS = torch._C.DispatchKeySet(torch._C.DispatchKey.Undefined)
# The guards would otherwise take a change of autocast or of a dispatch mode for one of the tensor.
_without_modes = functools.partial(torch._C._ForceDispatchKeyGuard, _NO_KEYS, _NO_KEYS)


def extent(tensor: Tensor) -> tuple[int, int] | None:
    """The addresses between which a tensor's numbers lie, if they lie plainly in memory."""
    if type(tensor) not in _PLAIN or tensor.layout is not torch.strided or tensor.is_nested:
        return None
    try:
        start, storage = tensor.data_ptr(), tensor.untyped_storage()
        base = storage.data_ptr()
    except RuntimeError:  # it has no storage, as within torch.func
        return None
    if tensor.is_contiguous():
        return (start, start + tensor.nbytes) if base else None
    last = sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    return (start, start + (last + 1) * tensor.itemsize) if base else None


def overruns(tensor: Tensor) -> bool:
    """Whether its storage was freed or shrunk under it, as some offloading does."""
    if type(tensor) not in _PLAIN or tensor.is_meta or not torch._C._has_storage(tensor):
        return False
    if tensor._is_zerotensor() or not tensor.numel():
        return False
    span, storage = extent(tensor), tensor.untyped_storage()
    if span is None:
        return storage.nbytes() == 0
    return span[1] > storage.data_ptr() + storage.nbytes()


def passes(tensor: Tensor, contiguous: bool = True) -> bool:
    """Whether the memory at its address holds just its values: no sign is only a flag."""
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

    It holds none of them. The check of class, device, dtype, shape, strides and flags is the one
    that torch.compile runs, in C++. Where torch lacks it nothing matches, and all is checked anew.
    """

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self._count, self._guards = len(tensors), None
        if _Guards and tensors and all(t.layout is torch.strided for t in tensors):
            with _without_modes():
                self._guards = _Guards(*tensors, dynamic_dims_sizes=None, dynamic_dims_strides=None)
        plain = all(type(t) in _PLAIN and torch._C._has_storage(t) for t in tensors)
        self._locate = Tensor.data_ptr if plain else _location
        self._addresses = self.locate(tensors)

    def locate(self, tensors: Sequence[Tensor]) -> list[int] | None:
        """Where they are now, or None if anything else about them has changed."""
        with _without_modes():
            same = len(tensors) == self._count and self._guards and self._guards.check(*tensors)
        return [*map(self._locate, tensors)] if same else None

    def matches(self, tensors: Sequence[Tensor]) -> bool:
        return self._addresses is not None and self.locate(tensors) == self._addresses


def _location(tensor: Tensor) -> int:
    span = extent(tensor)
    return span[0] if span else id(tensor)
