"""The loss's gradient by the unknowns, with a graph that leads to them and to all else."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common import torch_internals
from ..common.conversions import converted
from ..linear import products
from ..linear.layout import Layout
from ..linear.solvers import NormalEquations, Operator
from . import passes, rank
from .fused.backward import Derivatives, FusedBackward
from .residuals import Term, rows_of, spread
from .space import Point, Space
from .variables import Variable

# Differences refute the Hessian's product if they miss it by this share, and agree with each other
# to this share of the miss. Rounding and kinks make them disagree.
_LEAST_MISS, _AGREEMENT = 1e-3, 0.1


class NoGradient(TypeError):
    """The residuals have no second derivatives."""


class Gradient(NamedTuple):
    values: Tensor  # only its graph counts
    others: set[Any]  # the nodes of the leaves that the loss depends on, beside the unknowns
    is_finite: Tensor  # for each problem. The rest have no part in it
    hessian_times: Operator


def by_kernels(
    layout: Layout, terms: Sequence[FusedBackward], corrections: Sequence[Tensor], is_finite: Tensor
) -> Gradient:
    """At a minimum only. Elsewhere its Hessian is not symmetric, as turns do not commute."""

    def along(vector: Tensor, by_data: bool) -> Iterator[Derivatives]:
        for each, correction in zip(terms, corrections, strict=True):
            parts = [products.gathered(own, vector).flatten(1) for own in each.term.incidences]
            directions = torch.cat(parts, 1) if parts[1:] else parts[0]
            yield each.of_the_gradient(directions, correction, by_data)

    def hessian_times(vector: Tensor) -> Tensor:
        return products.scattered(layout, [x for y in along(vector, False) for x in y.by_nodes])

    def by_data(vector: Tensor) -> list[Tensor | None]:
        return [datum for each in along(vector, True) for datum in each.by_data]

    with torch.enable_grad():
        data = [datum for each in terms for datum in each.data]
        (values,) = passes.with_a_backward_pass([layout.zeros()], data, by_data)
    return Gradient(values, passes.ends_of(values), is_finite, hessian_times)


class _GradientGraph(NamedTuple):
    step: Tensor  # the unknowns, as a leaf
    loss: Tensor
    values: Tensor
    others: set[Any]
    is_finite: Tensor

    def hessian_times(self, vector: Tensor) -> Tensor:
        return passes.vjp(self.values, [self.step], vector)[0]


class Loss:
    """The loss of all terms near one point, in autograd."""

    def __init__(
        self,
        equations: NormalEquations,
        space: Space,
        terms: Sequence[Term],
        point: Point,
        corrections: Sequence[Tensor],
    ) -> None:
        """The `corrections` are added to the residuals."""
        self._equations, self._space, self._point = equations, space, point
        used = [
            term
            for term, incidences in zip(terms, space.layout.incidences, strict=True)
            if incidences
        ]
        self._terms = list(zip(used, equations.problems.of_rows_by_term, corrections, strict=True))

    def gradient(self, is_finite: Tensor) -> Gradient:
        """`is_finite` tells what is known of each problem. More of them may turn out not to be."""
        layout, problems, _ = self._equations
        direction = self._within_bounds(next(rank.random_vectors(self._equations)))
        with passes.recording_a_graph(self._space.variables):
            gradient = self._recorded(layout.zeros(), is_finite, masks=False)
            if gradient.others:
                product = _second_derivatives(gradient, direction)
                is_finite = is_finite & problems.total(gradient.values + product).isfinite()
                if not is_finite.all():
                    gradient = self._quarantined(is_finite)
                self._check_foreign_functions(gradient, direction, product)
        return Gradient(
            gradient.values, gradient.others, gradient.is_finite, gradient.hessian_times
        )

    def _within_bounds(self, direction: Tensor) -> Tensor:
        """Without the unknowns that a difference along it would take to a bound."""
        if not (room := self._space.room(self._point)):
            return direction
        reach = 2 * self._difference_length() * direction.abs()
        return torch.where(reach < torch.minimum(-room.low, room.high), direction, 0)

    def _difference_length(self) -> float:
        return float(self._space.unknowns.eps.max()) ** (1 / 3)

    def _quarantined(self, is_finite: Tensor) -> _GradientGraph:
        problems = self._equations.problems
        is_finite = is_finite.clone()
        is_finite[problems.rest] = False  # its rows move nothing, and may be what is not finite
        with saving_finite_numbers():
            gradient = self._recorded(self._space.layout.zeros(), is_finite, masks=True)
        nodes = passes.nodes_between(gradient.values, [gradient.step])
        pass_finite_numbers(nodes, bool(is_finite.any()))
        return gradient

    def _recorded(self, step: Tensor, is_finite: Tensor, masks: bool) -> _GradientGraph:
        space, step = self._space, step.requires_grad_()
        point = _to_second_order(space, self._point, step)
        pairs = zip(space.variables, space.variables_at(point), strict=True)
        moved = {id(variable.param): at_step.param for variable, at_step in pairs}

        loss = step.new_zeros(())
        for term, problem_of, correction in self._terms:
            counts = is_finite[problem_of]
            if masks and is_finite.any() and not counts.any():
                continue
            arguments = [rows_of(moved.get(id(x.param), x.param), x.indices) for x in term.inputs]
            values = term.residuals(arguments) + correction
            if masks:
                values = torch.where(spread(counts, values), values, 1)
            loss = loss + converted(term.total(values), loss)

        others = passes.ends_of(loss).difference(*map(passes.ends_of, point))
        (values,) = passes.vjp(loss, [step], torch.ones_like(loss), create_graph=bool(others))
        return _GradientGraph(step, loss, values, others, is_finite)

    def _check_foreign_functions(
        self, gradient: _GradientGraph, direction: Tensor, product: Tensor
    ) -> None:
        """A Function whose backward leaves the graph drops out of the Hessian in silence."""
        if not (names := passes.foreign_functions(gradient.loss, [gradient.step])):
            return
        nodes = passes.nodes_of(gradient.values)
        is_marked = any(map(torch_internals.marks_a_missing_derivative, nodes))
        if is_marked or self._is_refuted(gradient.is_finite, direction, product):
            raise _refusal(f"the backward of {' or '.join(names)} has no derivative")

    def _is_refuted(self, is_finite: Tensor, direction: Tensor, product: Tensor) -> bool:
        layout, problems, _ = self._equations

        def miss(length: float) -> Tensor:
            ahead = self._recorded(length * direction, is_finite, masks=False)
            behind = self._recorded(-length * direction, is_finite, masks=False)
            return (ahead.values - behind.values).detach() / (2 * length) - product

        def norms(vector: Tensor) -> Tensor:
            return problems.total(torch.where(layout.free, vector, 0).square()).sqrt()

        length = self._difference_length()
        first, second = miss(length), miss(length / 3)
        is_large = norms(second) > _LEAST_MISS * norms(product)
        return bool((is_large & (norms(first - second) < _AGREEMENT * norms(second))).any())


def _second_derivatives(gradient: _GradientGraph, direction: Tensor) -> Tensor:
    try:
        return gradient.hessian_times(direction)
    except RuntimeError as error:
        if torch_internals.is_out_of_memory(error):
            raise
        raise _refusal(str(error).partition("\n")[0]) from error


def _refusal(cause: str) -> NoGradient:
    return NoGradient(
        f"the gradient of a minimum needs the second derivatives of the residuals, but {cause}"
    )


def _to_second_order(space: Space, point: Point, step: Tensor) -> Point:
    """It is right to second order, which is all that a Hessian sees.

    It is in float64, since the user's backward pass goes through it, under any autocast or TF32.
    """
    found = []
    for variable, given, vectors in zip(space.variables, point, space.split(step), strict=True):
        if variable.swing:
            vectors = variable.swing.turns(variable.group, given, vectors)
        start, change = converted(given, step), vectors
        if not variable.group.flat:
            midpoint = start + _velocity(variable, start, vectors) / 2
            change = _velocity(variable, midpoint, vectors)
        found.append(converted(start + change, given))
    return found


def _velocity(variable: Variable, points: Tensor, vectors: Tensor) -> Tensor:
    """How the numbers change along the vectors. It is the transpose of `passes.coordinates`."""
    seed = torch.zeros_like(points, requires_grad=True)
    coordinates = passes.coordinates(variable, points, seed)
    return passes.vjp(coordinates, [seed], vectors.view(coordinates.shape), create_graph=True)[0]


# Keeps a problem that is not finite out of the gradients of what all problems share.
#
# Its rows get a gradient of zero. But zero times NaN is NaN, and a sum over the rows would spread
# it.


def saving_finite_numbers() -> torch.autograd.graph.saved_tensors_hooks:
    """What autograd saves for a backward pass under it holds no NaN or inf."""
    return torch.autograd.graph.saved_tensors_hooks(_made_finite, lambda saved: saved)


def _made_finite(saved: Tensor) -> Tensor:
    """The numbers of a sound row stand in, as an op may have no derivative at any others."""
    saved = saved.detach()
    if not (saved.is_floating_point() or saved.is_complex()):
        return saved
    if saved.dim() and saved.numel():
        is_sound = saved.isfinite().reshape(len(saved), -1).all(1)
        saved = torch.where(saved.isnan(), saved[is_sound.int().argmax()], saved)
    return saved.nan_to_num(1)


def pass_finite_numbers(nodes: Iterable[Any], some_rows_are_finite: bool) -> None:
    """Lets each node hand on zero for what is not finite, such as 0/0.

    If some rows are finite and no number of a gradient is, that is a sum which is already spoilt.
    It is left as it is, as zero would be wrong in silence.
    """

    def cleaned(gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        is_finite = gradient.isfinite()
        is_spoilt = ~is_finite.any() & some_rows_are_finite
        return torch.where(is_finite | is_spoilt, gradient, 0)

    for node in nodes:
        node.register_hook(lambda gradients, _: tuple(map(cleaned, gradients)))
