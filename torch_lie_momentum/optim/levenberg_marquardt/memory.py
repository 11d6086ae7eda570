"""What the problems remember, as `opt.state` keeps it: with each element, and with the batch first.

That way rows can come and go, and problems join and part. A problem goes on from its memory only if
it is the same as when that was stored, which its loss and its gradient tell.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, where

from ...common.complex_numbers import real
from ...common.devices import converted
from ...groups.base import Group
from ...least_squares.active_set import projected_gradient
from ...least_squares.iterations import Progress
from ...least_squares.layout import Variable
from ...least_squares.problems import Problems
from ...least_squares.space import Space
from ...least_squares.swings import Swing, lone_axes, rotations_of
from ...least_squares.trust_region import Search
from ...parameters.state import State, Tails

# The columns of the state "search". Checkpoints hold them in this order.
_COLUMNS = (
    "loss",
    "steepness",
    "has_converged",
    "damping",
    "growth",
    "last_predicted_reduction",
    "unmet_reduction",
    "flags",
    "loss_is_unchanged",
)
# The bits of the column "flags", from the lowest.
_FLAGS = ("was_reset", "is_resetting", "has_struggled")
_STILL = 16  # the roundings by which a rotation may differ from the one that was stored


def tails(group: Group, state: State | None = None) -> Tails:
    """Only a parameter that has an axis held alone has "swing": its rotations at first, and now."""
    numbers = (len(_COLUMNS), 2) if group.paired else (len(_COLUMNS),)
    vector = group.repeats + group.algebra_shape
    swing = {"swing": (*group.repeats, 2, 3, 3)} if "swing" in (state or {}) else {}
    return {"x": vector, "scale": vector, "search": group.repeats + numbers} | swing


def swing_of(variable: Variable, point: Tensor, state: State) -> Swing | None:
    """An element's swing goes on from the last step, unless something else has turned it since."""
    if (axes := lone_axes(variable.group, variable.fixed)) is None:
        return None
    now = rotations_of(variable.group, point)
    if "swing" not in state:
        return Swing(axes, now)
    start, end = converted(state["swing"], now).view(-1, 2, 3, 3).unbind(1)
    change = (end - now).abs().amax((1, 2), keepdim=True)
    return Swing(axes, where(change <= _STILL * torch.finfo(point.dtype).eps, start, now))


def _store_swing(variable: Variable, point: Tensor, state: State) -> None:
    state.pop("swing", None)
    if variable.swing:
        ends = torch.stack([variable.swing.start, rotations_of(variable.group, point)], 1)
        batch = variable.group.batch_shape(variable.param)
        state["swing"] = converted(ends, point).view(*batch, 2, 3, 3)


def _table(state: State, nodes: int) -> Tensor:
    """A view ``(nodes, elements, columns)``. Of complex numbers it has the real parts."""
    return state["search"].real.view(nodes, -1, len(_COLUMNS))


def column(state: State, name: str, nodes: int) -> Tensor:
    """``(nodes, elements)``."""
    return _table(state, nodes)[..., _COLUMNS.index(name)]


def _steepness(progress: Progress, space: Space, problems: Problems) -> Tensor:
    gradient, diagonal = projected_gradient(space, progress.model), progress.model.diagonal
    return problems.total(where(diagonal > 0, gradient.square() / diagonal, 0))


def _by_node(states: Sequence[State], space: Space) -> dict[str, Tensor]:
    pairs = zip(states, space.layout.spans, strict=True)
    tables = [_table(state, span.length)[:, 0] for state, span in pairs]
    return dict(zip(_COLUMNS, space.joined(tables).view(-1, len(_COLUMNS)).T, strict=True))


def _of_the_same_problems(
    start: Progress, states: Sequence[State], space: Space, problems: Problems
) -> tuple[dict[str, Tensor], Tensor]:
    """Each column for each problem, and whether that is the problem which stored it."""
    stored, losses = _by_node(states, space), start.model.losses
    problem_of = torch.from_numpy(problems.of_node).to(losses.device)
    # The state has its parameter's dtype. And sums on a GPU change their order, which changes them
    # by about the root of their number of terms, in roundings.
    rows = torch.bincount(problems.of_row, minlength=problems.count).double()
    by_order = (torch.finfo(losses.dtype).eps * rows.sqrt()).clamp_min(1e-14)
    eps = torch.maximum(problems.largest(space.unknowns.eps), by_order)
    change = problems.largest((stored["loss"] - losses[problem_of]).abs(), problem_of)
    memory = {name: problems.largest(values, problem_of) for name, values in stored.items()}
    is_same = (memory["damping"] > 0) & (change <= 4 * eps * losses.abs())
    steepest = 4 * memory["steepness"] + by_order.square() * losses.abs()
    is_same &= _steepness(start, space, problems) <= steepest
    return memory, is_same


def have_converged(
    start: Progress, states: Sequence[State], space: Space, problems: Problems
) -> Tensor:
    """For each problem, whether it had converged when it was stored, and is still the same."""
    memory, is_same = _of_the_same_problems(start, states, space, problems)
    return start.has_converged | (is_same & (memory["has_converged"] > 0))


def recalled(
    start: Progress, states: Sequence[State], space: Space, problems: Problems
) -> Progress:
    if not any(state["step"] for state in states):
        return start
    memory, is_same = _of_the_same_problems(start, states, space, problems)
    memory |= {name: memory["flags"].long() >> bit & 1 for bit, name in enumerate(_FLAGS)}
    fresh = start.search._asdict()
    search = Search(**{name: memory[name].to(like.dtype) for name, like in fresh.items()})
    scale = space.joined(real(state["scale"]) for state in states).square()
    return start._replace(
        search=search.chosen(is_same, start.search),
        scale=where(problems.spread(is_same), scale, start.scale),
    )


def were_finite(states: Sequence[State], space: Space, problems: Problems) -> Tensor:
    """For each problem, whether any of its nodes was finite when it was last stored."""
    losses = _by_node(states, space)["loss"]
    problem_of = torch.from_numpy(problems.of_node).to(losses.device)
    return problems.largest(losses.isfinite().double(), problem_of) > 0


def store(
    end: Progress, is_finite: Tensor, states: Sequence[State], space: Space, problems: Problems
) -> None:
    values: dict[str, Any] = end.search._asdict() | {
        "loss": where(is_finite, end.model.losses, torch.nan),
        "steepness": _steepness(end, space, problems),
        "has_converged": end.has_converged,
        "flags": sum(getattr(end.search, name) * 2**bit for bit, name in enumerate(_FLAGS)),
    }
    table = torch.stack([values[name].double() for name in _COLUMNS], 1)
    by_node = table.index_select(0, torch.from_numpy(problems.of_node).to(table.device))
    # The root, as a square may be too large for float32.
    vectors = zip(space.split(end.last_step), space.split(end.scale.sqrt()), strict=True)
    for state, span, (step, scale) in zip(states, space.layout.spans, vectors, strict=True):
        _table(state, span.length).copy_(by_node[span.nodes, None])
        real(state["x"]).copy_(step)
        real(state["scale"]).copy_(scale)
    for variable, point, state in zip(space.variables, end.point, states, strict=True):
        _store_swing(variable, point, state)
