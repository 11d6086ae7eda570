"""The loss near one point, as Gauss and Newton see it: L + gᵀh + ½ ‖J h‖², for every problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..compiler.lanes import Values
from ..linear import products
from ..linear.layout import Layout, Problems
from .jacobians import Linearized, weights
from .space import Point, Room, Space, Unknowns

# Of its size, about the most that an unknown then moves where others could do its work.
_SHARE = 0.05
#: Up to this many `Model.roundings`, the errors are zero as far as the dtype can tell.
AT_ZERO = 16


class Model(NamedTuple):
    """The quadratic model of each problem.

    All is in float64. A term that takes no variable has no part in it.
    """

    jacobians: list[Values]  # for each incidence
    row_losses: Values  # for the rows of all terms, as `Problems.of_row` has them
    losses: Values  # for each problem
    squares: Values  # likewise: half the weighted errors' squares, the most that a step can gain
    #: Likewise: the largest square of an error, in units of what rounding the unknowns does to it.
    roundings: Values
    gradient: Values
    diagonal: Values  # of JᵀJ
    scatter: Values  # the sum of the squares of the gradient's terms, which tells its rounding
    magnitudes: Values  # for each unknown, of the numbers that it changes
    room: Room | None  # None if nothing has bounds


def model_of(
    space: Space, problems: Problems, point: Point, linearized: Sequence[Linearized]
) -> Model:
    layout = space.layout
    jacobians, residuals, by_term, row_losses, row_squares = [], [], [], [], []
    for incidences, each in zip(layout.incidences, linearized, strict=True):
        if not incidences:
            continue
        rows = len(incidences[0].indices)
        values = each.residuals.to(layout.device).double()
        # In float64, so that a small reduction of a float32 residual shows.
        losses = values.square().sum(-1) if each.losses is None else each.losses
        row_losses.append(losses.to(layout.device).double().reshape(rows, -1).sum(1) / 2)
        values = values.reshape(rows, -1)
        if each.slopes is not None:
            values = values * weights(each.slopes, each.residuals, incidences[0])
        row_squares.append(row_losses[-1] if each.slopes is None else values.square().sum(1) / 2)
        by_term.append(values)
        jacobians += each.jacobians
        residuals += [values] * len(incidences)
    gradient, diagonal, scatter = products.column_sums(layout, jacobians, residuals)
    by_row = torch.cat([gradient[:0], *row_losses])
    losses = problems.total(by_row, problems.of_row)
    squares = losses
    if any(each.slopes is not None for each in linearized):
        squares = problems.total(torch.cat([gradient[:0], *row_squares]), problems.of_row)
    magnitudes = space.magnitudes(point)
    resolutions = torch.where(layout.free, magnitudes * space.unknowns.eps, 0)
    # The mean is at most the largest. The CPU waits for nothing to look, and spares itself a pass.
    roundings = 2 * squares / problems.total(diagonal * resolutions.square())
    if not roundings.is_cpu or not (roundings[: problems.rest] > AT_ZERO).all():
        roundings = _roundings(layout, problems, jacobians, by_term, resolutions)
    return Model(
        jacobians=jacobians,
        row_losses=by_row,
        losses=losses,
        squares=squares,
        roundings=roundings,
        gradient=gradient,
        diagonal=diagonal,
        scatter=scatter,
        magnitudes=magnitudes,
        room=space.room(point),
    )


def _roundings(
    layout: Layout,
    problems: Problems,
    jacobians: Sequence[Tensor],
    residuals: Sequence[Tensor],
    resolutions: Tensor,
) -> Tensor:
    changes = products.squares_times(layout, jacobians, resolutions.square())
    ratios = [
        torch.where(values == 0, 0, values.square() / change)
        for values, change in zip(residuals, changes, strict=True)
    ]
    by_row = [each.amax(1) if each.numel() else each.sum(1) for each in ratios]
    return problems.largest(torch.cat([resolutions[:0], *by_row]), problems.of_row)


def damping_scales(unknowns: Unknowns, model: Model, strongest: Values, losses: Values) -> Values:
    """The D of JᵀJ + λD: Marquardt's diagonal, with a floor for unknowns that barely act.

    Those would take wild steps. So each is damped like the strongest of its kind: in its element,
    or for an ordinary weight in its node. But the strongest may have a tight prior, or other units.
    So the floor stops where a small share of the unknown's size would account for its problem's
    loss, which `losses` has for each unknown.
    """
    enough = 2 * abs(losses) / (unknowns.sizes(model.magnitudes) * _SHARE).square()
    return model.diagonal.maximum(strongest.minimum(enough))


def chosen(is_new: Tensor, new: Model, old: Model, layout: Layout, problems: Problems) -> Model:
    """By a truth value for each problem. It uses up `new`."""
    by_row, by_unknown = is_new.index_select(0, problems.of_row), problems.spread(is_new)
    by_term = by_row.split([*map(len, problems.of_rows_by_term)])
    terms = zip(by_term, filter(None, layout.incidences), strict=True)
    masks = [mask for mask, incidences in terms for _ in incidences]
    for mask, a, b in zip(masks, new.jacobians, old.jacobians, strict=True):
        torch.where(mask.view(-1, 1, 1, 1), a, b, out=a)
    room = None
    if new.room and old.room:
        room = Room(
            *(torch.where(by_unknown, *ends) for ends in zip(new.room, old.room, strict=True))
        )
    return Model(
        jacobians=new.jacobians,
        row_losses=torch.where(by_row, new.row_losses, old.row_losses),
        losses=torch.where(is_new, new.losses, old.losses),
        squares=torch.where(is_new, new.squares, old.squares),
        roundings=torch.where(is_new, new.roundings, old.roundings),
        gradient=torch.where(by_unknown, new.gradient, old.gradient),
        diagonal=torch.where(by_unknown, new.diagonal, old.diagonal),
        scatter=torch.where(by_unknown, new.scatter, old.scatter),
        magnitudes=torch.where(by_unknown, new.magnitudes, old.magnitudes),
        room=room,
    )


# What the iterations need done, on tensors of all problems or in a compiled loop over each.


State = TypeVar("State")
Result = TypeVar("Result")


class Precision(NamedTuple):
    """For each problem, what tells how much its loss is rounded."""

    eps: Values  # of its coarsest parameter
    loss_eps: Values  # of its coarsest residual
    sum_eps: Values  # by which a sum over its rows changes with their order, as on a GPU


class Trial(NamedTuple):
    """The end of a step."""

    point: Point
    model: Model
    #: For each problem. It is summed row by row, so that a large loss which stays hides nothing.
    reduction: Values
    change: Values  # the same sum, of absolute values


class Backend(ABC):
    """Values are for each unknown, unless they are said to be for each problem."""

    unknowns: Unknowns
    precision: Precision
    is_underdetermined: Values  # for each problem

    @abstractmethod
    def total(self, values: Values) -> Values:
        """For each problem, the sum of its values."""

    @abstractmethod
    def largest(self, values: Values) -> Values:
        """As `total`, and at least zero."""

    @abstractmethod
    def spread(self, values: Values) -> Values:
        """For each unknown, its problem's value."""

    @abstractmethod
    def strongest(self, values: Values) -> Values:
        """As `Space.strongest`."""

    @abstractmethod
    def factor(self, model: Model, damping: Values) -> Values:
        """Factors JᵀJ with this on its diagonal. Tells for each problem whether that failed."""

    @abstractmethod
    def solve(self, vector: Values) -> Values: ...

    @abstractmethod
    def normal_times(self, model: Model, vector: Values) -> Values:
        """JᵀJ times it."""

    @abstractmethod
    def exact_normal_times(self, model: Model, vector: Values) -> Values:
        """As Jᵀ(J v), which keeps the weak directions. The model must be the last one tried."""

    @abstractmethod
    def tried(self, first: Model, point: Point, diagonal: Values, step: Values) -> Trial:
        """A step from the point, which is `first`'s or else the last one tried."""

    @abstractmethod
    def only_if(self, is_needed: Values, function: Callable[[], Result], other: Result) -> Result:
        """The function's result if any problem needs it."""

    def spared(self, is_needed: Values, function: Callable[[], Result], other: Result) -> Result:
        """As `only_if`, for a little work that is done anyway where looking would take longer."""
        return function()

    @abstractmethod
    def repeated(
        self, function: Callable[[State], tuple[State, Values, Result]], start: State, most: int
    ) -> Result:
        """`function` gives its next argument, which problems need that call, and a result."""

    @abstractmethod
    def chosen(
        self, accepted: Values, trial: Trial, point: Point, model: Model
    ) -> tuple[Point, Model]:
        """The trial's for the problems that have `accepted` it, and else those given."""
