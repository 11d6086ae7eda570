"""The contract between an optimizer and a group."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

# Rounding a rotation to bfloat16 leaves it up to 8e-3 from the group.
TOLERANCE = 1e-2


class Motion(NamedTuple):
    retraction: str
    left: bool


@dataclass(frozen=True)
class Group(ABC):
    """All that an optimizer knows about a group, for elements of one shape.

    Points and their gradients are ``(*batch, *shape)``; vectors of the algebra are
    ``(*batch, *algebra_shape)``. A number or truth value for each element keeps the algebra's
    dimensions with size one, so that it broadcasts against vectors. Parameters whose groups are
    equal may be joined and stepped as one batch.
    """

    shape: tuple[int, ...]

    #: Whether its step may read values back to the host, and so spare itself the masking.
    reads_back: ClassVar[bool] = False
    #: Whether it uses matmuls, which must be shielded from autocast and TF32, so are not traced.
    multiplies: ClassVar[bool] = False
    #: Whether its elements are alike, so that a batch may be cut up or joined to others.
    uniform: ClassVar[bool] = True
    #: Whether it is a vector space, on which weight decay acts and nothing drifts.
    flat: ClassVar[bool] = False

    @property
    @abstractmethod
    def name(self) -> str:
        """Names the meaning of the optimizer's state. Checkpoints hold it: never change it."""

    @property
    @abstractmethod
    def algebra_shape(self) -> tuple[int, ...]: ...

    @property
    def kernel(self) -> str | None:
        """The name of its layout in the CPU kernel, if it has one."""
        return None

    @property
    def gain(self) -> float:
        """The Frobenius metric over its own. Only a group with a kernel need say."""
        return 1.0

    @abstractmethod
    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        """A new tensor of ``scale`` × ∇φ, not finite wherever `grad` is not."""

    @abstractmethod
    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """The inner product in which ∇φ is the gradient."""

    @abstractmethod
    def move(self, point: Tensor, step: Tensor, motion: Motion) -> Tensor | None:
        """Reconstruct in place from a finite Δx, and tell which steps, if any, were cut short.

        An element whose step is zero keeps its value exactly.
        """

    @abstractmethod
    def distance(self, point: Tensor) -> Tensor:
        """The largest violation of the group's equations in each element, shaped ``batch``."""

    @abstractmethod
    def without_drift(self, point: Tensor) -> Tensor:
        """Points near the group, brought nearer: the distance should be about squared."""

    def advance(
        self, point: Tensor, step: Tensor, vectors: Sequence[Tensor], motion: Motion
    ) -> tuple[Sequence[Tensor], Tensor | None]:
        """`move`, and carry `vectors` to the new point. In a Lie algebra they need no carrying."""
        return vectors, self.move(point, step, motion)

    def stretch(self, step: Tensor, translation_scale: float) -> Tensor:
        """Multiply the translation in `step`, if it has one, in place."""
        return step

    def angle(self, step: Tensor, retraction: str) -> Tensor:
        """The largest angle through which Δx turns each element."""
        return torch.zeros_like(self.sum(step))

    def refusal(self, retraction: str) -> str | None:
        """Why this retraction cannot be used, or None."""
        return None

    def fault(self, point: Tensor) -> str | None:
        """Why these points are not on the group and what to do about it, or None."""
        distance = self.distance(point).max().item()
        if distance <= TOLERANCE:
            return None
        return (
            f"is at distance {distance:.3g} from the group {self.name!r}, and at most {TOLERANCE} "
            "is accepted. Start from finite values, and project them onto the group with the "
            "manifold's projx (for rotations, torch_lie_momentum.so3.project)"
        )

    def sum(self, values: Tensor) -> Tensor:
        dims = len(self.algebra_shape)
        return values.sum(_last(dims), True) if dims else values

    def moving(self, x: Tensor, z: Tensor) -> Tensor:
        """Which elements have a vector that is not zero."""
        return self._any(torch.logical_or(x, z))

    def not_finite(self, vector: Tensor) -> Tensor:
        # Two ops, where isfinite alone is four. v − v is zero or NaN, and NaN counts as true.
        return self._any(vector - vector)

    def _any(self, values: Tensor) -> Tensor:
        dims = len(self.algebra_shape)
        return values.any(_last(dims), True) if dims else values.bool()

    def spoilt(self, grad: Tensor) -> Tensor:
        """Which elements' gradients are not finite, shaped to broadcast against points."""
        return (grad - grad).any(_last(len(self.shape)), True)

    def on_points(self, each: Tensor) -> Tensor:
        """One value for each element, reshaped to broadcast against points."""
        extra = len(self.shape) - len(self.algebra_shape)
        return each.reshape(each.shape + (1,) * extra)


def _last(count: int) -> int | tuple[int, ...]:
    """The last dimensions. Reductions are quicker to start with a number than with a tuple."""
    return -1 if count == 1 else tuple(range(-count, 0))


def element_shape(shape: Sequence[int], name: str, *accepted: tuple[int, ...]) -> tuple[int, ...]:
    """The first of the accepted shapes that `shape` ends with."""
    for candidate in accepted:
        if tuple(shape[-len(candidate) :]) == candidate:
            return candidate
    wanted = " or ".join(f"(..., {', '.join(map(str, each))})" for each in accepted)
    raise ValueError(f"{name} needs the shape {wanted}, not {tuple(shape)}")
