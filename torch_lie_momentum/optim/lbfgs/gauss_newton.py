"""The Gauss–Newton matrix of some `Residuals`, as a preconditioner."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...least_squares.jacobians import Linearized, fault, underdetermines
from ...least_squares.linearizer import Linearizer
from ...least_squares.plan import Planner
from ...least_squares.residuals import Term
from ...least_squares.variables import layout_of
from ...linear import products
from ...linear.layout import Incidence
from .directions import Operator, Preconditioner
from .objective import Evaluation, Sample
from .product import Product, place_at

# A derivative within this many roundings of that number's largest by the node is only rounding.
_ROUNDINGS = 64
# In roundings. Less would magnify the gradient's rounding along a direction that nothing measures.
_LEAST_DAMPING = 16
_FIRST_IF_UNDERDETERMINED, _SLIGHT = 1e-4, 1e-8
# A step that is cut to less than this share says that the matrix is wrong.
_SHORT = 0.9
# A step that takes more than this share off the loss has moved the Jacobians too. Those of barely
# determined elements move sooner.
_LARGE_REDUCTION, _LARGE_IF_UNDERDETERMINED = 0.02, 1e-3
# From this many iterations, an old matrix stays only while each gains a tenth of the one before.
_OLD, _FAST = 3, 0.1


def gauss_newton(
    space: Product, start: Evaluation, terms: Sequence[Term], planner: Planner
) -> GaussNewton | None:
    """None if no input of the terms moves. Whatever is wrong with one of them shows here."""
    moving = {id(block.param) for block in space.blocks}
    used = [term for term in terms if term.rows != 0 and moving & _inputs(term)]
    return GaussNewton(space, start, used, planner) if used else None


def _inputs(term: Term) -> set[int]:
    return {id(each.param) for each in term.inputs}


class GaussNewton(Preconditioner):
    """Levenberg and Marquardt's matrix JᵀJ + λ diag(JᵀJ), in float64."""

    def __init__(
        self, space: Product, start: Evaluation, terms: list[Term], planner: Planner
    ) -> None:
        self._space, self._terms = space, terms
        inputs = set().union(*map(_inputs, terms))
        blocks = {i: b for i, b in enumerate(space.blocks) if id(b.param) in inputs}
        self._variables = [block.variable for block in blocks.values()]
        plan = planner.plan(terms, self._variables)
        self._layout = plan.layout
        #: The unknowns of each block that has some, by its index.
        self._spans = dict(zip(blocks, self._layout.spans, strict=True))
        self._roundings = [torch.finfo(start.point[i].dtype).eps for i in blocks]
        #: The least damping of each unknown.
        self._least_shares = self._layout.zeros()
        for span, eps in zip(self._layout.spans, self._roundings, strict=True):
            self._least_shares[span.unknowns] = _LEAST_DAMPING * eps
        self._measured = self._layout.free
        self._unmeasured = torch.empty(0)  # one for each such entry of a flat vector that moves
        self._needs_unmeasured = False  # whether the loss has given any of them a gradient
        self._is_whole_loss = False  # whether the closure adds nothing to the terms
        linearized = self._linearize(check=True)
        self._solver = planner.equations(plan).solver
        residuals = [each.residuals for each in linearized]
        is_underdetermined = any(map(underdetermines, terms, self._layout.incidences, residuals))
        self._damping = DampingRule(min(self._roundings), is_underdetermined)
        self._factor(start, linearized)

    @property
    def _knows_the_loss(self) -> bool:
        return self._is_whole_loss and not self._needs_unmeasured

    @property
    def is_nearly_exact(self) -> bool:
        return self._knows_the_loss and self._damping.is_slight

    def note_search(self, start: Sample, found: Sample) -> None:
        self._damping.note_search(start, found)

    def refresh(self, at: Evaluation) -> bool:
        if self._damping.is_due:
            place_at(self._space.blocks, at.point)
            self._solver.release()
            self._factor(at, self._linearize(check=False))
        self._needs_unmeasured |= bool((at.gradient * self._unmeasured).any())
        return self._damping.is_new and self._knows_the_loss

    def _linearize(self, check: bool) -> list[Linearized]:
        linearized = Linearizer(self._layout, self._terms, self._variables, check).at_the_start()
        check_finite(linearized, self._layout.incidences)
        return linearized

    def _factor(self, at: Evaluation, linearized: list[Linearized]) -> None:
        pairs = zip(self._terms, linearized, strict=True)
        own_loss = sum(term.total(each.residuals).item() for term, each in pairs)
        tolerance = math.sqrt(max(self._roundings))
        self._is_whole_loss = math.isclose(own_loss, at.loss, rel_tol=tolerance)
        jacobians = [jacobian for each in linearized for jacobian in each.jacobians]
        diagonal = products.diagonal(self._layout, jacobians)
        self._measured = self._find_measured(jacobians)
        self._unmeasured = self._space.without_fixed(1 - self._flat(at.point, self._measured))
        self._solver.assemble(jacobians)
        while self._solver.factor(self._added_to(diagonal)).any():
            if self._damping.value > 1:
                raise ValueError("the Jacobians of Residuals overflow when they are squared")
            self._damping.note_indefinite()
        self._damping.note_factored()

    def _added_to(self, diagonal: Tensor) -> Tensor:
        shares = self._least_shares.clamp_min(self._damping.value)
        return torch.where(self._measured, diagonal * shares, 1)

    def _find_measured(self, jacobians: list[Tensor]) -> Tensor:
        """Each number of a residual is judged alone, so that a stiff one hides no other."""
        counts = []
        for incidence, jacobian in zip(self._layout.all_incidences(), jacobians, strict=True):
            sizes = jacobian.abs()
            rounding = (
                _ROUNDINGS * self._roundings[incidence.variable] * sizes.amax(3, keepdim=True)
            )
            counts.append(sizes.gt_(rounding).sum(2))
        return products.scattered(self._layout, counts) > 0

    def _unknowns(self, point: list[Tensor], vector: Tensor) -> Tensor:
        """The covector of a flat vector, where the residuals measure it."""
        covectors = self._space.covectors(point, vector)
        runs = [covectors[i].to(self._layout.device).double().flatten() for i in self._spans]
        return torch.cat(runs) * self._measured

    def _flat(self, point: list[Tensor], unknowns: Tensor) -> Tensor:
        vectors = []
        for i, values in enumerate(point):
            shape = self._space.vector_shape(i)
            if i in self._spans:
                run = unknowns[self._spans[i].unknowns]
                vectors.append(run.to(values.dtype).to(values.device).view(shape))
            else:
                vectors.append(values.new_zeros(shape))
        return self._space.flatten(vectors)

    def at(self, at: Evaluation, scales: Callable[[], Operator]) -> Operator:
        for_the_unmeasured = scales() if self._needs_unmeasured else None
        return functools.partial(self._apply, at.point, for_the_unmeasured)

    def _apply(self, point: list[Tensor], scales: Operator | None, vector: Tensor) -> Tensor:
        step = self._flat(point, self._solver.solve(self._unknowns(point, vector)) * self._measured)
        return step if scales is None else step.addcmul(self._unmeasured, scales(vector))


