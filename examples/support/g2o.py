"""Reads and writes 2-D and 3-D pose graphs in g2o's text format, for the examples.

A record is a tag, its ids, a pose, and for an edge the upper entries of an information matrix. A
pose is x y z qx qy qz qw, or x y θ. An offset is where a sensor sits on its vertex, and an edge
that names offsets measures between those sensors.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from support import files, graphs
from support.graphs import Graph
from torch_lie_momentum import se3, so3


class Form(NamedTuple):
    dimension: int
    role: str
    vertices: int  # the ids of vertices that come first
    offsets: int  # and then those of offsets


FORMS = {
    "VERTEX_SE3:QUAT": Form(3, "vertex", 1, 0),
    "EDGE_SE3:QUAT": Form(3, "edge", 2, 0),
    "EDGE_SE3_OFFSET": Form(3, "edge", 2, 2),
    "EDGE_SE3_PRIOR": Form(3, "edge", 1, 1),
    "PARAMS_SE3OFFSET": Form(3, "offset", 0, 1),
    "VERTEX_SE2": Form(2, "vertex", 1, 0),
    "EDGE_SE2": Form(2, "edge", 2, 0),
    "EDGE_SE2_OFFSET": Form(2, "edge", 2, 2),
    "EDGE_PRIOR_SE2": Form(2, "edge", 1, 0),
    "PARAMS_SE2OFFSET": Form(2, "offset", 0, 1),
}
_TAGS = {2: ("VERTEX_SE2", "EDGE_SE2"), 3: ("VERTEX_SE3:QUAT", "EDGE_SE3:QUAT")}
_TORO = ("VERTEX2", "EDGE2", "VERTEX3", "EDGE3", "VERTEX", "EDGE")
_POSE_SIZE = {2: 3, 3: 7}
# Where the entries of an edge's information matrix lie in a 6×6 one.
_UPPER = {2: torch.tensor([0, 1, 5])[torch.triu_indices(3, 3)], 3: torch.triu_indices(6, 6)}
_FIELD = re.compile(r"[^\s\ufeff\x1a]+")


class GraphError(ValueError):
    """One line that names the place in the file and the cause."""


class Record(NamedTuple):
    line: int
    form: Form
    vertices: list[int]
    offsets: list[int]
    values: list[float]


def read(path: Path, skip_unknown: bool = False) -> Graph:
    try:
        source = files.read(path)
        records, skipped = _records(_lines(source), skip_unknown)
        graph = _graph(records)
    except OSError as error:
        raise GraphError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise GraphError(
            f"{path}{', ' if str(error).startswith('line') else ': '}{error}"
        ) from None
    if skipped:
        counts = ", ".join(f"{count} {tag}" for tag, count in skipped.items())
        graph.notes.append(f"skipped {skipped.total()} records: {counts}")
    graph.source = source
    return graph


def write(graph: Graph, path: Path) -> None:
    """Its own file, with new numbers for the vertices that have moved. Missing ones are added."""
    d, lines = graph.dimension, _lines(graph.source) or _edge_lines(graph)
    poses = graph.poses[: len(graph.ids)].detach()
    rows = dict(zip(graph.ids, _numbers(poses, d), strict=True))
    found = {int(f[1]): i for i, f in enumerate(map(_fields, lines)) if f[:1] == [_TAGS[d][0]]}
    if found:
        old = _poses([[*map(float, _fields(lines[found[name]])[2:])] for name in graph.ids], d)
        moved = (poses - old).abs().amax((1, 2)) > 1e-14 * poses.abs().amax((1, 2))
        for name in (graph.ids[i] for i in moved.nonzero().flatten().tolist()):
            lines[found[name]] = _with_numbers(lines[found[name]], rows[name])
    else:
        # Before the first record, as g2o reads a vertex before the edges that use it.
        first = next(i for i, line in enumerate(lines) if _fields(line))
        mark = "\ufeff" * lines[first].startswith("\ufeff")
        ending = lines[0][len(lines[0].rstrip("\r\n")) :] or "\n"
        added = (_line(_TAGS[d][0], name, *row) + ending for name, row in rows.items())
        lines[first] = mark + "".join(added) + lines[first].removeprefix(mark)
    files.replace(path, "".join(lines))


def _lines(text: str) -> list[str]:
    return re.findall(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text)


def _fields(line: str) -> list[str]:
    return _FIELD.findall(line.partition("#")[0])


def _line(*fields: object) -> str:
    return " ".join(map(str, fields))


def _with_numbers(line: str, numbers: list[float]) -> str:
    record, mark, comment = line.partition("#")
    replacements = iter([None, None, *map(str, numbers)])
    return _FIELD.sub(lambda field: next(replacements) or field[0], record) + mark + comment


def _edge_lines(graph: Graph) -> list[str]:
    """For a graph that came from no file."""
    d, lines = graph.dimension, [_line("FIX", graph.ids[i]) for i in graph.fixed]
    uppers = graph.information[:, _UPPER[d][0], _UPPER[d][1]].tolist()
    for (i, j), pose, upper in zip(
        graph.edges.tolist(), _numbers(graph.measurements, d), uppers, strict=True
    ):
        lines.append(_line(_TAGS[d][1], graph.ids[i], graph.ids[j], *pose, *upper))
    return [line + "\n" for line in lines]


def _records(lines: list[str], skip_unknown: bool) -> tuple[list[Record], Counter[str]]:
    records, skipped, landmarks = [], Counter(), set()
    has_g2o = any(line.lstrip().startswith(tuple(FORMS)) for line in lines)
    for number, fields in enumerate(map(_fields, lines), 1):
        if not fields:
            continue
        tag, *fields = fields
        try:
            if tag in FORMS:
                records.append(_record(number, tag, fields))
            elif tag == "FIX":
                ids = [_id(field) for field in fields or [""]]
                records.append(Record(number, Form(0, "fix", len(ids), 0), ids, [], []))
            elif tag in _TORO and not (skip_unknown and has_g2o):
                raise ValueError(
                    f"{tag} is a record of TORO's format, not of g2o's. Convert the file first: "
                    "its tags and the order of its information entries differ"
                )
            elif skip_unknown:
                skipped[tag[:40]] += 1
                landmarks.update(fields[:1] if tag.startswith("VERTEX") else ())
            else:
                raise ValueError(
                    f"unknown record {tag[:40]!r}. --skip-unknown leaves such records out"
                )
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
    for record in records:
        if record.form.role == "fix":
            record.vertices[:] = [name for name in record.vertices if str(name) not in landmarks]
    return records, skipped


def _record(number: int, tag: str, fields: list[str]) -> Record:
    form = FORMS[tag]
    ids, d = form.vertices + form.offsets, form.dimension
    count = ids + _POSE_SIZE[d] + _UPPER[d].shape[1] * (form.role == "edge")
    if len(fields) != count:
        raise ValueError(f"{tag} needs {count} values, but has {len(fields)}")
    names, values = [*map(_id, fields[:ids])], [*map(_number, fields[ids:])]
    if d == 3 and not any(values[3:7]):
        raise ValueError("the quaternion is zero")
    return Record(number, form, names[: form.vertices], names[form.vertices :], values)


def _id(field: str) -> int:
    if not re.fullmatch(r"[+-]?\d+", field):
        raise ValueError(f"the vertex id {field!r} is not a whole number")
    return int(field)


def _number(field: str) -> float:
    try:
        if math.isfinite(value := float(field)):
            return value
    except ValueError:
        pass
    raise ValueError(f"{field!r} is not a finite number, written like -1.5 or 2e-3")


def _graph(records: list[Record]) -> Graph:
    edges = [record for record in records if record.form.role == "edge"]
    if not edges:
        raise ValueError("the file has no edges (EDGE_SE3:QUAT or EDGE_SE2 lines)")
    d = edges[0].form.dimension
    vertices = _by_id(records, "vertex")
    offsets = _by_id(records, "offset")
    ids = sorted(vertices or {name for edge in edges for name in edge.vertices})
    position, world = {name: i for i, name in enumerate(ids)}, len(ids)
    for line, form, *names, _ in records:
        if form.dimension not in (0, d):
            raise ValueError(f"line {line}: a {form.dimension}-D record in a {d}-D graph")
        for kind, used, known in zip(("vertex", "offset"), names, (position, offsets), strict=True):
            if unknown := [name for name in used if name not in known]:
                raise ValueError(f"line {line}: unknown {kind} {unknown[0]}")

    pairs = torch.tensor([[world, *map(position.get, edge.vertices)][-2:] for edge in edges])
    priors = bool((pairs == world).any())
    measurements, information, notes = _measurements(edges, offsets, d)
    if vertices:
        poses = _poses([vertices[name] for name in ids], d)
        poses = torch.cat([poses, torch.eye(4, dtype=poses.dtype).expand(int(priors), 4, 4)])
    else:
        poses = graphs.chain(world + priors, pairs, measurements, root=world * priors)
    fixed = {position[name] for r in records if r.form.role == "fix" for name in r.vertices}
    return Graph(
        ids,
        poses,
        pairs,
        measurements,
        information,
        sorted(fixed) + [world] * priors,
        d,
        notes=notes,
    )


def _by_id(records: list[Record], role: str) -> dict[int, list[float]]:
    found = {}
    for line, form, vertices, offsets, values in records:
        if form.role == role:
            (name,) = vertices + offsets
            if name in found:
                raise ValueError(f"line {line}: {role} {name} is defined twice")
            found[name] = values
    return found


def _measurements(
    edges: list[Record], offsets: dict[int, list[float]], d: int
) -> tuple[Tensor, Tensor, list[str]]:
    """Each edge's pose and information, between its vertices themselves. Then any warning."""
    size, (rows, columns) = _POSE_SIZE[d], _UPPER[d]
    measurements = _poses([edge.values[:size] for edge in edges], d)
    information = torch.zeros(len(edges), 6, 6, dtype=torch.float64)
    uppers = torch.tensor([edge.values[size:] for edge in edges], dtype=torch.float64)
    information[:, rows, columns] = information[:, columns, rows] = uppers

    values, vectors = torch.linalg.eigh(information)
    negative, notes = values[:, 0] < -1e-14 * values[:, -1].abs(), []
    information[negative] = ((vectors * values.clamp(min=0)[:, None]) @ vectors.mT)[negative]
    if negative.any():
        notes.append(
            f"{int(negative.sum())} of {len(edges)} edges have an information matrix with a "
            f"negative eigenvalue, first on line {edges[int(negative.nonzero()[0])].line}. "
            "Those eigenvalues are taken as zero"
        )

    if mounted := [i for i, edge in enumerate(edges) if edge.offsets]:
        nowhere = [0.0] * (size - 1) + [float(d == 3)]
        ends = [[nowhere, *map(offsets.get, edges[i].offsets)][-2:] for i in mounted]
        first, second = (_poses(list(column), d) for column in zip(*ends, strict=True))
        # The sensors' error is that of the vertices, seen from the second sensor.
        back = se3.inverse(second)
        adjoint = torch.zeros(len(mounted), 6, 6, dtype=torch.float64)
        adjoint[:, :3, :3] = adjoint[:, 3:, 3:] = back[:, :3, :3]
        adjoint[:, :3, 3:] = so3.hat(back[:, :3, 3]) @ back[:, :3, :3]
        measurements[mounted] = se3.compose(se3.compose(first, measurements[mounted]), back)
        information[mounted] = adjoint.mT @ information[mounted] @ adjoint
    return measurements, information, notes


def _poses(rows: list[list[float]], d: int) -> Tensor:
    values = torch.tensor(rows, dtype=torch.float64)
    if d == 2:
        turn, shift = values * torch.tensor([0, 0, 1]), values * torch.tensor([1, 1, 0])
        return se3.from_parts(so3.exp(turn), shift)
    q = values[:, 3:] / torch.tensor([[math.hypot(*row[3:])] for row in rows], dtype=torch.float64)
    return se3.from_parts(so3.from_quaternion(q, "xyzw"), values[:, :3])


def _numbers(poses: Tensor, d: int) -> list[list[float]]:
    if d == 2:
        angles = torch.atan2(poses[:, 1, :1], poses[:, 0, :1])
        return torch.cat([poses[:, :2, 3], angles], 1).tolist()
    return torch.cat([poses[:, :3, 3], so3.to_quaternion(poses[:, :3, :3], "xyzw")], 1).tolist()
