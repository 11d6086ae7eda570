"""Tensors of symbols, which stand in for the tensors of a recorded call.

A symbol is an integer that names one number of one `Node`. So an op that only rearranges numbers
needs no rule: it runs on the symbols. An integer below the first symbol stands for itself.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

FIRST_SYMBOL = 1 << 40


class Refused(Exception):
    """The function cannot be compiled. The text says what it does."""


class Variables(NamedTuple):
    """An argument that moves."""

    first: int  # its place among the variables of a tile
    is_indexed: bool


class Data(NamedTuple):
    source: int  # the number of a tensor that depends on no unknown


class Addresses(NamedTuple):
    """Of some numbers of such a tensor, from its first on."""

    source: int
    stride: int  # in numbers
    length: int


class Constant(NamedTuple):
    value: float


class Arithmetic(NamedTuple):
    """A function of a few numbers from each operand, over a batch."""

    function: Callable[..., Sequence[Any]]
    operands: list[Tensor]  # (*batch, numbers)
    width: int  # its results for each entry of the batch


Origin = Variables | Data | Addresses | Constant | Arithmetic


class Node(NamedTuple):
    symbols: range
    origin: Origin


class Symbols:
    """Hands out the symbols of each new node, in order."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        #: That of the op at hand, to which torch rounds a Python number.
        self.dtype = torch.float64
        self._starts: list[int] = []

    def new(self, origin: Origin, shape: Sequence[int]) -> Tensor:
        start = self.nodes[-1].symbols.stop if self.nodes else FIRST_SYMBOL
        symbols = range(start, start + math.prod(shape))
        self.nodes.append(Node(symbols, origin))
        self._starts.append(start)
        return torch.arange(symbols.start, symbols.stop, device="cpu").view(tuple(shape))

    def number_of(self, symbol: int) -> int:
        """That of its node, or −1 if it stands for itself."""
        return bisect.bisect_right(self._starts, symbol) - 1

    def are_data(self, symbols: Tensor) -> bool:
        """Whether they are those of a tensor that depends on no unknown."""
        numbers = {self.number_of(int(end)) for end in symbols.aminmax()}
        return len(numbers) == 1 and isinstance(self.nodes[numbers.pop()].origin, Data)

    def addresses(self, images: Tensor) -> Tensor:
        """Of each channel of some images, which must be data."""
        pixels, first = images[0, 0], self.nodes[self.number_of(int(images.min()))]
        if not (
            isinstance(first.origin, Data) and self.are_data(images) and pixels.is_contiguous()
        ):
            raise TypeError("the images depend on the unknowns, or are broadcast")
        origin = Addresses(
            first.origin.source, pixels.numel(), len(first.symbols) // pixels.numel()
        )
        channels = (images.flatten(2)[..., 0] - first.symbols.start) // origin.stride
        return self.new(origin, [origin.length])[channels]

    def of(self, operand: Tensor | float) -> Tensor:
        """A Python number is data too, so that its value is no part of a kernel."""
        if isinstance(operand, Tensor):
            return operand
        return self.new(Constant(torch.tensor(operand, dtype=self.dtype, device="cpu").item()), ())

    def computed(
        self, function: Callable[..., Sequence[Any]], *vectors: Tensor, shape: Sequence[int] = ()
    ) -> Tensor:
        """`function` gets the last dimension of each of the vectors, whose others broadcast."""
        batch = torch.broadcast_tensors(*(vector[..., 0] for vector in vectors))[0].shape
        operands = [vector.expand(*batch, -1) for vector in vectors]
        return self.new(Arithmetic(function, operands, math.prod(shape)), (*batch, *shape))
