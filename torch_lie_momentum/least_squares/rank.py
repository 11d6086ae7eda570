"""Finds the problems whose JᵀJ is singular, as under a free gauge.

Rounding leaves such a pivot near zero and not at it, so a factorization does not tell.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, where

from ..linear import products
from ..linear.solvers import NormalEquations
from .model import Model, damping_scales
from .space import Space
from .trust_region import LEAST_FACTORED

# An entry of the Jacobian is taken to be off by up to this many roundings.
_ROUNDINGS = 30
_INVERSE_ITERATIONS = 3
# Curvatures, in units of the least damping. Below the first a direction is free. Up to the second
# it may be real, but is too slight for JᵀJ to be inverted in float64.
_NONE, _TOO_SLIGHT = 1e-6, 10
_CLEAR = 1e4  # of the rounding of the factors too


class Factored(NamedTuple):
    """The solver holds the factors of JᵀJ + `added`."""

    damping: Tensor  # for each problem
    scale: Tensor  # for each unknown, the unit of that
    added: Tensor
    failed: Tensor  # for each problem


class Rank(NamedTuple):
    """The factors, and for each problem what its softest direction shows."""

    factored: Factored
    has_null_space: Tensor
    is_nearly_singular: Tensor  # those, and the ones that are too soft to be inverted
    is_lost_in_rounding: Tensor  # of the others, the ones too soft for their parameters' dtype


def factor(equations: NormalEquations, scale: Tensor, damping: Tensor) -> Factored:
    layout, problems, solver = equations
    added = where(layout.free, problems.spread(damping) * scale, 1)
    return Factored(damping, scale, added, solver.factor(added))


def barely_damped(equations: NormalEquations, space: Space, model: Model) -> Rank:
    """Factors JᵀJ with the least damping that float64 allows.

    In a null space, the damping also covers the curvature that the Jacobian's rounding gives it.
    """
    problems = equations.problems
    # Residuals have about unit variance here, even if they happen to fit exactly.
    losses = problems.spread(model.losses.abs().clamp_min(1))
    scale = damping_scales(space.unknowns, model, space.strongest(model.diagonal), losses)
    scale = where(space.unknowns.is_weight, model.diagonal, scale)
    equations.solver.assemble(model.jacobians)
    least = torch.full_like(model.losses, LEAST_FACTORED)
    found = factor(equations, where(scale > 0, scale, 1), least)
    is_finite = problems.total(model.diagonal).isfinite()
    for _ in range(3):
        if (again := found.failed & is_finite).any():
            found = factor(equations, found.scale, where(again, 10 * found.damping, found.damping))
    curvature = _least_curvature(equations, space, model, found)
    has_null_space, eps = curvature < _NONE, problems.largest(space.unknowns.eps)
    is_lost_in_rounding = ~has_null_space & (curvature * found.damping < eps.square())
    rounding = has_null_space * (_ROUNDINGS * eps).square()
    if (rounding > found.damping).any():
        found = factor(equations, found.scale, torch.maximum(rounding, found.damping))
    return Rank(found, has_null_space, curvature < _TOO_SLIGHT, is_lost_in_rounding)


class System:
    """The normal equations at one point, with a solver of their own.

    It factors them only if they are asked for with another damping than the last time.
    """

    def __init__(self, equations: NormalEquations, space: Space, model: Model) -> None:
        self.equations, self._space, self.model = equations, space, model
        #: Autograd has a thread for each device, and any of them may want the solver.
        self.lock = threading.RLock()
        self._factored: Factored | None = None

    @functools.cached_property
    def rank(self) -> Rank:
        found = barely_damped(self.equations, self._space, self.model)
        self._factored = found.factored
        return found

    def factor(self, damping: Tensor) -> Factored:
        """`damping` is for each problem, in the units of the rank's."""
        scale, last = self.rank.factored.scale, self._factored
        if not (last and torch.equal(last.damping, damping)):
            self._factored = None  # in case it is interrupted
            last = self._factored = factor(self.equations, scale, damping)
        return last


def random_vectors(equations: NormalEquations) -> Iterator[Tensor]:
    """Random vectors of the free unknowns, with none of the user's random numbers."""
    layout, generator = equations.layout, torch.Generator().manual_seed(0)
    while True:
        vector = torch.randn(layout.size, generator=generator, dtype=torch.float64, device="cpu")
        yield vector.to(layout.device) * layout.free


def _least_curvature(
    equations: NormalEquations, space: Space, model: Model, factored: Factored
) -> Tensor:
    """That of the softest direction v, less what rounding explains, in units of the damping.

    The size of v's curvature does not tell: in float32, a long chain bends as easily as a free
    gauge moves. But along a gauge, each number of J v is only the rounding of its own terms (Oettli
    and Prager, 1964). Along a chain some are far larger.
    """
    layout, problems, solver = equations
    softest = next(random_vectors(equations)) / factored.scale.sqrt()
    for _ in range(_INVERSE_ITERATIONS):
        force = factored.added * softest
        softest = solver.solve(force)
    by_damping = problems.total(factored.added * softest.square())
    # An entry that should be zero has the rounding of the others that have its units.
    errors = _ROUNDINGS * space.unknowns.eps * space.evened(softest.abs())

    # The lengths of J v, and of its rounding at most, usually tell without a pass over J.
    length = (problems.total(force * softest) - by_damping).sqrt()
    counts = problems.total(layout.free.double())
    most_rounding = (counts * problems.total(model.diagonal * errors.square())).sqrt()
    at_least = length * (length - 2 * most_rounding) / by_damping
    if ((at_least > _CLEAR) & (length > 4 * most_rounding))[: problems.rest].all():
        return at_least

    changes = products.times(layout, model.jacobians, softest)
    roundings = products.times(layout, [each.abs() for each in model.jacobians], errors)
    excess = [softest[:0]]
    for change, rounding in zip(changes, roundings, strict=True):
        explained = torch.minimum(change.abs(), rounding)
        excess.append(((change.abs() - explained).square() - explained.square()).sum(1))
    return problems.total(torch.cat(excess), problems.of_row) / by_damping
