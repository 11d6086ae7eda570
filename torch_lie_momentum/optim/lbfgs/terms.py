"""Checks the `Residuals` that an optimizer was given against its parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ...least_squares.jacobians import Linearized, fault, linearize
from ...least_squares.layout import Incidence, Layout
from ...least_squares.residuals import Residuals, Term, term_of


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


def check_residuals(terms: Sequence[Term]) -> None:
    """Names a residual, or a ρ, that is why the loss or its gradient is not finite."""
    check_finite(linearize(Layout(terms, []), terms, [], check=False), [[]] * len(terms))


def check_finite(
    linearized: Sequence[Linearized], incidences: Sequence[Sequence[Incidence]]
) -> None:
    for message in filter(None, map(fault, linearized, incidences)):
        raise ValueError(message)
