"""Where a parameter stands among the param groups, and what their option `manifold` says of it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..groups import lookup
from ..groups.base import Group
from ..groups.lookup import group_of

Options = dict[str, Any]  # a param group
#: The option `manifold`.
Declaration = str | Mapping[str, str] | None

_MOST_NAMES = 100  # in a message


class Place(NamedTuple):
    """A param group, or one of its parameters. As a context, it puts itself in error messages."""

    options: Options
    group_index: int
    position: int | None = None
    #: What the option declares for this one parameter.
    manifold: str | Group | None = None
    #: Equal for the parameters that commas join, and otherwise None.
    row: Hashable = None

    @property
    def param(self) -> Tensor:
        return self.options["params"][self.position]

    @property
    def group(self) -> Group:
        return group_of(self.param, self.manifold)

    def __str__(self) -> str:
        group = f"param group {self.group_index}"
        if self.position is None:
            return group
        names = _param_names(self.options)
        name = f" {names[self.position]!r}" if names else ""
        return f"parameter {self.position}{name} of {group}, with shape {tuple(self.param.shape)}"

    def __enter__(self) -> Place:
        return self

    def __exit__(self, _: Any, error: BaseException | None, traceback: Any) -> None:
        if isinstance(error, ValueError | TypeError):
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{self}: {error}").with_traceback(traceback) from None


def places(options: Options, index: int, positions: Sequence[int] | None = None) -> list[Place]:
    """Of a param group's parameters, or of those at `positions`.

    Its `manifold` may also be a list with an entry for each, which only `PoseAdam` makes.
    """
    manifold, every = options["manifold"], range(len(options["params"]))
    positions = every if positions is None else positions
    if isinstance(manifold, list):
        return [Place(options, index, i, manifold[i]) for i in positions]
    if manifold is None:
        return [Place(options, index, i) for i in positions]
    if isinstance(manifold, str):
        shares = [(manifold, every if "," in manifold else positions)]
    else:
        shares = [(manifold[key], own) for key, own in _by_pattern(options).items()]
    found = {p.position: p for string, own in shares for p in _dealt(string, options, index, own)}
    return [found.get(i) or Place(options, index, i) for i in positions]


def all_places(param_groups: Sequence[Options]) -> list[Place]:
    return [place for index, options in enumerate(param_groups) for place in places(options, index)]


def joins(manifold: Declaration) -> bool:
    """Whether it has a comma."""
    if isinstance(manifold, str):
        return "," in manifold
    return manifold is not None and any(map(joins, manifold.values()))


def _dealt(string: str, options: Options, index: int, positions: Sequence[int]) -> list[Place]:
    """Each parameter takes the next part of the string, and the parts repeat."""
    parts = lookup.parts(string)
    dealt: list[Place] = []
    for position in positions:
        turn = len(dealt) % len(parts)
        if turn == 0:
            row = position if len(parts) > 1 else None
        if not _is_frozen_misfit(options["params"][position], parts[turn]):
            dealt.append(Place(options, index, position, parts[turn], row))
    if len(dealt) % len(parts):
        raise ValueError(
            f"param group {index}: {string!r} lists {len(parts)} parameters at a time, but is for "
            f"{len(dealt)} of this param group's. Those that commas join must be in one param "
            "group, in that order. To leave others out, declare by name"
        )
    return dealt


def _is_frozen_misfit(param: Tensor, manifold: str) -> bool:
    """``model.parameters()`` lists frozen ones too, which are never stepped."""
    if param.requires_grad or param.grad is not None or not isinstance(param, torch.nn.Parameter):
        return False
    try:
        group_of(param, manifold)
    except (ValueError, TypeError):
        return True
    return False


def _param_names(options: Options) -> Sequence[str]:
    """None of them once the parameters have been added to or thinned out."""
    names = options.get("param_names", ())
    return names if len(names) == len(options["params"]) else ()


def _group_names(options: Options) -> list[str]:
    return [options["name"]] if isinstance(options.get("name"), str) else []


def _by_pattern(options: Options) -> dict[str, list[int]]:
    """A parameter belongs to the first pattern that matches its name, or its param group's."""
    names, shared = _param_names(options), _group_names(options)
    found: dict[str, list[int]] = {}
    for position in range(len(options["params"])):
        own = [*names[position : position + 1], *shared]
        if (key := next((k for k in options["manifold"] if _matches(k, own)), None)) is not None:
            found.setdefault(key, []).append(position)
    return found


def _matches(pattern: str, names: Iterable[str]) -> bool:
    return any(fnmatchcase(name, pattern) for name in names)


def check_patterns(manifold: Any, param_groups: Sequence[Options]) -> None:
    """Each must match a name in one of the param groups that have this `manifold`."""
    users = [options for options in param_groups if options["manifold"] == manifold]
    if not (isinstance(manifold, Mapping) and users):
        return
    names = [name for each in users for name in (*_group_names(each), *_param_names(each))]
    if not names:
        raise ValueError(
            "manifold declares parameters by their names, and these have none. Pass "
            'model.named_parameters(), or give each param group a "name"'
        )
    for pattern in (each for each in manifold if not _matches(each, names)):
        more = f", and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
        raise ValueError(
            f"manifold has the pattern {pattern!r}, which matches none of the names "
            f"{names[:_MOST_NAMES]}{more}"
        )
