"""Other libraries' parameters: those of geoopt's manifolds, and pypose's."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import geoopt
import torch
from torch import Tensor

from ..common.fields import PACKED_POSES
from .base import PROJECT, TOLERANCE, Constrained, Motion, Outcome, last
from .numerics import polar
from .numerics.cross_products import cross
from .packed import PackedPoses
from .quaternion import Quaternions

# Any other geoopt manifold, through its own retraction and transport.


# geoopt's retractions overflow or leave the manifold on steps far larger than the point itself.
_LONGEST_STEP = 100
# Those whose transport needs only the two points, and which use no factorization.
_BY_POINTS = (geoopt.Sphere, geoopt.Stereographic, geoopt.PoincareBall, geoopt.Lorentz)


@dataclass(frozen=True)
class Foreign(Constrained):
    """A manifold that the user supplies, through geoopt's interface.

    With no algebra, state is kept as tangent vectors at the current point.
    """

    manifold: geoopt.Manifold

    multiplies = True
    custom = True
    uniform = False  # its curvature, say, may differ along the batch

    @property
    def name(self) -> str:
        return f"geoopt.{type(self.manifold).__name__}"

    @property
    def has_planes(self) -> bool:
        return isinstance(self.manifold, geoopt.Stiefel)

    @property
    def drifts(self) -> bool:  # type: ignore[override]
        """These retract by projecting."""
        return type(self.manifold) not in (geoopt.Sphere, geoopt.Stereographic, geoopt.PoincareBall)

    def _largest(self, values: Tensor) -> Tensor:
        return values.abs().amax(last(len(self.shape)), True) if self.shape else values.abs()

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        # Some manifolds, Lorentz among them, change the gradient that they are given.
        return self.manifold.egrad2rgrad(point, grad * scale)

    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return self.manifold.inner(point, a, b, keepdim=True)

    def covector(self, point: Tensor, vector: Tensor) -> Tensor:
        with torch.enable_grad():
            other = torch.zeros_like(vector, requires_grad=True)
            product = self.inner(point.detach(), vector, other).sum()
            return torch.autograd.grad(product, other)[0]

    def tangent(self, point: Tensor, values: Tensor) -> Tensor:
        # The canonical Stiefel manifold's proju is no projection: it doubles a turn.
        project = polar.tangent if self.has_planes else self.manifold.proju
        return project(point, values)

    def _follow(self, point: Tensor, step: Tensor, vectors: Sequence[Tensor]) -> Sequence[Tensor]:
        """The new point and the vectors there, with one retraction where that is known to serve."""
        manifold = self.manifold
        if type(manifold) is geoopt.CanonicalStiefel:  # it turns any columns by one rotation
            columns = manifold.transp_follow_retr(point, step, torch.cat([point, *vectors], -1))
            return columns.split(point.shape[-1], -1)
        if type(manifold) in _BY_POINTS or not vectors:
            moved = manifold.retr(point, step)
            if len(vectors) > 1 and isinstance(manifold, geoopt.Stereographic):
                # Much of its transport depends on the points alone.
                return [moved, *manifold.transp(point, moved, torch.stack(list(vectors)))]
            return [moved, *(manifold.transp(point, moved, vector) for vector in vectors)]
        others = (manifold.transp_follow_retr(point, step, vector) for vector in vectors[1:])
        return [*manifold.retr_transp(point, step, vectors[0]), *others]

    def move(self, point: Tensor, step: Tensor, motion: Motion, vectors: list[Tensor]) -> Outcome:
        # First hope that nothing needs masking. A factorization would raise on NaN.
        tame, by_points = step, type(self.manifold) in _BY_POINTS
        if not by_points:
            tame = step.clamp(-_LONGEST_STEP, _LONGEST_STEP).nan_to_num_(0)
        results = self._follow(point, tame, vectors)
        # A transport between two points is spoilt by either, and treats all vectors alike.
        watched = results[1:2] if by_points and vectors else results
        low, high, *sums = torch.stack([*step.aminmax(), *map(torch.sum, watched)]).tolist()
        if -_LONGEST_STEP <= low <= high <= _LONGEST_STEP and math.isfinite(sum(sums)):
            point.copy_(results[0])
            vectors[:] = results[1:]
            return Outcome()

        step, skipped = self.screened(step)
        excess = self._largest(step) / (_LONGEST_STEP * (1 + self._largest(point)))
        finite_vectors = [vector.nan_to_num(0, 0, 0) for vector in vectors]
        results = self._follow(point, step / excess.clamp(min=1), finite_vectors)
        finite = self._largest(sum(results[1:], results[0])).isfinite()
        pairs = zip(results, [point, *vectors], strict=True)
        moved, *vectors[:] = (torch.where(finite & ~skipped, new, old) for new, old in pairs)
        point.copy_(moved)
        return Outcome(skipped, (excess > 1) | (~finite & ~skipped))

    def project(self, point: Tensor) -> Tensor:
        if type(self.manifold) in _BY_POINTS:
            return self.manifold.projx(point)
        # A projection by SVD raises on NaN.
        return self.manifold.projx(point.nan_to_num(0, 0, 0)) + self.poison(point)

    def without_drift(self, point: Tensor) -> Tensor:
        return self.project(point)

    def distance(self, point: Tensor) -> Tensor:
        relative = self._largest(self.project(point) - point) / self._largest(point).clamp(min=1)
        return relative.reshape(point.shape[: point.dim() - len(self.shape)])

    def fault(self, point: Tensor) -> str | None:
        fault = super().fault(point)
        if fault is None and self._largest(point).min() == 0:  # which a sphere "projects" to itself
            _, reason = self.manifold.check_point_on_manifold(point, explain=True, atol=TOLERANCE)
            return reason and f"is at a distance from {self.manifold} ({reason}). {PROJECT}"
        return fault


# pypose's parameters of the types SO3 and SE3. pypose itself is never imported.
#
# Their numbers are "quat_xyzw" and "xyz+quat_xyzw". But their ``.grad`` holds the derivatives by a
# twist δ that moves X to Exp(δ) X, with the translation first, and then a zero.


def is_lie_tensor(tensor: Tensor) -> bool:
    return _is_lie_type(type(tensor))


@functools.cache
def _is_lie_type(kind: type) -> bool:
    return any(each.__name__ == "LieTensor" for each in kind.__mro__)


@dataclass(frozen=True)
class _PyposeRotations(Quaternions):
    kernel = "pypose_so3"
    has_twist_gradients = True
    normalizes = False

    def gradient_without_drift(self, point: Tensor, grad: Tensor) -> Tensor:
        return grad

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        torque, padding = grad.split_with_sizes([3, 1], -1)
        if left:
            w, axial = self.split(point)
            twice = 2 * cross(torque, axial)
            torque = torque + w * twice + cross(twice, axial)
        return torch.where(padding == 0, torque, torch.nan).mul_(scale * 0.5)


@dataclass(frozen=True)
class _PyposePoses(PackedPoses):
    kernel = "pypose_se3"
    has_twist_gradients = True

    def gradient(self, point: Tensor, grad: Tensor, left: bool, scale: float | Tensor) -> Tensor:
        force, torque, padding = grad.split_with_sizes([3, 3, 1], -1)
        # pypose turns a pose about the world's origin, and we turn it in place.
        in_place = torque - cross(point.narrow(-1, 0, 3), force)
        return super().gradient(point, torch.cat([force, in_place, padding], -1), left, scale)


_SO3 = _PyposeRotations((4,), "xyzw")
_GROUPS = {"SO3": _SO3, "SE3": _PyposePoses((7,), PACKED_POSES["xyz+quat_xyzw"], _SO3)}


def group_of_a_lie_tensor(param: Tensor) -> Constrained:
    kind = type(getattr(param, "ltype", None)).__name__.removesuffix("Type")
    if kind not in _GROUPS:
        raise TypeError(
            f"it is a pypose LieTensor of the type {kind}, and only SO3 and SE3 can be stepped. "
            'Hold a Sim3 as torch.nn.Parameter(x.matrix().detach()) with manifold="sim3", and an '
            'so3 or se3 as torch.nn.Parameter(x.tensor()) with "rotvec" or "xyz+rotvec"'
        )
    return _GROUPS[kind]
