"""T(Δx) − I on SO(n) or U(n), for a batch of skew matrices Δx.

T turns each invariant plane of Δx by the angle that `angles` gives for its length there. A
polynomial in Δx does that without finding the planes, unless a step is very long or saturates.
"""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

from ...common.limits import SKEW_LIMIT
from ...common.matrices import finite, matrix_exp, real_if_real, widest
from ...common.products import product
from . import angles, longest_plane
from .polynomials import Fit, fit, rounded_up

# Beyond these a polynomial would lose digits, or not converge.
_LONGEST = {"exp": 8.0, "cayley": 4.0, "skew": 1.25}


def change(step: Tensor, retraction: str) -> tuple[Tensor, ...]:
    """T − I for steps ``(batch, n, n)``. Then, unless none are, which were skipped and cut."""
    square, eps = product(step, step), torch.finfo(step.dtype).eps
    # The skew law ends at a step of 1.3, so its bound must not be far above the truth.
    bounds = longest_plane.bounds(square, tight=retraction == "skew")
    longest = ((bounds if step.shape[0] == 1 else bounds.max()).item() / 2**0.5) ** 0.5
    if longest <= _LONGEST[retraction] and (law := _fit(retraction, eps, rounded_up(longest, 16))):
        return (law(step, square),)

    skipped, short = ~finite(step).flatten(), bounds.flatten() <= 1
    long, result, saturated = ~short & ~skipped, torch.zeros_like(square), torch.zeros_like(short)
    if short.any():
        result[short] = change(step[short], retraction)[0]
    if long.any():
        # On the CPU, as MPS has no float64.
        turns, cut = _by_planes(step[long].cpu() if step.is_mps else step[long], retraction)
        result[long], saturated[long] = turns.to(step.device), cut.to(step.device)
    return result, skipped, saturated


@functools.cache
def _fit(retraction: str, eps: float, radius: float) -> Fit | None:
    def ratio(length: np.ndarray) -> np.ndarray:
        """(T − 1)/Δx at the eigenvalue i × length."""
        angle = angles.angle(np.abs(length), retraction) * np.sign(length)
        return (np.sin(angle) + 2j * np.sin(angle / 2) ** 2) / length

    # Below the rounding of the point, and of the step itself: a small step must keep its digits.
    return fit(ratio, radius, eps * min(max(2 / radius, 2), 8), skew=True)


def _by_planes(step: Tensor, retraction: str) -> tuple[Tensor, Tensor]:
    wide = widest(step)
    scale = wide.abs().amax((1, 2), keepdim=True)
    sizes, vectors = torch.linalg.eigh(1j * (wide / scale))
    if not step.is_complex():  # they come in pairs ±d, which this makes exact
        sizes = (sizes - sizes.flip(-1)) / 2
    # Drop those that are only the rounding of a far longer one.
    noise = 8 * step.shape[-1] * torch.finfo(torch.float64).eps * sizes.abs().amax(-1, True)
    sizes = torch.where(sizes.abs() > noise, sizes, 0) * scale[:, 0].clamp(max=1e300)
    turns = angles.angle(sizes.abs(), retraction) * sizes.sign()
    turns = torch.atan2(turns.sin(), turns.cos())
    # Whatever the error in the planes, the exponential of a modest skew matrix is a rotation.
    generator = real_if_real((vectors * (-1j * turns[:, None])) @ vectors.mH, step)
    turn = matrix_exp((generator - generator.mH) / 2)
    turn.diagonal(dim1=1, dim2=2).sub_(1)
    return turn.to(step.dtype), (sizes.abs().amax(-1) > SKEW_LIMIT) & (retraction == "skew")
