"""What the problems remember, as `opt.state` keeps it: with each element, and with the batch first.

That way rows can come and go, and problems join and part.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, where

from ...common.conversions import converted, real
from ...groups.base import Group
from ...least_squares.batched import Start
from ...least_squares.memory import AT_REST, Ending, Memory, Stored, column
from ...least_squares.variables import Swing, Variable, lone_axes, rotations_of, taken
from ...parameters import gate
from ...parameters.admission import Admitted
from ...parameters.places import Options, Place
from ...parameters.state import State, Tails, overwrite
from ..solver import ParameterBlock

_COLUMNS = len(Memory._fields)
_STILL = 16  # the roundings by which a rotation may differ from the one that was stored


def tails(group: Group, state: State | None = None) -> Tails:
    """Only a parameter that has an axis held alone has "swing": its rotations at first, and now."""
    numbers = (_COLUMNS, 2) if group.paired else (_COLUMNS,)
    vector = group.repeats + group.algebra_shape
    swing = {"swing": (*group.repeats, 2, 3, 3)} if "swing" in (state or {}) else {}
    return {"x": vector, "scale": vector, "search": group.repeats + numbers} | swing


def swing_of(block: ParameterBlock, point: Tensor) -> Swing | None:
    """An element's swing goes on from the last step, unless something else has turned it since."""
    if (axes := lone_axes(block.group, block.variable.fixed)) is None:
        return None
    now = rotations_of(block.group, point)
    if "swing" not in block.state:
        return Swing(axes, now)
    ends = converted(taken(block.state["swing"], block.rows), now)
    start, end = ends.view(-1, 2, 3, 3).unbind(1)
    change = (end - now).abs().amax((1, 2), keepdim=True)
    return Swing(axes, where(change <= _STILL * torch.finfo(point.dtype).eps, start, now))


def _store_swing(block: ParameterBlock, variable: Variable, point: Tensor, state: State) -> None:
    if not variable.swing:
        state.pop("swing", None)
        return
    if "swing" not in state:
        state["swing"] = point.new_zeros(*block.group.batch_shape(block.param), 2, 3, 3)
    ends = torch.stack([variable.swing.start, rotations_of(block.group, point)], 1)
    block.write(state["swing"], ends.view(*block.group.batch_shape(variable.param), 2, 3, 3))


def _table(search: Tensor, nodes: int) -> Tensor:
    """A view ``(nodes, elements, columns)``. Of complex numbers it has the real parts."""
    return (search.real if search.is_complex() else search).view(nodes, -1, _COLUMNS)


def have_converged(state: State, nodes: int) -> Tensor:
    return column(_table(state["search"], nodes), "has_converged").all(1)


def stored(blocks: list[ParameterBlock], start: Start) -> Stored:
    tables, roots = [], []
    for block, span in zip(blocks, start.plan.layout.spans, strict=True):
        tables.append(_table(taken(block.state["search"], block.rows), span.length)[:, 0])
        roots.append(real(taken(block.state["scale"], block.rows)))
    return Stored(start.space.joined(tables).view(-1, _COLUMNS), start.space.joined(roots).square())


def store(end: Ending, blocks: list[ParameterBlock], states: list[State], start: Start) -> None:
    """The `states` are those that the optimizer has adopted."""
    by_node = end.by_problem.index_select(0, start.plan.problems.of_node_on_device).unsqueeze(1)
    # The root, as a square may be too large for float32.
    steps, roots = map(start.space.split, (end.last_step, end.scale.sqrt()))
    for i, (block, state) in enumerate(zip(blocks, states, strict=True)):
        span = start.plan.layout.spans[i]
        nodes = span.length if block.rows is None else len(block.param)
        block.write(_table(state["search"], nodes), by_node[span.nodes])
        block.write(real(state["x"]), steps[i])
        block.write(real(state["scale"]), roots[i])
        _store_swing(block, start.space.variables[i], end.point[i], state)
        state["step"] += end.iterations


def put_to_rest(state: State, rows: Tensor | slice) -> None:
    """As if no residual took those rows."""
    table = _table(state["search"], len(state["search"]))
    table[rows] = table.new_tensor(AT_REST)
    state["x"][rows] = state["scale"][rows] = 0


# The optimizer's parameters, as they were last checked.


class Roster:
    """Checking takes as long as a small solve. So it is done again only if anything has changed."""

    def __init__(
        self,
        param_groups: Sequence[Options],
        movable: Sequence[Place],
        admitted: dict[Tensor, Admitted],
    ) -> None:
        """`admitted` has the parameters that need a gradient."""
        #: The ids of all parameters, and by those the ones that may move.
        self.held = {id(param) for options in param_groups for param in options["params"]}
        self.movable = {id(place.param): place for place in movable}
        self.admitted = admitted
        #: By a parameter's id, the only rows whose state may not be at rest.
        self.rows_in_use: dict[int, Tensor] = {}
        self._facts: list[Any] = []
        self._fingerprint: gate.Fingerprint | None = None

    def adopt(self, param_groups: Sequence[Options], state: Mapping[Tensor, State]) -> None:
        """Gives the optimizer the admitted state, once."""
        if self._fingerprint:
            return
        for param, each in self.admitted.items():
            self.admitted[param] = each._replace(state=overwrite(state[param], each.state))
        self._facts, tensors = _looked_at(param_groups, state)
        self._fingerprint = gate.Fingerprint(tensors)

    def holds(self, param_groups: Sequence[Options], state: Mapping[Tensor, State]) -> bool:
        facts, tensors = _looked_at(param_groups, state)
        return bool(
            facts == self._facts and self._fingerprint and self._fingerprint.matches(tensors)
        )


def _looked_at(
    param_groups: Sequence[Options], state: Mapping[Tensor, State]
) -> tuple[list[Any], list[Tensor]]:
    """All that the checks look at: some facts, and some tensors for a fingerprint."""
    facts: list[Any] = []
    tensors: list[Tensor] = []
    for options in param_groups:
        facts.append((id(options), repr(options | {"params": None})))
        for param in options["params"]:
            own = state.get(param)
            facts.append((id(param), param.requires_grad, getattr(param, "manifold", None)))
            tensors.append(param)
            if own:
                step = own.get("step")
                facts.append((id(own), [*own], own.get("group"), type(step) is int and step >= 0))
                tensors += [value for value in own.values() if isinstance(value, Tensor)]
    return facts, tensors
