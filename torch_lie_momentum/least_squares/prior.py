"""The function of a prior that `marginalize` has made. Pickles hold it, so its fields must stay."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common import fields
from ..common.conversions import converted, real
from ..groups.lookup import NAMED
from ..maths import evaluate
from .residuals import Term

_USED_AGAIN = (
    "row {} of a parameter with the shape {} has been marginalized, but input {} of another "
    "Residuals takes it. Drop the errors and the priors that touched it, as the new prior holds "
    "all that they knew. To reuse the row for a new unknown, first give it a new start"
)


@dataclass(frozen=True)
class Neighbours:
    """Those of one parameter, as they stood when the prior was made."""

    origin: Tensor
    group_name: str
    repeats: tuple[int, ...]
    later_dims: int
    #: Whether the prior sees them from its anchor, so that they may all move with that.
    is_carried: bool = False
    is_a_direction: bool = False  # which only turns with it

    @property
    def kind(self) -> str:
        """The module whose `log` gives their coordinates, or "euclidean"."""
        if pose := fields.PACKED_POSES.get(self.group_name):
            return "sim3" if pose.has_scale else "se3"
        return "so3" if self.group_name in fields.ROTATIONS else self.group_name

    def matrices(self, values: Tensor, rows: int) -> Tensor:
        """For each of the prior's rows, one for each element."""
        if self.group_name in fields.ROW_WIDTHS:
            group: Any = NAMED[self.group_name]((fields.ROW_WIDTHS[self.group_name],))
            group = replace(group, repeats=self.repeats, later_dims=self.later_dims)
            values = group.matrices(group.as_points(values))
        return values.reshape(rows, -1, *values.shape[-2:])


def seen_from(pose: Tensor, vectors: Tensor, are_directions: bool) -> Tensor:
    """`pose` is ``(rows, 1, ...)``, and may have a scale. `vectors` is ``(rows, count, axes)``."""
    axes = vectors.shape[-1]
    linear = pose[..., :axes, :axes]
    arms = vectors if are_directions else vectors - pose[..., :axes, -1]
    return (arms[..., None] * linear).sum(-2) / linear[..., 0].square().sum(-1, keepdim=True)


def _placed_by(pose: Tensor, seen: Tensor, are_directions: bool) -> Tensor:
    """The inverse of `seen_from`."""
    axes = seen.shape[-1]
    arms = (pose[..., :axes, :axes] * seen[..., None, :]).sum(-1)
    return arms if are_directions else arms + pose[..., :axes, -1]


def _log_with_a_heading(kind: str, motion: Tensor, axis: Tensor) -> Tensor:
    """To first order it is `log`. Its tilt does not change under any turn about the axis."""
    linear = motion[:, :3, :3]
    tilted = seen_from(motion, axis, are_directions=True)
    if kind == "sim3":
        tilted = tilted * evaluate("sim3_scale", motion)[:, None]
    sine, rest = torch.linalg.cross(tilted, axis), 1 + (tilted * axis).sum(-1, keepdim=True)
    level = linear @ evaluate("so3_from_xyzw", torch.cat([sine, rest], -1)).mT
    found = evaluate(f"{kind}_log", torch.cat([level, motion[:, :3, 3:]], -1))
    return torch.cat([found[:, :3] + 2 * sine / rest, found[:, 3:]], -1)


