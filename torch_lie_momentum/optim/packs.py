"""The tensor path's units of work: one tensor, many small ones joined, or part of a large one."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..groups.base import Group, Motion
from ..kernels.job import Scalars
from .rule import Elements, Rule

# Elements in a block: its temporaries stay in the cache, and its ops are still split over threads.
_BLOCK = 1 << 15
_WORTH_BLOCKS = 1 << 14  # numbers in a parameter


class Pack:
    """One parameter, updated where it lies.

    A member is a parameter's points, gradient, buffers, and then its two counters.
    """

    def __init__(self, group: Group, members: Sequence[Sequence[Tensor]]) -> None:
        self.group, self.members = group, members

    def _join(self, count: int) -> Sequence[Tensor]:
        """The members' first `count` tensors, each kind as one."""
        return self.members[0][:count]

    def _scatter(self, wholes: Sequence[Tensor]) -> None:
        """Undo `_join` for all but the gradient."""

    def _count(self, column: int, mask: Tensor) -> None:
        self.members[0][column].add_(mask.count_nonzero())

    def elements(self) -> Elements:
        wholes = self._join(-2)
        return Elements(wholes[0], wholes[1], wholes[2:])

    def remove_drift(self, passes: int) -> None:
        point, grad = self._join(2)
        better = point
        for _ in range(passes):
            better = self.group.without_drift(better)
        torch.where(self.group.spoilt(grad), point, better, out=point)
        self._scatter((point, grad))

    def update(self, rule: Rule, scalars: Scalars, motion: Motion) -> None:
        point, grad, buffers = elements = self.elements()
        skipped, saturated = rule.update(self.group, elements, scalars, motion)
        self._scatter((point, grad, *buffers))
        if skipped is not None:
            self._count(-2, skipped)
        if saturated is not None:
            self._count(-1, saturated)

    def blocks(self) -> Sequence[Pack]:
        """The same work, cut up as suits this device when it runs op by op."""
        member, group = self.members[0], self.group
        point = member[0]
        if point.numel() < _WORTH_BLOCKS or group.flat or not group.kernel:
            return (self,)
        if not (point.is_cpu and point.is_contiguous() and len(self.members) == 1):
            return (self,)
        last = point.dim() - len(group.shape) - 1
        pieces = [whole.flatten(0, last).split(_BLOCK) for whole in member[:-2]]
        return [Block(group, [(*parts, *member[-2:])]) for parts in zip(*pieces, strict=True)]


class Block(Pack):
    """Part of a large batch, copied with the batch innermost so that CPU ops vectorise.

    An extra dimension keeps each copy from torch's routine for transposing, which is far slower.
    """

    def _join(self, count: int) -> Sequence[Tensor]:
        parts = self.members[0][:count]
        return [part[None].movedim(1, -1).contiguous().movedim(-1, 1)[0] for part in parts]

    def _scatter(self, wholes: Sequence[Tensor]) -> None:
        for column in (0, *range(2, len(wholes))):
            self.members[0][column][None].copy_(wholes[column][None])


class Joined(Pack):
    """Parameters that differ only in their first dimension, in as many launches as one takes."""

    def _column(self, column: int) -> list[Tensor]:
        return [member[column] for member in self.members]

    def _unbatched(self) -> bool:
        return self.members[0][0].dim() == len(self.group.shape)

    def _split(self, whole: Tensor) -> list[Tensor]:
        if self._unbatched():
            return list(whole.unbind())
        return list(whole.split([point.shape[0] for point in self._column(0)]))

    def _join(self, count: int) -> Sequence[Tensor]:
        join = torch.stack if self._unbatched() else torch.cat
        return [join(self._column(column)) for column in range(len(self.members[0][:count]))]

    def _scatter(self, wholes: Sequence[Tensor]) -> None:
        for column in (0, *range(2, len(wholes))):
            torch._foreach_copy_(self._column(column), self._split(wholes[column]))

    def _count(self, column: int, mask: Tensor) -> None:
        counts = torch.stack(torch._foreach_norm(self._split(mask.float()), 1))
        torch._foreach_add_(self._column(column), list(counts.long().unbind()))
