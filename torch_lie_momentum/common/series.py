"""Even functions of an angle t, from t², with derivatives at zero."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def even(square: Tensor, exact: Callable[[Tensor], Tensor], series: Sequence[float]) -> Tensor:
    """The series in t² takes over where `exact` is 0/0."""
    small = square < torch.finfo(square.dtype).eps ** (1 / len(series))
    # Each branch gets a harmless value where it is unused, or its NaN would reach the gradient.
    near, far = torch.where(small, square, 0), torch.where(small, 1, square)
    total = torch.full_like(square, series[-1])
    for coefficient in reversed(series[:-1]):
        total = total * near + coefficient
    return torch.where(small, total, exact(far.sqrt()))


def sinc(square: Tensor) -> Tensor:
    return even(square, lambda t: t.sin() / t, (1, -1 / 6, 1 / 120, -1 / 5040))


def versine(square: Tensor) -> Tensor:
    """(1 − cos t)/t², in the half-angle form that does not cancel."""
    return sinc(square / 4).square() / 2


def sine_rest(square: Tensor) -> Tensor:
    """(t − sin t)/t³."""
    return even(square, lambda t: (t - t.sin()) / t**3, (1 / 6, -1 / 120, 1 / 5040, -1 / 362880))


def cotangent_rest(square: Tensor) -> Tensor:
    """(1 − (t/2) cot(t/2))/t²."""
    series = (1 / 12, 1 / 720, 1 / 30240, 1 / 1209600)
    return even(square, lambda t: (1 - t / 2 / (t / 2).tan()) / t**2, series)
