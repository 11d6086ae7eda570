"""The paper's three reconstruction laws: the angle through which a step of length d turns."""

from __future__ import annotations

import math

import torch
from torch import Tensor

RETRACTIONS = ("exp", "cayley", "skew")
SKEW_LIMIT = 3 * math.sqrt(3) / 4


def angle(length: Tensor, retraction: str) -> Tensor:
    if retraction == "exp":
        return length
    if retraction == "cayley":
        # The root of w³ + w = 2d. Cardano's form of it, the paper's, cancels at small d.
        w = (length * (3 * math.sqrt(3))).asinh().div(3).sinh() * (2 / math.sqrt(3))
        return 2 * w.atan()
    # Ferrari's root u = 1/γ = 1 + cos(angle) of u⁴ − 2u³ + d² = 0.
    d = length.clamp(max=SKEW_LIMIT)
    quarter, slack = d.square() / 4, (1 - (d / SKEW_LIMIT).square()).clamp(min=0).sqrt()
    resolvent = (quarter * (1 + slack)) ** (1 / 3) + (quarter * (1 - slack)) ** (1 / 3)
    r = (1 + 2 * resolvent).sqrt()
    u = (1 + r) / 2 * (1 + (2 / r - 1).clamp(min=0).sqrt())
    return torch.where(length < SKEW_LIMIT, (d / u).asin(), math.pi / 3)


def saturated(length: Tensor, retraction: str) -> Tensor | None:
    return length > SKEW_LIMIT if retraction == "skew" else None


def length(step: Tensor) -> Tensor:
    """The length of 3-vectors, shaped ``(..., 1)``. Unlike a sum of squares it cannot overflow."""
    x, y, z = step.split(1, -1)
    return torch.hypot(torch.hypot(x, y), z)


def quaternion(step: Tensor, retraction: str) -> tuple[Tensor, Tensor, Tensor | None]:
    """The scalar and the vector part of T(Δx) on SO(3), and where it saturated."""
    d = length(step).clamp_min_(torch.finfo(step.dtype).tiny ** 0.5)
    half = angle(d, retraction) * 0.5
    return half.cos(), step * half.sin().div_(d), saturated(d, retraction)
