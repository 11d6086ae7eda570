"""What is known of each problem before its first iteration."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from .backend import Precision
from .jacobians import underdetermines
from .linearizer import Linearizer
from .plan import Plan
from .space import Point, Space

_LEAST_SUM_EPS = 1e-14


class Traits(NamedTuple):
    """For each problem, what follows from the shapes and the dtypes of its residuals."""

    precision: Precision
    is_underdetermined: Tensor


class Start(NamedTuple):
    plan: Plan
    space: Space
    linearizer: Linearizer
    point: Point

    @property
    def forms(self) -> Hashable:
        """All that the `traits` depend on, beside the plan."""
        return tuple([(each.dtype, each.shape[-1]) for each in self.linearizer.residuals])

    def traits(self) -> Traits:
        return self.plan.part(self.forms, self._traits)

    def _traits(self) -> Traits:
        linearizer, layout, problems = self.linearizer, self.plan.layout, self.plan.problems
        eps = problems.largest(self.plan.unknowns.eps)
        loss_eps, all_rows = torch.zeros_like(eps), torch.zeros_like(eps)
        is_underdetermined = torch.zeros_like(eps, dtype=torch.bool)
        terms = zip(linearizer.terms, layout.incidences, linearizer.residuals, strict=True)
        problems_by_term = iter(problems.of_rows_by_term)
        for term, incidences, residuals in terms:
            if not incidences:  # then it is in no problem
                continue
            rows = torch.bincount(next(problems_by_term), minlength=problems.count).double()
            all_rows += rows
            loss_eps = loss_eps.maximum(rows.sign() * torch.finfo(residuals.dtype).eps)
            if underdetermines(term, incidences, residuals):
                is_underdetermined |= rows > 0
        sum_eps = (torch.finfo(torch.float64).eps * all_rows.sqrt()).clamp_min(_LEAST_SUM_EPS)
        return Traits(Precision(eps, loss_eps, sum_eps), is_underdetermined)
