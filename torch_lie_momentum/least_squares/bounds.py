"""The bounds on a parameter's numbers, from what a user gives."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Bounds(NamedTuple):
    """Both ends have the parameter's shape, dtype and device."""

    param: Tensor
    low: Tensor
    high: Tensor

    def clamped(self, values: Tensor) -> Tensor:
        return values.clamp(self.low, self.high)

    def inside(self, values: Tensor) -> Tensor:
        """Those that are on a bound are moved off it, by a hair."""
        eps = torch.finfo(values.dtype).eps
        hair = torch.where(values == 0, eps, math.sqrt(eps) * values.abs())
        hair = hair.minimum((self.high - self.low) / 2)
        moved = torch.where(values == self.low, values + hair, values - hair)
        is_on = (values == self.low) | (values == self.high)
        return torch.where(is_on & (self.low < moved) & (moved < self.high), moved, values)


def checked(param: Tensor, ends: Any) -> Bounds:
    if not (isinstance(ends, tuple | list) and len(ends) == 2):
        raise TypeError(f"bounds must map a parameter to a pair (low, high), not to {ends!r}")
    if not param.is_floating_point():
        raise TypeError(f"bounds are for real floats, but their parameter is {param.dtype}")
    low, high = (_end(param, end) for end in ends)
    if {low.dtype, high.dtype} == {param.dtype} or param.dtype == torch.float64:
        low, high = low.to(param.dtype), high.to(param.dtype)
        _check_order(low, high)
    else:
        low, high = _inward(low.double(), high.double(), param)
    return Bounds(param, *(end.to(param.device).expand(param.shape) for end in (low, high)))


def _inward(low: Tensor, high: Tensor, param: Tensor) -> tuple[Tensor, Tensor]:
    """An end that the parameter's dtype cannot hold is rounded inward, if a number is left."""
    _check_order(low, high)
    inner_low, inner_high = _rounded_up(low, param), -_rounded_up(-high, param)
    has_room, nearest = inner_low <= inner_high, low.to(param.dtype)
    return torch.where(has_room, inner_low, nearest), torch.where(has_room, inner_high, nearest)


def common(param: Tensor, bounds: Iterable[Bounds]) -> Bounds | None:
    """What all of those that are the parameter's allow."""
    if len(own := [each for each in bounds if each.param is param]) < 2:
        return own[0] if own else None
    low = torch.stack([each.low for each in own]).amax(0)
    high = torch.stack([each.high for each in own]).amin(0)
    if (low > high).any():
        raise ValueError("the bounds that several Residuals give it have no number in common")
    return Bounds(param, low, high)


def _end(param: Tensor, given: Any) -> Tensor:
    """Python's numbers are rounded to the parameter's dtype, as in a comparison with it."""
    try:
        has_a_dtype = isinstance(given, Tensor | np.ndarray)
        end = torch.as_tensor(given, dtype=None if has_a_dtype else param.dtype)
    except (TypeError, ValueError, RuntimeError):
        end = None
    if end is None or end.is_complex():
        raise TypeError(
            f"an end in bounds must be a real number or a tensor of them, not {given!r}. For no "
            "bound, pass -math.inf or math.inf"
        )
    if end.requires_grad:
        raise ValueError("an end in bounds needs a gradient, but would get none. Detach it")
    if not broadcasts(end, param.shape):
        raise ValueError(
            f"an end in bounds has the shape {tuple(end.shape)}, which does not broadcast to its "
            f"parameter's, {tuple(param.shape)}"
        )
    return end.cpu()


def broadcasts(values: Tensor, shape: tuple[int, ...]) -> bool:
    pairs = zip(reversed(values.shape), reversed(shape), strict=False)
    return values.dim() <= len(shape) and all(size in (1, wanted) for size, wanted in pairs)


def _check_order(low: Tensor, high: Tensor) -> None:
    if (has_room := high - low >= 0).all():  # which fails for NaN, and for two equal infinities
        return
    if low.isnan().any() or high.isnan().any():
        raise ValueError("an end in bounds is NaN. For no bound, pass -math.inf or math.inf")
    low, high = (end[~has_room][0] for end in torch.broadcast_tensors(low, high))
    raise ValueError(
        f"no number lies within the bounds from {low:g} to {high:g}. The low end comes first"
    )


def _rounded_up(end: Tensor, like: Tensor) -> Tensor:
    nearest = end.to(like.dtype)
    return torch.where(nearest < end, nearest.nextafter(nearest.new_tensor(math.inf)), nearest)
