"""Reads and writes the format of Bundle Adjustment in the Large (Agarwal and others, 2010).

After the counts of cameras, points and observations come the observations (camera, point, x, y),
nine numbers for each camera (rotation vector, translation, f, k₁, k₂), and three for each point. A
file may be compressed, and may have comments that start with #.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from support import files
from torch_lie_momentum import se3, so3

# How each starts.
OTHER_FORMATS = {
    "# Bundle file": "Bundler",
    "NVM_V3": "VisualSFM",
    "# Camera list": "COLMAP",
    "# Image list": "COLMAP",
    "# 3D point list": "COLMAP",
}


@dataclass
class Scene:
    poses: Tensor  # (cameras, 4, 4), from the world to the camera, which looks along −z
    lenses: Tensor  # (cameras, 3): f, k₁ and k₂
    points: Tensor  # (points, 3)
    camera_of: Tensor  # (observations,)
    point_of: Tensor  # (observations,)
    pixels: Tensor  # (observations, 2), from the centre of the image


def read(path: Path) -> Scene:
    """A fault is a ValueError of one line, which names the place and the cause."""
    try:
        return _scene(_text(files.read(path)))
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def write(scene: Scene, path: Path) -> None:
    lines = [f"{len(scene.poses)} {len(scene.points)} {len(scene.pixels)}"]
    columns = scene.camera_of.tolist(), scene.point_of.tolist(), *scene.pixels.T.tolist()
    lines += [" ".join(map(str, row)) for row in zip(*columns, strict=True)]
    turns = so3.log(scene.poses[:, :3, :3])
    cameras = torch.cat([turns, scene.poses[:, :3, 3], scene.lenses], 1)
    lines += map(str, torch.cat([cameras.flatten(), scene.points.flatten()]).tolist())
    files.replace(path, "".join(line + "\n" for line in lines))


def _text(source: str) -> str:
    """Without comments, but with all its lines."""
    # A byte-order mark, and the mark that DOS puts at the end.
    text = re.sub("[\ufeff\x1a]", " ", source)
    for start, name in OTHER_FORMATS.items():
        if text.lstrip().startswith(start):
            raise ValueError(f"it is in the format of {name}, not of BAL. Convert the file first")
    return re.sub(r"#[^\r\n]*", "", text)


def _fault(text: str, position: int, cause: str) -> ValueError:
    """About the file's field at `position`."""
    seen = 0
    for number, line in enumerate(text.splitlines(), 1):
        fields = line.split()
        if seen + len(fields) > position:
            return ValueError(f"line {number}: {fields[position - seen][:40]!r} {cause}")
        seen += len(fields)
    return ValueError("the file is empty, or ends within its three counts")


def _number(field: str) -> float:
    try:
        return float(field)
    except ValueError:
        return math.nan


def _scene(text: str) -> Scene:
    fields = text.split()
    for position in range(3):
        if position >= len(fields) or not re.fullmatch(r"\+?0*[1-9]\d*", fields[position]):
            cause = "is no count. A BAL file starts with those of cameras, points and observations"
            raise _fault(text, position, cause)
    values = np.fromiter(map(_number, fields), float, len(fields))
    if not np.isfinite(values).all():
        cause = "is not a finite number, written like -1.5 or 2e-3"
        raise _fault(text, int(np.isfinite(values).argmin()), cause)
    cameras, points, observations = map(int, fields[:3])
    sizes = [3, 4 * observations, 9 * cameras, 3 * points]
    if len(values) != sum(sizes):
        raise ValueError(
            f"{cameras} cameras, {points} points and {observations} observations take {sum(sizes)} "
            f"numbers, but the file has {len(values)}"
        )
    _, seen, camera_rows, point_rows = torch.from_numpy(values).split(sizes)
    seen, camera_rows = seen.view(-1, 4), camera_rows.view(-1, 9)
    for column, (name, count) in enumerate([("camera", cameras), ("point", points)]):
        ids = seen[:, column]
        if (bad := (ids != ids.round()) | (ids < 0) | (ids >= count)).any():
            position = 3 + 4 * int(bad.nonzero()[0]) + column
            raise _fault(text, position, f"is no {name}: they go from 0 to {count - 1}")
    return Scene(
        poses=se3.from_parts(so3.exp(camera_rows[:, :3]), camera_rows[:, 3:6]),
        lenses=camera_rows[:, 6:].clone(),
        points=point_rows.view(-1, 3).clone(),
        camera_of=seen[:, 0].long(),
        point_of=seen[:, 1].long(),
        pixels=seen[:, 2:].clone(),
    )
