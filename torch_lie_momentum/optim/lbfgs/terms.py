"""Checks the `Residuals` that an optimizer was given against its parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...least_squares.jacobians import Linearized, fault, linearize
from ...least_squares.layout import Layout, Slot
from ...least_squares.residuals import Residuals, Term, spread, term_of
from .product import Factor


def listed(preconditioner: Any) -> list[Residuals]:
    """Empty for a function, or for None."""
    if isinstance(preconditioner, Residuals):
        return [preconditioner]
    is_list = isinstance(preconditioner, list | tuple)
    if is_list and all(isinstance(each, Residuals) for each in preconditioner):
        return list(preconditioner)
    if preconditioner is None or callable(preconditioner):
        return []
    raise TypeError(
        "preconditioner must be Residuals, a list of them, a callable or None, "
        f"not {preconditioner!r}"
    )


def terms_of(preconditioner: Any) -> list[Term]:
    return [*map(term_of, listed(preconditioner))]


def check_held(terms: Sequence[Term], params: Sequence[Tensor]) -> None:
    """A tensor that needs no gradient is a constant, which anyone may hold."""
    held = {*map(id, params)}
    for term in terms:
        named = [(f"input {i}", each.param) for i, each in enumerate(term.inputs)]
        named += [("a key of fixed", each.param) for each in term.fixed]
        for name, param in named:
            if param.requires_grad and id(param) not in held:
                raise ValueError(
                    f"{name} of Residuals, with shape {tuple(param.shape)}, is a parameter that "
                    "the optimizer does not hold. Pass the very tensor that it was given, and no "
                    "slice or copy, or detach it to make it a constant"
                )


def with_terms(factor: Factor, terms: Sequence[Term]) -> Factor:
    """Checked, and with the elements that any of the terms holds fixed."""
    param, group = factor.param, factor.group
    batch = param.shape[: param.dim() - group.element_dims]
    inputs = [each for term in terms for each in term.inputs if each.param is param]
    masks = [each.mask for term in terms for each in term.fixed if each.param is param]
    if inputs and not group.uniform:
        raise ValueError(
            f"Residuals has no Jacobians on {group.name!r}. Let the function use it without "
            "making it an input"
        )
    if not batch and any(each.indices is not None for each in inputs):
        raise ValueError("it is a single element, with no rows to index. Pass it on its own")
    if any(mask.dim() > len(batch) for mask in masks):
        raise ValueError(f"its mask in fixed must mark whole elements, in the shape {tuple(batch)}")
    if not masks:
        return factor
    fixed = torch.zeros(batch, dtype=torch.bool, device=param.device)
    for mask in masks:
        fixed |= spread(mask, fixed)
    return factor._replace(fixed=fixed)


def check_residuals(terms: Sequence[Term]) -> None:
    """Names a residual, or a ρ, that is why the loss or its gradient is not finite."""
    check_finite(linearize(Layout(terms, []), terms, [], check=False), [[]] * len(terms))


def check_finite(linearized: Sequence[Linearized], slots: Sequence[Sequence[Slot]]) -> None:
    for message in filter(None, map(fault, linearized, slots)):
        raise ValueError(message)
