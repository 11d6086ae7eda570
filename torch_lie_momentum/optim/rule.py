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
    #: Whether it averages gradients, whatever `lr` is, and corrects for the number of steps.
    averages: bool = False


def gradient(
    group: Group, elements: Elements, s: Scalars, left: bool, scale: float | Tensor
) -> Tensor:
    """``scale`` × ∇φ, with `maximize` and weight decay."""
    grad = elements.grad
    if group.flat and s.weight_decay:
        grad = grad.add(elements.point, alpha=s.weight_decay * s.gain)
    return group.gradient(elements.point, grad, left, scale if s.gain > 0 else -scale)


def add_scaled(a: Tensor, b: Tensor, factor: float | Tensor) -> Tensor:
    """a + factor × b, in one op that does not read a tensor factor back to the host."""
    return a.addcmul(b, factor) if isinstance(factor, Tensor) else a.add(b, alpha=factor)


class Guard:
    """Keeps elements whose update is not finite, and their state, as they were."""

    def __init__(self, group: Group, skipped: Tensor) -> None:
        self.skipped = None if group.reads_back and not skipped.any() else skipped

    def step(self, step: Tensor) -> Tensor:
        return step if self.skipped is None else torch.where(self.skipped, 0, step)

    def write(self, buffers: Sequence[Tensor], values: Sequence[Tensor]) -> None:
        skipped, traced = self.skipped, torch.compiler.is_compiling()
        for buffer, value in zip(buffers, values, strict=True):
            if skipped is None:
                buffer.copy_(value)
            elif traced:  # a graph cannot write `out=` to strided memory
                buffer.copy_(torch.where(skipped, buffer, value))
            else:
                torch.where(skipped, buffer, value, out=buffer)
