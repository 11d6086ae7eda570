"""What sets one optimizer apart from another: its state, and its update in tensor ops."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..groups.base import Group, Motion
from ..kernels.job import Scalars


class Elements(NamedTuple):
    """Plain dense tensors in working precision. An update changes `point` and `buffers`."""

    point: Tensor
    grad: Tensor
    buffers: Sequence[Tensor]


class Outcome(NamedTuple):
    """Which elements were skipped, and which were cut short. None means none."""

    skipped: Tensor | None
    saturated: Tensor | None


class Rule(NamedTuple):
    name: str  # of its twin in kernels/rules.py
    vectors: tuple[str, ...]  # state with a vector of the algebra for each element
    numbers: tuple[str, ...]  # state with one number for each element
    update: Callable[[Group, Elements, Scalars, Motion], Outcome]


def gradient(
    group: Group, elements: Elements, s: Scalars, left: bool, scale: float | Tensor
) -> Tensor:
    """``scale`` × ∇φ, with `maximize` and weight decay."""
    grad = elements.grad
    if group.flat and s.weight_decay:
        grad = grad.add(elements.point, alpha=s.weight_decay * s.gain)
    return group.gradient(elements.point, grad, left, scale if s.gain > 0 else -scale)


def in_range(size: Tensor) -> Tensor:
    """False for NaN, and for a size so near overflow that the rest of the step is at risk."""
    return size < torch.finfo(size.dtype).max / 256


class Guard:
    """Keeps elements whose update is not finite, and their state, as they were."""

    def __init__(self, group: Group, size: Tensor) -> None:
        sound = in_range(size)
        self._sound = None if group.reads_back and sound.all() else sound

    @property
    def skipped(self) -> Tensor | None:
        return None if self._sound is None else ~self._sound

    def step(self, step: Tensor) -> Tensor:
        return step if self._sound is None else torch.where(self._sound, step, 0)

    def write(self, buffer: Tensor, value: Tensor) -> None:
        if self._sound is None:
            buffer.copy_(value)
        elif torch.compiler.is_compiling():  # which cannot write `out=` to strided memory
            buffer.copy_(torch.where(self._sound, value, buffer))
        else:
            torch.where(self._sound, value, buffer, out=buffer)
