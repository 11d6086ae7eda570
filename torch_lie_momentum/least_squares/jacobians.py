"""A term's residuals and their Jacobians by the unknowns, from autograd."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..linear.layout import Incidence
from . import passes
from .passes import Leaf, NoSecondDerivatives
from .residuals import Term, rows_of
from .variables import Variable, mapped

# A pass for an unknown goes through the backward pass, in tensor ops, and costs about this many.
_COST_OF_A_SECOND_PASS = 8


class Linearized(NamedTuple):
    """A term's residuals and Jacobians at one point.

    The residuals are ``(rows, ..., m)``. If there is a ρ, it and ρ' have an entry for each error.
    """

    residuals: Tensor
    losses: Tensor | None
    slopes: Tensor | None
    #: For each incidence ``(rows, columns, m, width)``, weighted by √ρ', in float64.
    jacobians: list[Tensor]


def anchored_arguments(
    term: Term, incidences: Sequence[Incidence], variables: Sequence[Variable]
) -> tuple[list[Tensor], dict[int, Tensor]]:
    """The function's arguments, and by its position a leaf of the graph for each that moves."""
    moving = {
        i: variables[incidence.variable].param.detach()
        for incidence in incidences
        for i in incidence.positions
    }
    arguments = [
        rows_of(moving.get(i, each.param), each.indices) for i, each in enumerate(term.inputs)
    ]
    # Of a variable, a term may take no row.
    arguments = [each if each.numel() and term.rows != 0 else each.detach() for each in arguments]
    return arguments, {i: passes.anchored(arguments[i]) for i in moving}


def check_rows(term: Term, values: Tensor, anchors: dict[int, Tensor]) -> None:
    """Raises if any rows depend on each other here."""
    indexed = [anchor for i, anchor in anchors.items() if term.inputs[i].indices is not None]
    if indexed:
        passes.check_rows_are_independent(values.flatten(1), indexed)


def by_autograd(
    term: Term,
    incidences: list[Incidence],
    variables: Sequence[Variable],
    values: Tensor,
    anchors: dict[int, Tensor],
) -> Linearized:
    jacobians = _jacobians(term, incidences, variables, values, anchors)
    return _weighted(term, incidences, values.detach(), jacobians)


def _jacobians(
    term: Term,
    incidences: list[Incidence],
    variables: Sequence[Variable],
    values: Tensor,
    anchors: dict[int, Tensor],
) -> list[Tensor]:
    if 0 in values.shape[1:]:
        raise ValueError(
            f"the function of Residuals returned the shape {tuple(values.shape)}, with no columns"
        )
    values = values.flatten(1)
    jacobians = [blank_jacobian(incidence, values) for incidence in incidences]
    leaves = [
        leaf
        for incidence, jacobian in zip(incidences, jacobians, strict=True)
        for leaf in _leaves(term, incidence, variables[incidence.variable], anchors, jacobian)
    ]
    indexed = [leaf for leaf in leaves if term.inputs[leaf.position].indices is not None]
    whole = [leaf for leaf in leaves if term.inputs[leaf.position].indices is None]
    if indexed:
        _fill_indexed(values, indexed)
    if whole:
        _fill_whole(values, whole)
    return jacobians


def _leaves(
    term: Term,
    incidence: Incidence,
    variable: Variable,
    anchors: dict[int, Tensor],
    jacobian: Tensor,
) -> Iterator[Leaf]:
    indices = [term.inputs[position].indices for position in incidence.positions]
    columns = [incidence.span.length if index is None else index[0].numel() for index in indices]
    parts, values = jacobian.split(columns, 1), variable.param.detach()
    for position, index, part in zip(incidence.positions, indices, parts, strict=True):
        points = values if variable.group.flat else rows_of(values, index)
        yield Leaf(position, variable, anchors[position], points, part)


def blank_jacobian(incidence: Incidence, values: Tensor) -> Tensor:
    rows, columns = incidence.indices.shape
    shape = rows, columns, values.numel() // rows, incidence.span.width
    try:
        return incidence.indices.new_empty(shape, dtype=torch.float64)
    except RuntimeError as error:
        unknowns = columns * incidence.span.width
        raise MemoryError(
            f"the Jacobian by input {incidence.positions[0]} of Residuals needs "
            f"{8e-9 * values.numel() * unknowns:,.1f} GB, as each of its {values.numel():,} "
            f"numbers depends on {unknowns:,} unknowns. Index the parameter, so that each row gets "
            "only what it uses, or use LieLBFGS with no preconditioner"
        ) from error


def _unknowns_in_a_row(leaves: Sequence[Leaf]) -> int:
    return sum(leaf.jacobian.shape[1] * leaf.jacobian.shape[3] for leaf in leaves)


def _fill_indexed(values: Tensor, leaves: Sequence[Leaf]) -> None:
    if values.shape[1] > _COST_OF_A_SECOND_PASS * _unknowns_in_a_row(leaves):
        with suppress(NoSecondDerivatives):
            return passes.forward_mode(values, leaves, are_whole=False)
    return _in_reverse(values, leaves, are_whole=False)


