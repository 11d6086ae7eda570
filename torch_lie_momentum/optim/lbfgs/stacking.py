"""Stacks small parameters that are alike, so that one op serves them all."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor


class Stacking:
    """Converts between a tensor for each parameter and one for each stack."""

    def __init__(self, kinds: Sequence[Hashable]) -> None:
        """Parameters of one kind make a stack."""
        members = defaultdict(list)
        for index, kind in enumerate(kinds):
            members[kind].append(index)
        #: The parameters' indices, for each stack.
        self.members: list[list[int]] = list(members.values())
        self._count = len(kinds)

    def stacked(self, tensors: Sequence[Tensor], dim: int = 0) -> list[Tensor]:
        """A parameter on its own gets no new dimension, and is not copied."""
        return [
            torch.stack([tensors[i] for i in indices], dim) if indices[1:] else tensors[indices[0]]
            for indices in self.members
        ]

    def separate(self, stacks: Sequence[Tensor], dim: int = 0) -> list[Tensor]:
        """The inverse of `stacked`, as views."""
        found: dict[int, Tensor] = {}
        for indices, stack in zip(self.members, stacks, strict=True):
            found.update(zip(indices, stack.unbind(dim) if indices[1:] else [stack], strict=True))
        return [found[i] for i in range(self._count)]
