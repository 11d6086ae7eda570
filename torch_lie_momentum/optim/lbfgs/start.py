"""The start of a step: puts the parameters on their groups, and evaluates them there."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ...least_squares.normal_equations import Cache
from ...least_squares.residuals import Term
from ...parameters.checks import check_twists
from ...parameters.placement import points_of
from ..solver import on_group
from . import terms
from .closure import Closure
from .gauss_newton import gauss_newton
from .objective import Objective, gradient_of
from .preconditioners import Preconditioner, UsersPreconditioner
from .product import Factor, Product, place_at


@contextmanager
def on_their_groups(factors: list[Factor]) -> Iterator[list[Tensor]]:
    """Gives the point that the parameters now hold. After an error they are as they were."""
    given = [points_of(factor.param, factor.group, factor.param.dtype) for factor in factors]
    point = [*map(_on_group, factors, given)]
    try:
        place_at(factors, point)
        yield point
    except BaseException:
        place_at(factors, given)
        raise


def _on_group(factor: Factor, values: Tensor) -> Tensor:
    with factor.place:
        projected = on_group(values, factor.group, is_new=not factor.state["step"])
    return factor.keeping_fixed(values, projected)


def objective_at(
    point: list[Tensor], factors: list[Factor], calls: Closure, residuals: list[Term]
) -> Objective | None:
    """Over those of the factors that the closure gives a gradient. None if there are none."""
    loss = calls()
    active = [i for i, factor in enumerate(factors) if id(factor.param) in calls.reached]
    factors, point = [factors[i] for i in active], [point[i] for i in active]
    if not math.isfinite(loss):
        terms.check_residuals(residuals)
    for factor, values in zip(factors, point, strict=True):
        gradient = factor.group.gradient(values, gradient_of(factor, values), False, 1.0)
        if not gradient.isfinite().all():
            terms.check_residuals(residuals)
            with factor.place:
                check_twists(factor.param, factor.group)
            raise ValueError(f"{factor.place}: its gradient at the start is not finite")
    if not math.isfinite(loss):
        raise ValueError(f"the loss at the start is {loss}. It must be finite")
    if not factors:
        return None
    return Objective(Product(factors, point), calls, point, loss)


def preconditioner_for(
    objective: Objective, calls: Closure, given: Any, residuals: list[Term], cache: Cache
) -> Preconditioner | None:
    if not residuals:
        return UsersPreconditioner(objective.space, given) if callable(given) else None
    if calls.is_replicated:
        raise ValueError(
            "under DistributedDataParallel each rank would factor its own Residuals, and the "
            "ranks would part ways. Pass no Residuals as the preconditioner"
        )
    return gauss_newton(objective.space, objective.lowest, residuals, cache)


def rounding_of_the_loss(calls: Closure) -> float:
    """That of its dtype. Zero for a number that does not tell."""
    loss = calls.first_result
    is_typed = isinstance(loss, Tensor) and loss.is_floating_point()
    return torch.finfo(loss.dtype).eps if is_typed else 0
