"""Several parameters as one point of the product of their groups, with flat vectors."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from operator import is_
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...groups.base import Constrained, Group
from ...parameters import placement
from ..solver import ParameterBlock

_WORTH_STACKING = 1 << 12  # numbers in a parameter


def place_at(blocks: Sequence[ParameterBlock], point: Sequence[Tensor]) -> None:
    for block, values in zip(blocks, point, strict=True):
        placement.assign(block.param, block.group, values)


class Segment(NamedTuple):
    """A run of like entries in a flat vector."""

    size: int
    custom: bool  # whether the user has supplied its geometry


class _Piece(NamedTuple):
    """One part of all the vectors of one stack, such as their rotations."""

    stack: int
    part: int
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def _pieces_of(index: int, group: Group, point: Tensor) -> list[_Piece]:
    batch = point.shape[: point.dim() - len(group.shape)]
    tails = [(width,) for width in group.blocks] if group.blocks else [group.algebra_shape]
    return [_Piece(index, part, (*batch, *tail)) for part, tail in enumerate(tails)]


def _kind(block: ParameterBlock, values: Tensor) -> Hashable:
    """Equal for blocks that can share a stack."""
    if block.group.uniform and block.fixed is None and values.numel() <= _WORTH_STACKING:
        return block.place.group_index, block.group, values.shape, values.dtype, values.device
    return id(block)


class Product:
    """The product of the groups of all parameters.

    A point is a list of tensors. In a flat vector, like entries make one segment.

    Entries are alike if they share their param group, their group and their part of its vectors.
    Callers pass a tensor for each block. The maths is done on one for each stack.
    """

    def __init__(self, blocks: list[ParameterBlock], point: list[Tensor]) -> None:
        self.blocks, self._point = blocks, point
        self._dtype = functools.reduce(torch.promote_types, (each.dtype for each in point))
        self.stacking = Stacking([*map(_kind, blocks, point)])
        #: A block of each stack. The others have the same group and motion.
        self._leaders = [blocks[indices[0]] for indices in self.stacking.members]
        self._stacks = self.stacking.stacked(point)
        segments: dict[Any, list[_Piece]] = defaultdict(list)
        for index, (leader, values) in enumerate(zip(self._leaders, self._stacks, strict=True)):
            for piece in _pieces_of(index, leader.group, values):
                segments[leader.place.group_index, leader.group.name, piece.part].append(piece)
        self._pieces = [piece for segment in segments.values() for piece in segment]
        self._piece_sizes = [piece.size for piece in self._pieces]
        self.segments = [
            Segment(
                sum(piece.size for piece in pieces), self._leaders[pieces[0].stack].group.custom
            )
            for pieces in segments.values()
        ]
        self._fixed: Tensor | None = None
        if any(block.fixed is not None for block in blocks):
            zeros = [values.new_zeros(self.vector_shape(i)) for i, values in enumerate(point)]
            marks = [
                block.keeping_fixed(zero + 1, zero)
                for block, zero in zip(blocks, zeros, strict=True)
            ]
            self._fixed = self.flatten(marks).bool()
        #: The metric's weight for each entry, where it is that simple.
        self._weights: Tensor | None = None
        self._unweighted = False
        if not any(block.group.custom for block in blocks):
            ones = point[0].new_ones(sum(self._piece_sizes), dtype=self._dtype)
            self._weights = self.covector(point, ones)
            self._unweighted = torch.equal(self._weights, ones)

    def vector_shape(self, index: int) -> tuple[int, ...]:
        group, point = self.blocks[index].group, self._point[index]
        return (*point.shape[: point.dim() - len(group.shape)], *group.algebra_shape)

    def without_fixed(self, flat: Tensor) -> Tensor:
        return flat if self._fixed is None else flat.masked_fill(self._fixed, 0)

    def flatten(self, vectors: Sequence[Tensor], lead: tuple[int, ...] = ()) -> Tensor:
        """`lead` is the shape of any dimensions that come before a vector's own."""
        return self._flat(self.stacking.stacked(vectors, len(lead)), lead)

    def unflatten(self, flat: Tensor) -> list[Tensor]:
        return self.stacking.separate(self._by_stack(flat), flat.dim() - 1)

    def _flat(self, stacks: Sequence[Tensor], lead: tuple[int, ...] = ()) -> Tensor:
        if len(self._pieces) == 1:
            return stacks[0].reshape(*lead, -1)
        parts = [
            vector.split(leader.group.blocks, -1) if leader.group.blocks else [vector]
            for leader, vector in zip(self._leaders, stacks, strict=True)
        ]
        runs = [parts[piece.stack][piece.part].reshape(*lead, -1) for piece in self._pieces]
        return torch.cat([run.to(self._point[0].device, self._dtype) for run in runs], -1)

    def _by_stack(self, flat: Tensor) -> list[Tensor]:
        lead = flat.shape[:-1]
        if len(self._pieces) == 1:
            return [flat.reshape(lead + self._pieces[0].shape)]
        parts: list[list[Tensor]] = [[] for _ in self._leaders]
        for piece, run in zip(self._pieces, flat.split(self._piece_sizes, -1), strict=True):
            part = run.reshape(lead + piece.shape)
            parts[piece.stack].append(part.to(self._stacks[piece.stack]))
        return [each[0] if len(each) == 1 else torch.cat(each, -1) for each in parts]

    def _each(
        self, method: Callable[[Group], Any], point: list[Tensor], flat: Tensor
    ) -> list[Tensor]:
        rows = zip(self._leaders, self.stacking.stacked(point), self._by_stack(flat), strict=True)
        return [method(leader.group)(values, vector) for leader, values, vector in rows]

    def covectors(self, point: list[Tensor], flat: Tensor) -> list[Tensor]:
        return self.stacking.separate(self._each(lambda group: group.covector, point, flat))

    def covector(self, point: list[Tensor], flat: Tensor) -> Tensor:
        if self._weights is not None:
            return flat if self._unweighted else flat * self._weights
        return self._flat(self._each(lambda group: group.covector, point, flat))

    def tangent(self, point: list[Tensor], flat: Tensor) -> Tensor:
        return self._flat(self._each(lambda group: group.tangent, point, flat))

    def largest_turn(self, flat: Tensor) -> float:
        """The largest entry that has no units: of a turn, or of the logarithm of a scale."""
        pairs = zip(self._leaders, self._by_stack(flat), strict=True)
        turns = [
            leader.group.stretch(vector.abs(), 0).max().item()
            for leader, vector in pairs
            if not (leader.group.flat or leader.group.custom)
        ]
        return max(turns, default=0)

    def shifts(self, flat: Tensor) -> Tensor:
        """The translations of its poses, with zeros for all else."""
        pairs = zip(self._leaders, self._by_stack(flat), strict=True)
        return flat - self._flat([leader.group.stretch(each.clone(), 0) for leader, each in pairs])

    def gradient(self, point: list[Tensor], grads: list[Tensor]) -> Tensor:
        """∇φ, from autograd's gradients."""
        rows = zip(self._leaders, *map(self.stacking.stacked, (point, grads)), strict=True)
        vectors = [block.group.gradient(p, grad, block.motion.left, 1.0) for block, p, grad in rows]
        return self.without_fixed(self._flat(vectors))

    def velocity(self, start: list[Tensor], end: list[Tensor], direction: Tensor) -> Tensor:
        """At the end of a move along `direction`."""
        vectors = self._by_stack(direction)
        rows = zip(self._leaders, *map(self.stacking.stacked, (start, end)), vectors, strict=True)
        found = [leader.group.velocity(a, b, vector) for leader, a, b, vector in rows]
        return direction if all(map(is_, found, vectors)) else self._flat(found)

    def moved(self, point: list[Tensor], step: Tensor, remove_drift: bool) -> list[Tensor] | None:
        """A new point, or None if a group could not take the whole step."""
        result, stacks, vectors = [], self.stacking.stacked(point), self._by_stack(step)
        for index, leader in enumerate(self._leaders):
            group, values = leader.group, stacks[index].clone()
            saturated = group.move(values, vectors[index], leader.motion, []).saturated
            if saturated is not None and saturated.any():
                members = self.stacking.members[index]
                for i, mask in zip(members, saturated.reshape(len(members), -1), strict=True):
                    self.blocks[i].state["saturated"] += mask.count_nonzero()
                return None
            if remove_drift and isinstance(group, Constrained) and group.drifts:
                values = group.without_drift(values)
            result.append(leader.keeping_fixed(stacks[index], values))
        return self.stacking.separate(result)


class Stacking:
    """Stacks small parameters that are alike, so that one op serves them all."""

    def __init__(self, kinds: Sequence[Hashable]) -> None:
        """Parameters of one kind make a stack."""
        members = defaultdict(list)
        for index, kind in enumerate(kinds):
            members[kind].append(index)
        #: The parameters' indices, for each stack.
        self.members: list[list[int]] = list(members.values())
        self._count = len(kinds)

    def stacked(self, tensors: Sequence[Tensor], dim: int = 0) -> list[Tensor]:
        """A parameter on its own gets no new dimension, and is not copied."""
        return [
            torch.stack([tensors[i] for i in indices], dim) if indices[1:] else tensors[indices[0]]
            for indices in self.members
        ]

    def separate(self, stacks: Sequence[Tensor], dim: int = 0) -> list[Tensor]:
        """The inverse of `stacked`, as views."""
        found: dict[int, Tensor] = {}
        for indices, stack in zip(self.members, stacks, strict=True):
            found.update(zip(indices, stack.unbind(dim) if indices[1:] else [stack], strict=True))
        return [found[i] for i in range(self._count)]
