"""The iterations of Levenberg and Marquardt's method, on every problem at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, where

from . import active_set, trust_region
from . import model as models
from .jacobians import Linearized, check_rows, linearize, underdetermines
from .model import Model
from .normal_equations import NormalEquations
from .residuals import InvalidFunction, Term
from .space import Point, Space
from .trust_region import Proposal, Search, Verdict

# A step of fewer roundings than this is not taken. It would only add round-off to a tight
# prior's residual, which would then hide every other gain.
_LEAST_STEP = 2


class Progress(NamedTuple):
    """All that an iteration changes. It is replaced whole, so Ctrl-C never finds it half done."""

    iterations: int
    point: Point
    model: Model
    search: Search
    #: The largest diagonal that each unknown has had, which scales its damping (Moré, 1978).
    scale: Tensor
    last_step: Tensor
    goes_on: Tensor  # for each problem
    has_converged: Tensor


class Iterations:
    def __init__(
        self,
        space: Space,
        equations: NormalEquations,
        terms: Sequence[Term],
        linearized: Sequence[Linearized],
    ) -> None:
        """The terms have been `linearized` at the start."""
        self._space, self._terms = space, terms
        self._equations, self._layout, self._problems = (
            equations,
            equations.layout,
            equations.problems,
        )
        self._shapes = [tuple(each.residuals.shape) for each in linearized]
        problems = self._problems
        self._eps = problems.largest(space.eps)
        self._is_underdetermined = torch.zeros_like(self._eps, dtype=torch.bool)
        self._loss_eps = torch.zeros_like(self._eps)
        self._numbers = torch.zeros_like(self._eps)  # in each problem's residuals
        used = [
            row for row in zip(terms, self._layout.incidences, linearized, strict=True) if row[1]
        ]
        for (term, incidences, each), problem_of in zip(
            used, problems.of_rows_by_term, strict=True
        ):
            rows = torch.bincount(problem_of, minlength=problems.count).double()
            self._numbers += rows * (each.residuals.numel() / len(problem_of))
            eps = torch.finfo(each.residuals.dtype).eps
            self._loss_eps = torch.maximum(self._loss_eps, rows.sign() * eps)
            self._is_underdetermined |= (rows > 0) & underdetermines(term, incidences, each)

    def start(self, point: Point, linearized: Sequence[Linearized]) -> Progress:
        """With nothing remembered. A problem that is not finite does not go on."""
        model = models.model_of(self._space, self._problems, point, linearized)
        problems = torch.arange(self._problems.count, device=self._layout.device)
        is_rest = problems == self._problems.rest
        return Progress(
            iterations=0,
            point=point,
            model=model,
            search=trust_region.first_search(self._is_underdetermined, self._eps),
            scale=model.diagonal,
            last_step=self._layout.zeros(),
            goes_on=self._is_finite(model) & ~is_rest,
            has_converged=is_rest,
        )

    def _scales(self, model: Model) -> Tensor:
        return models.damping_scales(self._space, self._problems, model, model.losses)

    def _is_finite(self, model: Model) -> Tensor:
        sizes = where(self._layout.free, model.magnitudes, 0)
        totals = self._problems.total(sizes + model.gradient + model.diagonal)
        return (model.losses + totals).isfinite()

    def _model_at(self, point: Point) -> Model:
        variables = self._space.variables_at(point)
        linearized = linearize(self._layout, self._terms, variables, check=False)
        for shape, each in zip(self._shapes, linearized, strict=True):
            if each.residuals.shape != shape:
                raise InvalidFunction(
                    f"the function of Residuals returned the shape {shape} at the start, and "
                    f"{tuple(each.residuals.shape)} later. To leave rows out, make them zero with "
                    "torch.where, or use a robust loss"
                )
        return models.model_of(self._space, self._problems, point, linearized)

    def iterate(self, now: Progress, tolerance: float) -> tuple[Progress, bool]:
        """Also tells whether any problem goes on. It reads back from the device once."""
        spread = self._problems.spread
        step, proposal = self._proposed(now, tolerance)
        verdict = trust_region.judge(now.search, proposal)
        ends, resets = now.goes_on & verdict.ends, now.goes_on & verdict.resets
        goes_on = now.goes_on & ~ends
        verdict = verdict._replace(moves=verdict.moves & goes_on)
        step = where(spread(verdict.moves), step, 0)
        any_moves, any_goes_on = torch.stack([verdict.moves, goes_on]).any(1).tolist()

        if any_moves:
            new = self._tried(now, step, proposal, verdict)
        else:
            nothing = torch.zeros_like(goes_on)
            new = now._replace(
                search=trust_region.after_a_failure(now.search, proposal, proposal.slope, nothing)
            )
        search = trust_region.after_a_reset(now.search).chosen(resets, new.search)
        # An old scale may be far too large, and damp even where the damping is at its least.
        is_stale = spread(goes_on & (search.damping <= trust_region.LEAST_DAMPING))
        diagonal = new.model.diagonal
        return new._replace(
            iterations=now.iterations + 1,
            search=search.chosen(goes_on, now.search),
            scale=where(is_stale, diagonal, torch.maximum(new.scale, diagonal)),
            goes_on=goes_on,
            has_converged=now.has_converged | (ends & verdict.has_converged),
        ), any_goes_on

    def _proposed(self, now: Progress, tolerance: float) -> tuple[Tensor, Proposal]:
        model, problems, total = now.model, self._problems, self._problems.total
        diagonal = self._scales(model)
        scale = torch.maximum(now.scale, diagonal)
        scale = where(scale > 0, scale, 1)
        damping = problems.spread(now.search.damping) * scale
        whole_step, multipliers, failed = active_set.damped_step(
            self._equations, model, damping, now.goes_on
        )
        resolution = model.magnitudes * self._space.eps
        is_taken = self._layout.free & (whole_step.abs() > _LEAST_STEP * resolution)
        step = where(is_taken, whole_step, 0)
        # The part of the slope that the bounds keep the step from using up.
        withheld = 0 if multipliers is None else -total(step * multipliers)

        whole_reduction = total(whole_step * (damping * whole_step - model.gradient)) / 2
        whole_reduction += withheld / 2
        remaining = (model.losses - whole_reduction).clamp_min(0)
        round_off = model.diagonal * resolution.square()
        noise = self._noise(total(where(is_taken, round_off, 0)), remaining)
        noise += self._slope_noise(total(diagonal * step.square()), model.losses)
        overdamping = problems.largest(where(diagonal > 0, damping / diagonal, 0))
        slope = -total(step * model.gradient)
        damped = total(damping * step.square())
        return step, Proposal(
            is_solved=~failed & whole_reduction.isfinite(),
            slope=slope,
            predicted_reduction=(slope + damped + withheld) / 2,
            undamped_reduction=whole_reduction * (overdamping / trust_region.LEAST_DAMPING),
            curvature=now.search.damping * (slope - withheld) / damped,
            noise=noise,
            whole_noise=self._noise(total(where(self._layout.free, round_off, 0)), remaining),
            negligible=self._loss_eps.sqrt() * model.losses.abs(),
            worthwhile=torch.maximum(noise, tolerance * model.losses.abs()),
            eps=self._eps,
        )

    def _noise(self, round_off: Tensor, remaining: Tensor) -> Tensor:
        """Rounding changes the residuals by squares that add up to `round_off`."""
        by_chance = (2 * remaining * round_off / self._numbers).sqrt()
        return round_off / 2 + by_chance + self._loss_eps * remaining

    def _slope_noise(self, squared_length: Tensor, losses: Tensor) -> Tensor:
        """The slope that the Jacobian's own rounding gives a step, even along a free direction."""
        eps = torch.maximum(self._eps, self._loss_eps)
        return 2 * eps * (2 * losses.abs() * squared_length / self._numbers).sqrt()

    def _tried(self, now: Progress, step: Tensor, proposal: Proposal, verdict: Verdict) -> Progress:
        problems = self._problems
        point = self._space.moved(now.point, step, now.model.diagonal)
        model = self._model_at(point)
        # Row by row, so that a large loss which stays as it is hides no reduction.
        row_reductions = now.model.row_losses - model.row_losses
        actual_reduction = problems.total(row_reductions, problems.of_row)
        actual_reduction = where(self._is_finite(model), actual_reduction, math.nan)
        loss_is_unchanged = verdict.moves & (
            problems.total(row_reductions.abs(), problems.of_row) == 0
        )
        relative_step = step.abs() / self._space.step_limits(now.model.magnitudes)
        is_long = problems.largest(relative_step) > 1
        actual_reduction = trust_region.unless_too_long(proposal, actual_reduction, is_long)
        accepted = trust_region.accepts(proposal, verdict, actual_reduction)
        success = trust_region.after_a_success(now.search, proposal, verdict, actual_reduction)
        failure = trust_region.after_a_failure(
            now.search, proposal, actual_reduction, loss_is_unchanged
        )
        is_new = problems.spread(accepted)
        scale = torch.maximum(now.scale, self._scales(now.model))
        return now._replace(
            # The unknowns whose step was too long need more damping than the others.
            scale=where(is_new | ~(relative_step > 1), now.scale, scale * relative_step),
            point=self._space.chosen(is_new, point, now.point),
            model=models.chosen(accepted, model, now.model, self._layout, problems),
            search=success.chosen(accepted, failure),
            last_step=where(is_new, step, now.last_step),
        )

    def confirmed(self, end: Progress) -> Progress:
        """Checks what the iterations took on trust.

        Rows that were independent at the start may have begun to mix. And failed steps show a
        minimum only if the function gives the same result each time.
        """
        if end.last_step.any():
            check_rows(self._layout, self._terms, self._space.variables_at(end.point))
        by_failures = end.has_converged & end.search.was_reset & (end.search.unmet_reduction > 0)
        if not by_failures.any():
            return end
        change = (self._model_at(end.point).losses - end.model.losses).abs()
        varies = ~(change <= self._loss_eps.sqrt() * end.model.losses.abs())
        return end._replace(has_converged=end.has_converged & ~(by_failures & varies))
