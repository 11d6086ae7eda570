"""The one place that decides whether a raw address may reach the kernel of a step."""

from __future__ import annotations

import itertools
import math
from array import array
from collections.abc import Sequence
from operator import add, gt, mul
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common import torch_internals
from ..compiler import memory
from ..compiler.memory import extent, passes
from ..kernels.variants import Table
from . import placement


class Form(NamedTuple):
    """What a kernel expects of a tensor."""

    numel: int
    dtype: torch.dtype  # a complex number counts as two of these
    #: Of the dimensions in memory. Ordinary weights may have any, and matrices may be transposed.
    order: list[int] | None = None


def overruns(tensor: Tensor) -> bool:
    """Whether the storage of this rank's numbers was freed or shrunk under them."""
    return memory.overruns(placement.shard(tensor))


def address(tensor: Tensor, form: Form, device: torch.device) -> int:
    """Zero unless the tensor passes, and is what the kernel expects."""
    fits = tensor.dtype.to_real() is form.dtype and tensor.device == device
    if not (fits and passes(tensor, contiguous=False) and placement.count(tensor) == form.numel):
        return 0
    in_order = tensor.detach().permute(form.order) if form.order else tensor
    return tensor.data_ptr() if in_order.is_contiguous() else 0


def row(tensors: Sequence[Tensor], forms: Sequence[Form], device: torch.device) -> bytes | None:
    """The addresses of a parameter and its state, if each has one."""
    addresses = [address(t, form, device) for t, form in zip(tensors, forms, strict=True)]
    return _words(addresses) if all(addresses) else None


def table(rows: Sequence[bytes], elements: Sequence[int], shape: Sequence[int]) -> Table:
    """From what `row` gave for each parameter. It needs `with_gradients` before a step."""
    whole = b"".join(row + _words([count]) for row, count in zip(rows, elements, strict=True))
    return Table(whole, b"", sum(elements), sum(elements) * math.prod(shape))


def with_gradients(table: Table, addresses: Sequence[int]) -> Table:
    """The addresses come from `address` or `MovingFingerprint.relocate`, one for each row."""
    return Table(table.rows, _words(addresses), table.elements, table.numbers, table.kept)


def _words(values: Sequence[int]) -> bytes:
    return array("q", values).tobytes()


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


def sharing_memory(tensors: Sequence[Tensor]) -> int | None:
    """The index of one that shares a number with another. Slices may interleave and share none."""
    suspects = sorted(overlapping([[*filter(None, [extent(tensor)])] for tensor in tensors]))
    layouts = {i: _layout(tensors[i]) for i in suspects}
    for first, second in itertools.combinations(suspects, 2):
        if np.shares_memory(layouts[first], layouts[second]):
            return second
    return None


def _layout(tensor: Tensor) -> np.ndarray:
    """An array at the tensor's addresses, for NumPy to reason about. It must never be read."""
    interface = {
        "version": 3,
        "data": (tensor.data_ptr(), True),
        "typestr": f"|V{tensor.itemsize}",
        "shape": tuple(tensor.shape),
        "strides": tuple(stride * tensor.itemsize for stride in tensor.stride()),
    }
    return np.asarray(SimpleNamespace(__array_interface__=interface))


class Fingerprint:
    """Tells in bulk whether tensors are as they were in all that the gate looks at.

    It holds none of them.
    """

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        dense = tensors and all(tensor.layout is torch.strided for tensor in tensors)
        self._count = len(tensors)
        self._same_forms = torch_internals.form_check(tensors) if dense else None
        self._plain = all(memory.storage_of(tensor) is not None for tensor in tensors)
        self._addresses = self._locate(tensors)

    def _alike(self, tensors: Sequence[Tensor]) -> bool:
        return len(tensors) == self._count and bool(self._same_forms and self._same_forms(tensors))

    def _locate(self, tensors: Sequence[Tensor]) -> list[int]:
        return [*map(Tensor.data_ptr if self._plain else _location, tensors)]

    def matches(self, tensors: Sequence[Tensor]) -> bool:
        """Freeing or resizing a storage moves it, so an equal address speaks for that too."""
        return self._alike(tensors) and self._locate(tensors) == self._addresses


class MovingFingerprint(Fingerprint):
    """A fingerprint for gradients, which may lie somewhere else at every step."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        super().__init__(tensors)
        self._in_memory = [*map(bool, self._addresses)]
        self._itemsizes = [tensor.itemsize for tensor in tensors]
        self._spans = [*map(memory.span, tensors)] if self._plain else []

    def relocate(self, tensors: Sequence[Tensor]) -> list[int] | None:
        """Where they are now, or None if anything else about them has changed."""
        if not self._alike(tensors):
            return None
        addresses = self._locate(tensors)
        if addresses != self._addresses:
            if [*map(bool, addresses)] != self._in_memory or self._any_overruns(tensors):
                return None
            self._addresses = addresses
        return addresses

    def _any_overruns(self, tensors: Sequence[Tensor]) -> bool:
        """An address cannot tell: that of a view into a freed storage is its offset."""
        if not self._plain:
            return any(map(overruns, tensors))
        starts = map(mul, map(Tensor.storage_offset, tensors), self._itemsizes)
        sizes = map(torch.UntypedStorage.nbytes, map(Tensor.untyped_storage, tensors))
        return any(map(gt, map(add, starts, self._spans), sizes))


def _location(tensor: Tensor) -> int:
    """Zero for one that has lost its storage, and its id for one that shows no address."""
    if overruns(tensor):
        return 0
    span = extent(tensor)
    return span[0] if span else id(tensor)
