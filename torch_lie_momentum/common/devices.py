"""Moves tensors between devices, of which one may be MPS."""

from __future__ import annotations

from torch import Tensor


def converted(tensor: Tensor, like: Tensor) -> Tensor:
    """As ``tensor.to(like)``, in two steps, so that no copy joins MPS to a float64 tensor.

    Depending on torch's version, such a copy raises, or writes nothing.
    """
    if tensor.is_mps:
        return tensor.to(like.device).to(like.dtype)
    return tensor.to(like.dtype).to(like.device)
