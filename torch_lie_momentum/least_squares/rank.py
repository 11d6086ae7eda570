"""Finds the problems whose JᵀJ is singular, as under a free gauge.

Rounding leaves such a pivot near zero and not at it, so a factorization does not tell.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, where

from .model import Model
from .normal_equations import NormalEquations
from .space import Space
from .trust_region import LEAST_DAMPING

# The Jacobian's own rounding gives a free direction about the square of this many as its curvature.
_ROUNDINGS = 30
_INVERSE_ITERATIONS = 3


class Factored(NamedTuple):
    """The solver holds the factors of JᵀJ + `added`."""

    damping: Tensor  # for each problem
    scale: Tensor  # for each unknown, the unit of that
    added: Tensor
    failed: Tensor  # for each problem


def factor(equations: NormalEquations, scale: Tensor, damping: Tensor) -> Factored:
    layout, problems, solver = equations
    added = where(layout.free, problems.spread(damping) * scale, 1)
    return Factored(damping, scale, added, solver.factor(added))


def barely_damped(equations: NormalEquations, space: Space, model: Model) -> Factored:
    """With a damping just above the rounding, which is raised where that is not enough."""
    diagonal = space.evened(model.diagonal)
    least = (_ROUNDINGS * equations.problems.largest(space.eps)).square().clamp_min(LEAST_DAMPING)
    equations.solver.assemble(model.jacobians)
    found = factor(equations, where(diagonal > 0, diagonal, 1), least)
    is_finite = equations.problems.total(model.diagonal).isfinite()
    for _ in range(3):
        if (again := found.failed & is_finite).any():
            found = factor(equations, found.scale, where(again, 10 * found.damping, found.damping))
    return found


def probes(equations: NormalEquations) -> Iterator[Tensor]:
    """Random vectors of the free unknowns, with none of the user's random numbers."""
    layout, generator = equations.layout, torch.Generator().manual_seed(0)
    while True:
        vector = torch.randn(layout.size, generator=generator, dtype=torch.float64, device="cpu")
        yield vector.to(layout.device) * layout.free


def is_singular(equations: NormalEquations, factored: Factored) -> Tensor:
    """For each problem, whether some direction has hardly more curvature than the damping.

    Inverse iteration keeps such a direction, and shrinks every other.
    """
    _, problems, solver = equations
    vector = next(probes(equations)) / factored.scale.sqrt()
    sizes = []
    for _ in range(_INVERSE_ITERATIONS):
        vector = solver.solve(factored.added * vector)
        sizes.append(problems.total(factored.scale * vector.square()).sqrt())
    return sizes[-1] > 0.1 * sizes[-2]
