"""Notices parameters that have lost their manifold, and would leave their group in silence.

Wrappers swap an optimizer's parameters for buffers or copies, and loaders drop the manifold of a
``ManifoldParameter``.
"""

from __future__ import annotations

import gc
from collections.abc import Sequence
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from ..groups.lookup import declaration
from . import placement, resemblance
from .checks import DEEPSPEED
from .places import Options, Place, places


class _Held(NamedTuple):
    group_name: str
    ids: set[int]  # of all the param group's parameters, which must not be kept alive


class Watch:
    """Remembers which param groups have held elements of a group.

    It knows them by identity, as DeepSpeed steps them one at a time, each as the first.
    """

    def __init__(self) -> None:
        self._held: dict[int, _Held] = {}

    def note(self, options: Options) -> None:
        self._held.pop(id(options), None)
        if name := _group_held(options):
            self._held[id(options)] = _Held(name, {*map(id, options["params"])})

    def transfer(self, old: Sequence[Options], new: Sequence[Options]) -> None:
        """Loading a state dict replaces each param group's dict."""
        pairs = [(id(a), id(b)) for a, b in zip(old, new, strict=True)]
        self._held = {now: self._held[before] for before, now in pairs if before in self._held}

    def check(self, place: Place) -> None:
        """Refuses a param group whose elements have given way to flat buffers."""
        options, held = place.options, self._held.get(id(place.options))
        params = options["params"]
        if not held or options["manifold"] == "euclidean" or {*map(id, params)} <= held.ids:
            return
        if _group_held(options):
            self.note(options)
        elif all(param.dim() == 1 for param in params):
            raise ValueError(
                f"{place}: it held elements of the group {held.group_name!r}, and now holds only "
                f"flat vectors. {DEEPSPEED}"
            )

    def warning(self, fresh: Sequence[Place], param_groups: Sequence[Options]) -> str | None:
        """About any of the parameters at their first step that should have a manifold."""
        undeclared = [p for p in fresh if declaration(p.param, p.manifold) is None]
        if not undeclared:
            return None
        # Our optimizers have little point without any group.
        expected = not any(map(_group_held, param_groups))
        suspects = []
        for place in undeclared:
            # FSDP2 drops a parameter's manifold when it shards it.
            sharded = placement.is_distributed(place.param)
            if advice := resemblance.find(place.param, expected or sharded):
                suspects.append((place, advice))
            elif self._replaces_elements(place) or _is_a_copy_of_one_with_a_manifold(place.param):
                suspects.append((place, "its manifold"))
        if not suspects:
            return None
        (first, advice), others = suspects[0], len(suspects) - 1
        return (
            f"{first}{f', like {others} more,' if others else ''} appears to belong on a group but "
            "has no manifold, so it is stepped as an ordinary weight and will leave it. Put it in "
            f'a param group with {advice}, or with manifold="euclidean" if that is meant. (FSDP, '
            "load_state_dict(assign=True) and transformers' from_pretrained drop the manifold of "
            "a ManifoldParameter, and deepcopy drops one that you set as p.manifold.)"
        )

    def _replaces_elements(self, place: Place) -> bool:
        held = self._held.get(id(place.options))
        is_new = held is not None and id(place.param) not in held.ids
        return is_new and not _group_held(place.options)


def _is_a_copy_of_one_with_a_manifold(param: Tensor) -> bool:
    """``deepcopy`` drops a plain Parameter's attributes, and leaves no trace but the original.

    The search for that is slow, so it is only made for values that look constrained.
    """
    if placement.is_distributed(param) or not resemblance.looks_constrained(param):
        return False
    plain = (each for each in gc.get_objects() if type(each) is torch.nn.Parameter)
    manifolds = (getattr(each, "manifold", None) for each in plain if each.shape == param.shape)
    return any(
        isinstance(m, geoopt.Manifold) and type(m) is not geoopt.Euclidean for m in manifolds
    )


def _group_held(options: Options) -> str | None:
    """The name of any group, other than ordinary weights, that the param group has elements of."""
    return next(filter(None, map(_name, places(options, 0))), None)


def _name(place: Place) -> str | None:
    try:
        group = place.group
    except (ValueError, TypeError):  # it does not fit, which the admission will say
        return None
    return None if group.flat else group.declared_as
