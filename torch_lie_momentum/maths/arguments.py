"""Checks of the tensors that `so3`, `se2`, `se3` and `sim3` are given."""

from __future__ import annotations

from torch import Tensor


def require(tensor: Tensor, *shape: int) -> None:
    if tensor.shape[-len(shape) :] != shape:
        wanted = ", ".join(map(str, shape))
        raise ValueError(f"expected shape (..., {wanted}), got {tuple(tensor.shape)}")
    if not tensor.is_floating_point():
        raise TypeError(f"expected a real floating-point tensor, got {tensor.dtype}")


def require_pose(pose: Tensor, axes: int = 3) -> None:
    require(pose, axes if pose.shape[-2:-1] == (axes,) else axes + 1, axes + 1)
