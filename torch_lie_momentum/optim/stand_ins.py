"""Lets `PoseAdam` step the parameters that commas join as one row.

It copies them side by side into a tensor of its own, steps that, and copies them back. That tensor
stands in for the first of them, whose state it uses. An empty one stands in for each of the others.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.fields import PACKED_POSES
from ..groups import lookup
from ..groups.base import Constrained, Group, Numbers
from ..groups.packed import Joined, Repeats, Translations
from ..parameters import checks, gate
from ..parameters.places import Options, Place, places
from ..parameters.state import State, fitted
from .adam import ADAM
from .from_adam import Moments
from .whitening import LONGEST_ROW


class _JoinedParameter(NamedTuple):
    position: int
    run: Repeats
    dim: int  # that holds the numbers of a row, unless they are a matrix

    def rows(self, numbers: Tensor) -> Tensor:
        is_a_matrix = len(self.run.group.shape) == 2
        if is_a_matrix:
            return numbers.flatten(-2)
        return numbers if self.dim == -1 else numbers.movedim(self.dim, -1)

    def stored(self, rows: Tensor) -> Tensor:
        if len(shape := self.run.group.shape) == 2:
            return rows.unflatten(-1, shape)
        return rows if self.dim == -1 else rows.movedim(-1, self.dim)


def _member(place: Place) -> _JoinedParameter | None:
    """None for one that is no rotation or pose of 3-D space, and so is stepped on its own."""
    assert isinstance(place.manifold, str) and place.position is not None
    part, group = lookup.parsed(place.manifold), checks.checked_group(place)
    if group.flat and part.name == lookup.XYZ:
        return _JoinedParameter(
            place.position, Repeats(Translations(), 1), -1 if part.dim is None else part.dim
        )
    if group.pose_blocks[:1] != (3,) or group.has_twist_gradients:
        return None
    assert isinstance(group, Constrained)
    return _JoinedParameter(
        place.position, Repeats(group.single(), group.count), -1 - group.later_dims
    )


class _RowOfParameters:
    def __init__(self, members: list[_JoinedParameter], params: Sequence[Tensor]) -> None:
        self.members = members
        self.tensor = self.packed(params)
        self.empty = self.tensor.narrow(-1, 0, 0)

    def packed(self, tensors: Sequence[Tensor] | Mapping[int, Tensor]) -> Tensor:
        return torch.cat([each.rows(tensors[each.position]) for each in self.members], -1)

    def read(self, params: Sequence[Any]) -> None:
        own = {each.position: params[each.position] for each in self.members}
        self.tensor.grad = None
        if any(param.grad is not None for param in own.values()):
            self.tensor.copy_(self.packed(own))
            self.tensor.grad = self.packed({i: _dense_gradient(p) for i, p in own.items()})

    def write(self, params: Sequence[Tensor]) -> None:
        pieces = self.tensor.split_with_sizes([each.run.width for each in self.members], -1)
        for member, piece in zip(self.members, pieces, strict=True):
            if params[member.position].grad is not None:
                params[member.position].copy_(member.stored(piece))


def _dense_gradient(param: Any) -> Tensor:
    if param.grad is None:
        return torch.zeros_like(param)
    checks.check_gradient(param)
    grad = param.grad if param.grad.layout is torch.strided else param.grad.to_dense()
    return grad if grad.dtype is param.dtype else grad.to(param.dtype)


def _group_of(members: list[_JoinedParameter]) -> Group:
    """One rotation with a translation is a packed pose, which has a kernel."""
    joined = Joined.of([member.run for member in members])
    name = "+".join(member.run.group.name for member in members)
    is_packed = name in PACKED_POSES and all(member.run.length == 1 for member in members)
    return lookup.named(name, joined.shape) if is_packed else joined


def _check_alike(members: list[_JoinedParameter], every: list[Place]) -> None:
    def form(member: _JoinedParameter) -> str:
        rows = member.rows(every[member.position].param)
        return f"the batch shape {tuple(rows.shape[:-1])} in {rows.dtype} on {rows.device}"

    for member in members:
        with (place := every[member.position]):
            checks.check_storage(place.param)
            if form(member) != form(members[0]):
                raise ValueError(
                    f"it has {form(member)}, but a comma joins it to one that has "
                    f"{form(members[0])}. To step them apart, declare each by its own name"
                )


def _forms(options: Options) -> list[Any]:
    """All that the rows depend on."""
    each = [
        (
            p.shape,
            p.dtype,
            p.device,
            p.requires_grad,
            getattr(p, "manifold", None),
            gate.overruns(p),
        )
        for p in options["params"]
    ]
    return [str(options["manifold"]), each]


class StandIns:
    """Those of one param group. It holds none of the user's tensors."""

    @torch.no_grad()
    def __init__(self, options: Options, index: int) -> None:
        every = places(options, index)
        self._forms = _forms(options)
        self._manifolds = [place.manifold for place in every]
        self._tensors: dict[int, Tensor] = {}
        self._rows: dict[int, _RowOfParameters] = {}  # by the position of the first member
        joined: dict[Hashable, list[_JoinedParameter]] = defaultdict(list)
        for place in every:
            with place:
                if place.row is not None and (member := _member(place)):
                    joined[place.row].append(member)
        for members in joined.values():
            turns, *others = (group := _group_of(members)).pose_blocks
            if len(members) > 1 and turns and turns + sum(others) <= LONGEST_ROW:
                _check_alike(members, every)
                self._add(_RowOfParameters(members, options["params"]), group)

    def _add(self, row: _RowOfParameters, group: Group) -> None:
        first, *others = (member.position for member in row.members)
        self._rows[first], self._tensors[first], self._manifolds[first] = row, row.tensor, group
        for position in others:
            self._tensors[position], self._manifolds[position] = row.empty[...], Numbers()

    def fits(self, options: Options) -> bool:
        return _forms(options) == self._forms

    def within(self, options: Options) -> Options:
        """The param group as it is stepped."""
        params = [self._tensors.get(i, param) for i, param in enumerate(options["params"])]
        return options | {"params": params, "manifold": self._manifolds}

    def owners(self, options: Options) -> dict[Tensor, Tensor]:
        """For each stand-in, the parameter whose state it uses."""
        return {tensor: options["params"][i] for i, tensor in self._tensors.items()}

    def moments(self, adams: list[Moments]) -> list[Moments]:
        """For what is stepped, from those of the parameters."""
        found = list(adams)
        for first, row in self._rows.items():
            step = max(adams[member.position].step for member in row.members)
            for member in row.members:
                found[member.position] = Moments(step, row.empty, row.empty)
            firsts, seconds = [each.first for each in adams], [each.second for each in adams]
            found[first] = Moments(step, row.packed(firsts), row.packed(seconds))
        return found

    @torch.no_grad()
    def read(self, options: Options) -> None:
        for row in self._rows.values():
            row.read(options["params"])

    @torch.no_grad()
    def write(self, options: Options, states: dict[Tensor, State]) -> None:
        """After a step. torch's distributed checkpoints want state for every parameter."""
        params = options["params"]
        for first, row in self._rows.items():
            if row.tensor.grad is not None:
                row.write(params)
                for member in row.members[1:]:
                    state = states[params[member.position]]
                    if "group" not in state:
                        state |= fitted(None, row.empty, Numbers(), ADAM.tails(Numbers()))
                    state["step"] = states[params[first]]["step"]
