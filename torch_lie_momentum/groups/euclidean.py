"""Ordinary weights: each number is an element of the group of translations."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .base import Group, Motion


@dataclass(frozen=True)
class Numbers(Group):
    shape: tuple[int, ...] = ()

    name = "euclidean"
    algebra_shape = ()
    kernel = "number"
    flat = True

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        return grad * scale

    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return a * b

    def move(self, point: Tensor, step: Tensor, motion: Motion) -> None:
        point.add_(step)

    def distance(self, point: Tensor) -> Tensor:
        return torch.zeros_like(point)

    def without_drift(self, point: Tensor) -> Tensor:
        return point
