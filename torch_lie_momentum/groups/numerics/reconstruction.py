"""T(Δx) − I on SO(n) or U(n), for a batch of skew matrices Δx.

T turns each invariant plane of Δx by the angle that `angles` gives for its length there. A
polynomial in Δx does that without finding the planes, unless a step is very long or saturates.
"""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

from ...common.matrices import finite, matrix_exp, real_if_real, widest
from ...common.products import embedded_norm, norm, product
from ...common.reads import Reading, at_once
from ...common.scalars import SKEW_LIMIT
from . import angles
from .polynomials import Fit, fit, rounded_up

# Beyond these a polynomial would lose digits, or not converge.
_LONGEST = {"exp": 8.0, "cayley": 4.0, "skew": 1.25}


def change(step: Tensor, retraction: str) -> Reading[tuple[Tensor, ...]]:
    """T − I for steps ``(batch, n, n)``. Then, unless none are, which were skipped and cut."""
    square, eps = product(step, step), torch.finfo(step.dtype).eps
    # The skew law ends at a step of 1.3, so its bound must not be far above the truth.
    bounds = _bounds_of_the_longest_plane(square, tight=retraction == "skew")
    (bound,) = yield (bounds if step.shape[0] == 1 else bounds.max()).view(1)
    longest = (bound / 2**0.5) ** 0.5
    if longest <= _LONGEST[retraction] and (law := _fit(retraction, eps, rounded_up(longest, 16))):
        return (law(step, square),)

    skipped, short = ~finite(step).flatten(), bounds.flatten() <= 1
    long, result, saturated = ~short & ~skipped, torch.zeros_like(square), torch.zeros_like(short)
    if short.any():
        result[short] = at_once(change(step[short], retraction))[0]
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


# From this size, multiplying by a few vectors costs far less than multiplying by a matrix.
_WORTH_VECTORS, _VECTORS = 256, 8
# The vectors' squared share of a plane is χ² with 16 degrees of freedom. It falls below this with
# a probability of 3e-10, and even then the bound is only a little short.
_LEAST_SHARE = 0.5


def _bounds_of_the_longest_plane(square: Tensor, tight: bool) -> Tensor:
    """From the matrices' squares: √2 times a bound on the square of each one's longest length.

    It is a root of the norm of a power. Of a large matrix only the power's product with fixed
    random vectors is formed. A `tight` bound on a length is at most about 1.2 times the truth.
    """
    few = square.shape[-1] < _WORTH_VECTORS
    n = square.shape[-1] * (2 if square.is_complex() else 1)  # of its real embedding
    # The eigenvalues come in pairs, which gives the √2.
    norms = embedded_norm(square)
    if n <= 4 or (few and not tight):
        return norms
    # In this unit the largest eigenvalue lies between n^−¼ and n^¼, where its powers are safe.
    unit = norms.clamp_min_(1e-15).mul_(n**-0.25)
    if few:
        raised, power, share = square / unit, 1, 2.0
        while (n / 2) ** (0.25 / power) > 1.2:
            raised, power = product(raised, raised), 2 * power
        size = embedded_norm(raised)
    else:
        power, share = 16 if tight else 6, _LEAST_SHARE
        raised = _random_vectors(square.shape[-1], square.dtype, square.device).expand(
            len(square), -1, -1
        )
        for _ in range(power):
            raised = torch.bmm(raised, square).div_(unit)
        size = norm(raised)
    return size.pow_(1 / power).mul_(unit).mul_(2**0.5 * share ** (-0.5 / power))


@functools.lru_cache(maxsize=64)
def _random_vectors(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    real, imaginary = np.random.default_rng(0).standard_normal((2, 1, _VECTORS, n), np.float32)
    return torch.from_numpy(real + 1j * imaginary if dtype.is_complex else real).to(device, dtype)
