"""The formulas in tensor ops, for whatever the kernels do not take.

Most are the kernels' own description, run on one tensor for each number of an element. Those that
are mere products take far fewer ops on whole matrices, which makes a small batch about twice as
fast. They avoid matmuls, whose precision autocast and TF32 would lower.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..common.matrices import far_from_orthogonal, nan_where, not_affine, transposed
from ..kernels import solvers
from ..kernels.formulas import FORMULAS
from ..kernels.solvers import length_of

_MANY_NUMBERS = 1 << 15


def evaluate(name: str, *inputs: Tensor) -> Tensor:
    formula = FORMULAS[name]
    if formula.on_tensors:
        return formula.on_tensors(*inputs)
    dtype = torch.promote_types(inputs[0].dtype, inputs[-1].dtype)
    inputs = tuple(x.to(dtype) for x in inputs)
    if name in _ON_WHOLE_MATRICES and not any(map(_is_large, inputs)):
        return _ON_WHOLE_MATRICES[name](*inputs)
    numbers = [*map(_numbers, inputs, formula.input_dims)]
    entries: Any = formula.function(*numbers)
    like = entries[0]
    columns = [torch.full_like(like, e) if isinstance(e, float) else e for e in entries]
    shape = inputs[0].shape[-2:] if formula.shape is None else formula.shape
    return torch.stack(columns, -1).reshape((*like.shape, *shape))


def _is_large(batch: Tensor) -> bool:
    """A CPU crawls through matrices this small, so past some number the ops saved do not pay."""
    return not torch.compiler.is_compiling() and batch.is_cpu and batch.numel() > _MANY_NUMBERS


def gradients(
    name: str, inputs: Sequence[Tensor], seed: Tensor, wanted: Sequence[bool]
) -> list[Tensor | None]:
    """By each input that is `wanted`. They can be differentiated if gradients are enabled."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Each gets a node of its own, or an input that depends on the other would count twice.
        own = [*map(_own_node, inputs, wanted)]
        chosen = list(itertools.compress(own, wanted))
        result = evaluate(name, *own)
        found = iter(torch.autograd.grad(result, chosen, seed, create_graph=create_graph))
    return [next(found) if is_wanted else None for is_wanted in wanted]


def _own_node(tensor: Tensor, is_wanted: bool) -> Tensor:
    """Within ``torch.vmap``, `requires_grad_` is refused."""
    if is_wanted and not tensor.requires_grad:
        return tensor.detach().requires_grad_()
    return tensor.view_as(tensor)


def _numbers(tensor: Tensor, element_dims: int) -> list[Tensor]:
    """Each is contiguous: on a CPU, ops that skip through memory are several times slower."""
    return list(tensor.flatten(-element_dims).movedim(-1, 0).contiguous().unbind())


def pose_of(linear: Tensor, translation: Tensor) -> Tensor:
    """The two broadcast."""
    columns = torch.broadcast_tensors(*linear.unbind(-1), translation)
    return _with_bottom_row(torch.stack(columns, -1))


def _with_bottom_row(top: Tensor) -> Tensor:
    size = top.shape[-1]
    bottom = torch.eye(size, dtype=top.dtype, device=top.device)[-1:]
    return torch.cat([top, bottom.expand(*top.shape[:-2], 1, size)], -2)


def _product(a: Tensor, b: Tensor) -> Tensor:
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def _apply(pose: Tensor, points: Tensor) -> Tensor:
    moved = (pose[..., :3, :3] * points[..., None, :]).sum(-1) + pose[..., :3, 3]
    return moved if pose.shape[-2] == 3 else nan_where(transposed(pose).squeeze(-1), moved)


def _inverse(pose: Tensor) -> Tensor:
    rotation = pose[..., :3, :3]
    shift = -(rotation * pose[..., :3, 3:]).sum(-2, True)
    top, bad = torch.cat([rotation, shift], -2).mT, far_from_orthogonal(rotation)
    if pose.shape[-2] == 3:
        return nan_where(bad, top.contiguous())
    return nan_where(bad | not_affine(pose), _with_bottom_row(top))


def _compose(a: Tensor, b: Tensor) -> Tensor:
    top = _product(a[..., :3, :3], b[..., :3, :]) + pad(a[..., :3, 3:], (3, 0))
    return nan_where(not_affine(a) | not_affine(b), _with_bottom_row(top))


def _between(a: Tensor, b: Tensor) -> Tensor:
    rotation = a[..., :3, :3]
    top = _product(rotation.mT, b[..., :3, :] - pad(a[..., :3, 3:], (3, 0)))
    bad = not_affine(a) | not_affine(b) | far_from_orthogonal(rotation)
    return nan_where(bad, _with_bottom_row(top))


_ON_WHOLE_MATRICES: dict[str, Callable[..., Tensor]] = {
    "apply": _apply,
    "compose": _compose,
    "se3_between": _between,
    "se3_inverse": _inverse,
}


def _on_tensors(function: Callable[[solvers.Turn], Any]) -> Callable[[Tensor], Tensor]:
    """Its result is ``(..., 1, 1)``, to multiply matrices."""

    def evaluate(vector: Tensor) -> Tensor:
        numbers: Any = vector.unbind(-1)
        return function(solvers.turn(numbers, "exp"))[..., None, None]

    return evaluate


versine = _on_tensors(solvers.versine)
sine_rest = _on_tensors(solvers.sine_rest)
cotangent_rest = _on_tensors(solvers.cotangent_rest)


def quaternion_parts(vector: Tensor) -> tuple[Tensor, Tensor]:
    """cos(t/2), and the axis times sin(t/2)."""
    numbers: Any = vector.split(1, -1)
    length = length_of(numbers)
    turn: Any = solvers.by_half_angle(length, length.far * 0.5)
    return turn.scalar, turn.factor * vector


def times_each(factor: Tensor | float, vectors: Tensor) -> Tensor:
    """A tensor has a factor for each vector."""
    return vectors * (factor[..., None] if isinstance(factor, Tensor) and factor.dim() else factor)


def require(tensor: Tensor, *shape: int) -> None:
    if tensor.shape[-len(shape) :] != shape:
        wanted = ", ".join(map(str, shape))
        raise ValueError(f"expected shape (..., {wanted}), got {tuple(tensor.shape)}")
    if not tensor.is_floating_point():
        raise TypeError(f"expected a real floating-point tensor, got {tensor.dtype}")


def require_pose(pose: Tensor, axes: int = 3) -> None:
    require(pose, axes if pose.shape[-2:-1] == (axes,) else axes + 1, axes + 1)
