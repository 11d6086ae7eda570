"""Derives a formula's backward pass from the formula itself, by reverse-mode differentiation.

The formula runs on lanes that note each operation. Going through the notes backwards emits the
chain rule. The compiler then drops whatever of the forward pass that does not need.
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
_RULES: dict[str, Callable[..., Sequence[Lanes | None]]] = {
    "add": lambda seed, result, a, b: [seed, seed],
    "sub": lambda seed, result, a, b: [seed, -seed],
    "mul": lambda seed, result, a, b: [seed * b, seed * a],
    "div": _div,
    "neg": lambda seed, result, x: [-seed],
    "abs": lambda seed, result, x: [choose(x < 0, -seed, seed)],
    "sqrt": lambda seed, result, x: [seed * 0.5 / result],
    "select": lambda seed, result, on, a, b: [None, choose(on, seed, 0), choose(on, 0, seed)],
    "sin": lambda seed, result, x: [seed * x.cos()],
    "cos": lambda seed, result, x: [-(seed * x.sin())],
    "atan2": _atan2,
    "exp": lambda seed, result, x: [seed * result],
    "log": lambda seed, result, x: [seed / x],
    "with_slope": lambda seed, result, value, x, slope: [seed, seed * slope, None],
}


class _Note(NamedTuple):
    operation: str
    result: Noted
    operands: list[Noted]


class Noted(Lanes):
    """Lanes that write each operation on a tape."""

    def __init__(self, value: Lanes, tape: Tape, varies: bool) -> None:
        self.value, self.finfo = value, value.finfo
        self.varies = varies  # with the formula's inputs
        self._tape = tape

    def constant(self, value: float) -> Noted:
        return Noted(self.value.constant(value), self._tape, varies=False)

    def detach(self) -> Noted:
        return Noted(self.value, self._tape, varies=False)

    def operate(self, name: str, *others: Any) -> Noted:
        value = self.value.operate(name, *(other.value for other in others))
        return self._noted(name, value, [self, *others])

    def with_slope(self, x: Any, slope: Any) -> Noted:
        return self._noted("with_slope", self.value, [self, x, slope])

    def _noted(self, name: str, value: Lanes, operands: list[Noted]) -> Noted:
        varies = name in _RULES and any(operand.varies for operand in operands)
        result = Noted(value, self._tape, varies)
        if varies:
            self._tape.notes.append(_Note(name, result, operands))
        return result


class Tape:
    """The notes of one forward pass, which serve any number of backward passes."""

    def __init__(self) -> None:
        self.notes: list[_Note] = []

    def watched(self, vector: Vector, varies: bool = True) -> list[Noted]:
        return [Noted(value, self, varies) for value in vector]

    def gradients(
        self, outputs: Sequence[Any], seed: Vector, inputs: Sequence[Sequence[Noted]]
    ) -> list[Vector]:
        """The derivatives by each input of Σ seed × outputs."""
        found: dict[Noted, Lanes] = {}

        def add(by: Any, term: Lanes | None) -> None:
            if isinstance(by, Noted) and by.varies and term is not None:
                found[by] = found[by] + term if by in found else term

        for output, weight in zip(outputs, seed, strict=True):
            add(output, weight)
        for operation, result, operands in reversed(self.notes):
            if result in found:
                values = [operand.value for operand in operands]
                terms = _RULES[operation](found[result], result.value, *values)
                for operand, term in zip(operands, terms, strict=True):
                    add(operand, term)
        zero = seed[0].constant(0)
        return [[found.get(each, zero) for each in vector] for vector in inputs]


def gradients(
    function: Callable[..., Sequence[Any]], inputs: Sequence[Vector], seed: Vector
) -> list[Vector]:
    """The derivatives by each input of Σ seed × function(*inputs)."""
    tape = Tape()
    noted = [tape.watched(vector) for vector in inputs]
    return tape.gradients(function(*noted), seed, noted)
