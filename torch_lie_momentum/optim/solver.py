"""What the optimizers share that iterate within a step, on all their parameters together."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any, ClassVar

from ..common import torch_internals
from ..common.precision import working_dtype
from ..parameters import gate, placement
from ..parameters.places import Place, all_places
from .base import LieOptimizer
from .options import number

COUNT = number("a whole number >= 1", lambda n: isinstance(n, Integral) and int(n) >= 1)


class Solver(LieOptimizer, torch_internals.TellsOfGradScaler):
    """The base of `LieLBFGS` and `LieLeastSquares`.

    It has no `lr`, but a param group with ``lr=0`` stays still.
    """

    #: The options that must be the same in every param group.
    _shared: ClassVar[tuple[str, ...]]
    status: str | None

    def _check_options(self, place: Place, read_tensors: bool) -> None:
        if place.options.get("maximize"):
            raise ValueError(f"{place}: {self._algorithm} cannot maximize. Negate the loss")
        super()._check_options(place, read_tensors)

    def _ignored(self, options: dict[str, Any]) -> list[str]:
        return [name for name in super()._ignored(options) if name != "lr" or options[name] != 0]

    def _check_param_groups(self) -> None:
        for index, options in enumerate(self.param_groups):
            place = Place(options, index)
            self._check_options(place, read_tensors=False)
            self._watch.check(place)
            for name in self._shared:
                if options[name] != self.param_groups[0][name]:
                    raise ValueError(f"{place}: {name} must be the same in every param group")

    def _trainable(self) -> list[Place]:
        every = all_places(self.param_groups)
        return [place for place in every if place.param.requires_grad and place.param.numel()]

    def _movable(self) -> list[Place]:
        return [place for place in self._trainable() if place.options.get("lr", 1) != 0]

    def _check_can_move(self, place: Place) -> None:
        param, name = place.param, self._algorithm
        if placement.is_distributed(param):
            raise ValueError(f"it is sharded, and {name} needs whole parameters. Use DDP")
        if working_dtype(param.dtype) != param.dtype:
            raise TypeError(
                f"it is {param.dtype}. In half precision {name} cannot tell a better loss from a "
                "worse one: use float32 or float64"
            )


def check_untied(places: Sequence[Place]) -> None:
    if (tied := gate.sharing_memory([place.param for place in places])) is not None:
        raise ValueError(
            f"{places[tied]}: it shares memory with another parameter. Tie them as one Parameter"
        )
