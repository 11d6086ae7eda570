"""The parameters that a solver moves, and where they start."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.devices import converted
from ..common.limits import PROJECTION_PASSES
from ..common.precision import exact_matmuls
from ..groups.base import Constrained, Group, Motion
from ..least_squares.layout import Variable
from ..least_squares.loops import is_surely_on
from ..least_squares.residuals import Input, Term, spread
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
    #: The only ones that take part, if not all do. Its variable is then a copy of those.
    rows: Tensor | None = None

    def restricted(self, terms: list[Term]) -> list[Term]:
        """The terms, with its variable in the place of its parameter."""
        if (rows := self.rows) is None:
            return terms

        def own(given: Input) -> Input:
            if given.param is not self.param or given.indices is None:
                return given
            return Input(self.variable.param, torch.searchsorted(rows, given.indices.contiguous()))

        return [term._replace(inputs=[*map(own, term.inputs)]) for term in terms]

    def write(self, target: Tensor, values: Tensor) -> None:
        """To its rows of the parameter, or of some state."""
        if self.rows is None:
            target.copy_(values)
        else:
            target[self.rows] = converted(values, target)

    def assign(self, point: Tensor) -> None:
        """Gradients must be off."""
        with torch.inference_mode() if self.param.is_inference() else nullcontext():
            self.write(self.param, self.group.as_stored(point, self.variable.param))

    def keeping_fixed(self, old: Tensor, new: Tensor) -> Tensor:
        return new if self.fixed is None else torch.where(spread(self.fixed, old), old, new)

    def values(self) -> Tensor:
        """A copy of its variable, as its group takes it."""
        return points_of(self.variable.param, self.group, self.param.dtype)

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


def block_of(
    place: Place, admitted: Admitted, left: bool, terms: Sequence[Term], rows: Tensor | None = None
) -> ParameterBlock:
    param, (group, state) = place.param, admitted
    with place:
        fixed = fixed_elements(param, group, terms, rows)
        variable = variable_of(param, group, left, terms, rows)
    motion = Motion("exp", variable.left, explicit=True)
    return ParameterBlock(param, place, state, group, motion, fixed, variable, rows)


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
