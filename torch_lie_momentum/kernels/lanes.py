"""The arithmetic that a step is written in. Each operation emits code for a block of elements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np


class Lanes(ABC):
    """One number, or one truth value, for each element of a block."""

    finfo: np.finfo[Any]

    @abstractmethod
    def constant(self, value: float) -> Lanes: ...

    @abstractmethod
    def operate(self, name: str, *others: Any) -> Lanes:
        """Emit one of: add, sub, mul, div, less, and, not, neg, abs, sqrt, round, select."""

    @abstractmethod
    def scaled_bits(self, factor: float, offset: float) -> Lanes:
        """The float whose bits, as an integer, are `factor` times this one's plus `offset`."""

    @abstractmethod
    def rounded(self, dtype: str) -> Lanes:
        """To the nearest "bfloat16" or "float16"."""

    def like(self, other: Lanes | float) -> Lanes:
        """`other` itself, or that constant in every lane."""
        return other if isinstance(other, Lanes) else self.constant(float(other))

    def __add__(self, other: Lanes | float) -> Lanes:
        return self.operate("add", self.like(other))

    def __sub__(self, other: Lanes | float) -> Lanes:
        return self.operate("sub", self.like(other))

    def __mul__(self, other: Lanes | float) -> Lanes:
        return self.operate("mul", self.like(other))

    def __truediv__(self, other: Lanes | float) -> Lanes:
        return self.operate("div", self.like(other))

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> Lanes:
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> Lanes:
        return self.like(other) / self

    def __neg__(self) -> Lanes:
        return self.operate("neg")

    def __abs__(self) -> Lanes:
        return self.operate("abs")

    def __lt__(self, other: Lanes | float) -> Lanes:
        return self.operate("less", self.like(other))

    def __gt__(self, other: Lanes | float) -> Lanes:
        return self.like(other) < self

    def __and__(self, other: Lanes) -> Lanes:
        return self.operate("and", other)

    def __or__(self, other: Lanes) -> Lanes:
        return ~(~self & ~other)

    def __invert__(self) -> Lanes:
        return self.operate("not")

    def sqrt(self) -> Lanes:
        return self.operate("sqrt")

    def round(self) -> Lanes:
        return self.operate("round")

    def choose(self, if_true: Lanes, if_false: Lanes | float) -> Lanes:
        return self.operate("select", if_true, if_true.like(if_false))

    def clamp(self, low: float, high: float) -> Lanes:
        raised = (self < low).choose(self.like(low), self)
        return (raised > high).choose(self.like(high), raised)

    def rough_cube_root(self) -> Lanes:
        """Within 7%: the bits of a float are roughly its logarithm, so take a third of them."""
        bits_of_one = (self.finfo.maxexp - 1) << self.finfo.nmant
        return self.scaled_bits(1 / 3, bits_of_one * 2 / 3)


Vector = list[Lanes]


def dot(a: Sequence[Lanes], b: Sequence[Lanes]) -> Lanes:
    first, *rest = (p * q for p, q in zip(a, b, strict=True))
    return sum(rest, first)


def size(vector: Sequence[Lanes]) -> Lanes:
    """The 1-norm: NaN if a component is, and zero only if all are."""
    first, *rest = map(abs, vector)
    return sum(rest, first)


def cross(a: Sequence[Lanes], b: Sequence[Lanes]) -> list[Lanes]:
    return [a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))]


def polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total
