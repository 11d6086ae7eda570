"""The paper's three reconstruction laws: the angle through which a step of length d turns."""

from __future__ import annotations

import functools
import math
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...common.products import norm
from ...common.scalars import SKEW_LIMIT

_Array = TypeVar("_Array", Tensor, np.ndarray)

RETRACTIONS = ("exp", "cayley", "skew")
_SQUARABLE = {
    dtype: (torch.finfo(dtype).tiny ** 0.5, torch.finfo(dtype).max ** 0.5 / 2)
    for dtype in (torch.float32, torch.float64)
}


def angle(length: _Array, retraction: str) -> _Array:
    xp: Any = torch if isinstance(length, Tensor) else np
    if retraction == "exp":
        return length
    if retraction == "cayley":
        # The root of w³ + w = 2d. Cardano's form of it, the paper's, cancels at small d.
        w = xp.sinh(xp.arcsinh(length * (3 * math.sqrt(3))) / 3) * (2 / math.sqrt(3))
        return 2 * xp.arctan(w)
    # Ferrari's root u = 1/γ = 1 + cos(angle) of u⁴ − 2u³ + d² = 0.
    d = xp.clip(length, None, SKEW_LIMIT)
    quarter, slack = d * d / 4, xp.sqrt(xp.clip(1 - (d / SKEW_LIMIT) ** 2, 0, None))
    resolvent = (quarter * (1 + slack)) ** (1 / 3) + (quarter * (1 - slack)) ** (1 / 3)
    r = xp.sqrt(1 + 2 * resolvent)
    u = (1 + r) / 2 * (1 + xp.sqrt(xp.clip(2 / r - 1, 0, None)))
    return xp.where(length < SKEW_LIMIT, xp.arcsin(d / u), math.pi / 3)


def axis_angle(step: Tensor, retraction: str, dim: int) -> tuple[Tensor, Tensor, Tensor | None]:
    """T(Δx) for the vectors along `dim`: its unit axis or zero, its angle, if it saturated."""
    least, most = _SQUARABLE[step.dtype]
    if retraction == "exp":
        # Long before a square can overflow, no digit of the angle is left to get wrong.
        step = step.clamp(-most, most)
        length = norm(step, dim)
    else:
        step = step.clamp(-most * most / 4, most * most / 4)
        first, *others = step.split(1, dim)
        length = functools.reduce(torch.hypot, others).hypot(first) if others else first.abs()
    # Below this a square may have underflowed, but sin(angle)/length is still right.
    length = length.clamp_min_(least)
    saturated = length > SKEW_LIMIT if retraction == "skew" else None
    return step / length, angle(length, retraction), saturated
