"""What the logger shows of the last step of `LieLeastSquares`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...groups.base import Group
from ...least_squares.memory import Ending, column
from ...least_squares.plan import Plan
from ...least_squares.residuals import Term, spread
from ...linear.layout import Span
from ..solver import ParameterBlock

_OUTLIER_WEIGHT = 0.5  # of ρ'


class _Share(NamedTuple):
    group: Group
    span: Span


class Summary:
    """The figures at the end of a step.

    It holds no parameter, and does its sums only when it is asked.
    """

    def __init__(self, end: Ending, blocks: Sequence[ParameterBlock], plan: Plan) -> None:
        self._problems, self._gradient, self._memory = plan.problems, end.gradient, end.by_problem
        pairs = zip(blocks, plan.layout.spans, strict=True)
        self._unknowns = {id(block.param): _Share(block.group, span) for block, span in pairs}

    def figures(self, params: Sequence[Tensor]) -> dict[str, float]:
        """Of the problems that any of the parameters has a part in."""
        moved = [param for param in params if id(param) in self._unknowns]
        spans = [self._unknowns[id(param)].span for param in moved]
        of_nodes = [self._problems.of_node[span.nodes] for span in spans]
        own = np.setdiff1d(np.hstack([[], *of_nodes]).astype(np.int64), [self._problems.rest])
        if not len(own):
            return {}
        return {
            "damping": column(self._memory, "damping")[own].median().item(),
            "converged": column(self._memory, "has_converged")[own].mean().item(),
            "grad_norm": math.hypot(*map(self._gradient_norm, moved)),
        }

    def _gradient_norm(self, param: Tensor) -> float:
        """In the group's metric, which weighs each entry by a constant unless it is the user's."""
        own = self._unknowns[id(param)]
        group = own.group
        derivatives = self._gradient[own.span.unknowns].view(-1, *group.algebra_shape)
        ones = torch.ones_like(derivatives)
        weights = ones if group.custom or group.paired else group.covector(param, ones)
        return math.sqrt((derivatives.square() / weights).nan_to_num(0, 0).sum().item())


def costs(term: Term) -> dict[str, float]:
    """At the present values, over the rows that are finite, so that one problem hides no other."""
    with torch.no_grad():
        squares = term.present_residuals().square().sum(-1)
    is_finite = spread(squares.reshape(len(squares), -1).isfinite().all(1), squares)
    squares = torch.where(is_finite, squares, 0)
    if term.robust is None:
        return {"cost": squares.sum().item() / 2}
    with torch.enable_grad():
        losses = term.losses(squares.requires_grad_().clone())
        (weights,) = torch.autograd.grad(losses.sum(), squares)
    is_outlier = (weights < _OUTLIER_WEIGHT)[is_finite.expand_as(weights)]
    cost = torch.where(is_finite, losses, 0).sum().item() / 2
    return {"cost": cost, "outliers": is_outlier.double().mean().item()}
