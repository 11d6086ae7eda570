"""Checks of a parameter: of its declaration when it is added, of its values at its first step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..common import torch_internals
from ..common.fields import PACKED_POSES, ROTATIONS, ROW_WIDTHS
from ..common.precision import exact_matmuls, working_dtype
from ..groups import lookup
from ..groups.base import Constrained, Group
from ..groups.orthogonal import Orthogonal
from ..groups.stiefel import ComplexPairs
from . import gate, placement, resemblance
from .places import Place

_NUMBERS_AT_ONCE = 1 << 18
AS_A_WHOLE = (
    "It is declared as a batch of matrices in its last two dimensions, but is orthonormal as a "
    'whole, as nn.init.orthogonal_ leaves a convolution. For that, use manifold="stiefel_conv"'
)
DEEPSPEED = (
    "DeepSpeed's ZeRO and its half-precision modes flatten or partition parameters, which hides "
    "their groups. Use its stage 0 in float32, or FSDP2 (fully_shard), or ZeroRedundancyOptimizer"
)
_FLATTENED = (
    "FSDP1 flattens parameters, which hides their groups. Use FSDP2 (fully_shard), or keep them "
    'out of FSDP1 with ignored_states; declare ordinary weights with manifold="euclidean"'
)


def checked_group(place: Place) -> Group:
    param = place.param
    manifold = lookup.declaration(param, place.manifold)
    # A flat parameter may hide anything; a flattened view still has its declaration, if any.
    hidden = placement.is_fsdp1_buffer(param)
    flattened = manifold is not None and torch_internals.is_fsdp1_view(param)
    if (hidden or flattened) and manifold != "euclidean":
        raise ValueError(_FLATTENED)
    if hasattr(param, "ds_id") and manifold not in (None, "euclidean"):
        raise ValueError(DEEPSPEED)
    try:
        group = place.group
    except ValueError as error:
        if not isinstance(manifold, str):
            raise
        raise ValueError(f"{error}. {_advice_for_a_misfit(param, manifold)}") from None
    if refusal := group.refusal(place.options.get("retraction", "exp")):
        raise ValueError(refusal)
    return group


def check_storage(param: Tensor) -> None:
    if param.layout is not torch.strided:
        raise TypeError(f"it is {param.layout}. A parameter must be dense; its gradient need not")
    if not (param.is_floating_point() or param.is_complex()) or param.itemsize < 2:
        raise TypeError(f"it is {param.dtype}, which cannot be stepped")
    if gate.overruns(param):
        raise ValueError("it has lost its storage. Bring it back before the step")
    reach = 0
    for stride, n in sorted(zip(param.stride(), param.shape, strict=True)):
        if n > 1 and stride <= reach and param.numel():
            raise ValueError(
                "its elements share memory, as after expand(). Use repeat() or clone()"
            )
        reach += (n - 1) * stride


def check_device(param: Tensor, group: Group) -> None:
    if refusal := group.device_refusal(param.device):
        raise ValueError(refusal)


def check_gradient(param: Any) -> None:
    grad = param.grad
    alike = grad.shape == param.shape and grad.device == param.device
    if not alike or grad.is_complex() != param.is_complex():
        raise ValueError(
            f"its gradient has the shape {tuple(grad.shape)}, is {grad.dtype} and is on "
            f"{grad.device}. Call zero_grad() and backward()"
        )
    if grad.layout is torch.strided and gate.overruns(grad):
        raise ValueError("its gradient has lost its storage. Call zero_grad() and backward()")


def check_twists(param: Any, group: Group) -> None:
    """It waits for the device, so later steps only skip such an element."""
    if group.has_twist_gradients and param.grad is not None:
        padding = param.grad.to_dense()[..., -1]
        if (padding.isfinite() & (padding != 0)).any():
            raise ValueError(
                "its gradient is not the twist that pypose's ops give, so the loss reads its "
                "quaternion directly, as euler() and tensor() do. Use Act(), matrix() or Log()"
            )


def check_can_gather(param: Any) -> None:
    if not placement.is_distributed(param.grad):
        raise TypeError("it is split across ranks, so its gradient must be a DTensor too")


def is_capturing() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def check_no_capture(advice: str = "Call step() after the replay") -> None:
    if is_capturing():
        raise RuntimeError(
            "this step cannot be captured in a CUDA graph: a replay would freeze what the host "
            f"works out at each step. {advice}"
        )


def check_values(param: Tensor, group: Group) -> None:
    if not isinstance(group, Constrained) or not placement.has_values(param):
        return
    if placement.is_split(param, group):
        (param,) = placement.gather([param], param, group)
    with exact_matmuls(param.device):
        for part in parts(param, group):
            if fault := group.fault(part):
                check_not_single_numbers(param, group)
                raise ValueError(_advice_for_a_filter(param, group) or f"it {fault}")


def check_not_single_numbers(param: Tensor, group: Group) -> None:
    """Before a weight is projected, or that is advised."""
    if takes_single_numbers(group) and param.dim() > 2 and param.numel() > 1:
        values = 'a phase, as under "unitary"' if group.paired else "+1 or -1"
        raise ValueError(
            "its last two dimensions make each single number a matrix, which can only be "
            f'{values}. For the weight of a 1x1 convolution, use manifold="stiefel_conv"'
        )


def takes_single_numbers(group: Group) -> bool:
    """Whether it is "stiefel" on matrices of 1×1."""
    matrices = _unpaired(group)
    return matrices.shape == (1, 1) and matrices.reflects


def _unpaired(group: Group) -> Group:
    return group.matrices if isinstance(group, ComplexPairs) else group


def is_orthonormal_filter(param: Tensor, group: Group) -> bool:
    """Whether it is declared as a batch of matrices, and is orthonormal as a whole instead."""
    if not isinstance(_unpaired(group), Orthogonal) or param.dim() < 3 or len(param) < 2:
        return False
    return not placement.is_distributed(param) and resemblance.is_orthonormal(param.flatten(1))


def _advice_for_a_filter(param: Tensor, group: Group) -> str | None:
    return f"it is not on its group. {AS_A_WHOLE}" if is_orthonormal_filter(param, group) else None


def parts(param: Tensor, group: Group) -> Iterator[Tensor]:
    """This rank's points in working precision, few enough at a time to need little memory."""
    values = placement.local(param.detach())
    if values.numel() == 0:
        return
    values = group.as_points(values)
    pieces = [values]
    if group.uniform and values.shape != group.shape:
        count = max(1, _NUMBERS_AT_ONCE // math.prod(group.shape))
        pieces = list(values.reshape(-1, *group.shape).split(count))
    for piece in pieces:
        yield piece.to(working_dtype(piece.dtype))


# What else a parameter could be declared as, when its shape does not fit its string.


#: For each way to store a 3-D rotation or pose, the name of its matrices.
_KINDS = {"so3": "so3", "se3": "se3", "sim3": "sim3"} | dict.fromkeys(ROTATIONS, "so3")
_KINDS |= {name: "sim3" if fields.has_scale else "se3" for name, fields in PACKED_POSES.items()}
_ORDINARY = (
    "If it is an ordinary weight, such as a bias, declare the others by name, or give it a param "
    "group of its own"
)


def _advice_for_a_misfit(param: Tensor, manifold: str) -> str:
    """Only strings that its values bear out, as the first step would change them to fit any."""
    if manifold == lookup.XYZ:
        return f"It is only a translation. {lookup.GRAMMAR}"
    others = [each for each in _candidates(param, manifold) if _is_borne_out(param, each)]
    # A count fits many shapes by chance.
    others = [each for each in others if "*" not in each] or others
    listed = " or ".join(f'"{each}"' for each in others)
    return f"That shape fits manifold={listed}. {_ORDINARY}" if others else _ORDINARY


def _candidates(param: Tensor, manifold: str) -> list[str]:
    """Other ways to store the same thing."""
    own = lookup.parsed(manifold).name
    # Of the many orders of a similarity's fields, those with the scale last stand for all.
    names = [
        name for name in _KINDS if _KINDS[name] == _KINDS.get(own) and "log_scale+" not in name
    ]
    # Any numbers are axis-angle vectors, so their values bear out nothing but the user's own word.
    in_rows = [
        name for name in names if name in ROW_WIDTHS and (name == own or "rotvec" not in name)
    ]
    along = [f"{name}@{dim}" for name in in_rows for dim in range(param.dim() - 1)]
    counted = [f"{param.shape[-1] // ROW_WIDTHS[name]}*{name}" for name in in_rows if param.dim()]
    return names + along + counted


def _is_borne_out(param: Tensor, manifold: str) -> bool:
    try:
        group = lookup.named(manifold, param.shape)
    except ValueError:
        return False
    if placement.is_distributed(param) or not placement.has_values(param) or gate.overruns(param):
        return False
    assert isinstance(group, Constrained)
    points = group.as_points(param.detach().to(working_dtype(param.dtype)))
    # Zeros are yet to be filled, and contradict nothing.
    return (
        resemblance.lies_on(group, points)
        if points.any()
        else not group.repeats or "rotvec" in manifold
    )
