"""The contract between an optimizer and a group."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..common.products import norm
from ..common.reads import Reading

# Rounding a rotation to bfloat16 leaves it up to 8e-3 from the group.
TOLERANCE = 1e-2
PROJECT = "Start from finite values, and put them on it with torch_lie_momentum.project_"

_Group = TypeVar("_Group", bound="Group")


class Motion(NamedTuple):
    retraction: str
    left: bool
    #: Multiply by the true exp(Δx). On poses and general matrix groups, "exp" is another step.
    explicit: bool = False


class Outcome(NamedTuple):
    """Which elements were skipped, and which were cut short. None means none."""

    skipped: Tensor | None = None
    saturated: Tensor | None = None


@dataclass(frozen=True)
class Group(ABC):
    """All that an optimizer knows about a group, for elements of one shape.

    Points and their gradients are ``(*batch, *shape)``; vectors of the algebra are
    ``(*batch, *algebra_shape)``. A number or truth value for each element keeps the algebra's
    dimensions with size one, so that it broadcasts against vectors. Parameters whose groups are
    equal may be joined and stepped as one batch.
    """

    shape: tuple[int, ...]
    #: Further dimensions of the batch, in its points and its state. First come the `later_dims`.
    #: It ends with n if a row of the parameter holds n elements, one after another.
    repeats: tuple[int, ...] = field(default=(), kw_only=True)
    #: The dimensions of a parameter after that which holds its rows' numbers. No kernel takes any.
    later_dims: int = field(default=0, kw_only=True)

    #: Whether it uses matmuls, which must be shielded from autocast and TF32, so are not traced.
    #: Only such a group may read back from a GPU, once for a batch, to spare itself the masking.
    multiplies: ClassVar[bool] = False
    #: Whether its elements are alike, so that a batch may be cut up or joined to others.
    uniform: ClassVar[bool] = True
    #: Whether it is a vector space, on which weight decay acts. All others are `Constrained`.
    flat: ClassVar[bool] = False
    #: Whether a vector is a change of the point's own numbers, and so best lies as they do.
    embedded: ClassVar[bool] = False
    #: Whether rounding errors add up over its steps.
    drifts: ClassVar[bool] = False
    #: Whether the user supplied its geometry. Its metric may then be any, and it may keep tensors
    #: from a step, which autograd must be able to use. Our own weigh each entry by a constant.
    custom: ClassVar[bool] = False
    #: Whether its parameters are complex. Its points and vectors then end in a dimension of two,
    #: for the real and the imaginary part, so that optimizers need know only real numbers.
    paired: ClassVar[bool] = False
    #: Whether a parameter's gradient is by a twist, as in pypose, and not by its numbers.
    has_twist_gradients: ClassVar[bool] = False
    #: Names that checkpoints of earlier releases may hold for it.
    former_names: ClassVar[tuple[str, ...]] = ()

    @property
    @abstractmethod
    def name(self) -> str:
        """Names the meaning of the optimizer's state. Checkpoints hold it: never change it."""

    @property
    def declared_as(self) -> str:
        """Its name in messages."""
        return self.name

    @property
    def element_dims(self) -> int:
        """The dimensions of a parameter that make one element, or one run of its `repeats`."""
        return len(self.shape) - self.paired + self.later_dims

    @property
    def count(self) -> int:
        """Of the elements in a row."""
        return math.prod(self.repeats[self.later_dims :])

    def single(self: _Group) -> _Group:
        """The group of its points, each on its own."""
        return replace(self, repeats=(), later_dims=0) if self.repeats else self

    def batch_shape(self, param: Tensor) -> tuple[int, ...]:
        return (*param.shape[: param.dim() - self.element_dims], *self.repeats)

    def as_points(self, numbers: Tensor) -> Tensor:
        """A view ``(*batch, *shape)`` of the real numbers of a parameter, or of its gradient."""
        if not self.repeats:
            return numbers
        rows = numbers.movedim(-1 - self.later_dims, -1) if self.later_dims else numbers
        return rows.unflatten(-1, self.repeats[self.later_dims :] + self.shape)

    def as_stored(self, points: Tensor, param: Tensor) -> Tensor:
        """Points in the shape of their parameter, and complex if that is."""
        if param.is_complex():
            return torch.view_as_complex(points)
        dim = -1 - self.later_dims
        if not self.later_dims:
            return points.reshape(param.shape)
        return points.reshape(param.movedim(dim, -1).shape).movedim(-1, dim)

    def lies_like_points(self, tail: tuple[int, ...]) -> bool:
        """Whether state with this shape for each element takes the strides of its parameter."""
        return self.embedded and tail == self.shape

    @property
    def algebra_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def kernel(self) -> str | None:
        """The name of its layout in the kernels, if it has one."""
        return None

    @property
    def row_kernel(self) -> tuple[tuple[str, int], ...] | None:
        """The layouts in one of its rows, each with how many of it follow each other."""
        return ((self.kernel, self.count),) if self.kernel else None

    @property
    def gain(self) -> float:
        """The Frobenius metric over its own. Only a group with a kernel need say."""
        return 1.0

    @property
    def reflects(self) -> bool:
        """Whether its matrices may have determinant −1. Only a group with a kernel need say."""
        return False

    @property
    def blocks(self) -> tuple[int, ...] | None:
        """The sizes of a vector's parts, where they differ in their units."""
        return None

    @property
    def pose_blocks(self) -> tuple[int, ...]:
        """The numbers of its coordinates that turn, shift and grow, as far as it does.

        It is empty for all but the rotations and poses of 2-D and 3-D.
        """
        return ()

    @property
    def has_planes(self) -> bool:
        """Whether a vector is a matrix whose singular values are the angles of its turns."""
        return False

    @property
    def is_tiny(self) -> bool:
        """Whether a CPU steps a large batch faster with the batch innermost in memory."""
        return not (self.flat or self.multiplies)

    @abstractmethod
    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        """A new tensor of ``scale`` × ∇φ, not finite wherever `grad` is not."""

    @abstractmethod
    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        """Reconstruct in place from Δx. An element whose step is not finite is left as it is.

        A manifold that needs both points to carry `vectors` along replaces them in that list.
        """

    def move_by_reading(self, point: Tensor, step: Tensor, motion: Motion) -> Reading[Outcome]:
        """`move`, for a group that `multiplies`. Its caller reads from the device for it."""
        yield from ()
        return self.move(point, step, motion, [])

    def covector(self, point: Tensor, vector: Tensor) -> Tensor:
        """The metric applied to `vector`. That is the metric in which ∇φ is the gradient."""
        return vector

    def derivatives(self, point: Tensor, grad: Tensor, left: bool) -> Tensor:
        """By the entries of a vector, from those by the numbers of one batch of points."""
        return self.covector(point, self.gradient(point, grad, left, 1.0))

    def by_coordinates(self, point: Tensor, grad: Tensor) -> Tensor:
        """The derivatives by the coordinates of `pose_blocks`, in the world's frame."""
        return self.derivatives(point, grad, left=False)

    def of_coordinates(self, coordinates: Tensor) -> Tensor:
        """The vector of the algebra that they stand for."""
        return coordinates

    def decaying(self, point: Tensor) -> list[Tensor]:
        """Views of the numbers of a rotation or pose that can shrink, and leave it on its group."""
        return []

    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return self.sum(a * self.covector(point, b))

    def carried(self, point: Tensor, vector: Tensor) -> Tensor:
        """A vector stored by the last step, as one at `point`. In a Lie algebra it is itself."""
        return vector

    def velocity(self, start: Tensor, end: Tensor, vector: Tensor) -> Tensor:
        """At the end of an explicit motion along `vector`. Only a screw changes it."""
        return vector

    def tangent(self, point: Tensor, values: Tensor) -> Tensor:
        """The vector at `point` that is nearest to any values of its shape."""
        return values

    def magnitudes(self, point: Tensor) -> Tensor:
        """For each entry of a vector, how large the numbers are that it changes, in its units."""
        batch = point.shape[: point.dim() - len(self.shape)]
        return point.new_ones(batch + self.algebra_shape)

    def stretch(self, step: Tensor, translation_scale: float) -> Tensor:
        """Multiply the translation in `step`, if it has one, in place."""
        return step

    def refusal(self, retraction: str) -> str | None:
        """Why this retraction cannot be used, or None."""
        return None

    def can_saturate(self, retraction: str) -> bool:
        """Whether `move` may cut a step short."""
        return False

    def device_refusal(self, device: torch.device) -> str | None:
        """Why it cannot be stepped on this device, or None."""
        return None

    def sum(self, values: Tensor) -> Tensor:
        dims = len(self.algebra_shape)
        return values.sum(last(dims), True) if dims else values

    def moving(self, x: Tensor, z: Tensor) -> Tensor:
        """Which elements have a vector that is not zero."""
        dims = last(len(self.algebra_shape))
        # On large elements truth values are slow, and x does not cancel exactly unless z is zero.
        if self.multiplies and dims:
            return norm(x, dims).sign_()
        return self._any(torch.logical_or(x, z))

    def screened(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """`step` with zeros for the elements in which it is not finite, and which those are."""
        # Two ops, where isfinite alone is four. v − v is zero or NaN, and NaN counts as true.
        skipped = self._any(step - step)
        return torch.where(skipped, 0, step), skipped

    def _any(self, values: Tensor) -> Tensor:
        dims = len(self.algebra_shape)
        return values.any(last(dims), True) if dims else values.bool()

    def on_points(self, each: Tensor) -> Tensor:
        """One value for each element, reshaped to broadcast against points."""
        batch = each.shape[: each.dim() - len(self.algebra_shape)]
        return each.reshape(batch + (1,) * len(self.shape))


@dataclass(frozen=True)
class Constrained(Group):
    """A group or manifold whose points obey equations."""

    drifts: ClassVar[bool] = True
    #: Whether the models that hold it normalize its numbers, so that almost any are a good start.
    normalizes: ClassVar[bool] = False

    @abstractmethod
    def distance(self, point: Tensor) -> Tensor:
        """The largest violation of the equations in each element, shaped ``batch``."""

    @abstractmethod
    def without_drift(self, point: Tensor) -> Tensor:
        """Points brought nearer, with their distance about squared. NaN for those too far off."""

    @abstractmethod
    def project(self, point: Tensor) -> Tensor:
        """The points of the group that are nearest to any values."""

    def gradient_without_drift(self, point: Tensor, grad: Tensor) -> Tensor:
        """The gradient that a model which normalizes would have had at `without_drift(point)`."""
        return grad

    def angle(self, step: Tensor, retraction: str) -> Tensor | None:
        """The largest angle through which Δx turns each element, if it is a thing that turns."""
        return None

    def can_saturate(self, retraction: str) -> bool:
        turns_only = 0 < len(self.pose_blocks) < 3
        return retraction == "skew" or not turns_only

    def fault(self, point: Tensor) -> str | None:
        """Why these points are not on the group and what to do about it, or None."""
        distance = self.distance(point).max().item()
        if distance <= TOLERANCE:
            return None
        if self.normalizes:
            if self.distance(self.without_drift(point)).max() <= TOLERANCE:
                return None
            return (
                f"is at distance {distance:.3g} from the group {self.declared_as!r}, and cannot be "
                f"normalized: it holds a zero, parallel rows, NaN or inf. {PROJECT}"
            )
        return (
            f"is at distance {distance:.3g} from the group {self.declared_as!r}, and at most "
            f"{TOLERANCE} is accepted. {PROJECT}"
        )

    def poison(self, values: Tensor) -> Tensor:
        """NaN for each point or gradient that is not finite, else zero; it broadcasts to them."""
        total = values.sum(last(len(self.shape)), True) if self.shape else values
        return total - total


def last(count: int) -> int | tuple[int, ...]:
    """The last dimensions. Reductions are quicker to start with a number than with a tuple."""
    return -1 if count == 1 else tuple(range(-count, 0))


def element_shape(shape: Sequence[int], name: str, *accepted: tuple[int, ...]) -> tuple[int, ...]:
    """The first of the accepted shapes that `shape` ends with."""
    for candidate in accepted:
        if tuple(shape[-len(candidate) :]) == candidate:
            return candidate
    wanted = " or ".join(f"(..., {', '.join(map(str, each))})" for each in accepted)
    raise ValueError(f"{name} needs the shape {wanted}, not {tuple(shape)}")


_WORTH_A_LOOK = 1 << 14  # numbers


@dataclass(frozen=True)
class Numbers(Group):
    shape: tuple[int, ...] = ()

    name = "euclidean"
    kernel = "number"
    flat = True
    embedded = True

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        return grad * scale

    def magnitudes(self, point: Tensor) -> Tensor:
        return point.abs()

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        # A CPU masks far more slowly than it adds, and reading a sum there waits for nothing.
        large = step.is_cpu and step.numel() >= _WORTH_A_LOOK and type(step) is Tensor
        if large and not torch.compiler.is_compiling() and math.isfinite(step.sum()):
            point.add_(step)
            return Outcome()
        point.add_(step.nan_to_num(0, 0, 0))
        return Outcome((step - step).bool())
