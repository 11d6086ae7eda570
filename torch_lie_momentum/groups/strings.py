"""The strings that declare a group, as the option `manifold` takes them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..common.fields import PACKED_POSES, ROTATIONS, ROW_WIDTHS
from . import stiefel
from .base import Group, element_shape
from .euclidean import Numbers
from .packed import PackedPoses
from .quaternion import Quaternions
from .rotation_vector import RotationVectors
from .se2 import SE2
from .se3 import SE3
from .sim3 import Sim3
from .so3 import SO3
from .son import SOn
from .two_rows import TwoRows
from .unitary import Unitary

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
#: For each way to store a 3-D rotation or pose, the name of its matrices.
_KINDS = {"so3": "so3", "se3": "se3", "sim3": "sim3"} | dict.fromkeys(ROTATIONS, "so3")
_KINDS |= {name: "sim3" if fields.has_scale else "se3" for name, fields in PACKED_POSES.items()}


class Counted(NamedTuple):
    """A string such as "23*rotvec"."""

    repeats: int
    name: str


def counted(manifold: str) -> Counted | None:
    found = re.fullmatch(r"([1-9][0-9]*)\*(.*)", manifold)
    return Counted(int(found[1]), found[2]) if found and found[2] in ROW_WIDTHS else None


def _group(manifold: str, shape: Sequence[int]) -> Group:
    if manifold in NAMED:
        return NAMED[manifold](shape)
    run = counted(manifold)
    if run is None:
        raise ValueError(f"{manifold!r} names no group")
    width = ROW_WIDTHS[run.name]
    element_shape(shape, f'"{manifold}"', (run.repeats * width,))
    return replace(NAMED[run.name]((width,)), repeats=(run.repeats,))


def named(manifold: str, shape: Sequence[int]) -> Group:
    """The group of a parameter of this shape. A ValueError if that does not fit."""
    try:
        return _group(manifold, shape)
    except ValueError as error:
        if others := " or ".join(f'"{each}"' for each in _others_that_fit(manifold, shape)):
            raise ValueError(f"{error}. That shape fits manifold={others}") from None
        raise


def _others_that_fit(manifold: str, shape: Sequence[int]) -> list[str]:
    """Other ways to store the same thing. Those that take a row whole come before any count."""
    run = counted(manifold)
    kind = _KINDS.get(run.name if run else manifold)
    # Of the many orders of a similarity's fields, those with the scale last stand for all.
    names = [name for name in _KINDS if _KINDS[name] == kind and "log_scale+" not in name]
    whole = [name for name in names if _fits(name, shape)]
    width = shape[-1] if shape else 0
    runs = [f"{width // ROW_WIDTHS[name]}*{name}" for name in names if name in ROW_WIDTHS]
    return whole or [each for each in runs if _fits(each, shape)]


def _fits(manifold: str, shape: Sequence[int]) -> bool:
    try:
        _group(manifold, shape)
    except ValueError:
        return False
    return True
