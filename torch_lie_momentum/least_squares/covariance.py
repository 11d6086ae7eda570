"""Parts of Σ = (JᵀJ)⁻¹: each node's block, or all the entries of some unknowns.

They are zero for what is fixed, and NaN for the coordinates that the residuals do not determine.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, where

from ..common.conversions import converted
from ..linear.inverse_slopes import InverseSlopes
from ..linear.layout import Layout
from ..linear.solvers import Direct
from . import passes, rank
from .coordinates import mapped_rows, to_the_body
from .derivable import Linearization
from .plan import Plan
from .rank import System
from .variables import elements_of

# A variance is not determined if the damping has this share in it. Random vectors estimate it.
_MOST_SHARE, _SAMPLES = 0.01, 8
# With less, the rounding of a free direction's variance would drown the others.
_FOR_A_FREE_DIRECTION = 1e-12


class Choice(NamedTuple):
    """Some elements of a variable, or of a parameter that does not move."""

    variable: int | None
    unknowns: Tensor  # within the variable's


class _Entries(NamedTuple):
    """Square blocks of Σ, whose unknowns are each in a row of the masks and of the maps."""

    values: Tensor
    maps: Tensor  # to the coordinates
    #: Vectors whose squares add up to the diagonal of Σ (damping) Σ. That is how much each variance
    #: grows as the damping falls. None if nothing is damped.
    by_damping: Tensor | None
    moves: Tensor  # whether any unknown of its element is not fixed
    is_lost: Tensor  # whether its element has no errors, or no factors

    def in_coordinates(self) -> Tensor:
        found = mapped_rows(self.maps, mapped_rows(self.maps, self.values).mT)
        found, is_unknown = (found + found.mT) / 2, self.is_lost
        if self.by_damping is not None:
            share = mapped_rows(self.maps.detach(), self.by_damping).square().sum(2)
            is_unknown = is_unknown | ~(share <= _MOST_SHARE * found.diagonal(dim1=1, dim2=2))
        return where(_pairs(self.moves), where(_pairs(~is_unknown), found, torch.nan), 0)


def _pairs(mask: Tensor) -> Tensor:
    return mask[:, :, None] & mask[:, None]


class Covariances:
    """Its system's lock must be held. If the linearization has a graph, so have the results."""

    def __init__(self, system: System, plan: Plan, linearization: Linearization) -> None:
        self._system, self._plan, self._linearization = system, plan, linearization
        layout, problems, solver = system.equations
        self._learns = any(each.requires_grad for each in linearization.jacobians)
        self._is_known, self._added, self._is_damped = layout.free, layout.zeros(), False
        if isinstance(solver, Direct):
            found = system.rank
            least = found.factored.damping
            # Any damping biases the softest directions, so it stays only where it is needed.
            damping = least * found.is_nearly_singular
            damping = where(found.has_null_space, least.clamp_min(_FOR_A_FREE_DIRECTION), damping)
            factored = system.factor(damping)
            self._is_known = layout.free & ~problems.spread(factored.failed)
            self._added, self._is_damped = factored.added, bool(damping.any())
        elif problems.rest:
            raise ValueError(
                "these residuals are too large to factor, so they have no covariance. The manual's "
                "page on the speed and limits of least squares has more"
            )

    def of_each_node(self, variable: int) -> Tensor:
        """``(nodes, width, width)``, in float64."""
        (layout, _, solver), span = self._system.equations, self._plan.layout.spans[variable]
        is_known, samples = _pairs(span.of(self._is_known)), None
        blocks = (
            where(is_known, solver.inverse_blocks(span), 0)
            if isinstance(solver, Direct)
            else is_known.double()
        )
        if self._is_damped:
            vectors = itertools.islice(rank.random_vectors(self._system.equations), _SAMPLES)
            root = (self._added / _SAMPLES).sqrt()
            samples = torch.stack([span.of(self._solved(root * each)) for each in vectors], 2)

        def backward(seeds: Tensor) -> list[Tensor]:
            slopes = self._plan.part("slopes", lambda: InverseSlopes(layout, self._plan.problems))
            jacobians, seeds = self._system.model.jacobians, where(is_known, seeds, 0)
            return slopes.by_jacobians(jacobians, self._added, span, blocks, seeds)

        moves, is_lost = (mask.view(span.length, -1) for mask in self._masks(variable))
        values = self._with_a_graph(blocks, backward)
        return _Entries(values, self._maps(variable), samples, moves, is_lost).in_coordinates()

    def joint(self, choices: Sequence[Choice]) -> Tensor:
        """In float64. It takes a solve for each unknown."""
        layout = self._system.equations.layout
        unknowns, maps, moves, is_lost = zip(*map(self._chosen, choices), strict=True)
        chosen, is_moving = torch.cat(unknowns), torch.cat(moves)
        units = layout.zeros().new_zeros(len(chosen), layout.size)
        units.scatter_(1, chosen[:, None], (is_moving & self._is_known[chosen]).double()[:, None])
        columns = torch.stack([*map(self._solved, units)], 1)

        def backward(seeds: Tensor) -> list[Tensor]:
            jacobians = self._system.model.jacobians
            return _by_jacobians(layout, jacobians, columns, seeds[0] + seeds[0].T)

        return _Entries(
            values=self._with_a_graph(columns[chosen][None], backward),
            maps=torch.block_diag(*itertools.chain(*maps))[None],
            by_damping=(columns.T * self._added.sqrt())[None] if self._is_damped else None,
            moves=is_moving[None],
            is_lost=torch.cat(is_lost)[None],
        ).in_coordinates()[0]

    def _chosen(self, choice: Choice) -> tuple[Tensor, Sequence[Tensor], Tensor, Tensor]:
        """Its unknowns among all, their maps, and their two masks."""
        layout, own = self._plan.layout, choice.unknowns.to(self._plan.layout.device)
        if choice.variable is None:
            never = torch.zeros_like(own, dtype=torch.bool)
            return torch.zeros_like(own), [never.double().diag()], never, never
        maps, (moves, is_lost) = self._maps(choice.variable), self._masks(choice.variable)
        size = maps.shape[1]
        taken = maps[own[::size] // size] if size > 1 else [torch.ones_like(own).double().diag()]
        return own + layout.spans[choice.variable].first_unknown, [*taken], moves[own], is_lost[own]

    def _solved(self, vector: Tensor) -> Tensor:
        _, problems, solver = self._system.equations
        return where(self._is_known, solver.solve(vector), 0) if problems.rest else vector

    def _with_a_graph(self, values: Tensor, backward: passes.Backward) -> Tensor:
        if not self._learns:
            return values
        return passes.with_a_backward_pass([values], self._linearization.jacobians, backward)[0]

    def _maps(self, number: int) -> Tensor:
        variable = self._linearization.variables[number]
        return to_the_body(variable, converted(elements_of(variable), self._added))

    def _masks(self, number: int) -> tuple[Tensor, Tensor]:
        """As `_Entries.moves` and `_Entries.is_lost`, for each of a variable's unknowns."""
        variable, own = (
            self._linearization.variables[number],
            self._plan.layout.spans[number].unknowns,
        )
        is_fixed = (
            self._plan.layout.free[own] & ~self._system.equations.layout.free[own]
        )  # by a bound
        if variable.fixed is not None:
            is_fixed |= variable.fixed.to(is_fixed).flatten()

        def in_the_element(mask: Tensor) -> Tensor:
            by_element = mask.view(-1, math.prod(variable.group.algebra_shape))
            return by_element.any(1, keepdim=True).expand_as(by_element).flatten()

        return in_the_element(~is_fixed), in_the_element(~is_fixed & ~self._is_known[own])


def _by_jacobians(
    layout: Layout, jacobians: Sequence[Tensor], columns: Tensor, seeds: Tensor
) -> list[Tensor]:
    """−J Y `seeds` Yᵀ, for some columns Y of Σ."""
    found, rest = [], iter(jacobians)
    for incidences in filter(None, layout.incidences):
        parts = [
            columns[x.span.unknowns].unflatten(0, (x.span.length, -1))[x.indices]
            for x in incidences
        ]
        # A problem that is not finite has no part in the columns.
        image = torch.cat([next(rest).nan_to_num(0, 0, 0) @ part for part in parts], 1).sum(1)
        found += [-(image @ seeds)[:, None] @ part.mT for part in parts]
    return found
