"""The parameters that a solver moves, and where they start."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.limits import PROJECTION_PASSES
from ..common.precision import exact_matmuls
from ..groups.base import Constrained, Group, Motion
from ..least_squares.layout import Variable
from ..least_squares.loops import is_surely_on
from ..least_squares.residuals import Term, spread
from ..least_squares.variables import fixed_elements, variable_of
from ..parameters import checks
from ..parameters.admission import Admitted
from ..parameters.placement import points_of
from ..parameters.places import Place
from ..parameters.state import State

# A point that is this many roundings from its group was put there by the user.
_DRIFT = 256


class ParameterBlock(NamedTuple):
    """A parameter that takes part in a step, with all that the step knows of it."""

    param: Tensor
    place: Place
    state: State
    group: Group
    motion: Motion
    fixed: Tensor | None  # a mask of the elements that stay
    variable: Variable  # as the residuals see it

    def keeping_fixed(self, old: Tensor, new: Tensor) -> Tensor:
        return new if self.fixed is None else torch.where(spread(self.fixed, old), old, new)

    def values(self) -> Tensor:
        """A copy of the parameter, as its group takes it."""
        return points_of(self.param, self.group, self.param.dtype)

    def start(self, may_be_nan: bool, may_compile: bool = False) -> Tensor:
        """Its values, on their group or within their bounds.

        If `may_be_nan`, an element that is not finite is let be.
        """
        values, group, is_new = self.values(), self.group, not self.state["step"]
        if self.variable.bounds:
            return self.variable.bounds.clamped(values)
        if not isinstance(group, Constrained) or (may_compile and is_surely_on(group, values)):
            return values
        with self.place:
            found = (_finite_on_group if may_be_nan else _on_group)(values, group, is_new)
        return self.keeping_fixed(values, found)


def block_of(place: Place, admitted: Admitted, left: bool, terms: Sequence[Term]) -> ParameterBlock:
    with place:
        fixed = fixed_elements(place.param, admitted.group, terms)
        variable = variable_of(place.param, admitted.group, left, terms)
    motion = Motion("exp", variable.left, explicit=True)
    return ParameterBlock(
        place.param, place, admitted.state, admitted.group, motion, fixed, variable
    )


def _finite_on_group(values: Tensor, group: Constrained, is_new: bool) -> Tensor:
    elements = values.view(-1, *group.shape)
    is_finite = elements.flatten(1).sum(1).isfinite()
    if is_finite.all():
        return _on_group(values, group, is_new)
    found = torch.full_like(elements, torch.nan)
    if is_finite.any():
        found[is_finite] = _on_group(elements[is_finite], group, is_new)
    return found.view(values.shape)


def _on_group(values: Tensor, group: Constrained, is_new: bool) -> Tensor:
    """`values` themselves if they are on the group, else projected if they are near it."""
    with exact_matmuls(values.device):
        far = not group.distance(values).max() <= _DRIFT * torch.finfo(values.dtype).eps
        if far or is_new:
            checks.check_values(values, group.single())
        for _ in range(PROJECTION_PASSES if far else 0):
            values = group.without_drift(values)
    return values
