"""Moves tensors between devices, of which one may be MPS, and between complex and real numbers."""

from __future__ import annotations

import torch
from torch import Tensor


def real(tensor: Tensor) -> Tensor:
    """Complex numbers as pairs. It is a copy if the tensor is a conjugate view."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def converted(tensor: Tensor, like: Tensor) -> Tensor:
    """As ``tensor.to(like)``, in two steps, so that no copy joins MPS to a float64 tensor.

    Depending on torch's version, such a copy raises, or writes nothing.
    """
    if tensor.is_mps:
        return tensor.to(like.device).to(like.dtype)
    return tensor.to(like.dtype).to(like.device)
