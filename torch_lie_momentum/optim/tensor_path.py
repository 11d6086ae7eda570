"""The step in tensor ops, for any device. It reads nothing back to the host."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..groups.base import Motion
from ..kernels.job import Scalars
from .batch import Batch
from .packs import Joined, Pack
from .precision import exact_matmuls
from .rule import Rule, gradient
from .slot import Slot
from .staging import Staged, finish

# Joining costs two copies and saves every launch, so it pays for small tensors.
_SMALL_BYTES, _JOINED_BYTES = 1 << 18, 1 << 25
_VARYING = ("lr", "momentum", "fresh_first", "fresh_second", "unbias", "eps")


@dataclass
class Deferred:
    """Updates that torch.compile will trace, and what must be written back after them."""

    updates: list[tuple[Pack, Rule, Scalars, Motion]] = field(default_factory=list)
    staged: list[Staged] = field(default_factory=list)
    params: list[Tensor] = field(default_factory=list)

    def add(self, pack: Pack, rule: Rule, scalars: Scalars, motion: Motion) -> None:
        # The graph must see plain tensors, and no float that a schedule or a step count changes.
        pack.members = [[tensor.detach() for tensor in member] for member in pack.members]
        # With one dimension, or the compiler takes a float64 tensor for a float and starts over.
        tensors = {
            name: torch.as_tensor(getattr(scalars, name), dtype=torch.float64).reshape(1).clone()
            for name in _VARYING
        }
        self.updates.append((pack, rule, scalars._replace(**tensors), motion))

    def run(self) -> None:
        for pack, rule, scalars, motion in self.updates:
            fields = [value[0] if isinstance(value, Tensor) else value for value in scalars]
            pack.update(rule, Scalars(*fields), motion)

    def finish(self) -> None:
        finish(self.staged)
        torch.autograd.graph.increment_version(self.params)


@dataclass
class TensorBatch(Batch):
    def step(self, scalars: Scalars, deferred: Deferred | None) -> None:
        scalars = self._placed(scalars)
        with self._mode(traced=deferred is not None):
            for slots in self._partition():
                pack, staged = _pack(slots)
                if pack is None:
                    continue
                if deferred is None or pack.group.multiplies or _is_special(slots[0]):
                    for block in pack.blocks():
                        if self.drift_passes:
                            block.remove_drift(self.drift_passes)
                        block.update(self.rule, scalars, self.motion)
                    if staged:
                        finish(staged)
                else:
                    if self.drift_passes:
                        pack.remove_drift(self.drift_passes)
                    deferred.add(pack, self.rule, scalars, self.motion)
                    deferred.staged += staged
                    deferred.params += (slot.param for slot in slots)

    def alignment(self, scalars: Scalars) -> float | Tensor:
        total: float | Tensor = 0.0
        group, s = self.slots[0].group, self._placed(scalars)
        with self._mode(traced=False):
            for slots in self._partition():
                pack, _ = _pack(slots)
                for block in pack.blocks() if pack else ():
                    elements = block.elements()
                    descent = gradient(group, elements, s, self.motion.left, -s.lr)
                    descent = group.stretch(descent, s.translation_scale)
                    product = group.inner(elements.point, descent, elements.buffers[0])
                    total = total + product.nan_to_num_(0, 0, 0).sum()
        return total

    def _partition(self) -> list[list[Slot]]:
        if len(self.slots) == 1:
            return [self.slots]
        parts = []
        small: dict[Any, list[Slot]] = defaultdict(list)
        for slot in self.slots:
            if 0 < slot.nbytes <= _SMALL_BYTES and slot.group.uniform and not _is_special(slot):
                small[len(slot.shape), slot.shape[1:]].append(slot)
            else:
                parts.append([slot])
        for slots in small.values():
            count = _JOINED_BYTES // max(slot.nbytes for slot in slots)
            parts += (slots[start : start + count] for start in range(0, len(slots), count))
        return parts

    def _mode(self, traced: bool) -> AbstractContextManager[Any]:
        slot = self.slots[0]
        if slot.group.multiplies:
            return _exact_without_grad(slot.param.device)
        # Inference mode makes each op cheaper, but graphs and subclasses refuse its tensors.
        return torch.inference_mode() if slot.kind.ordinary and not traced else torch.no_grad()

    def _placed(self, scalars: Scalars) -> Scalars:
        """A 0-d tensor on the CPU serves every device; one on another device must be moved."""
        for name, value in (("lr", scalars.lr), ("momentum", scalars.momentum)):
            if isinstance(value, Tensor) and not value.is_cpu:
                scalars = scalars._replace(**{name: value.to(self.slots[0].param.device)})
        return scalars


@contextmanager
def _exact_without_grad(device: torch.device) -> Iterator[None]:
    with torch.no_grad(), exact_matmuls(device):
        yield


def _pack(slots: list[Slot]) -> tuple[Pack | None, list[Staged]]:
    """None if there is no element to step."""
    staged, members = [], []
    for slot in slots:
        grad: Any = slot.param.grad
        if slot.plain and grad.layout is torch.strided and grad.dtype is slot.dtype:
            members.append((slot.param, grad, *slot.buffers, *slot.counters))
        else:
            staged.append(Staged(slot))
            point, grad, buffers = staged[-1].elements
            members.append((point, grad, *buffers, *slot.counters))
    if members[0][0].numel() == 0:
        return None, []
    return (Joined if len(slots) > 1 else Pack)(slots[0].group, members), staged


def _is_special(slot: Slot) -> bool:
    """Whether its staged shape is not its own: a sparse gradient's changes at every step."""
    grad: Any = slot.param.grad
    return grad.layout is not torch.strided or slot.dtype.is_complex
