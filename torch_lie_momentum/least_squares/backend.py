"""What the iterations need done, on tensors of all problems or in a compiled loop over each."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from ..kernels.lanes import Values
from .model import Model
from .space import Point, Unknowns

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
