"""Holds a new kernel to autograd, on the user's own data, before it is trusted."""

from __future__ import annotations

import torch
from torch import Tensor

from ..jacobians import Linearized
from .symbols import Refused

_MOST_NUMBERS = 1 << 14  # of the residuals, that are compared
_FLOOR = 1e-3  # of a typical size, below which a number may be all rounding


def compare(found: Linearized, expected: Linearized, eps: float) -> None:
    """Raises unless they agree."""
    count = expected.residuals.numel()
    generator = torch.Generator().manual_seed(0)
    sample = torch.randperm(count, generator=generator, device="cpu")[:_MOST_NUMBERS]
    ours, autograds = (_table(each, sample.to(each.residuals.device)) for each in (found, expected))
    is_finite = autograds.isfinite()
    # A residual is a difference, so it is rounded by about its derivatives, however small it is.
    sizes = torch.where(is_finite, autograds.abs(), 0).amax(1, keepdim=True)
    slack = eps ** (1 / 3) * (sizes + _FLOOR * sizes.median())
    if (is_finite & ~((ours - autograds).abs() <= slack)).any():
        raise Refused("its kernel differs from autograd on this data")
    if not is_finite.all(1).any():
        raise Refused("autograd has no finite derivatives here, to check its kernel against")


def _table(linearized: Linearized, numbers: Tensor) -> Tensor:
    """A row for each of those residuals: itself, the root of its error's ρ, and its derivatives."""
    columns = [linearized.residuals.flatten()[numbers, None]]
    if linearized.losses is not None:
        losses = linearized.losses.flatten()[numbers // linearized.residuals.shape[-1], None]
        columns.append(losses.sign() * losses.abs().sqrt())
    for jacobian in linearized.jacobians:
        m = jacobian.shape[2]
        columns.append(jacobian[numbers // m, :, numbers % m].flatten(1))
    return torch.cat([each.double() for each in columns], 1)
