"""Finds the group that a parameter was declared to be in. It is never guessed."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import geoopt
from torch import Tensor

from ..common.fields import PACKED_POSES, ROTATIONS, ROW_WIDTHS
from . import foreign, stiefel
from .base import Constrained, Group, Numbers, element_shape
from .foreign import Foreign
from .manifold import LieManifold
from .packed import PackedPoses
from .quaternion import Quaternions
from .se2 import SE2
from .se3 import SE3
from .sim3 import Sim3
from .so3 import SO3
from .son import SOn, rotations
from .stiefel import ComplexPairs
from .stored import RotationVectors, TwoRows
from .unitary import Unitary, require_complex

# The strings that declare a group, as the option `manifold` takes them.


_ROTATIONS = {
    "rotvec": RotationVectors(),
    "quat_xyzw": Quaternions((4,), "xyzw"),
    "quat_wxyz": Quaternions((4,), "wxyz"),
    "6d": TwoRows((6,), is_offset=False),
    "6d_offset": TwoRows((6,), is_offset=True),
}


def _rotations(name: str, shape: Sequence[int]) -> Group:
    element_shape(shape, f'"{name}"', _ROTATIONS[name].shape)
    return _ROTATIONS[name]


def _packed_poses(name: str, shape: Sequence[int]) -> PackedPoses:
    fields = PACKED_POSES[name]
    row = element_shape(shape, f'"{name}"', (fields.width,))
    return PackedPoses(row, fields, _ROTATIONS[fields.rotation])


#: Each takes a parameter's shape, and raises a ValueError if it does not fit.
NAMED: dict[str, Callable[[Sequence[int]], Group]] = {
    "euclidean": lambda shape: Numbers(),
    "so3": SO3()._group,
    "so": SOn()._group,
    "unitary": Unitary()._group,
    "stiefel": stiefel.frames,
    "stiefel_conv": stiefel.filters,
    "se2": SE2()._group,
    "se3": SE3()._group,
    "sim3": Sim3()._group,
    **{name: partial(_rotations, name) for name in ROTATIONS},
    **{name: partial(_packed_poses, name) for name in PACKED_POSES},
}
GRAMMAR = (
    'Or list the fields of the last dimension in their order, joined by "+": one of '
    '"rotvec", "quat_xyzw", "quat_wxyz", "6d" and "6d_offset", perhaps "xyz", and with that '
    'perhaps "log_scale", as in "xyz+rotvec". A count in front repeats them, as in "23*rotvec", or '
    '"*rotvec" for any number. "quat_wxyz@1" has them in dimension 1. A comma moves on to the next '
    'parameter, as in "rotvec, xyz". A dict declares by name, as in {"*.quats": "quat_wxyz"}'
)
_WHOLE = ", ".join(repr(each) for each in (None, *NAMED) if each not in ROW_WIDTHS)
#: A translation on its own, which is an ordinary weight unless a comma joins it to a rotation.
XYZ = "xyz"
_WIDTHS = ROW_WIDTHS | {XYZ: 3}
_SHORT = reprlib.Repr()
_SHORT.maxstring = 80
_PART = re.compile(r"(?:([1-9][0-9]{0,8})?(\*))?([\w+]+)(?:@(-?[0-9]{1,2}))?", re.ASCII)


class Clause(NamedTuple):
    """The string of one parameter."""

    name: str
    is_counted: bool = False
    times: int | None = None  # None for any number
    dim: int | None = None


def malformed(value: object) -> ValueError:
    return ValueError(f"manifold must be one of {_WHOLE}, not {_SHORT.repr(value)}. {GRAMMAR}")


def parsed(string: str) -> Clause:
    if string in NAMED:
        return Clause(string)
    found = _PART.fullmatch(string)
    if not found or found[3] not in _WIDTHS or (found[2] and found[3] == XYZ):
        raise malformed(string)
    count, star, name, dim = found.groups()
    return Clause(name, bool(star), int(count) if count else None, int(dim) if dim else None)


def parts(manifold: str) -> list[str]:
    """A string for each parameter."""
    return [part.strip() for part in manifold.split(",")]


def named(manifold: str, shape: Sequence[int]) -> Group:
    """The group of a parameter of this shape. A ValueError if that does not fit."""
    if manifold in NAMED:
        return NAMED[manifold](shape)
    part = parsed(manifold)
    dim, width = -1 if part.dim is None else part.dim, _WIDTHS[part.name]
    size = shape[dim] if -len(shape) <= dim < len(shape) else 0
    count = part.times or (max(1, size // width) if part.is_counted else 1)
    if size != count * width:
        wanted = f"a multiple of {width}" if part.is_counted and not part.times else count * width
        needs = f"the shape (..., {wanted})" if part.dim is None else f"{wanted} in dimension {dim}"
        raise ValueError(f'"{manifold}" needs {needs}, not {tuple(shape)}')
    if part.name == XYZ:
        return Numbers()
    later = tuple(shape[dim % len(shape) + 1 :])
    repeats = later + (count,) * part.is_counted
    return replace(NAMED[part.name]((width,)), repeats=repeats, later_dims=len(later))


_COMPLEX: dict[str, Callable[[Sequence[int]], Constrained]] = {
    "unitary": Unitary()._group,
    "stiefel": partial(stiefel.frames, is_complex=True),
    "stiefel_conv": partial(stiefel.filters, is_complex=True),
}
_STIEFEL = (geoopt.CanonicalStiefel, geoopt.EuclideanStiefel, geoopt.EuclideanStiefelExact)


def declaration(param: Tensor, name: str | Group | None) -> geoopt.Manifold | str | Group | None:
    """The parameter's own manifold, or else the name that its param group gives."""
    if foreign.is_lie_tensor(param):
        return foreign.group_of_a_lie_tensor(param).name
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
    if foreign.is_lie_tensor(param):
        return foreign.group_of_a_lie_tensor(param)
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
