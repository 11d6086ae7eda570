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

    Attributes:
        columns: for the points, the gradients and each buffer, the tensors that hold them.
        counters: for the skipped and the saturated, the counter of each parameter.
    """

    def __init__(
        self,
        group: Group,
        columns: Sequence[Sequence[Tensor]],
        counters: Sequence[Sequence[Tensor]],
    ) -> None:
        self.group, self.columns, self.counters = group, columns, counters

    def _join(self, parts: Sequence[Tensor]) -> Tensor:
        return parts[0]

    def _scatter(self, columns: Sequence[Sequence[Tensor]], wholes: Sequence[Tensor]) -> None:
        pass

    def _count(self, counters: Sequence[Tensor], mask: Tensor) -> None:
        counters[0].add_(mask.count_nonzero())

    def elements(self) -> Elements:
        point, grad, *buffers = map(self._join, self.columns)
        return Elements(point, grad, buffers)

    def remove_drift(self, passes: int) -> None:
        group, point, grad = self.group, self._join(self.columns[0]), self._join(self.columns[1])
        better = point
        for _ in range(passes):
            better = group.without_drift(better)
        torch.where(group.spoilt(grad), point, better, out=point)
        self._scatter(self.columns[:1], [point])

    def update(self, rule: Rule, scalars: Scalars, motion: Motion) -> None:
        elements = self.elements()
        outcome = rule.update(self.group, elements, scalars, motion)
        self._scatter([self.columns[0], *self.columns[2:]], [elements.point, *elements.buffers])
        for counters, mask in zip(self.counters, outcome, strict=True):
            if mask is not None:
                self._count(counters, mask)

    def blocks(self) -> Sequence[Pack]:
        """The same work, cut up as suits this device when it runs op by op."""
        point, group = self.columns[0][0], self.group
        if point.numel() < _WORTH_BLOCKS or group.flat or not group.kernel:
            return (self,)
        if not (point.is_cpu and point.is_contiguous()):
            return (self,)
        last = point.dim() - len(group.shape) - 1
        pieces = [whole.flatten(0, last).split(_BLOCK) for (whole,) in self.columns]
        blocks = zip(*pieces, strict=True)
        return [Block(group, [[part] for part in parts], self.counters) for parts in blocks]


class Block(Pack):
    """Part of a large batch, copied with the batch innermost so that CPU ops vectorise."""

    def _join(self, parts: Sequence[Tensor]) -> Tensor:
        # The extra dimension keeps torch from its routine for transposing, which is far slower.
        return parts[0][None].movedim(1, -1).contiguous().movedim(-1, 1)[0]

    def _scatter(self, columns: Sequence[Sequence[Tensor]], wholes: Sequence[Tensor]) -> None:
        for (part,), whole in zip(columns, wholes, strict=True):
            part[None].copy_(whole[None])


class Joined(Pack):
    """Parameters that differ only in their first dimension, in as many launches as one takes."""

    def _unbatched(self) -> bool:
        return self.columns[0][0].dim() == len(self.group.shape)

    def _split(self, whole: Tensor) -> Sequence[Tensor]:
        if self._unbatched():
            return whole.unbind()
        return whole.split([point.shape[0] for point in self.columns[0]])

    def _join(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(parts)) if self._unbatched() else torch.cat(list(parts))

    def _scatter(self, columns: Sequence[Sequence[Tensor]], wholes: Sequence[Tensor]) -> None:
        for parts, whole in zip(columns, wholes, strict=True):
            torch._foreach_copy_(list(parts), list(self._split(whole)))

    def _count(self, counters: Sequence[Tensor], mask: Tensor) -> None:
        counts = torch.stack(torch._foreach_norm(list(self._split(mask.float())), 1))
        torch._foreach_add_(list(counters), list(counts.long().unbind()))

    def blocks(self) -> Sequence[Pack]:
        return (self,)
