"""The optimizer itself: its options, its checks and its results."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ...common import torch_internals
from ...common.conversions import converted, real
from ...common.warning import warn
from ...groups.base import Group
from ...least_squares.coordinates import check_group
from ...least_squares.fused.term import FusedTerm
from ...least_squares.memory import Ending
from ...least_squares.plan import Planner
from ...least_squares.prior import gone_after
from ...least_squares.residuals import (
    Input,
    InvalidFunction,
    Residuals,
    Term,
    checked_input,
    term_of,
)
from ...least_squares.variables import Variable, used_rows
from ...parameters import admission, checks
from ...parameters.places import Declaration, Place, places
from ...parameters.state import State, Tails
from ..options import MANIFOLD, NOT_NEGATIVE
from ..solver import COUNT, Solver, block_of, check_untied
from ..terms import check_frozen, check_held, listed
from . import state
from .minimum import KeptSystem, Minimum
from .results import Results
from .run import Outset, Run
from .state import Roster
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
    "the residuals do not determine {} of its {} {}, so their covariance has NaN. If the whole "
    "scene is free to move, hold it with fixed= or a prior."
)


class _autograd_allowed:
    """The Jacobians need it, and a caller's inference mode would forbid it. Gradients stay off."""

    def __enter__(self) -> None:
        self._was_enabled = torch.is_grad_enabled()
        self._mode = torch_internals.inference_mode(False)  # which may take effect at once
        self._mode.__enter__()
        torch.set_grad_enabled(False)

    def __exit__(self, *exception: Any) -> None:
        self._mode.__exit__(*exception)
        torch.set_grad_enabled(self._was_enabled)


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
        max_iter: the most iterations in one `step`. A problem that may have ended at a saddle is
            nudged, and then gets as many again, or at least 30.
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
        self._planner = Planner()
        self._roster: Roster | None = None
        self._earlier: Sequence[FusedTerm | None] = ()
        self._summary: Summary | None = None
        self._kept: KeptSystem | None = None  # until the next step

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
        return state.tails(group)

    def _last_step(
        self, options: dict[str, Any], group: Group, point: Tensor, state: State
    ) -> Tensor:
        return real(state["x"])

    def _overall_figures(self) -> dict[str, float]:
        terms = enumerate(self._terms())
        with _autograd_allowed():
            each = {i: costs(term) for i, term in terms if term.rows != 0}
        return {f"residuals{i}/{tag}": x for i, own in each.items() for tag, x in own.items()}

    def _figures(self, options: dict[str, Any]) -> dict[str, float]:
        return self._summary.figures(options["params"]) if self._summary else {}

    @torch_internals.never_traced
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
        self.status = self._kept = None
        with _autograd_allowed():
            return self._solve()

    def _solve(self) -> Tensor:
        roster, terms = self._checked_roster(), self._terms()
        if not (at := self._evaluation(roster, terms)):
            return self._stay(roster, terms)
        loss, run, options = at.loss(), Run(at), self.param_groups[0]
        if fresh := [block.place for block in at.blocks if not block.state["step"]]:
            self._warn_of_first_steps(fresh)
        try:
            end = run.iterate(options["max_iter"], options["tolerance"])
        except InvalidFunction:  # then no iteration can be trusted
            raise
        except BaseException:
            self._finish(roster, run, run.ending())
            raise
        if warning := run.warning(end):
            warn(warning)
        self._finish(roster, run, end)
        self._earlier = run.at.start.linearizer.worth_keeping()
        self.status = "max_iter" if end.goes_on else "converged" if end.has_converged else "stalled"
        return loss

    def _stay(self, roster: Roster, terms: list[Term]) -> Tensor:
        """The step in which no parameter takes part."""
        loss = sum((term.loss() for term in terms), torch.zeros(()))
        taken = {id(each.param) for term in terms for each in term.inputs}
        is_idle = taken.isdisjoint(map(id, roster.admitted)) and any(
            term.rows != 0 for term in terms
        )
        if is_idle:
            warn(_NOTHING_MOVES)
        roster.adopt(self.param_groups, self.state)
        self.status, self._summary = "stalled" if is_idle else "converged", None
        return loss

    def _finish(self, roster: Roster, run: Run, end: Ending) -> None:
        roster.adopt(self.param_groups, self.state)
        self._roster, blocks = roster, run.at.blocks
        states = [roster.admitted[block.param].state for block in blocks]
        for block, own in zip(blocks, states, strict=True):
            last_rows = roster.rows_in_use.pop(id(block.param), slice(None))
            if block.rows is not None:
                state.put_to_rest(own, last_rows)
                roster.rows_in_use[id(block.param)] = block.rows
        run.finish(end, states)
        self._summary = Summary(end, blocks, run.at.start.plan)

    def _terms(self) -> list[Term]:
        return [*map(term_of, _listed(self.residuals))]

    def _checked_roster(self) -> Roster:
        """It changes nothing."""
        if self._roster and self._roster.holds(self.param_groups, self.state):
            return self._roster
        self._roster = None
        self._check_param_groups()
        trainable = self._trainable()
        admitted = {place.param: self._admit(place) for place in trainable}
        check_untied(trainable)
        return Roster(self.param_groups, self._movable(), admitted)

    def _evaluation(
        self, roster: Roster, terms: list[Term], wanted: Sequence[Input] = ()
    ) -> Outset | None:
        """Checks and evaluates the residuals. None if no parameter takes part.

        It has the rows that they use, and those that are `wanted`.
        """
        check_held(terms, roster.held, roster.movable, learns=True)
        check_frozen(terms, roster.movable)
        taken = {id(each.param) for term in terms for each in term.inputs}
        blocks = []
        for place in (place for key, place in roster.movable.items() if key in taken):
            rows = used_rows(place.param, terms, wanted)
            # A turn in the body's frame does not depend on where the world's origin is.
            blocks.append(block_of(place, roster.admitted[place.param], True, terms, rows))
        for block in blocks:
            terms = block.restricted(terms)
        if not blocks:
            return None
        return Outset(terms, blocks, roster.movable, self._planner, earlier=self._earlier)

    @contextmanager
    def _results(
        self, method: str, terms: list[Term], wanted: Sequence[Input] = ()
    ) -> Iterator[Results]:
        """Some input of the terms must move."""
        learns = torch.is_grad_enabled()
        with _autograd_allowed():
            at = self._evaluation(self._checked_roster(), terms, wanted)
            assert at
            minimum = Minimum(
                at, learns, lambda text: self._warn_once(text, text.format(method)), self._kept
            )
            yield Results(minimum)
            self._kept = minimum.kept

    def _admit(self, place: Place) -> admission.Admitted:
        with place:
            self._check_can_move(place)
            own = self.state.get(place.param)
            return admission.admit(place, own, lambda group: state.tails(group, own))

    def converged(self, param: Tensor) -> Tensor:
        """For each row, whether its problem had converged at the end of the last step.

        It is true for a row that is fixed, or that no residual takes.

        Args:
            param: one of its parameters, which is an input of the residuals.
        """
        rows = self._rows_of(param, self._terms())
        if not self._moves(param):
            return torch.ones(rows, dtype=torch.bool, device=param.device)
        if "search" not in self.state.get(param, {}):
            return torch.zeros(rows, dtype=torch.bool, device=param.device)
        return state.have_converged(self.state[param], math.prod(rows)).view(rows)

    @torch_internals.never_traced
    def covariance(self, param: Tensor) -> Tensor:
        """The covariance of each row, if each residual is divided by its standard deviation.

        It is that row's block of (JᵀJ)⁻¹ at the present values, under the robust loss's weights.
        For a pose it is the covariance of
        ``log(between(estimate, truth))``, as in GTSAM, and for a 3-D rotation that of
        ``so3.log(R.mT @ truth)``, however they are stored. For ordinary weights it is that of their
        numbers, flattened. It is zero for what is fixed or held by a bound. It is NaN, with a
        warning, for the coordinates that the residuals do not determine.

        Its gradient reaches all that `solution`'s does, both directly and by moving the minimum.
        Calls between two steps share one factorization.

        Args:
            param: one of its parameters, which is an input of the residuals.

        Returns:
            ``(rows, n, n)``, or ``(n, n)`` for a parameter that is passed whole.
        """
        terms, whole = self._terms(), Input(param, None)
        rows = self._rows_of(param, terms)
        size = self._coordinates_in(whole, "covariance") // max(1, math.prod(rows))
        blocks = param.real.new_zeros(math.prod(rows), size, size)
        if self._moves(param):
            with self._results("covariance", terms, [whole]) as results:
                blocks = results.covariance(param)
        blocks = converted(blocks, param.real)
        if count := int(blocks.isnan().flatten(1).any(1).sum()):
            warn(f"{self._place_of(param)}: {_UNDETERMINED.format(count, len(blocks), 'rows')}")
        return blocks.view(*rows, size, size)

    @torch_internals.never_traced
    def joint_covariance(self, *blocks: Tensor | tuple[Tensor, Any]) -> Tensor:
        """The covariance of some rows together, with the terms between them.

        Its coordinates and its gradient are as for `covariance`. It takes a solve for each of them,
        so it is meant for a few rows at a time.

        Args:
            blocks: each is a parameter, or a pair ``(parameter, index)`` as in `Residuals`.

        Returns:
            One square matrix, with the blocks' rows in the order given.
        """
        if not blocks:
            raise TypeError("joint_covariance needs a parameter, or a pair (parameter, index)")
        terms, chosen = self._terms(), [*map(_block, itertools.count(), blocks)]
        for each in chosen:
            self._rows_of(each.param, terms)
        sizes = [self._coordinates_in(each, "joint_covariance") for each in chosen]
        like = max((each.param.real for each in chosen), key=Tensor.element_size)
        found = like.new_zeros(sum(sizes), sum(sizes))
        if any(size and self._moves(x.param) for x, size in zip(chosen, sizes, strict=True)):
            with self._results("joint_covariance", terms, chosen) as results:
                found = results.joint_covariance(chosen, sizes)
        if count := int(found.diagonal().isnan().sum()):
            warn(f"joint_covariance: {_UNDETERMINED.format(count, len(found), 'coordinates')}")
        return converted(found, like)

    @torch_internals.never_traced
    def marginalize(self, rows: Mapping[Tensor, Any]) -> Residuals:
        """The prior that some rows, and the errors that touch them, leave on their neighbours.

        It is Gaussian, and is linearized where all stand now. This changes nothing: drop those
        errors yourself, an earlier prior among them, and add the new prior. It can be marginalized
        in its turn, and pickled along with the parameters. A gradient flows through it to all that
        those errors use, unless you call this under ``torch.no_grad()``.

        Args:
            rows: maps each parameter to the index of its rows that go, or to None for all of it.
        """
        if not (isinstance(rows, Mapping) and rows):
            raise TypeError(f"marginalize needs a dict from parameters to indices, not {rows!r}")
        given = [param if index is None else (param, index) for param, index in rows.items()]
        terms, chosen = self._terms(), [*map(_block, itertools.count(), given)]
        for each in chosen:
            self._rows_of(each.param, terms)
            with self._place_of(each.param):
                _check_can_go(each, terms, self._moves(each.param))
        with self._results("marginalize", terms) as results:
            return results.marginalize(chosen, gone_after(terms, chosen))

    def _coordinates_in(self, block: Input, method: str) -> int:
        with (place := self._place_of(block.param)):
            check_group(group := checks.checked_group(place), method)
        size = math.prod(Variable(block.param, group, left=True).vector_shape)
        if block.indices is None:
            return size
        if block.param.dim() <= group.element_dims:
            raise ValueError(f"{place}: it is a single element, with no rows to index")
        return size // max(1, len(block.param)) * block.indices.numel()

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
        self._rows_of(param, terms := self._terms())
        if not (torch.is_grad_enabled() and self._moves(param)):
            return param.clone()
        with self._results("solution", terms) as results:
            return results.solution(param)

    def _moves(self, param: Tensor) -> bool:
        return any(place.param is param for place in self._movable())

    def _place_of(self, param: Tensor) -> Place:
        for index, options in enumerate(self.param_groups):
            for position, each in enumerate(options["params"]):
                if each is param:
                    return places(options, index, [position])[0]
        raise ValueError("param must be one of this optimizer's parameters, and no copy of one")

    def _rows_of(self, param: Tensor, terms: Sequence[Term]) -> tuple[int, ...]:
        """The first dimension of a result, if it has one."""
        place = self._place_of(param)
        indices = [each.indices for term in terms for each in term.inputs if each.param is param]
        if not indices:
            raise ValueError(f"{place}: it is no input of the residuals")
        return () if all(index is None for index in indices) else (len(param),)


def _block(position: int, given: Any) -> Input:
    """As an input of `Residuals`, whose index may also be a single number."""
    if isinstance(given, tuple) and len(given) == 2 and not torch.as_tensor(given[1]).dim():
        given = given[0], torch.as_tensor(given[1])[None]
    return checked_input(position, given)


def _check_can_go(rows: Input, terms: Sequence[Term], moves: bool) -> None:
    indices = [x.indices for term in terms for x in term.inputs if x.param is rows.param]
    taken = [index.flatten() for index in indices if index is not None]
    if not moves:
        raise ValueError("it is frozen, so there is nothing of it to marginalize")
    if rows.indices is not None and not taken:
        raise ValueError(
            "the residuals take it only whole. To marginalize all of it, map it to None"
        )
    if rows.indices is None or len(taken) < len(indices):
        return
    if len(unused := rows.indices[~torch.isin(rows.indices, torch.cat(taken))]):
        raise ValueError(f"no error uses its row {int(unused[0])}, so that cannot be marginalized")


def _listed(residuals: Any) -> list[Residuals]:
    if (found := listed(residuals)) is None:
        raise TypeError(
            f"residuals must be a Residuals or a list of them, not {residuals!r}. For any other "
            "loss, use LieLBFGS"
        )
    return found
