"""geoopt's manifold interface, written once in terms of the Lie algebra."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from geoopt.utils import size2shape
from torch import Tensor

from ..common.matrices import identity_like
from ..common.precision import exact, widened
from .base import Constrained


def _root(square: Tensor) -> Tensor:
    """The root's slope is infinite at zero, where this has the subgradient zero."""
    return torch.where(square == 0, 0, torch.where(square == 0, 1, square).sqrt())


class LieManifold(geoopt.Manifold):
    """A Lie group with a right-invariant metric; vectors are carried by right translation."""

    reversible = True

    @abstractmethod
    def _group(self, shape: Sequence[int]) -> Constrained:
        """The optimizer's view of a tensor of this shape. A ValueError if there is none."""

    @abstractmethod
    def _tangent(self, x: Tensor, vector: Tensor) -> Tensor:
        """The tangent at x of a vector of the algebra."""

    @abstractmethod
    def _exp(self, x: Tensor, vector: Tensor) -> Tensor:
        """exp(vector) x."""

    @abstractmethod
    def _log(self, x: Tensor, y: Tensor) -> Tensor:
        """The vector with exp(vector) x = y."""

    def _identity(self, blank: Tensor) -> Tensor:
        """Identities in the shape, type and place of `blank`."""
        return blank + identity_like(blank)

    def _sample(self, blank: Tensor) -> Tensor:
        return self.projx(torch.randn_like(blank))

    def _gradient(self, x: Tensor, u: Tensor) -> Tensor:
        x, u = torch.broadcast_tensors(x, u)
        return self._group(x.shape).gradient(x, u, False, 1.0)

    def _coordinates(self, x: Tensor, u: Tensor) -> Tensor:
        """The inverse of `_tangent`. It is the gradient where the metric is the ambient one."""
        return self._gradient(x, u)

    def _inner(self, x: Tensor, a: Tensor, b: Tensor, keepdim: bool) -> Tensor:
        group = self._group(x.shape)
        product = group.on_points(group.inner(x, a, b))
        return product if keepdim else product.reshape(product.shape[: -self.ndim])

    @exact
    def projx(self, x: Tensor) -> Tensor:
        return self._group(x.shape).project(x)

    @exact
    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._tangent(x, self._gradient(x, u))

    @exact
    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._tangent(x, self._coordinates(x, u))

    @exact
    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        a = self._coordinates(x, u)
        return self._inner(x, a, a if v is None else self._coordinates(x, v), keepdim)

    @exact
    @widened
    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self._exp(x, self._coordinates(x, u))

    @exact
    @widened
    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self._exp(x, self._coordinates(x, u))

    @exact
    @widened
    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self._tangent(x, self._log(x, y))

    @exact
    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self._tangent(y, self._coordinates(x, v))

    @exact
    @widened
    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        vector = self._log(x, y)
        return self._inner(x, vector, vector, keepdim)

    @widened
    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return _root(self.dist2(x, y, keepdim=keepdim))

    def norm(self, x: Tensor, u: Tensor, *, keepdim: bool = False) -> Tensor:
        return _root(self.inner(x, u, keepdim=keepdim))

    def random(self, *size: Any, dtype: Any = None, device: Any = None) -> Tensor:
        """Random points. `size` is the whole shape, as in ``SE3().random(10, 4, 4)``."""
        return geoopt.ManifoldTensor(self._sample(self._blank(size, dtype, device)), manifold=self)

    def origin(self, *size: Any, dtype: Any = None, device: Any = None, seed: Any = None) -> Tensor:
        """Identities, in a tensor of the whole shape `size`."""
        points = self._identity(self._blank(size, dtype, device)).contiguous()
        return geoopt.ManifoldTensor(points, manifold=self)

    def _blank(self, size: Any, dtype: Any, device: Any) -> Tensor:
        shape = size2shape(*size)
        self._assert_check_shape(shape, "x")
        return torch.zeros(shape, dtype=dtype, device=device)

    def _check_shape(self, shape: Sequence[int], name: str) -> tuple[bool, str | None]:
        try:
            self._group(shape)
        except ValueError as error:
            return False, f"`{name}`: {error}"
        return True, None

    @exact
    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        if x.numel() == 0:
            return True, None
        group = self._group(x.shape)
        distance = group.distance(x).max().item()
        if not distance <= atol + rtol:
            return False, f"`x` is at distance {distance:.3g} with atol={atol}, rtol={rtol}"
        fault = group.fault(x)
        return fault is None, fault and f"`x` {fault}"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        if torch.allclose(self.proju(x, u), u, atol=atol, rtol=rtol):
            return True, None
        return False, f"`u` is not tangent at `x` with atol={atol}, rtol={rtol}"
