"""The paper's three reconstruction laws: the angle through which a step of length d turns."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from . import triples

RETRACTIONS = ("exp", "cayley", "skew")
SKEW_LIMIT = 3 * math.sqrt(3) / 4
_SQUARABLE = {
    dtype: (torch.finfo(dtype).tiny ** 0.5, torch.finfo(dtype).max ** 0.5 / 2)
    for dtype in (torch.float32, torch.float64)
}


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


def axis_angle(step: Tensor, retraction: str, dim: int) -> tuple[Tensor, Tensor, Tensor | None]:
    """T(Δx) for the 3-vectors along `dim`: its unit axis or zero, its angle, if it saturated."""
    least, most = _SQUARABLE[step.dtype]
    if retraction == "exp":
        # Long before a square can overflow, no digit of the angle is left to get wrong.
        step = step.clamp(-most, most)
        length = triples.norm(step, dim)
    else:
        step = step.clamp(-most * most / 4, most * most / 4)
        x, y, z = step.split(1, dim)
        length = torch.hypot(torch.hypot(x, y), z)
    # Below this a square may have underflowed, but sin(angle)/length is still right.
    length = length.clamp_min_(least)
    saturated = length > SKEW_LIMIT if retraction == "skew" else None
    return step / length, angle(length, retraction), saturated
