"""What the optimizers share that iterate within a step, on all their parameters together."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..common import torch_internals
from ..common.conversions import converted
from ..common.precision import exact_matmuls, working_dtype
from ..common.scalars import PROJECTION_PASSES
from ..groups.base import Constrained, Group, Motion
from ..least_squares.residuals import Input, Term, spread
from ..least_squares.space import is_surely_on
from ..least_squares.variables import Variable, fixed_elements, variable_of
from ..parameters import checks, gate, placement
from ..parameters.admission import Admitted
from ..parameters.placement import points_of
from ..parameters.places import Place, all_places
from ..parameters.state import State
from .base import LieOptimizer
from .options import number

COUNT = number("a whole number >= 1", lambda n: isinstance(n, Integral) and int(n) >= 1)


class Solver(LieOptimizer, torch_internals.TellsOfGradScaler):
    """The base of `LieLBFGS` and `LieLeastSquares`.

    It has no `lr`, but a param group with ``lr=0`` stays still.
    """

    #: The options that must be the same in every param group.
    _shared: ClassVar[tuple[str, ...]]
    status: str | None

    def _check_options(self, place: Place, read_tensors: bool) -> None:
        if place.options.get("maximize"):
            raise ValueError(f"{place}: {self._algorithm} cannot maximize. Negate the loss")
        super()._check_options(place, read_tensors)

    def _ignored(self, options: dict[str, Any]) -> list[str]:
        return [name for name in super()._ignored(options) if name != "lr" or options[name] != 0]

    def _check_param_groups(self) -> None:
        for index, options in enumerate(self.param_groups):
            place = Place(options, index)
            self._check_options(place, read_tensors=False)
            self._watch.check(place)
            for name in self._shared:
                if options[name] != self.param_groups[0][name]:
                    raise ValueError(f"{place}: {name} must be the same in every param group")

    def _trainable(self) -> list[Place]:
        every = all_places(self.param_groups)
        return [place for place in every if place.param.requires_grad and place.param.numel()]

    def _movable(self) -> list[Place]:
        return [place for place in self._trainable() if place.options.get("lr", 1) != 0]

    def _check_can_move(self, place: Place) -> None:
        param, name = place.param, self._algorithm
        if placement.is_distributed(param):
            raise ValueError(f"it is sharded, and {name} needs whole parameters. Use DDP")
        if working_dtype(param.dtype) != param.dtype:
            raise TypeError(
                f"it is {param.dtype}. In half precision {name} cannot tell a better loss from a "
                "worse one: use float32 or float64"
            )


def check_untied(places: Sequence[Place]) -> None:
    if (tied := gate.sharing_memory([place.param for place in places])) is not None:
        raise ValueError(
            f"{places[tied]}: it shares memory with another parameter. Tie them as one Parameter"
        )


# The parameters that a solver moves, and where they start.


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