@dataclass(frozen=True)
class Prior:
    """The errors `root` δ + `offset`, for the neighbours' coordinates δ from their origins."""

    neighbours: Sequence[Neighbours]
    root: Tensor  # (rows, n, n)
    offset: Tensor  # (rows, n)
    anchor: int | None  # the neighbours whose first element carries others
    #: For each parameter, the `_checksums` of its marginalized rows, and NaN for the other rows.
    gone: Sequence[tuple[Tensor, Tensor]]
    #: ``(rows, n, size)``: as `root`, for the anchor's own move. None if that is free.
    common_root: Tensor | None = None
    heading_axis: Tensor | None = None  # (rows, 3), in the anchor's frame. It may be zero

    def __call__(self, *values: Tensor) -> Tensor:
        if not self.neighbours:
            return values[0]
        rows, ends = self.offset.shape[0], []
        if self.anchor is not None:
            own = self.neighbours[self.anchor]
            ends = [own.matrices(x, rows)[:, :1] for x in (own.origin, values[self.anchor])]
        pairs = zip(self.neighbours, values, strict=True)
        parts = [self._coordinates(*each, ends).reshape(rows, -1) for each in pairs]
        changes = torch.cat([converted(x, self.root) for x in parts], 1) if parts[1:] else parts[0]
        errors = (changes[:, None] * self.root).sum(-1) + self.offset
        if self.common_root is None:
            return errors
        motion = evaluate(f"{own.kind}_between", *ends)[:, 0]
        if self.heading_axis is None:
            move = evaluate(f"{own.kind}_log", motion)
        else:
            move = _log_with_a_heading(own.kind, motion, converted(self.heading_axis, motion))
        return errors + (move[:, None] * self.common_root).sum(-1)

    def _coordinates(self, own: Neighbours, now: Tensor, anchor: Sequence[Tensor]) -> Tensor:
        """`anchor` has where that stood, and where it stands."""
        is_flat, origin, rows = own.kind == "euclidean", own.origin, self.offset.shape[0]
        if not is_flat:
            origin, now = own.matrices(origin, rows), own.matrices(now, rows)
        if own.is_carried:
            first, last = (converted(each, now) for each in anchor)
            if is_flat:
                origin, now = (each.reshape(rows, -1, each.shape[-1]) for each in (origin, now))
                seen = seen_from(last, now, own.is_a_direction)
                now = _placed_by(first, seen, own.is_a_direction)
            else:
                between = f"{own.kind}_between"
                origin, now = evaluate(between, first, origin), evaluate(between, last, now)
        if is_flat:
            return real(now - origin)
        return evaluate(f"{own.kind}_log", evaluate(f"{own.kind}_between", origin, now))

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no graph."""
        neighbours = [replace(each, origin=each.origin.detach()) for each in self.neighbours]
        plain = {key: x.detach() for key, x in vars(self).items() if isinstance(x, Tensor)}
        return vars(self) | plain | {"neighbours": neighbours}


# Remembers the rows that have been marginalized. One that is given new values is a new unknown.


def _checksums(param: Tensor, rows: np.ndarray) -> np.ndarray:
    numbers = (
        real(torch.atleast_1d(param.detach())[rows]).reshape(len(rows), -1).cpu().double().numpy()
    )
    return (numbers * (2 + np.cos(np.arange(numbers.shape[1])))).sum(1)


def _rows(param: Tensor, index: Tensor | None) -> np.ndarray:
    return np.arange(len(torch.atleast_1d(param))) if index is None else index.cpu().numpy().ravel()


def _priors(terms: Sequence[Term]) -> list[Prior]:
    return [term.function for term in terms if isinstance(term.function, Prior)]


def gone_after(
    terms: Sequence[Term], rows: Sequence[tuple[Tensor, Tensor | None]]
) -> list[tuple[Tensor, Tensor]]:
    """As `Prior.gone`: these rows, and those of the priors among the terms."""
    found: dict[Tensor, np.ndarray] = {}

    def table(param: Tensor) -> np.ndarray:
        if param not in found:
            found[param] = np.full(len(torch.atleast_1d(param)), np.nan)
        return found[param]

    for param, checksums in (each for prior in _priors(terms) for each in prior.gone):
        own, earlier = table(param)[: len(checksums)], checksums.cpu().numpy()[: len(table(param))]
        np.copyto(own, earlier, where=~np.isnan(earlier))
    for param, index in rows:
        table(param)[_rows(param, index)] = _checksums(param, _rows(param, index))
    return [(param, torch.from_numpy(checksums)) for param, checksums in found.items()]


def check_no_row_is_gone(terms: Sequence[Term]) -> None:
    for param, checksums in (each for prior in _priors(terms) for each in prior.gone):
        known = checksums.cpu().numpy()
        inputs = [(i, x) for term in terms for i, x in enumerate(term.inputs) if x.param is param]
        for position, given in inputs:
            rows = _rows(param, given.indices)
            rows = rows[rows < len(known)]
            rows = rows[~np.isnan(known[rows])]
            if len(rows) and len(same := rows[_checksums(param, rows) == known[rows]]):
                raise ValueError(_USED_AGAIN.format(same[0], tuple(param.shape), position))
