"""The optimizer itself: its options, its checks and its results."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ...common import torch_internals
from ...common.complex_numbers import real
from ...common.warning import warn
from ...groups.base import Group
from ...least_squares.covariance import check_group
from ...least_squares.layout import Variable
from ...least_squares.normal_equations import Cache
from ...least_squares.residuals import Residuals, Term, term_of
from ...parameters import admission, checks
from ...parameters.places import Declaration, Place, places
from ...parameters.state import State, Tails
from ..blocks import block_of
from ..options import MANIFOLD, NOT_NEGATIVE
from ..solver import COUNT, Solver, check_untied
from ..terms import check_frozen, check_held, listed
from . import memory
from .evaluation import Evaluation
from .results import Results
from .run import Run
from .summary import Summary, costs

_CLOSURE = (
    "LieLeastSquares takes no closure, as it would ignore that loss: it minimises its own "
    "residuals. Call opt.step(). If the loss has other terms, use LieLBFGS"
)
_NOTHING_MOVES = (
    "no input of the residuals is a parameter of this LieLeastSquares that needs a gradient, so "
    "nothing moved. Give Residuals the very tensors that the optimizer holds."
)
_UNDETERMINED = (
    "the residuals do not determine {} of its {} rows, so their covariance has NaN. If the whole "
    "scene is free to move, hold it with fixed= or a prior."
)


class _Beginning(NamedTuple):
    terms: list[Term]
    states: dict[Tensor, State]  # not adopted yet
    at: Evaluation | None  # None if no parameter takes part


@contextmanager
def _autograd_allowed() -> Iterator[None]:
    """The Jacobians need it, and a caller's inference mode would forbid it."""
    with torch.inference_mode(False), torch.no_grad():
        yield


