"""Moves the variables by a vector of the unknowns. A point is a real tensor for each variable."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.conversions import converted
from ..common.precision import exact_matmuls
from ..common.scalars import STIFF
from ..compiler import loading, memory
from ..compiler.lanes import Values, choose
from ..groups.base import Constrained, Group, Motion
from ..groups.packed import PackedPoses
from ..groups.poses import Poses
from ..linear.layout import Layout
from .bounds import Bounds
from .variables import Variable

Point = list[Tensor]
_LARGEST_ANGLE = 10


class Room(NamedTuple):
    """For each unknown, the steps that lead to its bounds."""

    low: Values
    high: Values


class Unknowns(NamedTuple):
    """What stays the same of each unknown during a step."""

    free: Values
    eps: Values  # the rounding of its parameter's dtype
    is_weight: Values  # an ordinary one
    longest_steps: Values  # on a group

    def sizes(self, magnitudes: Values) -> Values:
        """For each unknown, the length of a step that counts as large."""
        return choose(self.is_weight, magnitudes.clamp_min(1), 1)

    def step_limits(self, magnitudes: Values) -> Values:
        """For each unknown, how far the linear model is trusted without proof.

        A rotation may turn by half a turn, and an ordinary weight that may be an angle by its size.
        Nothing tells the units of anything else, so that has no limit.
        """
        of_a_weight = choose(magnitudes <= _LARGEST_ANGLE, self.sizes(magnitudes), math.inf)
        return choose(self.is_weight, of_a_weight, self.longest_steps)


def unknowns_of(layout: Layout, variables: Sequence[Variable]) -> Unknowns:
    eps, longest_steps, is_weight = layout.zeros(), layout.zeros(), torch.zeros_like(layout.free)
    for variable, span in zip(variables, layout.spans, strict=True):
        eps[span.unknowns] = torch.finfo(variable.param.dtype).eps
        is_weight[span.unknowns] = variable.group.flat
        longest = longest_steps[span.unknowns].view(variable.vector_shape)
        longest.fill_(math.inf if variable.group.custom else math.pi)
        variable.group.stretch(longest, translation_scale=math.inf)
    return Unknowns(layout.free, eps, is_weight, longest_steps)


class Space:
    def __init__(self, layout: Layout, unknowns: Unknowns, variables: Sequence[Variable]) -> None:
        self.layout, self.unknowns, self.variables = layout, unknowns, variables
        #: The room around zero, or None if nothing has bounds.
        self.bounds = self._bounds()

    def variables_at(self, point: Point) -> list[Variable]:
        return [
            variable._replace(param=variable.group.as_stored(x, variable.param))
            for variable, x in zip(self.variables, point, strict=True)
        ]

    def joined(self, vectors: Iterable[Tensor]) -> Tensor:
        """A vector of the unknowns, from the vectors of each variable. It may be a view."""
        parts = [each.to(self.layout.device).double().reshape(-1) for each in vectors]
        return torch.cat(parts) if parts[1:] else parts[0].contiguous()

    def split(self, unknowns: Tensor) -> list[Tensor]:
        """The inverse of `joined`, as views."""
        spans = self.layout.spans
        parts = [unknowns[span.unknowns] for span in spans] if spans[1:] else [unknowns]
        return [part.view(span.shape) for part, span in zip(parts, spans, strict=True)]

    def magnitudes(self, point: Point) -> Tensor:
        """For each unknown, the size of the numbers that it changes."""
        pairs = zip(self.variables, point, strict=True)
        return self.joined(variable.group.magnitudes(x) for variable, x in pairs)

    def _bounds(self) -> Room | None:
        if not any(variable.bounds for variable in self.variables):
            return None
        ends = [
            (variable.bounds.low, variable.bounds.high)
            if variable.bounds
            else [span.of(self.layout.zeros()) + end for end in (-math.inf, math.inf)]
            for variable, span in zip(self.variables, self.layout.spans, strict=True)
        ]
        return Room(*map(self.joined, zip(*ends, strict=True)))

    def room(self, point: Point) -> Room | None:
        if not self.bounds:
            return None
        values = self.layout.zeros()
        for variable, span, x in zip(self.variables, self.layout.spans, point, strict=True):
            if variable.bounds:
                values[span.unknowns] = self.joined([x])
        return Room(self.bounds.low - values, self.bounds.high - values)

    def evened(self, values: Tensor) -> Tensor:
        """The largest of each element's entries that have the same units, for all of them."""
        pairs = zip(self.variables, self.split(values), strict=True)
        return self.joined(evened(variable.group, vectors) for variable, vectors in pairs)

    def strongest(self, values: Tensor) -> Tensor:
        """The largest of each unknown's kind: in its element, or for a weight in its node."""
        nodes = [span.of(values) for span in self.layout.spans]
        in_node = self.joined(each.amax(1, keepdim=True).expand_as(each) for each in nodes)
        return torch.where(self.unknowns.is_weight, in_node, self.evened(values))

    def moved(self, point: Point, step: Tensor, diagonal: Tensor, may_compile: bool) -> Point:
        """An element whose step is zero stays to the bit. `diagonal` is that of JᵀJ."""
        found, vectors = [], map(self.split, (step, diagonal, self.layout.free))
        for variable, old, own, stiffness, free in zip(
            self.variables, point, *vectors, strict=True
        ):
            if variable.swing:
                own = variable.swing.turns(variable.group, old, own)
            new = _moved_by_a_kernel(variable, old, own, stiffness, free) if may_compile else None
            found.append(_moved(variable, old, own, stiffness) if new is None else new)
        return found

    def chosen(self, is_new: Tensor, new: Point, old: Point) -> Point:
        """By a truth value for each unknown."""
        rows = zip(self.variables, self.split(is_new), new, old, strict=True)
        return [torch.where(_any(v.group, mask).to(a.device), a, b) for v, mask, a, b in rows]


