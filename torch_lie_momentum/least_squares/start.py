"""What is known of each problem before its first iteration."""

from __future__ import annotations

import torch
from torch import Tensor

from . import trust_region
from .backend import Precision
from .iterations import Progress
from .jacobians import underdetermines
from .linearizer import Linearizer
from .model import Model
from .problems import Problems
from .space import Point, Space


class Start:
    def __init__(
        self, space: Space, problems: Problems, linearizer: Linearizer, point: Point
    ) -> None:
        self.space, self.problems, self.linearizer, self.point = space, problems, linearizer, point
        eps = problems.largest(space.unknowns.eps)
        loss_eps = torch.zeros_like(eps)
        self._is_underdetermined = torch.zeros_like(eps, dtype=torch.bool)
        terms = zip(linearizer.terms, space.layout.incidences, linearizer.residuals, strict=True)
        problems_by_term = iter(problems.of_rows_by_term)
        for term, incidences, residuals in terms:
            if not incidences:  # then it is in no problem
                continue
            problem_of = next(problems_by_term)
            rows = torch.bincount(problem_of, minlength=problems.count).double()
            loss_eps = loss_eps.maximum(rows.sign() * torch.finfo(residuals.dtype).eps)
            if underdetermines(term, incidences, residuals):
                self._is_underdetermined |= rows > 0
        self.precision = Precision(eps, loss_eps)

    def progress(self, model: Model, is_finite: Tensor) -> Progress:
        """With nothing remembered. A problem that is not finite does not go on."""
        is_rest = torch.arange(self.problems.count, device=is_finite.device) == self.problems.rest
        return Progress(
            iterations=0,
            point=self.point,
            model=model,
            search=trust_region.first_search(self._is_underdetermined, self.precision.eps),
            scale=model.diagonal,
            last_step=self.space.layout.zeros(),
            goes_on=is_finite & ~is_rest,
            has_converged=is_rest,
        )
