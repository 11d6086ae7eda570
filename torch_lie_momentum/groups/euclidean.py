"""Ordinary weights: each number is an element of the group of translations."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .base import Group, Motion, Outcome

_WORTH_A_LOOK = 1 << 14  # numbers


@dataclass(frozen=True)
class Numbers(Group):
    shape: tuple[int, ...] = ()

    name = "euclidean"
    kernel = "number"
    flat = True
    embedded = True

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        return grad * scale

    def magnitudes(self, point: Tensor) -> Tensor:
        return point.abs()

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        # A CPU masks far more slowly than it adds, and reading a sum there waits for nothing.
        large = step.is_cpu and step.numel() >= _WORTH_A_LOOK and type(step) is Tensor
        if large and not torch.compiler.is_compiling() and math.isfinite(step.sum()):
            point.add_(step)
            return Outcome()
        point.add_(step.nan_to_num(0, 0, 0))
        return Outcome((step - step).bool())
