"""Parameters that take one step together, on either path."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from ..groups.base import Motion
from ..kernels.job import Scalars
from .rule import Rule
from .slot import Slot

if TYPE_CHECKING:
    from .tensor_path import Deferred


@dataclass
class Batch(ABC):
    slots: list[Slot]
    rule: Rule
    motion: Motion
    drift_passes: int

    @abstractmethod
    def step(self, scalars: Scalars, deferred: Deferred | None) -> None:
        """Step now, or leave the update in `deferred` for torch.compile to trace."""

    @abstractmethod
    def alignment(self, scalars: Scalars) -> float | Tensor:
        """Σ⟨y', x⟩ over the finite terms on this rank, for adaptive momentum."""
