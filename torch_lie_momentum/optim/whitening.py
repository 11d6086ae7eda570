"""`PoseAdam`'s step in tensor ops, on rows of one or more rotations or poses.

A row's vector lists all its turns, then all its shifts, then all its growths.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..common.scalars import Scalars
from ..engine.batch import Rule
from ..groups.base import Group, Motion, Outcome
from ..kernels import inverse_root, whitening
from ..kernels.whitening import SHIFT, TURN, tiny
from ..parameters.state import Tails
from .first_order import write

#: A row with more entries than this has a matrix for each element. The cost grows with its cube.
LONGEST_ROW = 256
# Up to this size, one op for each entry of a batch is quicker than one factorization for each row.
_LARGEST_UNROLLED = 7


class Row(NamedTuple):
    """The elements that share a matrix."""

    group: Group
    elements: int

    @staticmethod
    def of(group: Group) -> Row:
        is_short = group.count * sum(group.pose_blocks) <= LONGEST_ROW
        return Row(group, group.count if is_short else 1)

    @property
    def sizes(self) -> list[int]:
        """The entries of all its turns, of all its shifts and of all its growths."""
        return [self.elements * size for size in self.group.pose_blocks]

    @property
    def block_sizes(self) -> tuple[int, ...]:
        """Of one turn, one shift and one growth."""
        return (1, 2) if self.group.pose_blocks[TURN] == 1 else (3, 3, 1)

    @property
    def turns(self) -> int:
        return self.sizes[TURN] // self.block_sizes[TURN]

    @property
    def has_shift(self) -> bool:
        return len(self.group.pose_blocks) > SHIFT

    def parts(self, vector: Tensor) -> Sequence[Tensor]:
        return vector.split_with_sizes(self.sizes, -1) if self.has_shift else [vector]

    def joined(self, coordinates: Tensor) -> Tensor:
        """Its vector, from the coordinates of each element."""
        if self.elements == 1:
            return coordinates
        parts = coordinates.split_with_sizes(self.group.pose_blocks, -1)
        return _cat([part.flatten(-2) for part in parts])

    def apart(self, vector: Tensor) -> Tensor:
        if self.elements == 1:
            return vector
        return _cat([part.unflatten(-1, (self.elements, -1)) for part in self.parts(vector)])

    def block_means(self, vector: Tensor) -> Tensor:
        """Each entry is replaced by the mean of its own turn, shift or growth."""
        pairs = zip(self.parts(vector), self.block_sizes, strict=False)
        blocks = [part.unflatten(-1, (-1, size)) for part, size in pairs]
        return _cat([each.mean(-1, True).expand_as(each).flatten(-2) for each in blocks])


def _cat(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts, -1) if len(parts) > 1 else parts[0]


def _tails(group: Group) -> Tails:
    row = Row.of(group)
    entries, rows = sum(row.sizes), group.repeats if row.elements == 1 else group.repeats[:-1]
    return {"exp_avg": (*rows, entries + row.has_shift), "exp_avg_sq": (*rows, entries, entries)}


def update(
    group: Group, point: Tensor, grad: Tensor, buffers: Sequence[Tensor], s: Scalars, motion: Motion
) -> Outcome:
    row, (first, second) = Row.of(group), buffers
    lie_grad = row.joined(_gradient(group, point, grad, s))
    last = first.narrow(-1, 0, second.shape[-1])

    new_first = last.lerp(lie_grad, s.fresh_first)
    surprise = lie_grad - last * s.unbias_last
    new_second = second.lerp(surprise.unsqueeze(-1) * surprise.unsqueeze(-2), s.fresh_second)
    unit = _unit(row, new_second, s)
    if unit:
        cosine = _cosine(row.parts(lie_grad)[SHIFT], row.parts(last)[SHIFT])
        stride = whitening.next_stride(_stride(first), cosine, lie_grad.any(-1, True), unit)
        new_first = torch.cat([new_first, stride], -1)

    step, skipped = group.screened(_step(row, new_first, new_second, unit, s))
    skipped_rows = skipped.reshape(*second.shape[:-2], row.elements).any(-1, True)
    write(skipped_rows, [first], [new_first])
    write(skipped_rows.unsqueeze(-1), [second], [new_second])
    if s.decoupled_decay:
        _shrink(group, point, skipped, 1 - s.lr * s.decoupled_decay)
    # Even a step of zero may round. An element whose step is NaN is left as it is.
    step = torch.where(group.moving(step, step), step, math.nan)
    return Outcome(skipped, group.move(point, step, motion, []).saturated)


def last_step(group: Group, first: Tensor, second: Tensor, s: Scalars) -> Tensor:
    row = Row.of(group)
    return _step(row, first, second, _unit(row, second, s), s)


def _gradient(group: Group, point: Tensor, grad: Tensor, s: Scalars) -> Tensor:
    """By the coordinates, with `maximize` and weight decay."""
    grad = grad if s.gain > 0 else -grad
    if s.weight_decay:
        grad = grad.clone()
        for part, numbers in zip(group.decaying(grad), group.decaying(point), strict=True):
            part.add_(numbers, alpha=s.weight_decay)
    return group.by_coordinates(point, grad)


def _shrink(group: Group, point: Tensor, skipped: Tensor, factor: float | Tensor) -> None:
    smaller = torch.where(group.on_points(skipped), point, point * factor)
    for part, numbers in zip(group.decaying(point), group.decaying(smaller), strict=True):
        part.copy_(numbers)


def _stride(first: Tensor) -> Tensor:
    return first.narrow(-1, -1, 1)


def _unit(row: Row, second: Tensor, s: Scalars) -> whitening.Unit | None:
    if not row.has_shift:
        return None
    variances = row.parts(second.diagonal(0, -2, -1))
    turn, shift = (variances[kind].mean(-1, True) for kind in (TURN, SHIFT))
    return whitening.unit_of_length(turn, shift, s.eps)


def _cosine(a: Tensor, b: Tensor) -> Tensor:
    lengths = vector_norm(a, dim=-1, keepdim=True) * vector_norm(b, dim=-1, keepdim=True)
    return (a * b).sum(-1, True) / (lengths + tiny(a))


def _step(
    row: Row, first: Tensor, second: Tensor, unit: whitening.Unit | None, s: Scalars
) -> Tensor:
    """Δx for each element, from the new state. It is NaN in a row whose state is not finite."""
    entries = second.shape[-1]
    variances, units = row.block_means(second.diagonal(0, -2, -1)), None
    if unit:
        parts = list(row.parts(torch.ones_like(variances)))
        parts[SHIFT] = parts[SHIFT] * unit.stretched(_stride(first))
        units = torch.cat(parts, -1)
        variances = variances * units * units

    floor = s.eps * s.eps + tiny(variances)
    added = (variances * s.damping).add_(floor)
    variance = (variances + added).mean(-1, True)
    shrink = variance.rsqrt()
    scales = shrink if units is None else units * shrink
    matrix = (second * scales.unsqueeze(-1)).mul_(scales.unsqueeze(-2))
    diagonal = matrix.diagonal(0, -2, -1).addcdiv(added, variance)

    # A variance that has overflowed must skip its row, not give it a step of zero.
    vector = (variance - variance).addcmul(first.narrow(-1, 0, entries), scales * s.unbias)
    white = _inverse_root(matrix, diagonal, vector, whitening.poles(entries, row.turns))
    squares = row.block_means(white * white)
    # One pose is cut as a whole, which keeps it in its valley. One joint must not slow all others.
    squares = squares.amax(-1, True) if row.turns == 1 else squares
    step = white.mul_(squares.clamp_min(1).rsqrt_()).mul_(-s.lr)
    return row.group.of_coordinates(row.apart(step if units is None else step.mul_(units)))


def _inverse_root(
    matrix: Tensor, diagonal: Tensor, vector: Tensor, poles: Sequence[inverse_root.Pole]
) -> Tensor:
    """Of `matrix` with this diagonal. The poles are one batch, along a new first dimension."""
    diagonals = torch.stack([diagonal + pole.shift for pole in poles])
    if vector.shape[-1] <= _LARGEST_UNROLLED:
        solved = _by_entries(matrix, diagonals, vector, least_pivot=poles[0].shift)
    else:
        solved = _by_cholesky(matrix, diagonals, vector)
    first, *others = solved.unbind()
    total = first * poles[0].weight
    for term, pole in zip(others, poles[1:], strict=True):
        total.add_(term, alpha=pole.weight)
    return total


def _by_entries(matrix: Tensor, diagonals: Tensor, vector: Tensor, least_pivot: float) -> Tensor:
    rows = zip(matrix.unbind(-2), diagonals.unbind(-1), strict=True)
    lower: Any = [[*row.unbind(-1)[:i], own] for i, (row, own) in enumerate(rows)]
    entries: Any = vector.unbind(-1)
    solved: Any = inverse_root.solve(lower, entries, least_pivot)
    return torch.stack(solved, -1)


def _by_cholesky(matrix: Tensor, diagonals: Tensor, vector: Tensor) -> Tensor:
    shifted = matrix.expand(len(diagonals), *matrix.shape).diagonal_scatter(diagonals, 0, -2, -1)
    factor, failed = torch.linalg.cholesky_ex(shifted, upper=True)  # the quicker form on a CPU
    halfway = torch.linalg.solve_triangular(factor.mT, vector.unsqueeze(-1), upper=False)
    solved = torch.linalg.solve_triangular(factor, halfway, upper=True).squeeze(-1)
    # Where rounding has left a matrix indefinite, its diagonal stands in.
    return torch.where(failed.bool().unsqueeze(-1), vector / diagonals, solved)


#: For a matrix to each element, and for one to a whole row.
ELEMENTS = Rule("whitening", _tails, update, averages=True, spares_unseen=True)
ROWS = ELEMENTS._replace(kernel=None, couples_rows=True)
