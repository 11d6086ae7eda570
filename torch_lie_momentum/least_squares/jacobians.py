"""The Jacobians of a `Residuals` by the coordinates of each algebra, from autograd.

Rows are independent, so one backward pass for each column of the residuals gives that column's
derivatives in all rows at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.precision import exact_matmuls
from ..engine import placement
from ..groups.base import Group
from .residuals import Term, rows_of, spread


class Variable(NamedTuple):
    """An input that the optimizer moves."""

    position: int  # among the inputs
    factor_index: int
    group: Group
    left: bool
    fixed: Tensor | None


class Linearized(NamedTuple):
    loss: float
    #: For each variable ``(rows, m, coordinates)``, weighted by √ρ', in float64 on the host.
    jacobians: list[Tensor]


@torch.enable_grad()
def linearize(term: Term, variables: Sequence[Variable], check: bool) -> Linearized:
    """At the parameters' present values. `check` looks for rows that depend on each other."""
    inputs = term.inputs
    arguments = [rows_of(each.param.detach(), each.indices) for each in inputs]
    leaves = [arguments[variable.position].requires_grad_() for variable in variables]
    for variable, leaf in zip(variables, leaves, strict=True):
        param, index = inputs[variable.position]
        if (mask := variable.fixed) is not None:
            fixed = rows_of(spread(mask, param).expand(param.shape), index)
            arguments[variable.position] = torch.where(fixed, leaf.detach(), leaf)
    values = term.residuals(arguments)
    check_finite(values)
    indexed = [inputs[variable.position].indices is not None for variable in variables]
    by_rows = [leaf for leaf, is_indexed in zip(leaves, indexed, strict=True) if is_indexed]
    if check and by_rows:
        _check_rows_are_independent(values, by_rows)
    columns = iter(_by_columns(values, by_rows))

    weights, found = _weights(term, values.detach()), []
    for variable, leaf, is_indexed in zip(variables, leaves, indexed, strict=True):
        if is_indexed:
            jacobian = _coordinates(variable, leaf, next(columns), 2).transpose(0, 1)
        else:
            jacobian = _of_a_whole(variable, leaf, values)
        jacobian = jacobian.cpu().double()
        found.append(jacobian if weights is None else jacobian * weights[:, None, None])
        _check_rows(found[-1], f"the derivative by input {variable.position}")
    return Linearized(term.total(values.detach()).item(), found)


def check_finite(values: Tensor) -> None:
    _check_rows(values.detach(), "the residual")


def _check_rows(values: Tensor, subject: str) -> None:
    if not values.sum().isfinite() and (bad := ~values.isfinite().flatten(1).all(1)).any():
        raise ValueError(
            f"{subject} is not finite in {int(bad.sum())} of the {len(bad)} rows of Residuals, "
            f"first in row {int(bad.nonzero()[0])}"
        )


def _pull(values: Tensor, leaves: Sequence[Tensor], seed: Tensor, **options: bool) -> list[Tensor]:
    """Zeros for a leaf that is not used."""
    if not (values.requires_grad and leaves):
        return [torch.zeros_like(leaf) for leaf in leaves]
    options |= {"retain_graph": True, "materialize_grads": True}
    return list(torch.autograd.grad(values, leaves, seed, **options))


def _by_columns(values: Tensor, leaves: Sequence[Tensor]) -> list[Tensor]:
    """For each leaf, the derivatives ``(m, *leaf.shape)`` of each row by its own row."""
    units = torch.eye(values.shape[1], dtype=values.dtype, device=values.device)
    columns = [_pull(values, leaves, unit.expand_as(values)) for unit in units]
    return [torch.stack(of_leaf) for of_leaf in zip(*columns, strict=True)]


def _coordinates(variable: Variable, points: Tensor, derivatives: Tensor, kept_dims: int) -> Tensor:
    """From derivatives by the points' numbers, which have one dimension more, in front."""
    group, derivatives = variable.group, placement.real(derivatives)
    flat_shape = (-1, *group.shape)
    with torch.no_grad(), exact_matmuls(points.device):
        points = placement.real(points.detach()).expand_as(derivatives).reshape(flat_shape)
        vectors = group.gradient(points, derivatives.reshape(flat_shape), variable.left, 1.0)
        return group.covector(points, vectors).reshape(*derivatives.shape[:kept_dims], -1)


def _of_a_whole(variable: Variable, leaf: Tensor, values: Tensor) -> Tensor:
    """All rows share this input, so a backward pass adds their derivatives up.

    That sum is linear in its seed. A backward pass through it gives each row's derivative along
    one direction.
    """
    numbers = placement.real(leaf.detach())
    units = torch.eye(numbers.numel(), dtype=numbers.dtype, device=numbers.device)
    units = units.view(-1, *numbers.shape)
    directions = _coordinates(variable, numbers, units, 1).T.reshape(-1, *numbers.shape)
    seed = torch.zeros_like(values, requires_grad=True)
    try:
        total = placement.real(_pull(values, [leaf], seed, create_graph=True)[0])
        return torch.stack([_pull(total, [seed], direction)[0] for direction in directions], -1)
    except RuntimeError as error:
        if isinstance(error, torch.OutOfMemoryError):
            raise
        raise TypeError(
            f"input {variable.position} of Residuals is passed whole, which needs the function's "
            "second derivatives. Give the parameter a first dimension, and an index of zeros"
        ) from error


def _weights(term: Term, values: Tensor) -> Tensor | None:
    if term.robust is None:
        return None
    squares = values.square().sum(1).requires_grad_()
    (slopes,) = _pull(term.losses(squares), [squares], torch.ones_like(squares))
    return slopes.clamp_min(0).cpu().double().sqrt()


def _check_rows_are_independent(values: Tensor, leaves: Sequence[Tensor]) -> None:
    """If they are, scaling one row's seed scales its derivatives alike, and no others.

    The factors are powers of two, which change no rounding.
    """
    generator = torch.Generator().manual_seed(0)
    seed = (torch.rand(values.shape, generator=generator, device="cpu") + 0.5).to(values)
    ranks = torch.randperm(len(values), generator=generator, device="cpu")
    factors = (2.0 ** (ranks % 16 - 8)).to(values)[:, None]
    passes = zip(_pull(values, leaves, seed), _pull(values, leaves, seed * factors), strict=True)
    for plain, scaled in passes:
        expected, found = plain.reshape(len(values), -1) * factors, scaled.reshape(len(values), -1)
        # Sums on a GPU change their order from call to call.
        slack = 1e-3 * (expected.abs().amax(1) + found.abs().amax(1)) + 1e-6 * expected.abs().mean()
        if (mixed := (found - expected).abs().amax(1) > slack).any():
            raise ValueError(
                f"the function of Residuals mixes its rows: row {int(mixed.nonzero()[0])} of an "
                "input reaches other rows of the result. Each may depend only on its own. Add a "
                "loss that couples them to the closure instead"
            )
