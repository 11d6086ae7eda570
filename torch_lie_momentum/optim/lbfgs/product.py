"""Several parameters as one point of the product of their groups, with flat vectors."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...engine import placement
from ...engine.admission import Place
from ...engine.state import State
from ...groups.base import Constrained, Group, Motion


class Factor(NamedTuple):
    param: Tensor
    place: Place
    state: State
    group: Group
    motion: Motion


def values_of(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """A contiguous copy, as real numbers."""
    values = torch.empty(tensor.shape, dtype=dtype, device=tensor.device)
    values.copy_(tensor)  # of a subclass, this returns another subclass
    return placement.real(values)


def assign(param: Tensor, point: Tensor) -> None:
    param.copy_(torch.view_as_complex(point) if param.is_complex() else point)


class Product:
    """A point is a list of tensors. In a flat vector, each block of like entries is one run.

    Entries are alike if they share their param group, their group and their part of its vectors.
    """

    def __init__(self, factors: list[Factor], point: list[Tensor]) -> None:
        self.factors, self._point = factors, point
        self._dtype = functools.reduce(torch.promote_types, (each.dtype for each in point))
        self._shapes: list[tuple[int, ...]] = []
        blocks: dict[Any, list[tuple[int, int, int]]] = defaultdict(list)
        for i, (factor, values) in enumerate(zip(factors, point, strict=True)):
            group = factor.group
            shape = (*values.shape[: values.dim() - len(group.shape)], *group.algebra_shape)
            self._shapes.append(shape)
            for part, width in enumerate(group.blocks or (0,)):
                size = math.prod(shape[:-1]) * width if width else math.prod(shape)
                blocks[factor.place.group_index, group.name, part].append((i, part, size))
        self._pieces = [piece for block in blocks.values() for piece in block]
        self.block_sizes = [sum(size for *_, size in block) for block in blocks.values()]
        self._weights, self._unweighted = None, False
        if not any(factor.group.custom for factor in factors):
            ones = point[0].new_ones(sum(self.block_sizes), dtype=self._dtype)
            self._weights = self.covector(point, ones)
            self._unweighted = torch.equal(self._weights, ones)

    def flatten(self, vectors: Sequence[Tensor], lead: tuple[int, ...] = ()) -> Tensor:
        """`lead` is the shape of any dimensions that come before a vector's own."""
        if len(self._pieces) == 1:
            return vectors[0].reshape(*lead, -1)
        pairs = zip(self.factors, vectors, strict=True)
        parts = [v.split(f.group.blocks, -1) if f.group.blocks else [v] for f, v in pairs]
        device = self._point[0].device
        runs = [parts[i][j].reshape(*lead, n).to(device, self._dtype) for i, j, n in self._pieces]
        return torch.cat(runs, -1)

    def unflatten(self, flat: Tensor) -> list[Tensor]:
        lead, parts = flat.shape[:-1], defaultdict(list)
        if len(self._pieces) == 1:
            return [flat.reshape(lead + self._shapes[0])]
        runs = flat.split([n for *_, n in self._pieces], -1)
        for (i, part, _), run in zip(self._pieces, runs, strict=True):
            shape, blocks = self._shapes[i], self.factors[i].group.blocks
            shape = (*shape[:-1], blocks[part]) if blocks else shape
            parts[i].append(run.reshape(lead + shape).to(self._point[i]))
        return [p[0] if len(p) == 1 else torch.cat(p, -1) for _, p in sorted(parts.items())]

    def _each(
        self, method: Callable[[Group], Any], point: list[Tensor], flat: Tensor
    ) -> list[Tensor]:
        triples = zip(self.factors, point, self.unflatten(flat), strict=True)
        return [method(factor.group)(values, vector) for factor, values, vector in triples]

    def covectors(self, point: list[Tensor], flat: Tensor) -> list[Tensor]:
        return self._each(lambda group: group.covector, point, flat)

    def covector(self, point: list[Tensor], flat: Tensor) -> Tensor:
        if self._weights is not None:
            return flat if self._unweighted else flat * self._weights
        return self.flatten(self.covectors(point, flat))

    def tangent(self, point: list[Tensor], flat: Tensor) -> Tensor:
        return self.flatten(self._each(lambda group: group.tangent, point, flat))

    def gradient(self, point: list[Tensor], grads: list[Tensor]) -> Tensor:
        """∇φ, from autograd's gradients."""
        triples = zip(self.factors, point, grads, strict=True)
        vectors = [f.group.gradient(p, grad, f.motion.left, 1.0) for f, p, grad in triples]
        return self.flatten(vectors)

    def moved(self, point: list[Tensor], step: Tensor, remove_drift: bool) -> list[Tensor] | None:
        """A new point, or None if a group could not take the whole step."""
        result = []
        for factor, values, vector in zip(self.factors, point, self.unflatten(step), strict=True):
            group, values = factor.group, values.clone()
            saturated = group.move(values, vector, factor.motion, []).saturated
            if saturated is not None and saturated.any():
                factor.state["saturated"] += saturated.count_nonzero()
                return None
            if remove_drift and isinstance(group, Constrained) and group.drifts:
                values = group.without_drift(values)
            result.append(values)
        return result
