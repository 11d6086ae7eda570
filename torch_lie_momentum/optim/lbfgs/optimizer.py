"""The optimizer itself: its options, its checks and its stored state."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ... import _torch
from ..._precision import exact_matmuls, working_dtype
from ...engine import admission, checks, gate, placement
from ...engine.admission import Place
from ...engine.batching import PROJECTION_PASSES
from ...engine.state import State, Tails, extents
from ...groups.base import Constrained, Group, Motion
from ..base import LieOptimizer
from ..options import MANIFOLD, NOT_NEGATIVE, SIDE, number, validate
from . import replicas
from .descent import Descent
from .directions import Preconditioner
from .objective import Objective
from .product import Factor, Product, assign, values_of

_COUNT = number("a whole number >= 1", lambda n: isinstance(n, Integral) and int(n) >= 1)
_SHARED = ("history_size", "max_iter", "tolerance")
_HISTORY = ("s", "y")
# A point that is this many roundings from its group was put there by the user.
_DRIFT = 256


class LieLBFGS(LieOptimizer):
    """Limited-memory BFGS with a line search, on Lie groups and on ordinary weights.

    It is for losses that see all the data, and has no `lr`. In the Lie algebra no vector needs
    transport, so the textbook recursion holds, with s the step and y the change of ∇φ. Rotations,
    translations and each param group get a scale of their own.

    A trial point that is worse, or not finite, is never kept. If the closure raises, the
    parameters are left at the last accepted point.

    Args:
        params: as for `LieMomentum`.
        history_size: the pairs (s, y) that it keeps.
        max_iter: the most iterations in one `step`.
        preconditioner: applies a guess of the inverse Hessian. It takes a list with a tensor for
            each parameter that has a gradient: derivatives by the coordinates of its algebra. It
            returns such a list of steps. It is an attribute, which may be replaced between steps.
        manifold: the group of plain Parameters.
        tolerance: stop once an iteration lowers the loss by less than this share of it. By default
            it goes on until rounding hides any gain.
        trivialization: whether steps are in the world frame ("right") or the body frame ("left").

    Attributes:
        status: why the last `step` ended. "converged"; "stalled", if the loss would not fall as
            its gradient promised; or "max_iter", if another step may gain more.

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
    _checks = {  # noqa: RUF012
        "history_size": _COUNT,
        "max_iter": _COUNT,
        "manifold": MANIFOLD,
        "tolerance": NOT_NEGATIVE,
        "trivialization": SIDE,
    }

    def __init__(
        self,
        params: ParamsT,
        *,
        history_size: int = 10,
        max_iter: int = 20,
        preconditioner: Preconditioner | None = None,
        manifold: str | None = None,
        tolerance: float = 0,
        trivialization: str = "right",
    ) -> None:
        given = locals()
        if not (preconditioner is None or callable(preconditioner)):
            raise TypeError(f"preconditioner must be a callable or None, not {preconditioner!r}")
        self.preconditioner = preconditioner
        self.status: str | None = None
        super().__init__(params, {name: given[name] for name in self._checks})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {
            "preconditioner": self.preconditioner,
            "status": self.status,
        }

    def _tails(self, options: dict[str, Any], group: Group) -> Tails:
        return dict.fromkeys(_HISTORY, (options["history_size"], *group.algebra_shape))

    def _last_step(
        self, options: dict[str, Any], group: Group, point: Tensor, state: State
    ) -> Tensor:
        return _history(state["s"], group)[-1]

    @_torch.never_traced
    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take up to `max_iter` iterations, and return the loss from before them.

        `closure` clears the gradients, computes the loss, calls ``backward()`` and returns it.
        """
        checks.check_no_capture()
        factors = self._factors()
        if closure is None:
            # Distributed checkpoints make this call, with zero gradients, to make state appear.
            if self.state or not all(
                f.param.grad is not None and not f.param.grad.any() for f in factors
            ):
                raise TypeError(
                    "LieLBFGS.step needs a closure that computes the loss and its gradient"
                )
            for factor in factors:
                self._adopt(factor.param, factor.state)
            return None

        self.status, closure = None, torch.enable_grad()(closure)
        first, descent = self._begin(factors, closure)
        if descent is None:
            self.status = "converged"
            return first
        options, states = self.param_groups[0], [f.state for f in descent.space.factors]
        try:
            for _ in range(options["max_iter"]):
                status = descent.iterate(states[0]["step"] + 1, options["tolerance"])
                for state in states:
                    state["step"] += 1
                if status:
                    break
            self.status = status or "max_iter"
        except BaseException:
            descent.best = descent.objective.lowest
            raise
        finally:
            _finish(descent)
        return first

    def _factors(self) -> list[Factor]:
        """Each parameter that can have a gradient, checked, with state that is not adopted yet."""
        factors = []
        for index, options in enumerate(self.param_groups):
            with Place(options, index):
                validate(options, self._checks, read_tensors=False)
                if names := [
                    name for name in _SHARED if options[name] != self.param_groups[0][name]
                ]:
                    raise ValueError(f"{names[0]} must be the same in every param group")
            motion = Motion("exp", options["trivialization"] == "left", explicit=True)
            for i, param in enumerate(options["params"]):
                if param.requires_grad and param.numel():
                    with Place(options, index, i) as place:
                        group, state = self._admit(place)
                    factors.append(Factor(param, place, state, group, motion))
        for i in gate.overlapping([extents([factor.param]) for factor in factors]):
            with factors[i].place:
                if not factors[i].param.is_contiguous():
                    continue  # slices of one tensor may interleave, and share nothing
                raise ValueError(
                    "it shares memory with another parameter. Tie them as one Parameter"
                )
        return factors

    def _admit(self, place: Place) -> admission.Admitted:
        param, options = place.param, place.options
        if placement.is_distributed(param):
            raise ValueError("it is sharded, and LieLBFGS needs whole parameters. Use DDP")
        if working_dtype(param.dtype) != param.dtype:
            raise TypeError(
                f"it is {param.dtype}. In half precision LieLBFGS cannot tell a better loss from a "
                "worse one: use float32 or float64"
            )
        state = self.state.get(param, {})

        def tails_of(group: Group) -> Tails:
            wanted = options["history_size"]
            if "s" in state and (size := len(_history(state["s"], group))) != wanted:
                raise ValueError(
                    f"its state has a history of {size}, and history_size is now {wanted}. "
                    "Clear opt.state to change it"
                )
            return self._tails(options, group)

        return admission.admit(place, state, tails_of)

    def _begin(
        self, factors: list[Factor], closure: Callable[[], Any]
    ) -> tuple[Any, Descent | None]:
        """Evaluate the start. If anything is wrong with it, nothing has changed."""
        given = [values_of(factor.param, factor.param.dtype) for factor in factors]
        point = [
            self._on_group(factor, values) for factor, values in zip(factors, given, strict=True)
        ]
        try:
            for factor, values in zip(factors, point, strict=True):
                assign(factor.param, values)
            first, replicated = replicas.call_and_find(closure, [f.param for f in factors])
            loss = replicas.mean(_number(first), replicated)
            active = [i for i, factor in enumerate(factors) if factor.param.grad is not None]
            for i in active:
                with factors[i].place:
                    _check_gradient(factors[i], point[i])
            if not math.isfinite(loss):
                raise ValueError(f"the loss at the start is {loss}. It must be finite")
            fresh = (factors[i].place for i in active if not factors[i].state["step"])
            self._warn_undeclared([*filter(None, map(admission.suspect, fresh))])
        except BaseException:
            for factor, values in zip(factors, given, strict=True):
                assign(factor.param, values)
            raise
        if not active:
            return first, None

        point = [point[i] for i in active]
        factors = [
            f._replace(state=self._adopt(f.param, f.state))
            for f in map(factors.__getitem__, active)
        ]
        dtypes = [each.dtype for each in (first, *point) if isinstance(each, Tensor)]
        eps = max(torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point)
        space, lead = Product(factors, point), (self.param_groups[0]["history_size"],)
        stored = ([_history(f.state[key], f.group) for f in factors] for key in _HISTORY)
        steps, changes = (space.flatten(vectors, lead) for vectors in stored)

        def evaluate() -> float:
            return replicas.mean(_number(closure()), replicated)

        objective = Objective(space, evaluate, point, loss)
        return first, Descent(objective, (steps, changes), eps, self.preconditioner)

    def _on_group(self, factor: Factor, values: Tensor) -> Tensor:
        """`values` themselves if they are on the group, else projected if they are near it."""
        group = factor.group
        if not isinstance(group, Constrained):
            return values
        with exact_matmuls(values.device), factor.place:
            far = not group.distance(values).max() <= _DRIFT * torch.finfo(values.dtype).eps
            if far or not factor.state["step"]:
                checks.check_values(values, group)
            for _ in range(PROJECTION_PASSES * far):
                values = group.without_drift(values)
        return values


def _number(loss: Any) -> float:
    try:
        return float(loss)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"the closure must return the loss, a single number, not {loss!r}"
        ) from None


def _check_gradient(factor: Factor, point: Tensor) -> None:
    param: Any = factor.param
    checks.check_gradient(param)
    if param.grad.layout is not torch.strided:
        raise ValueError(
            "its gradient is sparse, and LieLBFGS moves all rows together. Make it dense"
        )
    if (
        not factor.group.gradient(point, values_of(param.grad, param.dtype), False, 1.0)
        .isfinite()
        .all()
    ):
        raise ValueError("its gradient at the start is not finite")


def _history(stored: Tensor, group: Group) -> Tensor:
    """A view with the history first. State has the batch first, so that rows can be edited."""
    first = stored.movedim(-1 - len(group.algebra_shape), 0)
    return placement.real(first)


def _finish(descent: Descent) -> None:
    """Leave the parameters and their gradients at the last accepted point, and store the memory."""
    space, best, secants = descent.space, descent.best, descent.secants
    del descent.secants  # they refer to each other, which would keep a preconditioner alive
    for (param, *_), values, grad in zip(space.factors, best.point, best.grads, strict=True):
        assign(param, values)
        if param.grad is None:
            param.grad = torch.empty_like(param)
        assign(param.grad, grad)
    for key, rows in zip(_HISTORY, secants.stored(), strict=True):
        for factor, vectors in zip(space.factors, space.unflatten(rows), strict=True):
            _history(factor.state[key], factor.group).copy_(vectors)
