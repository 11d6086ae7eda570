"""Finds the group that a parameter was declared to be in. It is never guessed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import geoopt
from torch import Tensor

from . import pypose, stiefel
from .base import Constrained, Group
from .euclidean import Numbers
from .foreign import Foreign
from .manifold import LieManifold
from .recast import ComplexPairs
from .son import rotations
from .strings import named
from .unitary import Unitary, require_complex

_COMPLEX: dict[str, Callable[[Sequence[int]], Constrained]] = {
    "unitary": Unitary()._group,
    "stiefel": partial(stiefel.frames, is_complex=True),
    "stiefel_conv": partial(stiefel.filters, is_complex=True),
}
_STIEFEL = (geoopt.CanonicalStiefel, geoopt.EuclideanStiefel, geoopt.EuclideanStiefelExact)


def declaration(param: Tensor, name: str | Group | None) -> geoopt.Manifold | str | Group | None:
    """The parameter's own manifold, or else the name that its param group gives."""
    if pypose.is_lie_tensor(param):
        return pypose.group_of(param).name
    own = getattr(param, "manifold", None)
    if isinstance(own, str) and own != name:
        raise TypeError(f"its attribute manifold is {own!r}. A name belongs in its param group")
    if type(own) is geoopt.Euclidean:
        return "euclidean"
    return own if isinstance(own, geoopt.Manifold) else name


def group_of(param: Tensor, name: str | Group | None) -> Group:
    if isinstance(name, Group):
        return name
    manifold, shape = declaration(param, name), param.shape
    if manifold in (None, "euclidean"):
        return Numbers()
    if manifold == "unitary" or isinstance(manifold, Unitary):
        require_complex(param.dtype)
        manifold = "unitary"
    if param.is_complex() and isinstance(manifold, str) and manifold in _COMPLEX:
        return ComplexPairs.of(_COMPLEX[manifold](shape))
    if not param.is_floating_point():
        message = f"{manifold} needs a real floating-point dtype, not {param.dtype}"
        if param.is_complex():
            message += '. Complex matrices can be declared "unitary" or "stiefel"'
        raise TypeError(message)
    if pypose.is_lie_tensor(param):
        return pypose.group_of(param)
    if isinstance(manifold, str):
        return named(manifold, shape)
    if isinstance(manifold, LieManifold):
        return manifold._group(shape)
    assert isinstance(manifold, geoopt.Manifold)
    manifold.assert_check_point(param)
    if type(manifold) is geoopt.EuclideanStiefel:
        return stiefel.frames(shape)
    if type(manifold) in _STIEFEL and shape[-1] == shape[-2] >= 2:
        canonical = isinstance(manifold, geoopt.CanonicalStiefel)
        return rotations(shape[-1], reflections=True, canonical=canonical)
    return Foreign(tuple(shape[len(shape) - manifold.ndim :]), manifold)