def _in_reverse(values: Tensor, leaves: Sequence[Leaf], are_whole: bool) -> None:
    """A backward pass multiplies a masked NaN by zero, where a forward one leaves it out."""
    passes.reverse_mode(values, leaves, are_whole)
    if passes.has_a_mask(values) and _has_a_stray_nan(values, leaves):
        with suppress(NoSecondDerivatives):
            again = [leaf._replace(jacobian=torch.empty_like(leaf.jacobian)) for leaf in leaves]
            passes.forward_mode(values, again, are_whole)
            for leaf, other in zip(leaves, again, strict=True):
                leaf.jacobian.copy_(other.jacobian.where(leaf.jacobian.isnan(), leaf.jacobian))


def _has_a_stray_nan(values: Tensor, leaves: Sequence[Leaf]) -> bool:
    """In a row whose residuals are finite."""
    sums = torch.stack([leaf.jacobian.sum((1, 2, 3)) for leaf in leaves]).sum(0)
    is_finite = values.detach().reshape(len(sums), -1).isfinite().all(1)
    return bool((sums.isnan() & is_finite.to(sums.device)).any())


def _fill_whole(values: Tensor, leaves: Sequence[Leaf]) -> None:
    if values.numel() < _unknowns_in_a_row(leaves):
        return _in_reverse(values, leaves, are_whole=True)
    for leaf in leaves:
        try:
            passes.forward_mode(values, [leaf], are_whole=True)
        except NoSecondDerivatives as error:
            raise TypeError(
                f"input {leaf.position} of Residuals is passed whole, which needs the function's "
                f"second derivatives, but {error}. Give the parameter a first dimension, and an "
                "index of zeros"
            ) from error
    return None


def _weighted(
    term: Term, incidences: list[Incidence], values: Tensor, jacobians: list[Tensor]
) -> Linearized:
    if term.robust is None:
        return Linearized(values, None, None, jacobians)
    squares = values.square().sum(-1).requires_grad_()
    losses = term.losses(squares.clone())
    (slopes,) = passes.vjp(losses, [squares], torch.ones_like(losses))
    for incidence, jacobian in zip(incidences, jacobians, strict=True):
        jacobian *= weights(slopes, values, incidence)[:, None, :, None]
    return Linearized(values, losses.detach(), slopes, jacobians)


def weights(slopes: Tensor, values: Tensor, incidence: Incidence) -> Tensor:
    """√ρ' for each number, in the incidence's rows."""
    roots = slopes.to(incidence.indices.device).double().clamp_min(0).sqrt()
    return roots[..., None].expand(values.shape).reshape(len(incidence.indices), -1)


def swung(jacobian: Tensor, incidence: Incidence, variable: Variable) -> Tensor:
    """Adds to the derivatives by free turns those by the held turn that each brings with it."""
    if not variable.swing:
        return jacobian
    maps = variable.swing.maps(variable.group, variable.group.as_points(variable.param))
    by_node = maps.to(jacobian.device).view(incidence.span.length, 1, -1, 3, 3)
    by_element = jacobian.unflatten(-1, (by_node.shape[2], -1))
    return mapped(by_element, by_node[incidence.indices]).flatten(-2)


def underdetermines(term: Term, incidences: Sequence[Incidence], residuals: Tensor) -> bool:
    """Whether an error has fewer numbers than a node that it takes, as a pixel has for a point.

    Some nodes may then be barely determined. A wild step in a few of them would hide in the total
    loss, and can leave them in a poor minimum.
    """
    return any(
        residuals.shape[-1] < index[0].numel() * incidence.span.width
        for incidence in incidences
        for position in incidence.positions
        if (index := term.inputs[position].indices) is not None
    )


def fault(linearized: Linearized, incidences: Sequence[Incidence]) -> str | None:
    """What is not finite about it, if anything, and where."""
    rows, m = linearized.residuals.flatten(1).shape
    subjects = {"the residual": linearized.residuals}
    if linearized.losses is not None and linearized.slopes is not None:
        subjects["the result of robust"] = linearized.losses
        subjects["the derivative of robust"] = linearized.slopes
    for incidence, jacobian in zip(incidences, linearized.jacobians, strict=True):
        inputs = " or ".join(map(str, incidence.positions))
        subjects[f"the derivative by input {inputs}"] = jacobian.sum((1, 3)).view(rows, m)
    for subject, values in subjects.items():
        if (
            not values.sum().isfinite()
            and (bad := ~values.isfinite().reshape(rows, -1).all(1)).any()
        ):
            first = int(bad.nonzero()[0])
            message = (
                f"{subject} is not finite in {int(bad.sum())} of the {rows} rows of Residuals, "
                f"first in row {first}"
            )
            has_a_zero = not linearized.residuals[first].any(-1).all()
            return message + _ROOT * ("robust" in subject and has_a_zero)
    return None


_ROOT = (
    ". An error there is zero, where a square root has no derivative, even in the branch of a "
    "torch.where that is not taken. Use torch_lie_momentum.robust, or clamp what it is given"
)
