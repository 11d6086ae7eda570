"""Checks the `Residuals` that an optimizer was given against its parameters."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from ..least_squares import passes, reminders
from ..least_squares.bounds import Bounds
from ..least_squares.prior import Prior, check_no_row_is_gone
from ..least_squares.residuals import Residuals, Term
from ..least_squares.variables import check_within
from ..parameters.places import Place


def listed(given: Any) -> list[Residuals] | None:
    """None unless it is a `Residuals` or a list of them."""
    found = list(given) if isinstance(given, list | tuple) else [given]
    return found if all(isinstance(each, Residuals) for each in found) else None


def take_bounds(algorithm: str, params: Iterable[Tensor]) -> list[Bounds]:
    """Those of the `Residuals` that have given the parameters a gradient since the last call."""
    found = reminders.take(params)
    if any(reminder.has_held_parts for _, reminder in found):
        raise ValueError(cannot_hold_parts(algorithm))
    return [Bounds(param, *reminder.ends) for param, reminder in found if reminder.ends]


def cannot_hold_parts(algorithm: str) -> str:
    return (
        f"{algorithm} cannot hold a part of an element, as fixed in its Residuals asks. Use "
        "LieLeastSquares, or fix whole elements"
    )


def check_held(
    terms: Sequence[Term], held: Collection[int], movable: Mapping[int, Place], learns: bool
) -> None:
    """A tensor that needs a gradient must be `held`, unless the solver `learns` such inputs."""
    check_no_row_is_gone(terms)
    for term in terms:
        named = [(f"input {i}", each.param) for i, each in enumerate(term.inputs)]
        learnt = {
            id(param) for _, param in named if learns and not isinstance(term.function, Prior)
        }
        named += [("a key of fixed", each.param) for each in term.fixed]
        named += [("a key of fixed", each.param) for each in term.fixed_parts]
        named += [("a key of bounds", each.param) for each in term.bounds]
        for name, param in named:
            if id(param) in held or not param.requires_grad:
                continue
            if place := _reached(passes.ends_of(param), movable.values()):
                cause = f"a slice or a copy of {place}, which"
            elif id(param) not in learnt:
                cause = "a parameter that"
            else:
                continue
            raise ValueError(
                f"{name} of Residuals, with shape {tuple(param.shape)}, is {cause} the optimizer "
                "does not hold. Pass the very tensor that it was given, or detach it to make it a "
                "constant"
            )


def check_frozen(terms: Sequence[Term], movable: Collection[int]) -> None:
    for term in terms:
        for bounds in term.bounds:
            if id(bounds.param) not in movable:
                check_within(bounds, is_fixed=True)


def check_graph(movable: Mapping[int, Place], values: Tensor, anchors: Sequence[Tensor]) -> None:
    """Of a function's result, which must depend on the parameters only through its arguments."""
    ends, own = passes.ends_of(values), {*map(passes.end_for, anchors)}
    if ends - own and (place := _reached(ends, movable.values())):
        raise ValueError(
            f"the function of Residuals uses {place} without getting it as an argument, so its "
            "Jacobian would be wrong. Make it an input, or detach it"
        )
    if own and own.isdisjoint(ends):
        raise ValueError(
            "the result of the function of Residuals has no gradient by any parameter that it "
            "gets, so nothing could move. Look for a detach(), a no_grad() or NumPy in it"
        )


def check_ends(moving: Iterable[Place], ends: Collection[Any]) -> None:
    """Of the whole loss's graph, once the functions have passed `check_graph`."""
    if place := _reached(ends, moving):
        raise ValueError(
            f"robust uses {place}, which the optimizer moves, so the solution would get a wrong "
            "gradient. Keep a learnt scale out of the residuals' inputs"
        )


def _reached(ends: Collection[Any], places: Iterable[Place]) -> Place | None:
    return next((place for place in places if passes.end_for(place.param) in ends), None)
