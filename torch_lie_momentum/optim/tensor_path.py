"""The step in tensor ops, for any device. It reads nothing back to the host."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..groups.base import Group, Motion
from ..kernels.job import Scalars
from .batch import Batch
from .precision import exact_matmuls
from .rule import Elements, Rule, gradient, in_range
from .slot import Slot
from .staging import Staged, finish

# Joining costs two copies and saves every launch, so it pays for small tensors.
_SMALL_BYTES, _PACK_BYTES = 1 << 18, 1 << 25


class Pack:
    """Several parameters' elements, joined along their first dimension for the update."""

    def __init__(self, staged: Sequence[Staged], rule: Rule, motion: Motion) -> None:
        self.group: Group = staged[0].slot.group
        self.rule, self.motion = rule, motion
        members = [(e.point, e.grad, *e.buffers) for e in (item.elements for item in staged)]
        self.columns = [list(column) for column in zip(*members, strict=True)]
        counters = zip(*(item.slot.counters for item in staged), strict=True)
        self.counters = [list(column) for column in counters]
        self.joined = len(staged) > 1
        self.unbatched = self.columns[0][0].dim() == len(self.group.shape)
        self.sizes = [1 if self.unbatched else point.shape[0] for point in self.columns[0]]

    def _join(self, parts: list[Tensor]) -> Tensor:
        if not self.joined:
            return parts[0]
        return torch.stack(parts) if self.unbatched else torch.cat(parts)

    def _scatter(self, parts: list[Tensor], whole: Tensor) -> None:
        if self.joined:
            torch._foreach_copy_(
                parts, whole.unbind() if self.unbatched else whole.split(self.sizes)
            )

    def _count(self, counters: list[Tensor], mask: Tensor) -> None:
        if self.joined:
            counts = torch.stack(torch._foreach_norm(mask.float().split(self.sizes), 1))
            torch._foreach_add_(counters, counts.long().unbind())
        else:
            counters[0].add_(mask.sum())

    def elements(self) -> Elements:
        point, grad, *buffers = [self._join(column) for column in self.columns]
        return Elements(point, grad, buffers)

    def remove_drift(self, passes: int) -> None:
        group, point, grad = self.group, self._join(self.columns[0]), self._join(self.columns[1])
        better = point
        for _ in range(passes):
            better = group.without_drift(better)
        sound = group.size(group.gradient(point, grad, self.motion.left, 0.0)) == 0
        point.copy_(torch.where(group.on_points(sound), better, point))
        self._scatter(self.columns[0], point)

    def update(self, scalars: Scalars) -> None:
        elements = self.elements()
        outcome = self.rule.update(self.group, elements, scalars, self.motion)
        self._scatter(self.columns[0], elements.point)
        for parts, whole in zip(self.columns[2:], elements.buffers, strict=True):
            self._scatter(parts, whole)
        for counters, mask in zip(self.counters, outcome, strict=True):
            if mask is not None:
                self._count(counters, mask)


@dataclass
class Deferred:
    """Updates that torch.compile will trace, and what must be written back after them."""

    updates: list[tuple[Pack, Scalars]] = field(default_factory=list)
    staged: list[Staged] = field(default_factory=list)

    def add(self, pack: Pack, staged: list[Staged], scalars: Scalars) -> None:
        # The graph must see plain tensors, and no float that a schedule or a step count changes.
        pack.columns = [[tensor.detach() for tensor in column] for column in pack.columns]
        varying = ("lr", "momentum", "fresh_first", "fresh_second", "unbias", "eps")
        values = {name: getattr(scalars, name) for name in varying}
        tensors = {
            name: torch.as_tensor(v, dtype=torch.float64).clone() for name, v in values.items()
        }
        self.updates.append((pack, scalars._replace(**tensors)))
        self.staged += staged


@dataclass
class TensorBatch(Batch):
    def _packs(self) -> Iterator[list[Slot]]:
        small: dict[Any, list[Slot]] = defaultdict(list)
        several = len(self.slots) > 1
        for slot in self.slots:
            if slot.nbytes == 0:
                continue
            joinable = several and slot.nbytes <= _SMALL_BYTES and slot.group.uniform
            if joinable and not _is_special(slot):
                small[len(slot.shape), slot.shape[1:]].append(slot)
            else:
                yield [slot]
        for slots in small.values():
            count = _PACK_BYTES // max(slot.nbytes for slot in slots)
            yield from (slots[start : start + count] for start in range(0, len(slots), count))

    def _staged(self) -> Iterator[list[Staged]]:
        for slots in self._packs():
            staged = [Staged(slot) for slot in slots]
            if staged[0].elements.point.numel():  # a sparse gradient may have no rows
                yield staged

    def _precision(self) -> AbstractContextManager[None]:
        slot = self.slots[0]
        return exact_matmuls(slot.param.device) if slot.group.multiplies else nullcontext()

    @torch.no_grad()
    def step(self, scalars: Scalars, deferred: Deferred | None) -> None:
        scalars = self._placed(scalars)
        with self._precision():
            for staged in self._staged():
                pack = Pack(staged, self.rule, self.motion)
                if self.drift_passes:
                    pack.remove_drift(self.drift_passes)
                if deferred is None or pack.group.multiplies or _is_special(staged[0].slot):
                    pack.update(scalars)
                    finish(staged)
                else:
                    deferred.add(pack, staged, scalars)

    @torch.no_grad()
    def alignment(self, scalars: Scalars) -> float | Tensor:
        total: float | Tensor = 0.0
        group, s = self.slots[0].group, self._placed(scalars)
        with self._precision():
            for staged in self._staged():
                elements = Pack(staged, self.rule, self.motion).elements()
                descent = gradient(group, elements, s, self.motion.left, -s.lr)
                descent = group.stretch(descent, s.translation_scale)
                product = group.inner(elements.point, descent, elements.buffers[0])
                total = total + torch.where(in_range(product.abs()), product, 0).sum()
        return total

    def _placed(self, scalars: Scalars) -> Scalars:
        """A 0-d tensor on the CPU serves every device; one on another device must be moved."""
        for name in ("lr", "momentum"):
            value = getattr(scalars, name)
            if isinstance(value, Tensor) and not value.is_cpu:
                scalars = scalars._replace(**{name: value.to(self.slots[0].param.device)})
        return scalars


def _is_special(slot: Slot) -> bool:
    """Whether its staged shape is not its own: a sparse gradient's changes at every step."""
    grad: Any = slot.param.grad
    return grad.layout is not torch.strided or slot.dtype.is_complex
