"""The optimizer itself: its options, its checks and its stored state."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ...common import torch_internals
from ...common.warning import warn
from ...groups.base import Group
from ...least_squares.plan import Planner
from ...least_squares.residuals import Residuals, Term, term_of
from ...parameters import admission, checks
from ...parameters.checks import check_twists
from ...parameters.places import Declaration, Place
from ...parameters.state import State, Tails
from ..options import MANIFOLD, NOT_NEGATIVE, SIDE
from ..solver import COUNT, ParameterBlock, Solver, block_of, check_untied
from ..terms import cannot_hold_parts, check_held, listed
from . import directions
from .closure import NO_BOUNDS, Closure
from .descent import Descent
from .directions import Directions, Function, Preconditioner, UsersPreconditioner, stored_secants
from .gauss_newton import check_residuals, gauss_newton
from .objective import Objective, gradient_of
from .product import Product, place_at

_SCALED = (
    "LieLBFGS cannot be stepped by a GradScaler, as it compares each gradient with the loss, many "
    "times in a step. Call opt.step(closure), with no scaler, in float32 or float64"
)
_NO_GRADIENT = (
    "the closure gave none of LieLBFGS's parameters a gradient, so nothing moved. Either it does "
    "not call backward(), or the model's parameters were replaced after the optimizer was built. "
    "Frozen parameters, and those with lr=0, take no part."
)


class LieLBFGS(Solver):
    """L-BFGS with a line search, for rotations, poses, orthogonal and ordinary weights.

    It is for losses that see all the data, and has no `lr`. It is the textbook method on vectors of
    the algebra, except that each entry gets a scale of its own. A trial point that is worse, or not
    finite, is never kept.

    For monitors, a param group's ``"lr"`` reads as 1. Setting it to 0 holds that param group still;
    other values are ignored, with a warning. `history_size`, `max_iter` and `tolerance` must be the
    same in every param group. `params`, `manifold` and `trivialization` are as for `LieMomentum`.

    Args:
        history_size: how many past steps it remembers.
        max_iter: the most iterations in one `step`.
        preconditioner: the part of the loss that is a sum of squares, as `Residuals` or a list of
            them. It may also be a function that applies your own guess of the inverse Hessian.
            That function gets a list of gradients, one for each parameter that has one, and
            returns a list of steps in the same shapes. A gradient holds the derivatives by the
            numbers of each element's vector, such as six for a pose, with complex numbers as
            pairs. The preconditioner is also an attribute, which may be replaced between steps,
            and is not in the ``state_dict``.
        tolerance: stop once an iteration lowers the loss by less than this share of it. By default
            it goes on until rounding hides any gain.

    Attributes:
        status: why the last `step` ended: "converged"; "stalled", if the loss would not fall as its
            gradient predicted; or "max_iter", if another step may gain more. It is None after an
            exception.

    Example:
        >>> import torch, torch_lie_momentum as tlm
        >>> target = tlm.so3.exp(torch.tensor([0.3, -1.0, 0.5]))
        >>> R = torch.nn.Parameter(torch.eye(3))
        >>> opt = tlm.LieLBFGS([R], manifold="so3")
        >>> def closure():
        ...     opt.zero_grad()
        ...     loss = (R - target).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> _ = opt.step(closure)
        >>> opt.status, torch.allclose(R, target, atol=1e-5)
        ('converged', True)
    """

    _algorithm = "LieLBFGS"
    _counters = ("saturated",)
    _shared = ("history_size", "max_iter", "tolerance")
    _checks = {  # noqa: RUF012
        "history_size": COUNT,
        "max_iter": COUNT,
        "manifold": MANIFOLD,
        "tolerance": NOT_NEGATIVE,
        "trivialization": SIDE,
    }

    @torch_internals.never_traced
    def __init__(
        self,
        params: ParamsT,
        *,
        history_size: int = 10,
        max_iter: int = 20,
        preconditioner: Residuals | Sequence[Residuals] | Function | None = None,
        manifold: Declaration = None,
        tolerance: float = 0,
        trivialization: str = "right",
    ) -> None:
        given = locals()
        _listed(preconditioner)
        self.preconditioner = preconditioner
        self.status = None
        self._planner = Planner()
        super().__init__(params, {name: given[name] for name in self._checks})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {
            "preconditioner": self.preconditioner,
            "status": self.status,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._planner = Planner()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "preconditioner" and value is None:
            self._planner = Planner()  # which frees the factors
        super().__setattr__(name, value)

    def _as_param_group(self, options: dict[str, Any]) -> ParamGroup:
        return ParamGroup(options)

    def _tails(self, options: dict[str, Any], group: Group) -> Tails:
        tail = (*group.repeats, options["history_size"], *group.algebra_shape)
        return dict.fromkeys(directions.SECANT_KEYS, tail)

    def _last_step(
        self, options: dict[str, Any], group: Group, point: Tensor, state: State
    ) -> Tensor:
        return directions.oldest_first(state["s"], group)[-1]

    @torch_internals.never_traced
    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take up to `max_iter` iterations, and return the loss from before them.

        A parameter takes part from the first call that gives it a gradient. If the closure raises,
        the parameters are left at the best point so far.

        Args:
            closure: computes the loss, calls ``backward()`` and returns the loss. The gradients are
                cleared before each call.
        """
        if self._take_scaler_marks():
            raise TypeError(_SCALED)
        checks.check_no_capture()
        self._check_param_groups()
        if closure is None:
            self._make_state()
            return None
        self.status = None
        params = [param for options in self.param_groups for param in options["params"]]
        calls = Closure(closure, params)
        remaining = self.param_groups[0]["max_iter"]
        status = None
        while remaining and not status:
            descent = self._begin(calls)
            if descent is None:
                warn(_NO_GRADIENT)
                status = "stalled"
            else:
                status, remaining = self._iterate(descent, calls, remaining)
        self.status = status or "max_iter"
        return calls.first_result

    def _iterate(self, descent: Descent, calls: Closure, remaining: int) -> tuple[str | None, int]:
        """Stops early for a parameter that must join. Returns any verdict, and what remains."""
        states = [block.state for block in descent.space.blocks]
        status = None
        try:
            while remaining and not status:
                status = descent.iterate(states[0]["step"] + 1, self.param_groups[0]["tolerance"])
                remaining -= 1
                for state in states:
                    state["step"] += 1
                if self._has_newcomer(descent, calls):
                    return None, remaining
        except BaseException:
            descent.best = descent.objective.lowest
            raise
        finally:
            _finish(descent, calls)
        return status, remaining

    def _has_newcomer(self, descent: Descent, calls: Closure) -> bool:
        others = calls.reached - {id(block.param) for block in descent.space.blocks}
        return bool(others) and any(id(place.param) in others for place in self._movable())

    def _make_state(self) -> None:
        """Distributed checkpoints step with no closure and zero gradients, for state to appear."""
        blocks = self._blocks(self._trainable())
        grads = [block.param.grad for block in blocks]
        if self.state or any(grad is None or grad.any() for grad in grads):
            raise TypeError(
                "LieLBFGS.step needs a closure that computes the loss and its gradient. Code that "
                "passes none, such as GradScaler's, cannot drive it"
            )
        for block in blocks:
            self._adopt(block.param, block.state)

    def _blocks(self, places: list[Place], residuals: Sequence[Term] = ()) -> list[ParameterBlock]:
        """Checked, with state that is not adopted yet."""
        blocks = []
        for place in places:
            left = place.options["trivialization"] == "left"
            with place:
                admitted = self._admit(place)
            blocks.append(block_of(place, admitted, left, residuals))
        check_untied(places)
        return blocks

    def _admit(self, place: Place) -> admission.Admitted:
        param, options = place.param, place.options
        self._check_can_move(place)
        state = self.state.get(param, {})

        def tails_of(group: Group) -> Tails:
            wanted = options["history_size"]
            if "s" in state and (size := len(directions.oldest_first(state["s"], group))) != wanted:
                raise ValueError(
                    f"its state has a history of {size}, and history_size is now {wanted}. "
                    "Clear opt.state to change it"
                )
            return self._tails(options, group)

        return admission.admit(place, state, tails_of)

    def _begin(self, calls: Closure) -> Descent | None:
        """Evaluate the start. None if it has no gradient. On an error, nothing has changed."""
        residuals = _terms(self.preconditioner)
        movable = {id(place.param): place for place in self._movable()}
        check_held(residuals, {*map(id, calls.params)}, movable, learns=False)
        blocks = self._blocks([*movable.values()], residuals)
        with on_their_groups(blocks) as point:
            objective = objective_at(point, blocks, calls, residuals)
            if objective is None:
                return None
            space = objective.space
            self._warn_of_first_steps([b.place for b in space.blocks if not b.state["step"]])
            preconditioner = preconditioner_for(
                objective, calls, self.preconditioner, residuals, self._planner
            )
        space.blocks = [b._replace(state=self._adopt(b.param, b.state)) for b in space.blocks]
        directions = Directions(objective, stored_secants(space), preconditioner)
        return Descent(objective, directions, rounding_of_the_loss(calls))


