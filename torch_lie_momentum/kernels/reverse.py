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
}


class _Note(NamedTuple):
    operation: str
    result: _Noted
    operands: list[_Noted]


class _Noted(Lanes):
    def __init__(self, value: Lanes, notes: list[_Note], varies: bool) -> None:
        self.value, self.finfo = value, value.finfo
        self.varies = varies  # with the formula's inputs
        self.derivative: Lanes | None = None  # of the loss by it, so far
        self._notes = notes

    def constant(self, value: float) -> _Noted:
        return _Noted(self.value.constant(value), self._notes, varies=False)

    def detach(self) -> _Noted:
        return _Noted(self.value, self._notes, varies=False)

    def operate(self, name: str, *others: Any) -> _Noted:
        operands = [self, *others]
        varies = name in _RULES and any(operand.varies for operand in operands)
        value = self.value.operate(name, *(other.value for other in others))
        result = _Noted(value, self._notes, varies)
        if varies:
            self._notes.append(_Note(name, result, operands))
        return result

    def add_derivative(self, term: Lanes | None) -> None:
        if self.varies and term is not None:
            self.derivative = term if self.derivative is None else self.derivative + term


def gradients(
    function: Callable[..., Sequence[Any]], inputs: Sequence[Vector], seed: Vector
) -> list[Vector]:
    """The derivatives by each input of Σ seed × function(*inputs)."""
    notes: list[_Note] = []
    noted = [[_Noted(value, notes, varies=True) for value in vector] for vector in inputs]
    for output, term in zip(function(*noted), seed, strict=True):
        if isinstance(output, _Noted):
            output.add_derivative(term)
    for operation, result, operands in reversed(notes):
        if result.derivative is None:
            continue
        values = [operand.value for operand in operands]
        terms = _RULES[operation](result.derivative, result.value, *values)
        for operand, by_operand in zip(operands, terms, strict=True):
            operand.add_derivative(by_operand)
    zero = seed[0].constant(0)
    return [[each.derivative or zero for each in vector] for vector in noted]
