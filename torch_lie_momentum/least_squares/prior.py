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
    #: Whether the prior sees them from its anchor, so that they may all move with that for free.
    is_carried: bool = False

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


def moved_points(kind: str, pose: Tensor, points: Tensor) -> Tensor:
    return evaluate("se2_apply" if kind == "se2" else "apply", pose, points)


@dataclass(frozen=True)
class Prior:
    """The errors `root` δ + `offset`, for the neighbours' coordinates δ from their origins."""

    neighbours: Sequence[Neighbours]
    root: Tensor  # (rows, n, n)
    offset: Tensor  # (rows, n)
    anchor: int | None  # the neighbours whose first element carries others
    #: For each parameter, the `_checksums` of its marginalized rows, and NaN for the other rows.
    gone: Sequence[tuple[Tensor, Tensor]]

    def __call__(self, *values: Tensor) -> Tensor:
        if not self.neighbours:
            return values[0]
        pairs = zip(self.neighbours, values, strict=True)
        parts = [
            self._coordinates(own, x, values).reshape(self.offset.shape[0], -1) for own, x in pairs
        ]
        changes = torch.cat([converted(x, self.root) for x in parts], 1) if parts[1:] else parts[0]
        return (changes[:, None] * self.root).sum(-1) + self.offset

    def _coordinates(self, own: Neighbours, now: Tensor, values: Sequence[Tensor]) -> Tensor:
        is_flat, origin, rows = own.kind == "euclidean", own.origin, self.offset.shape[0]
        if not is_flat:
            origin, now = own.matrices(origin, rows), own.matrices(now, rows)
        if own.is_carried:
            assert self.anchor is not None
            anchor = self.neighbours[self.anchor]
            first = converted(anchor.matrices(anchor.origin, rows)[:, :1], now)
            last = converted(anchor.matrices(values[self.anchor], rows)[:, :1], now)
            if is_flat:
                origin, now = (each.reshape(rows, -1, each.shape[-1]) for each in (origin, now))
                seen = moved_points(anchor.kind, evaluate(f"{anchor.kind}_inverse", last), now)
                now = moved_points(anchor.kind, first, seen)
            else:
                between = f"{own.kind}_between"
                origin, now = evaluate(between, first, origin), evaluate(between, last, now)
        if is_flat:
            return real(now - origin)
        return evaluate(f"{own.kind}_log", evaluate(f"{own.kind}_between", origin, now))

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no graph."""
        neighbours = [replace(each, origin=each.origin.detach()) for each in self.neighbours]
        plain = {
            "neighbours": neighbours,
            "root": self.root.detach(),
            "offset": self.offset.detach(),
        }
        return vars(self) | plain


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
