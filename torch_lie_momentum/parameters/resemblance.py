"""Tells the group that a parameter's values appear to be in. That is only ever used to warn."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..common.conversions import real
from ..common.precision import exact_matmuls, working_dtype
from ..groups.base import TOLERANCE, Constrained
from ..groups.lookup import NAMED
from . import placement

_ELEMENTS = 256  # that are looked at
_LINES = 16  # of a matrix's shorter side
_ONE_POSE = 16  # numbers


def find(param: Tensor, expected: bool) -> str | None:
    """The advice to give, such as ``manifold="so3"``.

    Many ordinary weights start orthogonal. So unless a group is `expected`, as where a manifold
    may have been dropped, only rotations, poses and quaternions of 3-D space count.
    """
    has_fractions = param.is_floating_point() or param.is_complex()
    if not (has_fractions and param.dim() and placement.has_values(param)):
        return None
    if expected and _has_orthonormal_columns_in_all(param):
        return 'manifold="stiefel"' if param.dim() == 2 else 'manifold="stiefel_conv"'
    # A part of one pose or quaternion shows nothing. Every rank comes here, so it can be gathered.
    read = placement.whole if param.numel() <= _ONE_POSE else placement.shard
    values = read(param.detach())
    if values.numel() == 0:
        return None
    with exact_matmuls(param.device):
        names = _names(values, param.shape, expected)
    return " or ".join(f'manifold="{name}"' for name in names) or None


def looks_constrained(param: Tensor) -> bool:
    """As if it were in any group, or on a sphere. The identity does not count."""
    if not (param.is_floating_point() or param.is_complex()) or not placement.has_values(param):
        return False
    if not (param.dim() and param.numel()):
        return False
    first_row = param.detach()[(0,) * (param.dim() - 1)].to(working_dtype(param.dtype))
    if first_row[0] == 1 and not first_row[1:].any():  # as many ordinary weights start
        return False
    return bool((first_row.norm() - 1).abs() <= TOLERANCE or find(param, expected=True))


def _has_orthonormal_columns_in_all(param: Tensor) -> bool:
    """Of a tall weight whose rows are split across ranks. One rank's rows show nothing of that."""
    sharding = placement.sharding(param)
    by_rows = sharding is not None and {*sharding.dims} - {None} == {0}
    if not (by_rows and len(param) > math.prod(param.shape[1:]) >= 2):
        return False
    lines = placement.shard(param).flatten(1)[:, :_LINES].to(working_dtype(param.dtype))
    with exact_matmuls(lines.device):
        gram = placement.sum_over_ranks(real(lines.mH @ lines), sharding)
    assert isinstance(gram, Tensor)
    identity = real(torch.eye(len(gram), dtype=lines.dtype, device=gram.device))
    return bool((gram - identity).abs().max() <= TOLERANCE)


def _names(values: Tensor, shape: torch.Size, expected: bool) -> list[str]:
    first = values
    while first.dim() > 3:
        first = first[0]
    if values.is_complex():
        return _orthonormal_names(first, values, shape, "unitary") if expected else []
    for name in ("so3", "se3", "se2", "sim3") if expected else ("so3", "se3"):
        if _is_in(name, first, shape):
            return [name]
    if not expected:
        may_be_a_weight = len(shape) >= 2 and is_orthonormal(first)
        is_unit = not may_be_a_weight and _is_in("quat_xyzw", first, shape)
        return ["quat_xyzw", "quat_wxyz"] if is_unit else []
    if shape[-2:] == (4, 4) and is_orthonormal(first):
        return ["stiefel", "quat_xyzw", "quat_wxyz"]
    if _is_in("quat_xyzw", first, shape):
        return ["quat_xyzw", "quat_wxyz"]
    return _orthonormal_names(first, values, shape, "so")


def _orthonormal_names(first: Tensor, values: Tensor, shape: torch.Size, square: str) -> list[str]:
    if len(shape) >= 2 and min(shape[-2:]) >= 2 and is_orthonormal(first):
        return [square, "stiefel"] if shape[-1] == shape[-2] else ["stiefel"]
    if len(shape) > 2 and is_orthonormal(values.flatten(1)):
        return ["stiefel_conv"]
    return []


def _is_in(name: str, values: Tensor, shape: torch.Size) -> bool:
    try:
        group = NAMED[name](shape)
    except ValueError:
        return False
    assert isinstance(group, Constrained)
    if values.shape[-len(group.shape) :] != group.shape:  # this rank has a part of an element
        return False
    return lies_on(group, values[:_ELEMENTS].to(working_dtype(values.dtype)))


def lies_on(group: Constrained, points: Tensor) -> bool:
    """As they are, and not only once they are normalized."""
    return bool(group.distance(points).max() <= TOLERANCE) and group.fault(points) is None


def is_orthonormal(matrices: Tensor) -> bool:
    """By the first few columns of each, or rows if it is wide. One line alone shows too little."""
    if min(matrices.shape[-2:]) < 2:
        return False
    tall = matrices if matrices.shape[-2] > matrices.shape[-1] else matrices.mT
    lines = tall.detach()[..., :_LINES].to(working_dtype(tall.dtype))
    lines = lines[:_ELEMENTS] if lines.dim() > 2 else lines
    excess = lines.mH @ lines - torch.eye(lines.shape[-1], dtype=lines.dtype, device=lines.device)
    return bool(excess.abs().max() <= TOLERANCE)