def _finish(descent: Descent, calls: Closure) -> None:
    """Leave the parameters and their gradients at the last accepted point, and store the memory."""
    best, blocks = descent.best, descent.space.blocks
    place_at(blocks, best.point)
    for block, grad in zip(blocks, best.grads, strict=True):
        calls.set_gradient(block.param, block.group, grad)
    directions.store_secants(descent.space, descent.directions.secants)


def _listed(preconditioner: Any) -> list[Residuals]:
    """Empty for a function, or for None."""
    found = listed(preconditioner)
    if found is None and not (preconditioner is None or callable(preconditioner)):
        raise TypeError(
            "preconditioner must be Residuals, a list of them, a callable or None, "
            f"not {preconditioner!r}"
        )
    return found or []


class ParamGroup(dict[str, Any]):
    """``group["lr"]`` is 1, as in ``torch.optim.LBFGS``, for monitors such as Lightning's.

    It is no real key, as a distributed checkpoint loads only if it holds every key of the live
    param group, and stored ones have no `lr`.
    """

    def __missing__(self, key: str) -> float:
        if key != "lr":
            raise KeyError(key)
        return 1.0

    def __reduce__(self) -> tuple[Any, ...]:
        """As a class that ``torch.load(weights_only=True)`` accepts."""
        return OrderedDict, (), None, None, iter(self.items())


