"""Complex numbers as pairs of real ones, which is how every optimizer sees them."""

from __future__ import annotations

import torch
from torch import Tensor


def real(tensor: Tensor) -> Tensor:
    """Complex numbers as pairs. It is a copy if the tensor is a conjugate view."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