def _moved(variable: Variable, old: Tensor, vectors: Tensor, diagonal: Tensor) -> Tensor:
    if variable.bounds:
        return _moved_within(variable.bounds, old, vectors)
    group, new = variable.group, old.clone()
    with exact_matmuls(old.device):
        vectors = group.tangent(old, converted(vectors, old))
        group.move(new, vectors, Motion("exp", variable.left, explicit=True), [])
        if isinstance(group, Poses | PackedPoses):
            is_straight = _is_stiff(group.parts(diagonal)[1]).to(old.device)
            if variable.fixed is not None:
                is_straight |= group.parts(variable.fixed)[1]
            start, shift = group.translation(old), group.parts(vectors)[1]
            straight = torch.where(shift == 0, start, start + shift)  # which keeps the sign of zero
            group.translation(new).copy_(torch.where(is_straight, straight, group.translation(new)))
        if isinstance(group, Constrained) and group.drifts:
            turns = _any(group, group.stretch(vectors.abs(), 0))
            new = torch.where(turns, group.without_drift(new), new)
    return new if group.flat else torch.where(_any(group, vectors), new, old)


def _moved_within(bounds: Bounds, old: Tensor, step: Tensor) -> Tensor:
    """A step that takes all its `Room` lands on the bound exactly, which a sum might miss."""
    start, low, high = (converted(each, step) for each in (old, bounds.low, bounds.high))
    new = torch.where(step <= low - start, low, start + step)
    new = torch.where(step >= high - start, high, new)
    return bounds.clamped(converted(new, old))


def _is_stiff(diagonal: Tensor) -> Tensor:
    """The axes of a translation that are held far more tightly than another.

    A pose moves along a screw, whose curve would leave a tight prior on one of them.
    """
    softest = torch.where(diagonal > 0, diagonal, math.inf).amin(-1, keepdim=True)
    return diagonal > STIFF * softest


def _any(group: Group, vectors: Tensor) -> Tensor:
    """Which elements have a vector that is not zero, shaped to broadcast against points."""
    return group.on_points(group.sum(vectors != 0) != 0)


def evened(group: Group, vectors: Tensor) -> Tensor:
    """As `Space.evened`, for one group."""
    if group.flat or group.custom:
        return vectors
    rows = vectors.flatten(-len(group.algebra_shape))
    parts = rows.split(group.blocks, -1) if group.blocks else [rows]
    return torch.cat([part.amax(-1, keepdim=True).expand_as(part) for part in parts], -1)


def is_surely_on(group: Group, points: Tensor) -> bool:
    """If so, the tensor ops that would check them, and take far longer, can be left out."""
    eps = torch.finfo(points.dtype).eps
    check = _on_elements("compile_check", group, points, group.reflects, eps)
    if not check:
        return False
    numbers, result = points.double().contiguous(), ctypes.c_int64(1)
    count = numbers.numel() // math.prod(group.shape)
    check.ctypes(numbers.data_ptr(), count, ctypes.addressof(result))
    return bool(result.value)


def _moved_by_a_kernel(
    variable: Variable, points: Tensor, step: Tensor, diagonal: Tensor, free: Tensor
) -> Tensor | None:
    """As `Space.moved` does, or None for its tensor ops."""
    group = variable.group
    moves = _on_elements("compile_moves", group, points, variable.left, group.reflects)
    if not moves:
        return None
    numbers = points.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
    vectors = [each.double().contiguous() for each in (step, diagonal, free)]
    count = numbers.numel() // math.prod(group.shape)
    moves.ctypes(numbers.data_ptr(), count, *map(Tensor.data_ptr, vectors))
    return numbers.to(points.dtype)


def _on_elements(name: str, group: Group, points: Tensor, *options: Any) -> Any:
    """What the function `name` of `moves` compiles, or None."""
    if group.flat or not group.kernel:
        return None
    if not (points.is_cpu and memory.passes(points, contiguous=False)):
        return None
    return loading.for_the_cpu(f"least_squares.moves.{name}", group.kernel, *options)
