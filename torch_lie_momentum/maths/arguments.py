"""Checks of the tensors that `so3`, `se3` and `sim3` are given."""

from __future__ import annotations

from torch import Tensor


def require(tensor: Tensor, *shape: int) -> None:
    if tensor.shape[-len(shape) :] != shape:
        wanted = ", ".join(map(str, shape))
        raise ValueError(f"expected shape (..., {wanted}), got {tuple(tensor.shape)}")
    if not tensor.is_floating_point():
        raise TypeError(f"expected a real floating-point tensor, got {tensor.dtype}")


def require_pose(pose: Tensor) -> None:
    require(pose, 3 if pose.shape[-2:-1] == (3,) else 4, 4)
