"""Where a tensor's numbers are: on this rank, on several, or nowhere."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..common import torch_internals


def has_values(tensor: Tensor) -> bool:
    return not (tensor.is_meta or torch_internals.is_fake(tensor))


def _distributed() -> Any:
    """torch's DTensor module if it is in use. It is slow to import, and not in every build."""
    return sys.modules.get("torch.distributed.tensor")


def is_distributed(tensor: Tensor) -> bool:
    module = _distributed()
    return module is not None and isinstance(tensor, module.DTensor)


def is_fsdp1_buffer(tensor: Tensor) -> bool:
    module = sys.modules.get("torch.distributed.fsdp")
    return isinstance(tensor, getattr(module, "FlatParameter", ()))


def shard(tensor: Any, like: Any = None) -> Tensor:
    """This rank's numbers, laid out over the ranks as `like` is."""
    if not is_distributed(tensor):
        return tensor
    if like is not None and tensor.placements != like.placements:
        tensor = tensor.redistribute(like.device_mesh, like.placements)
    return tensor.detach().to_local()


def whole(tensor: Any) -> Tensor:
    """All its numbers, on every rank. Every rank must call this."""
    return tensor.full_tensor() if is_distributed(tensor) else tensor


def real(tensor: Tensor) -> Tensor:
    """Complex numbers as pairs. It is a copy if the tensor is a conjugate view."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def count(tensor: Tensor) -> int:
    """Of its real numbers."""
    return tensor.numel() * (2 if tensor.is_complex() else 1)


def assign(target: Tensor, numbers: Tensor) -> None:
    """Copy real numbers into a tensor, of which they are the pairs if it is complex."""
    target.copy_(torch.view_as_complex(numbers) if target.is_complex() else numbers)


def values_of(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """A contiguous copy, as real numbers."""
    values = torch.empty(tensor.shape, dtype=dtype, device=tensor.device)
    values.copy_(tensor)  # of a subclass, this returns another subclass
    return real(values)


def local(tensor: Tensor) -> Tensor:
    """This rank's numbers as real ones, for reading."""
    return real(shard(tensor))


def splits_elements(param: Tensor, element_dims: int) -> bool:
    _, dims = sharding(param) or (None, ())
    return any(dim is not None and dim >= param.dim() - element_dims for dim in dims)


def zeros(param: Any, element_dims: int, tail: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Zeros of the shape `tail` for each element of `param`, on the rank that holds it."""
    batch_dims = param.dim() - element_dims
    shape = torch.Size([*param.shape[:batch_dims], *tail])
    if not is_distributed(param):
        return torch.zeros(shape, dtype=dtype, device=param.device)
    mine = param.detach().to_local()
    values = torch.zeros([*mine.shape[:batch_dims], *tail], dtype=dtype, device=mine.device)
    placements = [
        _distributed().Replicate() if getattr(placement, "dim", -1) >= batch_dims else placement
        for placement in param.placements
    ]
    stride = torch.empty(shape, device="meta").stride()
    return _distributed().DTensor.from_local(
        values, param.device_mesh, placements, shape=shape, stride=stride
    )


def sharding(param: Any) -> Any:
    """Its mesh, and the dimension that each axis of the mesh splits, if any. None if local."""
    if not is_distributed(param):
        return None
    axes = zip(param.placements, param.device_mesh.shape, strict=True)
    dims = (getattr(placement, "dim", None) if ranks > 1 else None for placement, ranks in axes)
    return param.device_mesh, tuple(dims)


def sum_over_ranks(value: float | Tensor, key: Any) -> float | Tensor:
    """The sum of `value` over the shards of a `sharding`. Every rank must call this."""
    if key is None:
        return value
    mesh, dims = key
    module = _distributed()
    placements = [module.Replicate() if dim is None else module.Partial() for dim in dims]
    part = torch.as_tensor(value, dtype=torch.float64, device=mesh.device_type)
    return module.DTensor.from_local(part, mesh, placements).full_tensor()
