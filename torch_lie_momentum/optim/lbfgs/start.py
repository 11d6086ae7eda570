"""The start of a step: puts the parameters on their groups, and evaluates them there."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ...least_squares.plan import Planner
from ...least_squares.residuals import Term
from ...parameters.checks import check_twists
from ..blocks import ParameterBlock
from .closure import Closure
from .gauss_newton import check_residuals, gauss_newton
from .objective import Objective, gradient_of
from .preconditioners import Preconditioner, UsersPreconditioner
from .product import Product, place_at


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
