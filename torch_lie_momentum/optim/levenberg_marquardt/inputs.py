"""Checks the `Residuals` of `LieLeastSquares` against its parameters, and finds their start."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ...least_squares import graphs
from ...least_squares.residuals import Residuals, Term
from ...parameters.admission import Place


def listed(residuals: Any) -> list[Residuals]:
    found = list(residuals) if isinstance(residuals, list | tuple) else [residuals]
    if not all(isinstance(each, Residuals) for each in found):
        raise TypeError(
            f"residuals must be a Residuals or a list of them, not {residuals!r}. For any other "
            "loss, use LieLBFGS"
        )
    return found


def check_no_copies(terms: Sequence[Term], movable: Mapping[int, Place], held: set[int]) -> None:
    """Any other tensor is a constant of the solve, even if it needs a gradient."""
    for term in terms:
        named = {f"input {i}": each.param for i, each in enumerate(term.inputs)}
        for name, tensor in named.items():
            if id(tensor) not in held and (place := _reached(tensor, movable)):
                raise ValueError(
                    f"{name} of Residuals is a slice or a copy of {place}, which the optimizer "
                    "does not hold. Pass the very tensor that it was given, or detach it to make "
                    "it a constant"
                )
        for param in (each.param for each in term.fixed):
            is_known = id(param) in held or any(param is tensor for tensor in named.values())
            if param.requires_grad and not is_known:
                raise ValueError(
                    f"a key of fixed, with shape {tuple(param.shape)}, is a parameter that the "
                    "optimizer does not hold. Pass the very tensor that it was given"
                )


def check_graph(movable: Mapping[int, Place], values: Tensor, anchors: Sequence[Tensor]) -> None:
    """Of a function's result, which must depend on the parameters only through its arguments."""
    if place := _reached(values, movable):
        raise ValueError(
            f"the function of Residuals uses {place} without getting it as an argument, so its "
            "Jacobian would be wrong. Make it an input, or detach it"
        )
    if anchors and {*map(id, anchors)}.isdisjoint(map(id, graphs.leaves_of(values))):
        raise ValueError(
            "the result of the function of Residuals has no gradient by any parameter that it "
            "gets, so nothing could move. Look for a detach(), a no_grad() or NumPy in it"
        )


def check_leaves(moving: Mapping[int, Place], leaves: Sequence[Tensor]) -> None:
    """Of the whole loss, once the functions have passed `check_graph`."""
    for leaf in leaves:
        if id(leaf) in moving:
            raise ValueError(
                f"robust uses {moving[id(leaf)]}, which the optimizer moves, so the solution would "
                "get a wrong gradient. Keep a learnt scale out of the residuals' inputs"
            )


def _reached(tensor: Tensor, places: Mapping[int, Place]) -> Place | None:
    return next((places[id(leaf)] for leaf in graphs.leaves_of(tensor) if id(leaf) in places), None)
