"""Reads and writes 3-D pose graphs in g2o's text format, for the examples.

VERTEX_SE3:QUAT id x y z qx qy qz qw
EDGE_SE3:QUAT i j x y z qx qy qz qw   and the 21 upper entries of a 6×6 information matrix
FIX id ...
"""

from __future__ import annotations

import codecs
import math
import re
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

VERTEX, EDGE = "VERTEX_SE3:QUAT", "EDGE_SE3:QUAT"
_ROW, _COLUMN = torch.triu_indices(6, 6)


class GraphError(ValueError):
    """One line that names the place in the file and the cause."""


@dataclass
class Graph:
    ids: list[int]  # the file's name of each vertex, ascending
    poses: Tensor  # (vertices, 4, 4)
    edges: Tensor  # (edges, 2), as positions in `ids`
    measurements: Tensor  # (edges, 4, 4): pose j in the frame of pose i
    information: Tensor  # (edges, 6, 6), translation first
    fixed: list[int]  # positions in `ids`


def read(path: Path) -> Graph:
    vertices: dict[int, list[float]] = {}
    edges: list[tuple[list[int], list[float]]] = []
    fixed: list[int] = []
    mentions: dict[int, int] = {}  # the first line that refers to each id
    for number, (tag, *fields) in _lines(path):
        try:
            ids, values = _parse(tag, fields)
            if tag == VERTEX and ids[0] in vertices:
                raise ValueError(f"vertex {ids[0]} is defined twice")
        except ValueError as error:
            raise GraphError(f"{path}, line {number}: {error}") from None
        if tag == VERTEX:
            vertices[ids[0]] = values
        elif tag == EDGE:
            edges.append((ids, values))
        else:
            fixed += ids
        for name in ids:
            mentions.setdefault(name, number)
    if not edges:
        raise GraphError(f"{path}: the file has no edges ({EDGE} lines)")

    ids = sorted(vertices or {name for ends, _ in edges for name in ends})
    position = {name: i for i, name in enumerate(ids)}
    for name, number in mentions.items():
        if name not in position:
            raise GraphError(f"{path}, line {number}: unknown vertex {name}")
    pairs = torch.tensor([[position[name] for name in ends] for ends, _ in edges])
    numbers = np.array([values for _, values in edges])
    measurements = _matrices(numbers[:, :7])
    information = torch.zeros(len(edges), 6, 6, dtype=torch.float64)
    information[:, _ROW, _COLUMN] = information[:, _COLUMN, _ROW] = torch.from_numpy(numbers[:, 7:])
    if vertices:
        poses = _matrices(np.array([vertices[name] for name in ids]))
    else:
        poses = chain(len(ids), pairs, measurements)
    return Graph(ids, poses, pairs, measurements, information, sorted({position[i] for i in fixed}))


def write(graph: Graph, path: Path) -> None:
    lines = [[VERTEX, name, *row] for name, row in zip(graph.ids, _rows(graph.poses), strict=True)]
    lines += [["FIX", graph.ids[i]] for i in graph.fixed]
    uppers = graph.information[:, _ROW, _COLUMN].tolist()
    for (i, j), row, upper in zip(
        graph.edges.tolist(), _rows(graph.measurements), uppers, strict=True
    ):
        lines.append([EDGE, graph.ids[i], graph.ids[j], *row, *upper])
    # Through a second file, so that a full disk cannot destroy an input that is being replaced.
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    partial.write_text("".join(" ".join(map(str, line)) + "\n" for line in lines))
    partial.replace(path)


def chain(count: int, edges: Tensor, measurements: Tensor) -> Tensor:
    """Poses from a breadth-first spanning tree of each connected part of the graph."""
    neighbours = defaultdict(list)
    for (i, j), forth, back in zip(
        edges.tolist(), measurements, measurements.inverse(), strict=True
    ):
        neighbours[i].append((j, forth))
        neighbours[j].append((i, back))
    poses: dict[int, Tensor] = {}
    for root in range(count):
        queue = deque([] if root in poses else [root])
        poses.setdefault(root, torch.eye(4, dtype=torch.float64))
        while queue:
            i = queue.popleft()
            for j, relative in neighbours[i]:
                if j not in poses:
                    poses[j] = poses[i] @ relative
                    queue.append(j)
    return torch.stack([poses[i] for i in range(count)])


def _lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise GraphError(f"{path}: {error.strerror}") from None
    # Only comments can hold more than ASCII, so bytes of an unknown code page do no harm.
    text = data.decode(_encoding(data), errors="replace")
    for number, line in enumerate(re.split("\r\n|\r|\n", text), 1):
        if fields := line.partition("#")[0].replace("\ufeff", "").strip("\x1a").split():
            yield number, fields


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def _parse(tag: str, fields: list[str]) -> tuple[list[int], list[float]]:
    if re.match(r"(VERTEX|EDGE)(_SE2|_XY$|2$)", tag):
        raise ValueError(f"{tag} belongs to a 2-D graph; only 3-D ones ({EDGE}) can be solved")
    counts = {VERTEX: (1, 7), EDGE: (2, 28), "FIX": (max(1, len(fields)), 0)}
    if tag not in counts:
        raise ValueError(f"unknown record {tag[:40]!r}; expected {VERTEX}, {EDGE} or FIX")
    ids, numbers = counts[tag]
    if len(fields) != ids + numbers:
        raise ValueError(f"{tag} needs {ids + numbers} values, but has {len(fields)}")
    for field in fields[:ids]:
        if not re.fullmatch(r"[+-]?\d+", field):
            raise ValueError(f"the vertex id {field!r} is not a whole number")
    values = [_number(field) for field in fields[ids:]]
    if values:
        length = math.hypot(*values[3:7])
        if length == 0:
            raise ValueError("the quaternion is zero")
        values[3:7] = [value / length for value in values[3:7]]
    return [int(field) for field in fields[:ids]], values


def _number(field: str) -> float:
    try:
        if math.isfinite(value := float(field)):
            return value
    except ValueError:
        pass
    raise ValueError(f"{field!r} is not a finite number, written like -1.5 or 2e-3")


def _matrices(rows: np.ndarray) -> Tensor:
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_quat(rows[:, 3:]).as_matrix(), rows[:, :3]
    return torch.from_numpy(poses)


def _rows(poses: Tensor) -> list[list[float]]:
    matrices = poses.detach().numpy()
    quaternions = Rotation.from_matrix(matrices[:, :3, :3]).as_quat()
    return np.hstack([matrices[:, :3, 3], quaternions]).tolist()