def _terms(preconditioner: Any) -> list[Term]:
    terms = [*map(term_of, _listed(preconditioner))]
    if any(term.bounds for term in terms):
        raise ValueError(NO_BOUNDS)
    if any(term.fixed_parts for term in terms):
        raise ValueError(cannot_hold_parts("LieLBFGS"))
    return terms


# The start of a step: puts the parameters on their groups, and evaluates them there.


@contextmanager
def on_their_groups(blocks: list[ParameterBlock]) -> Iterator[list[Tensor]]:
    """Gives the point that the parameters now hold. After an error they are as they were."""
    given = [block.values() for block in blocks]
    point = [block.start(may_be_nan=False) for block in blocks]
    try:
        place_at(blocks, point)
        yield point
    except BaseException:
        place_at(blocks, given)
        raise


def objective_at(
    point: list[Tensor], blocks: list[ParameterBlock], calls: Closure, residuals: list[Term]
) -> Objective | None:
    """Over those of the blocks that the closure gives a gradient. None if there are none."""
    loss = calls()
    active = [i for i, block in enumerate(blocks) if id(block.param) in calls.reached]
    blocks, point = [blocks[i] for i in active], [point[i] for i in active]
    if not math.isfinite(loss):
        check_residuals(residuals)
    for block, values in zip(blocks, point, strict=True):
        gradient = block.group.gradient(values, gradient_of(block, values), False, 1.0)
        if not gradient.isfinite().all():
            check_residuals(residuals)
            with block.place:
                check_twists(block.param, block.group)
            raise ValueError(f"{block.place}: its gradient at the start is not finite")
    if not math.isfinite(loss):
        raise ValueError(f"the loss at the start is {loss}. It must be finite")
    if not blocks:
        return None
    return Objective(Product(blocks, point), calls, point, loss)


def preconditioner_for(
    objective: Objective, calls: Closure, given: Any, residuals: list[Term], planner: Planner
) -> Preconditioner | None:
    if not residuals:
        return UsersPreconditioner(objective.space, given) if callable(given) else None
    if calls.is_replicated:
        raise ValueError(
            "under DistributedDataParallel each rank would factor its own Residuals, and the "
            "ranks would part ways. Pass no Residuals as the preconditioner"
        )
    return gauss_newton(objective.space, objective.lowest, residuals, planner)


def rounding_of_the_loss(calls: Closure) -> float:
    """That of its dtype. Zero for a number that does not tell."""
    loss = calls.first_result
    is_typed = isinstance(loss, Tensor) and loss.is_floating_point()
    return torch.finfo(loss.dtype).eps if is_typed else 0
