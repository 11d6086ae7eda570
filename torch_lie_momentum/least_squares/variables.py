"""What some terms make of a parameter: a variable, and the unknowns of it that they hold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.conversions import real
from ..common.matrices import identity_like
from ..groups.base import Group
from ..groups.packed import PackedPoses
from ..groups.poses import Poses
from ..groups.so2 import PlaneRotations
from ..groups.so3 import Rotations, StoredRotations
from ..linear.layout import Incidence, Layout, Span
from .bounds import Bounds, broadcasts, common
from .residuals import PARTS, FixedPart, Input, Term, spread


class Variable(NamedTuple):
    """A parameter that a solver may move."""

    param: Tensor
    group: Group
    left: bool
    fixed: Tensor | None = None  # a mask over its unknowns, in the `vector_shape`
    bounds: Bounds | None = None
    swing: Swing | None = None

    @property
    def vector_shape(self) -> tuple[int, ...]:
        pair = (2,) if self.group.flat and self.param.is_complex() else ()
        return (*self.group.batch_shape(self.param), *pair, *self.group.algebra_shape)


def elements_of(variable: Variable) -> Tensor:
    """A view of its values, as its group takes them."""
    return variable.group.as_points(real(variable.param))


def used_rows(param: Tensor, terms: Sequence[Term], wanted: Sequence[Input] = ()) -> Tensor | None:
    """In order. None unless the parameter has more rows than the terms have indices into it.

    The `wanted` rows count as used.
    """
    given = [each.indices for term in terms for each in term.inputs if each.param is param]
    more = [each.indices for each in wanted if each.param is param]
    if any(each is None for each in given + more):
        return None
    if not 0 < sum(each.numel() for each in given if each is not None) < len(param):
        return None
    return torch.cat([each.flatten() for each in given + more if each is not None]).unique()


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
            f"bounds are for ordinary weights, and it is on the group {group.declared_as!r}. "
            "To limit a joint, make its angle the parameter. To hold a part of a pose, use fixed"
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
            f"fixed holds its {held.part!r}, but the group {group.declared_as!r} has no such "
            "part. Only rotations and poses in 2-D and 3-D have parts"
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
            f"Residuals has no Jacobians on {group.declared_as!r}. Let the function use it without "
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


def layout_of(terms: Sequence[Term], variables: Sequence[Variable]) -> Layout:
    device, spans = _common_device(variables), _spans(terms, variables)
    numbers = {id(variable.param): i for i, variable in enumerate(variables)}
    layout = Layout(spans, [_incidences(term, numbers, spans, device) for term in terms], device)
    for variable, span in zip(variables, spans, strict=True):
        if variable.fixed is not None:
            layout.free[span.unknowns] &= ~variable.fixed.to(device).flatten()
    return layout


def _incidences(
    term: Term, numbers: dict[int, int], spans: Sequence[Span], device: torch.device
) -> list[Incidence]:
    rows = 1 if term.rows is None else term.rows
    positions: dict[int, list[int]] = {}
    for position, each in enumerate(term.inputs):
        takes_some = each.indices is None or each.indices.numel() > 0
        if rows and takes_some and id(each.param) in numbers:
            positions.setdefault(numbers[id(each.param)], []).append(position)
    incidences = []
    for variable, own in positions.items():
        everything = torch.arange(spans[variable].length, device=device).expand(rows, -1)
        indices = [term.inputs[position].indices for position in own]
        columns = [everything if i is None else i.reshape(rows, -1) for i in indices]
        index = torch.cat([each.to(device) for each in columns], 1)
        incidences.append(Incidence(variable, spans[variable], own, index))
    return incidences


def _spans(terms: Sequence[Term], variables: Sequence[Variable]) -> list[Span]:
    indexed = {id(each.param) for term in terms for each in term.inputs if each.indices is not None}
    spans, first_node, first_unknown = [], 0, 0
    for variable in variables:
        is_indexed, size = id(variable.param) in indexed, math.prod(variable.vector_shape)
        count = len(variable.param) if is_indexed else 1
        spans.append(
            Span(first_node, first_unknown, count, size // count, is_indexed, variable.vector_shape)
        )
        first_node += count
        first_unknown += size
    return spans


def _common_device(variables: Sequence[Variable]) -> torch.device:
    """The host stands in for several devices, and for MPS, which has no float64."""
    devices = {variable.param.device for variable in variables}
    if len(devices) != 1 or variables[0].param.is_mps:
        return torch.device("cpu")
    return devices.pop()


# Rotations of which one axis is held: they swing from their start, and never twist about it.
#
# Turns about the other two axes would add up to a twist. A turn adds none if it is at right angles
# to the bisector of the held axis and of where the swing so far has taken that axis. So the two
# free unknowns bring a turn about the held axis with them. That is exact for a step of any length.


# After half a turn there is no bisector, and every twist is a swing too.
_LEAST_COSINE = 1e-12
_ROUNDINGS = 64


class Swing(NamedTuple):
    """Of all the elements of a variable, in float64."""

    axes: Tensor  # (elements, 3): one at an axis that is held alone, and else zero
    start: Tensor  # (elements, 3, 3)

    def maps(self, group: Group, point: Tensor) -> Tensor:
        """For each element, the matrix from its unknowns to its turn."""
        axes = self.axes[..., None]
        bisectors = axes + rotations_of(group, point) @ (self.start.mT @ axes)
        cosines = (bisectors * axes).sum(1, keepdim=True).clamp_min(_LEAST_COSINE)
        eye = torch.eye(3, dtype=axes.dtype, device=axes.device)
        return eye - (axes * bisectors.mT / cosines).nan_to_num(0)

    def turns(self, group: Group, point: Tensor, steps: Tensor) -> Tensor:
        """From the unknowns of the elements, their vectors of the algebra."""
        return mapped(steps.reshape(len(self.axes), -1), self.maps(group, point).mT).view_as(steps)


def mapped(rows: Tensor, maps: Tensor) -> Tensor:
    """Multiplies the first three numbers of each row, which are a turn's, by its matrix."""
    turns = (rows[..., :3, None] * maps.to(rows.device)).sum(-2)
    return torch.cat([turns, rows[..., 3:]], -1)


