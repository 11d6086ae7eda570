"""The arithmetic that steps and formulas are written in.

`Lanes` hold one number for each element of a block, and each operation on them emits code. Their
methods are named as a tensor's are, so the same formula also runs on tensors, one for each number.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Lanes(ABC):
    """One number, or one truth value, for each element of a block."""

    finfo: np.finfo[Any]

    @abstractmethod
    def constant(self, value: float) -> Lanes: ...

    @abstractmethod
    def operate(self, name: str, *others: Any) -> Lanes:
        """Emit add, sub, mul, div, less, at_most, and, not, neg, abs, sqrt, round or select.

        Or "bits", the integer that a float's bits spell, as a float; "from_bits", which undoes
        that; one of the functions in `elementary`; or floor, or the platform's own "native_sin",
        "native_cos", "native_exp", "native_log" or "native_pow", which take any number, slowly.
        Or "load".
        """

    def rounded(self, dtype: str) -> Lanes:
        """To the nearest "bfloat16" or "float16". Only a step needs it."""
        raise NotImplementedError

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

    def __le__(self, other: Lanes | float) -> Lanes:
        return self.operate("at_most", self.like(other))

    def __ge__(self, other: Lanes | float) -> Lanes:
        return self.like(other) <= self

    def eq(self, other: Lanes | float) -> Lanes:
        return (self <= other) & (self >= other)

    def isnan(self) -> Lanes:
        return ~(self <= self)

    def isfinite(self) -> Lanes:
        return abs(self) < math.inf

    def __and__(self, other: Lanes) -> Lanes:
        return self.operate("and", other)

    def __or__(self, other: Lanes) -> Lanes:
        return ~(~self & ~other)

    def __invert__(self) -> Lanes:
        return self.operate("not")

    def addcmul(self, a: Lanes, b: Lanes, value: int = 1) -> Lanes:
        """self ± a b, which on tensors is one op."""
        return self + a * b if value == 1 else self - a * b

    def detach(self) -> Lanes:
        """The same numbers, with no derivative."""
        return self

    def with_slopes(
        self, value: Callable[..., Lanes], slopes: Callable[..., Vector], *others: Lanes
    ) -> Lanes:
        """`value` of all the arguments. `slopes` gets that and them, and gives its derivatives."""
        return value(self, *others)

    def square(self) -> Lanes:
        return self * self

    def sqrt(self) -> Lanes:
        return self.operate("sqrt")

    def round(self) -> Lanes:
        return self.operate("round")

    def sin(self) -> Lanes:
        """For angles within ±1.6."""
        return self.operate("sin")

    def cos(self) -> Lanes:
        """For angles within ±1.6."""
        return self.operate("cos")

    def atan2(self, x: Lanes) -> Lanes:
        """For two numbers that are not negative."""
        return self.operate("atan2", x)

    def exp(self) -> Lanes:
        return self.operate("exp")

    def log(self) -> Lanes:
        """For a positive number."""
        return self.operate("log")

    def load(self) -> Lanes:
        """The float64 at this address, which a float64 holds exactly."""
        return self.operate("load")

    def choose(self, if_true: Lanes, if_false: Lanes | float) -> Lanes:
        return self.operate("select", if_true, if_true.like(if_false))

    def clamp(self, low: float, high: float) -> Lanes:
        raised = (self < low).choose(self.like(low), self)
        return (raised > high).choose(self.like(high), raised)

    def maximum(self, other: Lanes | float) -> Lanes:
        """NaN if either is."""
        return ((self > other) | self.isnan()).choose(self, other)

    def minimum(self, other: Lanes | float) -> Lanes:
        return ((self < other) | self.isnan()).choose(self, other)

    clamp_min, clamp_max = maximum, minimum


Vector = list[Lanes]
#: A tensor or lanes, in code that runs on both.
Values = Any


def choose(condition: Any, if_true: Any, if_false: Any) -> Values:
    """For lanes or tensors. One of the two may be a float."""
    if isinstance(condition, Tensor):
        return torch.where(condition, if_true, if_false)
    lanes = if_true if isinstance(if_true, Lanes) else if_false
    return condition.choose(lanes.like(if_true), if_false)


def filled_like(value: Any, number: float) -> Any:
    return torch.full_like(value, number) if isinstance(value, Tensor) else value.constant(number)


def is_double(value: Any) -> bool:
    return value.dtype == torch.float64 if isinstance(value, Tensor) else value.finfo.bits == 64


def rough_cube_root(value: Any) -> Lanes:
    """Within 7%, and with no derivative."""
    fixed: Any = value.detach()
    return fixed ** (1 / 3) if isinstance(value, Tensor) else fixed.operate("rough_cube_root")


def dot(a: Sequence[Lanes], b: Sequence[Lanes]) -> Lanes:
    total = a[0] * b[0]
    for i in range(1, len(a)):
        total = total.addcmul(a[i], b[i])
    return total


def size(vector: Sequence[Lanes]) -> Lanes:
    """The 1-norm: NaN if a component is, and zero only if all are."""
    first, *rest = map(abs, vector)
    return sum(rest, first)


def cross(a: Sequence[Lanes], b: Sequence[Lanes]) -> Vector:
    return [(a[i] * b[j]).addcmul(a[j], b[i], value=-1) for i, j in ((1, 2), (2, 0), (0, 1))]


def polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


# Elementary functions in plain arithmetic, with no branch or call, so that they run in lanes.


# log 2 in two parts. The first has so few digits that its product with an exponent is exact.
_LOG_2_HIGH = 0.693359375
_LOG_2_LOW = -2.1219444005469058e-4


def _terms(x: Lanes, single: int, double: int) -> range:
    """Of a Taylor series, for its error to be below the rounding."""
    return range(double if is_double(x) else single)


def _sin(x: Lanes) -> Lanes:
    return x * polynomial(x * x, [(-1) ** k / math.factorial(2 * k + 1) for k in _terms(x, 7, 12)])


def _cos(x: Lanes) -> Lanes:
    return polynomial(x * x, [(-1) ** k / math.factorial(2 * k) for k in _terms(x, 7, 12)])


def _atan2(y: Lanes, x: Lanes) -> Lanes:
    """Measured from the nearest of 0, π/4 and π/2, the angle is within ±π/8."""
    tangent = math.tan(math.pi / 8)
    flat, steep = y < x * tangent, x < y * tangent
    above = choose(flat, y, choose(steep, -x, y - x))
    below = choose(flat, x, choose(steep, y, y + x))
    base = choose(flat, 0, choose(steep, math.pi / 2, x.like(math.pi / 4)))
    z = above / below
    return base + z * polynomial(z * z, [(-1) ** k / (2 * k + 1) for k in _terms(z, 9, 20)])


def _power_of_two(exponent: Lanes) -> Lanes:
    """Of a whole number. Past the ends of the normal range it is zero or inf."""
    bias = exponent.finfo.maxexp - 1
    # NaN takes the low end, as it has no integer.
    within = choose(exponent > -bias, choose(exponent > bias, bias + 1, exponent), -bias)
    return ((within + bias) * 2.0**exponent.finfo.nmant).operate("from_bits")


def _exp(x: Lanes) -> Lanes:
    x = x.clamp(-1000, 1000)
    exponent = (x * (1 / math.log(2))).round()
    rest = x - exponent * _LOG_2_HIGH - exponent * _LOG_2_LOW
    series = polynomial(rest, [1 / math.factorial(k) for k in _terms(x, 8, 14)])
    return series * _power_of_two(exponent)


def _log(x: Lanes) -> Lanes:
    """The bits of a float are roughly its logarithm. The rest is 2 atanh((m − 1)/(m + 1))."""
    bias = x.finfo.maxexp - 1
    exponent = (x.operate("bits") * 2.0**-x.finfo.nmant - bias).round()
    mantissa = x * _power_of_two(-exponent)
    z = (mantissa - 1) / (mantissa + 1)
    series = z * polynomial(z * z, [2 / (2 * k + 1) for k in _terms(x, 6, 12)])
    return exponent * _LOG_2_HIGH + (series + exponent * _LOG_2_LOW)


def _rough_cube_root(x: Lanes) -> Lanes:
    """The bits of a float are roughly its logarithm, so take a third of them."""
    bits_of_one = (x.finfo.maxexp - 1) << x.finfo.nmant
    return (x.operate("bits") * (1 / 3) + bits_of_one * 2 / 3).operate("from_bits")


ELEMENTARY: dict[str, Callable[..., Lanes]] = {
    "sin": _sin,
    "cos": _cos,
    "atan2": _atan2,
    "exp": _exp,
    "log": _log,
    "rough_cube_root": _rough_cube_root,
}
