"""Conjugate gradients on all problems at once: algorithm 5.3 of Nocedal and Wright (2006)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..problems import Problems

Operator = Callable[[Tensor], Tensor]


class Iterate(NamedTuple):
    solution: Tensor
    #: For each problem. The others ran out of iterations, or met a curvature that is not positive.
    is_solved: Tensor


def conjugate_gradients(
    matrix: Operator,
    preconditioner: Operator,
    vector: Tensor,
    problems: Problems,
    tolerance: float,
    most_iterations: int,
) -> Iterate:
    """A problem ends when its residual has shrunk by `tolerance`, in the preconditioner's norm."""
    solution, residual = torch.zeros_like(vector), vector
    direction = preconditioner(residual)
    size = problems.total(residual * direction)
    enough = tolerance**2 * size
    goes_on = size > 0
    for _ in range(most_iterations):
        if not goes_on.any():
            break
        image = matrix(direction)
        curvature = problems.total(direction * image)
        goes_on &= curvature > 0
        moves, length = problems.spread(goes_on), problems.spread(size / curvature)
        solution = torch.where(moves, solution + length * direction, solution)
        residual = torch.where(moves, residual - length * image, residual)
        guess, last_size = preconditioner(residual), size
        size = problems.total(residual * guess)
        goes_on &= size > enough
        direction = guess + problems.spread(size / last_size) * direction
        direction = torch.where(problems.spread(goes_on), direction, 0)
    return Iterate(solution, size <= enough)
