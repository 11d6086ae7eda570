"""How a row of numbers holds a rotation or a pose, as a string such as "xyz+rotvec" says."""

from __future__ import annotations

import itertools
from typing import NamedTuple

ROTATIONS = ("rotvec", "quat_xyzw", "quat_wxyz", "6d", "6d_offset")
_WIDTHS = {
    "rotvec": 3,
    "quat_xyzw": 4,
    "quat_wxyz": 4,
    "6d": 6,
    "6d_offset": 6,
    "xyz": 3,
    "log_scale": 1,
}


class Fields(NamedTuple):
    """The fields of a pose, in the order of its row."""

    names: tuple[str, ...]

    @property
    def width(self) -> int:
        return sum(self.widths)

    @property
    def widths(self) -> list[int]:
        return [_WIDTHS[name] for name in self.names]

    @property
    def rotation(self) -> str:
        return next(name for name in self.names if name in ROTATIONS)

    @property
    def has_scale(self) -> bool:
        return "log_scale" in self.names

    def place(self, name: str) -> slice:
        start = sum(self.widths[: self.names.index(name)])
        return slice(start, start + _WIDTHS[name])


#: By their strings. Each has one rotation and a translation, and perhaps a scale, in any order.
PACKED_POSES = {
    "+".join(names): Fields(names)
    for others in (["xyz"], ["xyz", "log_scale"])
    for rotation in ROTATIONS
    for names in itertools.permutations([*others, rotation])
}
#: The numbers in each kind of row.
ROW_WIDTHS = {name: _WIDTHS[name] for name in ROTATIONS}
ROW_WIDTHS |= {name: fields.width for name, fields in PACKED_POSES.items()}
