"""The Gauss–Newton matrix of some `Residuals`, as a preconditioner."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...least_squares.jacobians import Linearized, Variable, linearize
from ...least_squares.normal_matrix import NormalMatrix, Slot
from ...least_squares.residuals import Term
from .damping import Damping
from .line_search import Sample
from .objective import Evaluation
from .preconditioners import Preconditioner
from .product import Product, place_at
from .secants import Operator

# A derivative within this many roundings of its parameter's largest is itself only rounding.
_ROUNDINGS = 64


class _Term(NamedTuple):
    term: Term
    variables: list[Variable]


class MatrixCache:
    """The pattern lasts from step to step. No number does, so a resumed run is bit-identical."""

    def __init__(self) -> None:
        self._matrix: NormalMatrix | None = None

    def matrix(self, slots: list[list[Slot]], size: int) -> NormalMatrix:
        if self._matrix is None or not self._matrix.has_pattern(slots, size):
            self._matrix = NormalMatrix(slots, size)
        return self._matrix


def gauss_newton(
    space: Product, start: Evaluation, terms: Sequence[Term], cache: MatrixCache
) -> GaussNewton | None:
    """None if no input of the terms moves. Whatever is wrong with one of them shows here."""
    factors = {id(factor.param): i for i, factor in enumerate(space.factors)}
    used = []
    for term in terms:
        inputs = term.inputs
        has_rows = all(each.indices is None or each.indices.numel() for each in inputs)
        variables = []
        for position, each in enumerate(inputs):
            i = factors.get(id(each.param))
            if i is not None:
                factor = space.factors[i]
                variables.append(
                    Variable(position, i, factor.group, factor.motion.left, factor.fixed)
                )
        if variables and has_rows:
            used.append(_Term(term, variables))
    return GaussNewton(space, start, used, cache) if used else None


class GaussNewton(Preconditioner):
    """Levenberg and Marquardt's matrix JᵀJ + λ diag(JᵀJ), on the host and in float64.

    The unknowns are the coordinates of each parameter that is an input, one after the other.
    """

    def __init__(
        self, space: Product, start: Evaluation, terms: list[_Term], cache: MatrixCache
    ) -> None:
        self._space, self._terms = space, terms
        #: The unknowns of each factor that has some, by its index.
        self._runs: dict[int, slice] = {}
        size = 0
        for i in sorted({variable.factor_index for term in terms for variable in term.variables}):
            self._runs[i] = slice(size, size + math.prod(space.vector_shape(i)))
            size = self._runs[i].stop
        self._matrix = cache.matrix([self._slots(term) for term in terms], size)
        self._eps = max(torch.finfo(start.point[i].dtype).eps for i in self._runs)
        self._measured = np.ones(size, bool)
        #: One for each entry that moves and that no residual measures, or None if there is none.
        self._outside: Tensor | None = None
        self._is_whole_loss = False  # whether the closure adds nothing to the terms
        linearized = self._linearize(check=True)
        careful = any(map(_underdetermines, terms, linearized))
        self._damping = Damping(self._eps, careful)
        self._factor(start, linearized)

    def _slots(self, term: _Term) -> list[Slot]:
        slots = []
        for variable in term.variables:
            run = self._runs[variable.factor_index]
            param, index = term.term.inputs[variable.position]
            if index is None:
                slots.append(Slot(np.array([run.start]), run.stop - run.start))
            else:
                width = (run.stop - run.start) // len(param)
                columns = index.reshape(len(index), -1).cpu().numpy().T
                slots += [Slot(run.start + column * width, width) for column in columns]
        return slots

    @property
    def is_nearly_exact(self) -> bool:
        return self._is_whole_loss and self._outside is None and self._damping.is_slight

    def note_search(self, start: Sample, found: Sample) -> None:
        self._damping.note_search(start, found)

    def refresh(self, at: Evaluation) -> bool:
        if not self._damping.is_due:
            return False
        place_at(self._space.factors, at.point)
        self._factor(at, self._linearize(check=False))
        return self._is_whole_loss and self._outside is None

    def _linearize(self, check: bool) -> list[Linearized]:
        return [linearize(t.term, t.variables, check) for t in self._terms]

    def _factor(self, at: Evaluation, linearized: list[Linearized]) -> None:
        own_loss = sum(each.loss for each in linearized)
        self._is_whole_loss = math.isclose(own_loss, at.loss, rel_tol=math.sqrt(self._eps))
        values = self._matrix.values([*map(_by_slot, self._terms, linearized)])
        diagonal = self._matrix.diagonal(values)
        for run in self._runs.values():
            rounding = (_ROUNDINGS * self._eps) ** 2 * diagonal[run].max()
            self._measured[run] = diagonal[run] > rounding
        self._outside = self._find_outside(at)
        gradient = self._unknowns(at.point, at.gradient)
        while True:
            damped = np.where(self._measured, diagonal * (1 + self._damping.value), diagonal + 1)
            if self._matrix.factor(values, damped) and gradient @ self._matrix.solve(gradient) >= 0:
                break
            if self._damping.value > 1:
                raise ValueError("the Jacobians of Residuals overflow when they are squared")
            self._damping.note_indefinite()
        self._damping.note_factored()

    def _find_outside(self, at: Evaluation) -> Tensor | None:
        outside = self._space.without_fixed(1 - self._flat(at.point, self._measured.astype(float)))
        return outside if outside.any() else None

    def _unknowns(self, point: list[Tensor], vector: Tensor) -> np.ndarray:
        """The covector of a flat vector, where the residuals measure it."""
        covectors = self._space.covectors(point, vector)
        runs = [covectors[i].cpu().numpy().ravel() for i in self._runs]
        return np.concatenate(runs, dtype=float) * self._measured

    def _flat(self, point: list[Tensor], unknowns: np.ndarray) -> Tensor:
        vectors = []
        for i, values in enumerate(point):
            shape = self._space.vector_shape(i)
            if i in self._runs:
                run = torch.from_numpy(unknowns[self._runs[i]])
                vectors.append(run.to(values.dtype).to(values.device).view(shape))
            else:
                vectors.append(values.new_zeros(shape))
        return self._space.flatten(vectors)

    def at(self, at: Evaluation, scales: Callable[[], Operator]) -> Operator:
        return functools.partial(self._apply, at.point, None if self._outside is None else scales())

    def _apply(self, point: list[Tensor], scales: Operator | None, vector: Tensor) -> Tensor:
        step = self._flat(point, self._matrix.solve(self._unknowns(point, vector)) * self._measured)
        if scales is None or self._outside is None:
            return step
        return step.addcmul(self._outside, scales(vector))


def _underdetermines(term: _Term, linearized: Linearized) -> bool:
    """Whether a row has fewer numbers than an element that it measures, as a pixel has for a point.

    Some elements may then be barely determined. A wild step in a few of them would hide in the
    total loss, and can leave them in a poor minimum.
    """
    pairs = zip(term.variables, linearized.jacobians, strict=True)
    indexed = [
        j for variable, j in pairs if term.term.inputs[variable.position].indices is not None
    ]
    return any(jacobian.shape[1] < jacobian.shape[2] for jacobian in indexed)


def _by_slot(term: _Term, linearized: Linearized) -> list[Tensor]:
    """An index of several columns gives its input a slot for each."""
    parts: list[Tensor] = []
    for variable, jacobian in zip(term.variables, linearized.jacobians, strict=True):
        index = term.term.inputs[variable.position].indices
        parts += jacobian.chunk(1 if index is None else index[0].numel(), -1)
    return parts
