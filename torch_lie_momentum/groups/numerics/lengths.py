"""Bounds on the longest plane of skew matrices ``(batch, n, n)``, without finding the planes."""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

# From this size, multiplying by a few vectors costs far less than multiplying by a matrix.
_WORTH_PROBES, _PROBES = 256, 8
# The probes' squared share of a plane is χ² with 16 degrees of freedom. It falls below this with a
# probability of 3e-10, and even then the bound is only a little short.
_LEAST_SHARE = 0.5


def bounds(square: Tensor, tight: bool) -> Tensor:
    """From the matrices' squares: √2 times a bound on the square of each one's longest length.

    It is a root of the norm of a power. Of a large matrix only the power's product with fixed
    random vectors is formed. A `tight` bound on a length is at most about 1.2 times the truth.
    """
    n = square.shape[-1]
    # The eigenvalues come in pairs, which gives the √2.
    norms = torch.linalg.vector_norm(square, 2, (1, 2), True)
    if n <= 4 or (n < _WORTH_PROBES and not tight):
        return norms
    # In this unit the largest eigenvalue lies between n^−¼ and n^¼, where its powers are safe.
    unit = norms.clamp_min_(1e-15).mul_(n**-0.25)
    if n < _WORTH_PROBES:
        product, power, share = square / unit, 1, 2.0
        while (n / 2) ** (0.25 / power) > 1.2:
            product, power = torch.bmm(product, product), 2 * power
    else:
        power, share = 16 if tight else 6, _LEAST_SHARE
        product = _probes(n, square.dtype, square.device).expand(len(square), -1, -1)
        for _ in range(power):
            product = torch.bmm(product, square).div_(unit)
    size = torch.linalg.vector_norm(product, 2, (1, 2), True)
    return size.pow_(1 / power).mul_(unit).mul_(2**0.5 * share ** (-0.5 / power))


@functools.lru_cache(maxsize=64)
def _probes(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    values = np.random.default_rng(0).standard_normal((1, _PROBES, n), dtype=np.float32)
    return torch.from_numpy(values).to(device, dtype)
