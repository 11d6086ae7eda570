"""Code with no branch, in which each distinct operation stands once, and only if it is used.

It is written before any printer sees it, so that one which is too long costs little.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .lanes import Lanes, Vector

# LLVM takes about a second for each 5,000, and a few more if there are thousands of outputs.
_MOST_OPERATIONS = 20_000
_COST_OF_A_CALL = 100
_ONE = (1.0).hex()


class TooLong(Exception):
    """It would take more than a few seconds to compile."""


class Operation(NamedTuple):
    name: str  # "input", "constant", or one that lanes operate
    operands: tuple[int, ...] = ()  # earlier operations
    literal: Any = None  # the number of an input, or a constant's digits


class _Numbered(Lanes):
    finfo = np.finfo(np.float64)

    def __init__(self, numbers: dict[Operation, int], operation: Operation) -> None:
        self._numbers, self._operation = numbers, operation
        self.number = numbers.setdefault(operation, len(numbers))
        if self.number > _MOST_OPERATIONS:
            raise TooLong

    def constant(self, value: float) -> _Numbered:
        return _Numbered(self._numbers, Operation("constant", literal=float(value).hex()))

    def operate(self, name: str, *others: Any) -> _Numbered:
        if name == "mul" and self._operation.literal == _ONE:  # as is the seed of a backward pass
            return others[0]
        operands = (self.number, *(other.number for other in others))
        return _Numbered(self._numbers, Operation(name, operands))


class StraightLine:
    def __init__(self, function: Callable[[Vector], Sequence[Any]], inputs: int) -> None:
        numbers: dict[Operation, int] = {}
        results = function(
            [_Numbered(numbers, Operation("input", literal=i)) for i in range(inputs)]
        )
        self.inputs, self.outputs = inputs, [result.number for result in results]
        used = set(self.outputs)
        for operation, number in reversed(numbers.items()):
            if number in used:
                used.update(operation.operands)
        self.operations = {number: each for each, number in numbers.items() if number in used}

    @property
    def cost(self) -> int:
        """In plain operations. The platform's functions take one lane at a time."""
        calls = sum(each.name.startswith("native") for each in self.operations.values())
        return len(self.operations) + _COST_OF_A_CALL * calls

    def emit(self, load: Callable[[int], Lanes], like: Lanes) -> Vector:
        """Its outputs in other lanes. `load` gives an input by its number."""
        found = dict(self.emit_each(load, like))
        return [found[number] for number in self.outputs]

    def emit_each(self, load: Callable[[int], Lanes], like: Lanes) -> Iterator[tuple[int, Lanes]]:
        """As `emit`, one operation at a time. It yields the operation's number and its result."""
        found: dict[int, Lanes] = {}
        for number, (name, operands, literal) in self.operations.items():
            if name == "input":
                found[number] = load(literal)
            elif name == "constant":
                found[number] = like.constant(float.fromhex(literal))
            else:
                first, *others = (found[operand] for operand in operands)
                found[number] = first.operate(name, *others)
            yield number, found[number]