class LieLeastSquares(Solver):
    """Levenberg and Marquardt's method on `Residuals`: one large problem, or thousands at once.

    A **row** is an entry of an indexed parameter's first dimension, or all of a parameter that is
    passed whole. A **problem** is a set of rows that residuals connect, not counting fixed ones.
    The optimizer finds them by itself. Each has its own damping, and ends by itself. One that is
    not finite at its start stays as it is, with a warning.

    It has no `lr`, but ``"lr": 0`` holds a param group still. `max_iter` and `tolerance` must be
    the same in every param group. `params` and `manifold` are as for `LieMomentum`.

    Args:
        residuals: a `Residuals`, or a list of them, whose losses add up. This is also an attribute,
            which may be replaced between steps, and is not in the ``state_dict``.
        max_iter: the most iterations in one `step`.
        tolerance: end a problem once no step, however little damped, lowers its loss by more than
            this share, or once its errors are vanishing and a step would change no unknown by more
            than this share. By default it goes on until rounding hides any gain.

    Attributes:
        status: "converged" if every problem has; "max_iter" if any could go on; and otherwise
            "stalled". It is None after an exception.

    Example:
        >>> import torch, torch_lie_momentum as tlm
        >>> truth = tlm.se3.exp(torch.randn(100, 6) / 2)
        >>> scan_of, points = torch.arange(100).repeat(20), torch.randn(2000, 3)
        >>> seen = tlm.se3.apply(truth[scan_of], points)
        >>> poses = torch.nn.Parameter(torch.eye(4).repeat(100, 1, 1))
        >>> errors = tlm.Residuals(lambda x: tlm.se3.apply(x, points) - seen, (poses, scan_of))
        >>> opt = tlm.LieLeastSquares([poses], errors, manifold="se3")
        >>> _ = opt.step()
        >>> opt.status, torch.allclose(poses, truth, atol=1e-4)
        ('converged', True)
    """

    _algorithm = "LieLeastSquares"
    _counters = ("skipped",)
    _shared = ("max_iter", "tolerance")
    _checks = {"manifold": MANIFOLD, "max_iter": COUNT, "tolerance": NOT_NEGATIVE}  # noqa: RUF012

    @torch_internals.never_traced
    def __init__(
        self,
        params: ParamsT,
        residuals: Residuals | Sequence[Residuals],
        *,
        manifold: Declaration = None,
        max_iter: int = 100,
        tolerance: float = 0,
    ) -> None:
        _listed(residuals)
        self.residuals, self.status = residuals, None
        self._forget()
        super().__init__(
            params, {"manifold": manifold, "max_iter": max_iter, "tolerance": tolerance}
        )

    def _forget(self) -> None:
        self._cache = Cache()
        self._summary: Summary | None = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"residuals": self.residuals, "status": self.status}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._forget()

    def _as_param_group(self, options: dict[str, Any]) -> dict[str, Any]:
        """Distributed checkpoints take a step for state to appear. This key holds that still."""
        options.setdefault("lr", 1.0)
        return options

    def _tails(self, options: dict[str, Any], group: Group) -> Tails:
        return memory.tails(group)

    def _last_step(
        self, options: dict[str, Any], group: Group, point: Tensor, state: State
    ) -> Tensor:
        return real(state["x"])

    def _overall_figures(self) -> dict[str, float]:
        terms = enumerate(map(term_of, _listed(self.residuals)))
        with _autograd_allowed():
            each = {i: costs(term) for i, term in terms if term.rows != 0}
        return {f"residuals{i}/{tag}": x for i, own in each.items() for tag, x in own.items()}

    def _figures(self, options: dict[str, Any]) -> dict[str, float]:
        return self._summary.figures(options["params"]) if self._summary else {}

    @torch_internals.never_traced
    @torch.no_grad()
    def step(self, closure: None = None) -> Tensor:  # type: ignore[override]
        """Take up to `max_iter` iterations, and return the loss from before them.

        It reads and writes no ``.grad``. After an exception, such as Ctrl-C, each problem is at its
        best point so far.

        Args:
            closure: must be None, as the `Residuals` give the loss.
        """
        if self._take_scaler_marks():
            raise TypeError("LieLeastSquares uses no gradients, so step it without the GradScaler")
        if closure is not None:
            raise TypeError(_CLOSURE)
        checks.check_no_capture()
        self._check_param_groups()
        self.status = None
        with _autograd_allowed():
            return self._solve()

    def _solve(self) -> Tensor:
        terms, states, at = self._begin()
        loss = at.loss() if at else sum((term.loss() for term in terms), torch.zeros(()))
        taken = {id(each.param) for term in terms for each in term.inputs}
        is_idle = taken.isdisjoint(map(id, states)) and any(term.rows != 0 for term in terms)
        if is_idle:
            warn(_NOTHING_MOVES)
        if at:
            self._warn_of_first_steps(
                [block.place for block in at.blocks if not block.state["step"]]
            )
            if (run := Run(at)).warning:
                warn(run.warning)

        for param, state in states.items():
            self._adopt(param, state)
        if at is None:
            self.status, self._summary = "stalled" if is_idle else "converged", None
            return loss
        options = self.param_groups[0]
        try:
            status = run.iterate(options["max_iter"], options["tolerance"])
        finally:
            self._summary = run.finish([self.state[block.param] for block in at.blocks])
        self.status = status
        return loss

    def _begin(self) -> _Beginning:
        """Checks everything, and evaluates the residuals. It changes nothing."""
        terms = [*map(term_of, _listed(self.residuals))]
        trainable, movable = self._trainable(), {id(p.param): p for p in self._movable()}
        admitted = {id(place.param): self._admit(place) for place in trainable}
        check_untied(trainable)
        check_held(terms, self._held(), movable, learns=True)
        check_frozen(terms, movable)
        taken = {id(each.param) for term in terms for each in term.inputs}
        # A turn in the body's frame does not depend on where the world's origin is.
        blocks = [
            block_of(place, admitted[key], left=True, terms=terms)
            for key, place in movable.items()
            if key in taken
        ]
        states = {place.param: admitted[id(place.param)].state for place in trainable}
        at = Evaluation(terms, blocks, movable, self._cache) if blocks else None
        return _Beginning(terms, states, at)

    def _held(self) -> set[int]:
        return {id(param) for options in self.param_groups for param in options["params"]}

    def _admit(self, place: Place) -> admission.Admitted:
        with place:
            self._check_can_move(place)
            state = self.state.get(place.param)
            return admission.admit(place, state, lambda group: memory.tails(group, state))

    def converged(self, param: Tensor) -> Tensor:
        """For each row, whether its problem had converged at the end of the last step.

        It is true for a row that is fixed, or that no residual takes.

        Args:
            param: one of its parameters, which is an input of the residuals.
        """
        rows = self._rows_of(param)
        if not self._moves(param):
            return torch.ones(rows, dtype=torch.bool, device=param.device)
        if "search" not in self.state.get(param, {}):
            return torch.zeros(rows, dtype=torch.bool, device=param.device)
        flags = memory.column(self.state[param], "has_converged", math.prod(rows))
        return flags.all(1).view(rows)

    @torch_internals.never_traced
    def covariance(self, param: Tensor) -> Tensor:
        """The covariance of each row, if each residual is divided by its standard deviation.

        It is that row's block of (JᵀJ)⁻¹ at the present values, under the robust loss's weights.
        For a pose it is the covariance of
        ``log(between(estimate, truth))``, as in GTSAM, and for a 3-D rotation that of
        ``so3.log(R.mT @ truth)``, however they are stored. For ordinary weights it is that of their
        numbers, flattened. It is zero for what is fixed or held by a bound, and NaN, with a
        warning, for what the residuals do not determine.

        It has no gradient. A loss that uses it, such as a likelihood, treats it as a constant, and
        so does not learn how the uncertainty depends on the weights or the data.

        Args:
            param: one of its parameters, which is an input of the residuals.

        Returns:
            ``(rows, n, n)``, or ``(n, n)`` for a parameter that is passed whole.
        """
        rows, place = self._rows_of(param), self._place_of(param)
        with place:
            check_group(group := checks.checked_group(place))
        with _autograd_allowed():
            if self._moves(param) and (at := self._begin().at):
                blocks = Results(at, param).covariance().to(param.dtype.to_real()).to(param.device)
            else:
                vector_shape = Variable(param, group, left=True).vector_shape
                size = math.prod(vector_shape[len(rows) :])
                blocks = param.real.new_zeros(math.prod(rows), size, size)
        if count := int(blocks.isnan().flatten(1).any(1).sum()):
            warn(f"{place}: {_UNDETERMINED.format(count, len(blocks))}")
        return blocks.view(*rows, *blocks.shape[1:])

    @torch_internals.never_traced
    def solution(self, param: Tensor) -> Tensor:
        """The parameter's fitted values, as a tensor that you can backpropagate through.

        The gradient reaches every other tensor that the residuals or their robust loss use. It is
        the derivative of the minimum itself, by the implicit function theorem, whatever iterations
        led there. Call this after `step`. A later step does not change what it has returned.

        A problem that has not converged gives the gradient at where it stands. One that is not
        finite, or is at a saddle or on a plateau, gives zero. Each of these warns once.

        Args:
            param: one of its parameters, which is an input of the residuals.
        """
        self._rows_of(param)
        if torch.is_grad_enabled() and self._moves(param):
            with _autograd_allowed():
                if at := self._begin().at:
                    return Results(at, param).solution(lambda text: self._warn_once(text, text))
        return param.clone()

    def _moves(self, param: Tensor) -> bool:
        return any(place.param is param for place in self._movable())

    def _place_of(self, param: Tensor) -> Place:
        for index, options in enumerate(self.param_groups):
            for position, each in enumerate(options["params"]):
                if each is param:
                    return places(options, index, [position])[0]
        raise ValueError("param must be one of this optimizer's parameters, and no copy of one")

    def _rows_of(self, param: Tensor) -> tuple[int, ...]:
        """The first dimension of a result, if it has one."""
        place = self._place_of(param)
        terms = map(term_of, _listed(self.residuals))
        indices = [each.indices for term in terms for each in term.inputs if each.param is param]
        if not indices:
            raise ValueError(f"{place}: it is no input of the residuals")
        return () if all(index is None for index in indices) else (len(param),)


def _listed(residuals: Any) -> list[Residuals]:
    if (found := listed(residuals)) is None:
        raise TypeError(
            f"residuals must be a Residuals or a list of them, not {residuals!r}. For any other "
            "loss, use LieLBFGS"
        )
    return found
