"""Derives a formula's backward pass from the formula itself, by reverse-mode differentiation.

The formula runs on lanes that note each operation. Going through the notes backwards emits the
chain rule. The compiler then drops whatever of the forward pass that does not need. For second
derivatives, all of that runs on the lanes of another tape.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .lanes import Lanes, Vector, choose


def _atan2(seed: Lanes, _: Lanes, y: Lanes, x: Lanes) -> Vector:
    scaled = seed / (x * x + y * y)
    return [scaled * x, -(scaled * y)]


def _div(seed: Lanes, result: Lanes, _: Lanes, divisor: Lanes) -> Vector:
    scaled = seed / divisor
    return [scaled, -(scaled * result)]


# From the derivative by an operation's result, that result and the operands: the derivative by each
# operand. Comparisons and rounding have none.
_RULES: dict[str, Callable[..., Vector]] = {
    "add": lambda seed, result, a, b: [seed, seed],
    "sub": lambda seed, result, a, b: [seed, -seed],
    "mul": lambda seed, result, a, b: [seed * b, seed * a],
    "div": _div,
    "neg": lambda seed, result, x: [-seed],
    "abs": lambda seed, result, x: [choose(x < 0, -seed, seed)],
    "sqrt": lambda seed, result, x: [seed * 0.5 / result],
    "sin": lambda seed, result, x: [seed * x.cos()],
    "cos": lambda seed, result, x: [-(seed * x.sin())],
    "atan2": _atan2,
    "exp": lambda seed, result, x: [seed * result],
    "log": lambda seed, result, x: [seed / x],
}


class _Note(NamedTuple):
    operation: str
    result: Noted
    operands: list[Noted]
    slopes: Vector | None = None  # in place of a rule


class _Seed(NamedTuple):
    """A derivative by some result. Through a branch that is not taken it is zero, even by NaN."""

    value: Lanes
    counts: Lanes | None = None  # where the result is used. None if everywhere

    def resolved(self) -> Lanes:
        return self.value if self.counts is None else choose(self.counts, self.value, 0)

    def within(self, branch: Lanes) -> _Seed:
        return _Seed(self.value, branch if self.counts is None else self.counts & branch)

    def plus(self, other: _Seed) -> _Seed:
        if self.counts is other.counts:
            return _Seed(self.value + other.value, self.counts)
        total = self.resolved() + other.resolved()
        if self.counts is None or other.counts is None:
            return _Seed(total)
        return _Seed(total, self.counts | other.counts)


class Noted(Lanes):
    """Lanes that write each operation on a tape."""

    def __init__(self, value: Lanes, tape: Tape, varies: bool) -> None:
        self.value, self.finfo = value, value.finfo
        self.varies = varies  # with the formula's inputs
        self._tape = tape

    def constant(self, value: float) -> Noted:
        return Noted(self.value.constant(value), self._tape, varies=False)

    def detach(self) -> Noted:
        return Noted(self.value.detach(), self._tape, varies=False)

    def operate(self, name: str, *others: Any) -> Noted:
        value = self.value.operate(name, *(other.value for other in others))
        if name not in _RULES and name != "select":
            return Noted(value, self._tape, varies=False)
        return self._noted(name, value, [self, *others])

    def with_slopes(
        self, value: Callable[..., Lanes], slopes: Callable[..., Vector], *others: Any
    ) -> Noted:
        plain = [each.value for each in others]
        result = self.value.with_slopes(value, slopes, *plain)
        return self._noted("", result, [self, *others], slopes(result, self.value, *plain))

    def _noted(
        self, name: str, value: Lanes, operands: list[Noted], slopes: Vector | None = None
    ) -> Noted:
        result = Noted(value, self._tape, any(operand.varies for operand in operands))
        if result.varies:
            self._tape.notes.append(_Note(name, result, operands, slopes))
        return result


class Tape:
    """The notes of one forward pass, which serve any number of backward passes."""

    def __init__(self) -> None:
        self.notes: list[_Note] = []

    def watched(self, vector: Sequence[Lanes], varies: bool = True) -> list[Noted]:
        return [Noted(value, self, varies) for value in vector]

    def gradients(
        self, outputs: Sequence[Any], seed: Vector, inputs: Sequence[Sequence[Noted]]
    ) -> list[Vector]:
        """The derivatives by each input of Σ seed × outputs."""
        found: dict[Noted, _Seed] = {}

        def add(by: Any, term: _Seed) -> None:
            if isinstance(by, Noted) and by.varies:
                found[by] = found[by].plus(term) if by in found else term

        for output, weight in zip(outputs, seed, strict=True):
            add(output, _Seed(weight))
        for operation, result, operands, slopes in reversed(self.notes):
            if not (own := found.get(result)):
                continue
            values = [operand.value for operand in operands]
            if operation == "select":
                add(operands[1], own.within(values[0]))
                add(operands[2], own.within(~values[0]))
                continue
            if slopes:
                terms = [own.value * slope for slope in slopes]
            else:
                terms = _RULES[operation](own.value, result.value, *values)
            for operand, term in zip(operands, terms, strict=True):
                add(operand, _Seed(term, own.counts))
        zero = _Seed(seed[0].constant(0))
        return [[found.get(each, zero).resolved() for each in vector] for vector in inputs]


def gradients(
    function: Callable[..., Sequence[Any]], inputs: Sequence[Vector], seed: Vector
) -> list[Vector]:
    """The derivatives by each input of Σ seed × function(*inputs)."""
    tape = Tape()
    noted = [tape.watched(vector) for vector in inputs]
    return tape.gradients(function(*noted), seed, noted)