def lone_axes(group: Group, fixed: Tensor | None) -> Tensor | None:
    """As `Swing.axes`, from the mask over the unknowns. None if no axis is held alone."""
    if fixed is None or not isinstance(group, Rotations | StoredRotations | Poses | PackedPoses):
        return None
    held = group.parts(fixed)[0] if isinstance(group, Poses | PackedPoses) else fixed
    if held.shape[-1] != 3:
        return None
    axes = (held & (held.sum(-1, keepdim=True) == 1)).reshape(-1, 3)
    return axes.to("cpu" if axes.is_mps else axes.device).double() if axes.any() else None


def holding_exactly(variable: Variable, point: Tensor) -> Variable:
    """A long axis-angle vector turns otherwise than its step says, and so about held axes too."""
    group, fixed = variable.group, variable.fixed
    if fixed is None or variable.left or not isinstance(group, StoredRotations | PackedPoses):
        return variable
    if (truly := group.turning_truly()) == group:
        return variable
    held = (group.parts(fixed)[0] if isinstance(group, PackedPoses) else fixed).reshape(-1, 1, 3)
    turns = group.true_turns(point, left=False).reshape(-1, 3, 3)
    is_off = (turns - identity_like(turns)).abs() > _ROUNDINGS * torch.finfo(point.dtype).eps
    strays = is_off & (held.any(2, keepdim=True) & ~held).to(point.device)
    return variable._replace(group=truly) if strays.any() else variable


def rotations_of(group: Group, point: Tensor) -> Tensor:
    """``(elements, 3, 3)``, with no scale."""
    point = point.to("cpu" if point.is_mps else point.device).double()
    matrices = group.matrices(point) if isinstance(group, PackedPoses | StoredRotations) else point
    linear = matrices[..., :3, :3].reshape(-1, 3, 3)
    return linear / linear.norm(dim=1, keepdim=True)