def check_residuals(terms: Sequence[Term]) -> None:
    """Names a residual, or a ρ, that is why the loss or its gradient is not finite."""
    check_finite(Linearizer(layout_of(terms, []), terms, []).at_the_start(), [[]] * len(terms))


def check_finite(
    linearized: Sequence[Linearized], incidences: Sequence[Sequence[Incidence]]
) -> None:
    for message in filter(None, map(fault, linearized, incidences)):
        raise ValueError(message)


class DampingRule:
    """Decides how much to damp the matrix, and when to factor it anew.

    It follows Marquardt's rule: ten times more after a step that fails, and ten times less
    otherwise. It goes by the line searches and never by the clock, so that a run can be repeated.
    """

    def __init__(self, eps: float, is_underdetermined: bool) -> None:
        self._least = _LEAST_DAMPING * eps
        self._large_reduction = (
            _LARGE_IF_UNDERDETERMINED if is_underdetermined else _LARGE_REDUCTION
        )
        self.value = max(self._least, _FIRST_IF_UNDERDETERMINED if is_underdetermined else 0)
        #: Whether the matrix should be factored before the next iteration.
        self.is_due = False
        self._age = 0  # the iterations since it was
        self._last_reduction = math.inf

    @property
    def is_slight(self) -> bool:
        return self.value < _SLIGHT

    @property
    def is_new(self) -> bool:
        """Whether no iteration has used the matrix yet."""
        return self._age == 0

    def note_factored(self) -> None:
        self._age, self.is_due = 0, False

    def note_indefinite(self) -> None:
        """Rounding has left a pivot that is not positive."""
        self.value *= 100

    def note_search(self, start: Sample, found: Sample) -> None:
        reduction, short = start.loss - found.loss, found.length < _SHORT
        eased = False
        if self._age == 0 and short:
            self.value = min(1, max(10 * self.value, _SLIGHT))
        elif self._age == 0:
            # Along a parabola there is nothing to fear, and damping only hides the soft directions.
            eased = _is_parabola(start, found) and self.value > self._least
            self.value = max(self._least, self.value / (1e4 if eased else 10))
        self._age += 1
        moved_far = reduction > self._large_reduction * abs(found.loss)
        slow = self._age >= _OLD and reduction > _FAST * self._last_reduction
        self.is_due = short or eased or moved_far or slow
        self._last_reduction = reduction


def _is_parabola(start: Sample, end: Sample) -> bool:
    by_slopes = -(start.slope + end.slope) / 2 * end.length
    return math.isclose(start.loss - end.loss, by_slopes, rel_tol=1e-3)
