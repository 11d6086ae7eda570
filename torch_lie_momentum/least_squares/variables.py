"""What some terms make of a parameter: a variable, and the unknowns of it that they hold."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..groups.base import Group
from ..groups.packed import PackedPoses
from ..groups.poses import Poses
from ..groups.so2 import PlaneRotations
from ..groups.so3 import Rotations, StoredRotations
from .bounds import Bounds, broadcasts, common
from .layout import Variable
from .residuals import PARTS, FixedPart, Term, spread


def used_rows(param: Tensor, terms: Sequence[Term]) -> Tensor | None:
    """In order. None unless the parameter has more rows than the terms have indices into it."""
    given = [each.indices for term in terms for each in term.inputs if each.param is param]
    indices = [each for each in given if each is not None]
    if len(indices) < len(given) or not 0 < sum(map(Tensor.numel, indices)) < len(param):
        return None
    return torch.cat([each.flatten() for each in indices]).unique()


def taken(values: Tensor, rows: Tensor | None) -> Tensor:
    """Those rows. A single number stands for all of them."""
    return values if rows is None or not values.dim() else values[rows.to(values.device)]


def variable_of(
    param: Tensor, group: Group, left: bool, terms: Sequence[Term], rows: Tensor | None = None
) -> Variable:
    """With `rows`, it is of a copy of those."""
    parts = [each for term in terms for each in term.fixed_parts if each.param is param]
    # The axes that are held are the world's, so the unknowns must be turns about those.
    left = left and not any(each.part == "rotation" for each in parts)
    values = param if rows is None else param.detach()[rows]
    ends = [each[1:] for term in terms for each in term.bounds if each.param is param]
    bounds = common(values, (Bounds(values, taken(a, rows), taken(b, rows)) for a, b in ends))
    if bounds:
        check_may_have_bounds(group)
    variable = Variable(values, group, left, bounds=bounds)
    elements = fixed_elements(param, group, terms, rows)
    if elements is None and not parts:
        return variable
    fixed = torch.zeros(variable.vector_shape, dtype=torch.bool, device=param.device)
    if elements is not None:
        fixed |= spread(elements, fixed)
    for each in parts:
        _hold(fixed, group, each, rows)
    if bounds:
        check_within(bounds, fixed)
    return variable._replace(fixed=fixed)


def check_may_have_bounds(group: Group) -> None:
    if not group.flat:
        raise ValueError(
            f"bounds are for ordinary weights, and it is on the group {group.name!r}. To limit a "
            "joint, make its angle the parameter. To hold a part of a pose, use fixed"
        )


def check_within(bounds: Bounds, is_fixed: Tensor | bool) -> None:
    """A number that may not move cannot be brought to its bound."""
    if (((bounds.param < bounds.low) | (bounds.param > bounds.high)) & is_fixed).any():
        raise ValueError(
            f"a tensor of the shape {tuple(bounds.param.shape)} has a number beyond its bounds "
            "that is fixed or frozen, so it cannot be moved to them"
        )


def _hold(fixed: Tensor, group: Group, held: FixedPart, rows: Tensor | None) -> None:
    """Marks a part among the unknowns."""
    views = _parts(group, fixed)
    if held.part not in views:
        raise ValueError(
            f"fixed holds its {held.part!r}, but the group {group.name!r} has no such part. Only "
            "rotations and poses in 2-D and 3-D have parts"
        )
    batch = group.batch_shape(held.param)
    axes = 1 if isinstance(group, PlaneRotations) else views[held.part].shape[-1]
    mask = held.mask.to(fixed.device)
    if axes == 1 and not broadcasts(mask, (*batch, 1)):
        mask = mask.unsqueeze(-1)
    if not broadcasts(mask, (*batch, axes)):
        raise ValueError(
            f"its mask for {held.part!r} in fixed has the shape {tuple(held.mask.shape)}, which "
            f"does not broadcast to its batch and that part's axes, {(*batch, axes)}"
        )
    views[held.part] |= spread(taken(mask.expand(*batch, axes), rows), fixed)


def _parts(group: Group, vectors: Tensor) -> dict[str, Tensor]:
    """Views of the vectors, by the name of each part that the group has."""
    if isinstance(group, Poses | PackedPoses):
        return dict(zip(PARTS, group.parts(vectors), strict=False))
    is_a_rotation = isinstance(group, Rotations | StoredRotations | PlaneRotations)
    return {"rotation": vectors} if is_a_rotation else {}


def fixed_elements(
    param: Tensor, group: Group, terms: Sequence[Term], rows: Tensor | None = None
) -> Tensor | None:
    """Those that any of the terms holds fixed. It also checks how they take the parameter."""
    batch = param.shape[: param.dim() - group.element_dims]
    inputs = [each for term in terms for each in term.inputs if each.param is param]
    masks = [each.mask for term in terms for each in term.fixed if each.param is param]
    if inputs and not group.uniform:
        raise ValueError(
            f"Residuals has no Jacobians on {group.name!r}. Let the function use it without "
            "making it an input"
        )
    if inputs and group.has_twist_gradients:
        raise ValueError(
            "Residuals has no Jacobians on pypose's parameters. Hold it as "
            f'torch.nn.Parameter(x.tensor()) with manifold="{group.name}"'
        )
    if not batch and any(each.indices is not None for each in inputs):
        raise ValueError("it is a single element, with no rows to index. Pass it on its own")
    if any(mask.dim() > len(batch) for mask in masks):
        raise ValueError(f"its mask in fixed must mark whole elements, in the shape {tuple(batch)}")
    if not masks:
        return None
    shape = group.batch_shape(param)
    shape = shape if rows is None else (len(rows), *shape[1:])
    fixed = torch.zeros(shape, dtype=torch.bool, device=param.device)
    for mask in masks:
        fixed |= spread(taken(mask, rows), fixed)
    return fixed
