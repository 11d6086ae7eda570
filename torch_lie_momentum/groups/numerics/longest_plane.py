"""Bounds on the longest plane of skew matrices ``(batch, n, n)``, without finding the planes."""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

from ...common.products import embedded_norm, norm, product

# From this size, multiplying by a few vectors costs far less than multiplying by a matrix.
_WORTH_VECTORS, _VECTORS = 256, 8
# The vectors' squared share of a plane is χ² with 16 degrees of freedom. It falls below this with
# a probability of 3e-10, and even then the bound is only a little short.
_LEAST_SHARE = 0.5


def bounds(square: Tensor, tight: bool) -> Tensor:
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
