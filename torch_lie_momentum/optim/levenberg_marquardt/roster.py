"""The optimizer's parameters, as they were last checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ...parameters import gate
from ...parameters.admission import Admitted
from ...parameters.places import Options, Place
from ...parameters.state import State, overwrite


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
