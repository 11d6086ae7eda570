"""The linearization at a minimum, as a function of all that is learnt.

Its graph leads to the data, and to the variables, which move with the minimum.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.conversions import converted
from ..linear.layout import Incidence
from . import implicit, jacobians, passes
from .fused.backward import FusedBackward, backward_of
from .jacobians import Linearized
from .linearizer import Linearizer
from .residuals import Term, rows_of
from .variables import Variable


class Weighted(NamedTuple):
    """A term's residuals ``(rows, m)`` and its Jacobians, both times √ρ', in float64."""

    residuals: Tensor
    jacobians: list[Tensor]


class Linearization(NamedTuple):
    variables: Sequence[Variable]
    terms: list[Weighted]  # those that take a variable

    @property
    def jacobians(self) -> list[Tensor]:
        return [jacobian for term in self.terms for jacobian in term.jacobians]


def weighted(linearized: Linearized, incidences: Sequence[Incidence]) -> Weighted:
    index = incidences[0].indices
    residuals = linearized.residuals.to(index.device).double().reshape(len(index), -1)
    if (slopes := linearized.slopes) is not None:
        residuals = residuals * jacobians.weights(slopes, linearized.residuals, incidences[0])
    return Weighted(residuals, linearized.jacobians)


def with_a_graph(
    linearizer: Linearizer,
    incidences: Sequence[list[Incidence]],
    variables: Sequence[Variable],
    is_finite: Tensor,
) -> Linearization:
    """`is_finite` is for each problem. The Jacobians keep their columns of fixed unknowns."""
    terms, all_are_finite = [], bool(is_finite.all())
    for term, fused, own in zip(linearizer.terms, linearizer.fused, incidences, strict=True):
        if not own:
            continue
        if fused and all_are_finite and (kernel := backward_of(fused, variables, False)):
            residuals, found = _by_a_kernel(kernel)
        else:
            residuals, found = _by_autograd(term, own, variables, is_finite)
        pairs = zip(found, own, strict=True)
        swung = [jacobians.swung(each, at, variables[at.variable]) for each, at in pairs]
        terms.append(Weighted(residuals, swung))
    return Linearization(variables, terms)


def _by_a_kernel(kernel: FusedBackward) -> Weighted:
    incidences = kernel.term.incidences
    params = [kernel.variables[each.variable].param for each in incidences]

    def backward(residuals: Tensor, *by_jacobians: Tensor) -> list[Tensor | None]:
        by_nodes, by_data = kernel.of_the_linearization(residuals, by_jacobians)
        return [*map(_summed, incidences, by_nodes, params), *by_data]

    values = weighted(kernel.term.linearized(kernel.variables), incidences)
    causes = [*params, *kernel.data]
    found = passes.with_a_backward_pass([values.residuals, *values.jacobians], causes, backward)
    return Weighted(found[0], [*found[1:]])


def _summed(incidence: Incidence, by_nodes: Tensor, param: Tensor) -> Tensor:
    total = by_nodes.new_zeros(incidence.span.length, by_nodes.shape[2])
    total.index_add_(0, incidence.indices.flatten(), by_nodes.flatten(0, 1))
    return converted(total.view(param.shape), param)


def _by_autograd(
    term: Term, incidences: list[Incidence], variables: Sequence[Variable], is_finite: Tensor
) -> Weighted:
    """A pass for each unknown of a row, as in `passes.forward_mode`."""
    moving = {i: variables[each.variable] for each in incidences for i in each.positions}
    taken = [moving[i].param if i in moving else x.param for i, x in enumerate(term.inputs)]
    points = [rows_of(param, x.indices) for param, x in zip(taken, term.inputs, strict=True)]
    quarantines, rows = not is_finite.all(), len(incidences[0].indices)

    def derivatives(values: Tensor, by: Sequence[Tensor], seed: Tensor) -> list[Tensor]:
        return passes.vjp(values, by, seed, create_graph=True)

    def columns(position: int, by_numbers: Tensor) -> list[Tensor]:
        variable = moving[position]
        as_points = variable.group.as_points
        totals = passes.coordinates(variable, as_points(points[position]), as_points(by_numbers))
        totals = totals.reshape(1 if term.inputs[position].indices is None else rows, -1)
        return [derivatives(totals, [seed], unit)[0] for unit in passes.units(totals)]

    with implicit.saving_finite_numbers() if quarantines else nullcontext():
        arguments = [each.clone() for each in points]
        anchors = {i: passes.anchored(arguments[i]) for i in moving}
        values = term.residuals(arguments)
        seed = torch.zeros_like(values, requires_grad=True)
        by_numbers = dict(zip(anchors, derivatives(values, [*anchors.values()], seed), strict=True))
        roots = _roots_of_the_slopes(term, values)
        in_float64 = functools.partial(converted, like=incidences[0].indices.double())
        found = []
        for each in incidences:
            stack = torch.stack(
                [x * roots for i in each.positions for x in columns(i, by_numbers[i])]
            )
            by_row = stack.view(-1, each.span.width, rows, values.numel() // rows)
            found.append(in_float64(by_row.permute(2, 0, 3, 1)))
        residuals = in_float64((values * roots).reshape(rows, -1))
    if quarantines:
        leaves = [*anchors.values(), seed]
        nodes = set().union(*(passes.nodes_between(x, leaves) for x in (residuals, *found)))
        implicit.pass_finite_numbers(nodes, bool(is_finite.any()))
    return Weighted(residuals, found)


def _roots_of_the_slopes(term: Term, values: Tensor) -> Tensor | float:
    if term.robust is None:
        return 1.0
    squares = values.square().sum(-1)
    losses = term.losses(squares.clone())
    (slopes,) = passes.vjp(losses, [squares], torch.ones_like(losses), create_graph=True)
    has_weight = slopes > 0  # elsewhere the root has no derivative
    return (torch.where(has_weight, slopes, 1).sqrt() * has_weight)[..., None]
