"""Matrices with orthonormal columns, or rows if wide. Nothing here is square in the longer side."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ...common.matrices import finite, identity_like, nearest_orthonormal, widest
from ...common.products import add_product, by_columns, norm, product
from ...common.reads import Reading, at_once
from .polynomials import Fit, fit, rounded_up

_Numbers = TypeVar("_Numbers", float, Tensor)

# Eigenvalues of YᵀY − I. Above _LEAST a polynomial converges fast. Past _MOST the Gram matrix has
# lost too many digits. After a tangent step, none is below −_SLACK.
_LEAST, _MOST, _SLACK = -0.5, 20.0, 0.02


def gram(a: Tensor, b: Tensor) -> Tensor:
    return product(a.mH, b) if a.shape[-2] > a.shape[-1] else product(a, b.mH)


def excess(point: Tensor) -> Tensor:
    error = gram(point, point)
    error.diagonal(dim1=-2, dim2=-1).sub_(1)
    return error


def add_mixed(
    base: Tensor, point: Tensor, mix: Tensor, beta: float, alpha: float, out: Tensor | None = None
) -> Tensor:
    """beta × `base` + alpha × `point` with its short side mixed by a symmetric matrix."""
    if by_columns(point) and not _is_square(point):
        turned = None if out is None else out.mT  # so that the result lies as the point does
        return add_mixed(base.mT, point.mT, mix.mT, beta, alpha, turned).mT
    if point.dim() > 3:
        a, b, c = (tensor.flatten(0, -3) for tensor in (base, point, mix))
        return add_mixed(a, b, c, beta, alpha).view(point.shape)
    factors = (point, mix) if point.shape[-2] > point.shape[-1] else (mix, point)
    return add_product(base, *factors, beta, alpha, out)


def _is_square(matrices: Tensor) -> bool:
    return matrices.shape[-2] == matrices.shape[-1]


def tangent(point: Tensor, values: Tensor, scale: float = 1) -> Tensor:
    """`scale`, which is not zero, times the projection of `values` onto the tangent space."""
    overlap = gram(point, values)
    return add_mixed(values, point, overlap + overlap.mH, scale, -scale / 2)


def newton_schulz(point: Tensor) -> Tensor:
    """One iteration towards the polar factor, after undoing any common scale. NaN if far off."""
    if point.is_cpu:  # where a read waits for nothing. Usually there is only rounding to undo
        error = excess(point)
        if norm(error).max().item() < torch.finfo(point.dtype).eps ** 0.5:
            return add_mixed(point, point, error, 1, -0.5)
    error = gram(point, point)
    diagonal = error.diagonal(dim1=-2, dim2=-1)
    mean = diagonal.real.mean(-1, keepdim=True)
    diagonal.sub_(mean)
    error.div_(mean.unsqueeze(-1))
    near = norm(error) < 0.9
    shrink = torch.where(near, mean.unsqueeze(-1).rsqrt(), math.nan)
    return add_mixed(point, point, error, 1, -0.5).mul_(shrink)


def retract(point: Tensor, step: Tensor) -> Reading[tuple[Tensor | None, Tensor | None]]:
    """Make points ``(batch, n, p)`` the polar factors of Y = point + step.

    Returns which were skipped, and which steps were not taken.
    """
    moved = point + step
    error = gram(moved, moved)
    diagonal = error.diagonal(dim1=1, dim2=2).sub_(1)
    traces, sizes = diagonal.real.sum(1), norm(error).flatten()
    low, high = yield from _spectrum_of_all(traces, sizes, error.shape[1])
    if not high <= _MOST:
        _, highs = _spectrum(traces, sizes, error.shape[1])
        return _retract_each(point, step, highs <= 0.9 * _MOST)  # clear of the test's rounding

    taken = None
    if low < _LEAST:
        # The rounding of a huge gradient that points off the manifold is a step that is no tangent.
        shifted = error + _SLACK * identity_like(error)
        taken, low = torch.linalg.cholesky_ex(shifted).info.view(-1, 1, 1) == 0, -_SLACK
        moved = point.addcmul(step, taken.to(step.dtype))
    ends = -rounded_up(-low, 2) if low < 0 else 0, rounded_up(high, 4)
    inverse_root, centre = _fit(torch.finfo(point.dtype).eps, *ends)
    if centre:
        diagonal.sub_(centre)
    change = inverse_root(error)
    add_mixed(moved, moved, change if taken is None else change.mul_(taken), 1, 1, out=point)
    return None, None if taken is None else ~taken


def _spectrum(trace: _Numbers, size: _Numbers, n: int) -> tuple[_Numbers, _Numbers]:
    """No eigenvalue of a symmetric matrix is further from their mean than the norm of the rest."""
    mean = trace / n
    spread = abs(size * size - trace * mean) ** 0.5 + 0.01 * size
    return mean - spread, mean + spread


def _spectrum_of_all(traces: Tensor, sizes: Tensor, n: int) -> Reading[Sequence[float]]:
    """The two ends, in one read from the device. They are NaN if any matrix holds NaN."""
    if len(traces) == 1:  # floats cost far less than ops
        trace, size = yield torch.cat([traces, sizes])
        return _spectrum(trace, size, n)
    lows, highs = _spectrum(traces, sizes, n)
    return (yield torch.stack([lows.min(), highs.max()]))


def _retract_each(point: Tensor, step: Tensor, short: Tensor) -> tuple[Tensor, Tensor]:
    moved = point + step
    skipped, left = ~finite(moved), torch.zeros_like(short).view(-1, 1, 1)
    long = ~short & ~skipped.flatten()
    if short.any():
        points = point[short].contiguous()
        if (untaken := at_once(retract(points, step[short]))[1]) is not None:
            left[short] = untaken
        point[short] = points
    if long.any():
        # On the CPU, as MPS has no float64.
        ends = widest(moved[long].to("cpu" if point.is_mps else point.device))
        point[long] = nearest_orthonormal(ends).to(point.dtype).to(point.device)
    return skipped, left


@functools.lru_cache(maxsize=4096)
def _fit(eps: float, low: float, high: float) -> tuple[Fit, float]:
    """(I + E)^−½ − I as a polynomial in E − centre × I, and that centre."""
    centre = (low + high) / 2 if high > 5e-4 else 0
    radius = max(high - centre, centre - low)
    found = fit(lambda e: np.expm1(-np.log1p(centre + e) / 2), radius, 2 * eps, skew=False)
    assert found
    return found, centre
