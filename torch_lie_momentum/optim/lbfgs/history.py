"""The secants as `opt.state` keeps them: with each parameter, and with the batch first.

That way users can add and remove rows, as with any other state.
"""

from __future__ import annotations

from torch import Tensor

from ...common.complex_numbers import real
from ...groups.base import Group
from .product import Product
from .secants import Secants

KEYS = ("s", "y")


def oldest_first(stored: Tensor, group: Group) -> Tensor:
    """A view with the history as its first dimension."""
    vector_dims = len(group.algebra_shape) - group.paired
    return real(stored.movedim(-1 - vector_dims, 0))


def load(space: Product) -> tuple[Tensor, Tensor]:
    """s and y, with a flat vector in each row."""

    def rows(key: str) -> Tensor:
        vectors = [oldest_first(block.state[key], block.group) for block in space.blocks]
        return space.flatten(vectors, lead=(len(vectors[0]),))

    return rows("s"), rows("y")


def store(space: Product, secants: Secants) -> None:
    for key, rows in zip(KEYS, secants.stored(), strict=True):
        for block, vectors in zip(space.blocks, space.unflatten(rows), strict=True):
            oldest_first(block.state[key], block.group).copy_(vectors)
