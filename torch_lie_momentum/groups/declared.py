"""Which group a parameter was declared to be in. It is never guessed."""

from __future__ import annotations

from collections.abc import Sequence

import geoopt
from torch import Tensor

from .base import TOLERANCE, Group
from .euclidean import Numbers
from .foreign import Foreign
from .manifold import LieManifold
from .quaternion import UnitQuaternion
from .se3 import SE3
from .so3 import SO3
from .son import SOn, SquareRotations, rotations

NAMED: dict[str, geoopt.Manifold] = {
    "euclidean": geoopt.Euclidean(),
    "so3": SO3(),
    "so": SOn(),
    "se3": SE3(),
    "quat_xyzw": UnitQuaternion("xyzw"),
    "quat_wxyz": UnitQuaternion("wxyz"),
}
_STIEFEL = (geoopt.CanonicalStiefel, geoopt.EuclideanStiefel, geoopt.EuclideanStiefelExact)


def manifold_of(param: Tensor, name: str | None) -> geoopt.Manifold | None:
    """The parameter's own manifold, or else the one that its param group names."""
    own = getattr(param, "manifold", None)
    if isinstance(own, geoopt.Manifold):
        return own
    return None if name is None else NAMED[name]


def group_of(param: Tensor, name: str | None) -> Group:
    manifold, shape = manifold_of(param, name), param.shape
    if manifold is None or type(manifold) is geoopt.Euclidean:
        return Numbers()
    if not param.is_floating_point():
        raise TypeError(f"the {manifold} needs a real floating-point dtype, not {param.dtype}")
    if isinstance(manifold, LieManifold):
        return manifold._group(shape)
    manifold.assert_check_point(param)
    if type(manifold) in _STIEFEL and shape[-1] == shape[-2] >= 2:
        canonical = isinstance(manifold, geoopt.CanonicalStiefel)
        return rotations(shape[-1], reflections=True, canonical=canonical)
    return Foreign(tuple(shape[len(shape) - manifold.ndim :]), manifold)


def resemblance(sample: Tensor, shape: Sequence[int], sharded: bool) -> str | None:
    """The group that an undeclared parameter appears to be in, from its first rows.

    Orthogonal matrices and unit 4-vectors are common as the start of ordinary weights, so they
    count only when sharded, where FSDP may have dropped the user's manifold.
    """
    element = tuple(shape[-2:])
    for name, shapes in (("so3", [(3, 3)]), ("se3", [(4, 4), (3, 4)])):
        whole = element in shapes and sample.shape[-2:] == element
        if whole and NAMED[name]._group(shape).fault(sample) is None:
            return name
    square = len(element) == 2 and element[0] == element[1] >= 2
    if sharded and square and SquareRotations(element).distance(sample).max() <= TOLERANCE:
        return "so"
    if sharded and shape[-1] == 4 and (sample.square().sum(-1) - 1).abs().max() <= TOLERANCE:
        return 'quat_xyzw" or "quat_wxyz'
    return None
