"""Eliminates some nodes from the errors that touch them, which leaves a prior on their neighbours.

It works on the Jacobian and never on JᵀJ, so that stiff weights cost no digits. Problems whose
neighbours are alike each get a row of the prior, and so stay apart. Others share a single row.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.conversions import converted
from ..linear import runs
from ..linear.layout import Layout
from .coordinates import check_group, mapped_rows, to_the_body
from .derivable import Linearization
from .gauge import Columns, Gauge, gauge_of
from .plan import Plan
from .prior import Neighbours
from .space import evened
from .variables import Variable, elements_of

# A number within this many roundings of its terms is zero.
_ROUNDINGS, _LEAST_EPS = 16, 1e-14


class Marginal(NamedTuple):
    """The parts of a `Prior`."""

    #: By the number of each variable that has neighbours: those of each row, within its span.
    nodes: dict[int, np.ndarray]
    root: Tensor
    offset: Tensor
    gauge: Gauge


class _Blanket(NamedTuple):
    """The errors that touch the nodes that go, and the other nodes that they take."""

    errors: list[np.ndarray]  # for each term that takes a variable, its rows
    row_of_errors: list[np.ndarray]  # the prior's row for each of those
    row_of_node: np.ndarray  # likewise, or −1
    neighbours: dict[int, np.ndarray]  # as `Marginal.nodes`


def marginal(plan: Plan, at: Linearization, is_gone: np.ndarray, may_move: Tensor) -> Marginal:
    """`is_gone` is for each node. `may_move` is for each unknown, and false if a bound holds it."""
    layout, blanket = plan.layout, _blanket(plan, is_gone)
    if not blanket.neighbours:
        return Marginal({}, layout.zeros()[:0], layout.zeros()[:0], Gauge([]))
    gone, kept, residuals = _dense(layout, at, blanket, is_gone, may_move)
    eps = max(torch.finfo(each.param.dtype).eps for each in at.variables)
    root, offset, rank = _eliminated(gone, kept, residuals, eps)

    neighbours, parts, both = [], [], torch.cat([root, kept], 1)
    for number, nodes in blanket.neighbours.items():
        variable, span = at.variables[number], layout.spans[number]
        group, origin = variable.group, variable.param[nodes] if span.is_indexed else variable.param
        check_group(group, "a prior")
        neighbours.append(Neighbours(origin, group.name, group.repeats, group.later_dims))
        part, both = both.tensor_split([nodes.shape[1] * span.width], 2)
        part = _by_coordinates(part, variable._replace(param=origin, swing=None))
        parts.append(Columns(part[:, : root.shape[1]], part[:, root.shape[1] :].detach()))
    free_directions = offset.shape[1] - int(rank.max())
    gauge = gauge_of(neighbours, parts, free_directions, eps)
    return Marginal(blanket.neighbours, torch.cat([x.root for x in parts], 2), offset, gauge)


def _blanket(plan: Plan, is_gone: np.ndarray) -> _Blanket:
    layout, problems = plan.layout, plan.problems
    errors, problem_of_errors, is_taken = [], [], np.zeros_like(is_gone)
    for incidences in filter(None, layout.incidences):
        nodes = np.hstack([each.nodes() for each in incidences])
        errors.append(np.flatnonzero(is_gone[nodes].any(1)))
        problem_of_errors.append(problems.of_node[nodes[errors[-1]]].min(1, initial=problems.rest))
        is_taken[nodes[errors[-1]]] = True
    is_kept = is_taken & problems.is_free & ~is_gone
    kept = {i: np.flatnonzero(is_kept[span.nodes]) for i, span in enumerate(layout.spans)}
    kept = {i: nodes for i, nodes in kept.items() if len(nodes)}

    problem_of = {i: problems.of_node[layout.spans[i].nodes][nodes] for i, nodes in kept.items()}
    own = np.unique(problems.of_node[is_kept])
    counts = [np.bincount(each, minlength=problems.count)[own] for each in problem_of.values()]
    rows = len(own) if all((each == each[0]).all() for each in counts) else 1
    row_of_problem = np.full(problems.count, -1)
    row_of_problem[own] = np.arange(len(own)) if rows > 1 else 0
    return _Blanket(
        errors=[x[row_of_problem[y] >= 0] for x, y in zip(errors, problem_of_errors, strict=True)],
        row_of_errors=[row[row >= 0] for row in map(row_of_problem.take, problem_of_errors)],
        row_of_node=row_of_problem[problems.of_node],
        neighbours={
            i: nodes[np.argsort(problem_of[i], kind="stable")].reshape(rows, -1)
            for i, nodes in kept.items()
        },
    )


def _ranks(groups: np.ndarray) -> np.ndarray:
    """For each entry, how many earlier ones are in its group."""
    ranks = np.empty_like(groups)
    ranks[np.argsort(groups, kind="stable")] = runs.entries(np.bincount(groups))[1]
    return ranks


def _dense(
    layout: Layout, at: Linearization, blanket: _Blanket, is_gone: np.ndarray, may_move: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For each row of the prior: the Jacobians by what goes and by what stays, and the residuals.

    They are padded with zeros, and are at least as high as the second is wide.
    """
    widths, column_of, kept = layout.widths(), np.full(layout.size, -1), 0
    for number, nodes in blanket.neighbours.items():
        span = layout.spans[number]
        within = np.arange(nodes.shape[1] * span.width).reshape(-1, span.width)
        column_of[span.unknowns].reshape(-1, span.width)[nodes] = kept + within
        kept += within.size
    row_of = blanket.row_of_node.repeat(widths)
    gone = np.flatnonzero(is_gone.repeat(widths) & may_move.cpu().numpy() & (row_of >= 0))
    column_of[gone] = kept + _ranks(row_of[gone])
    column_of[~layout.free.cpu().numpy()] = -1  # the last, which is dropped
    width = max(kept, int(column_of.max()) + 1)

    heights = [term.residuals.shape[1] for term in at.terms]
    rows = np.hstack([x.repeat(m) for x, m in zip(blanket.row_of_errors, heights, strict=True)])
    lines, first = _ranks(rows), 0
    found = layout.zeros().new_zeros(rows.max() + 1, max(kept, lines.max() + 1), width + 2)
    terms = zip(filter(None, layout.incidences), at.terms, blanket.errors, heights, strict=True)
    for incidences, term, errors, height in terms:
        own, first = slice(first, first + len(errors) * height), first + len(errors) * height
        places = [each[own].reshape(-1, height, 1) for each in (rows, lines)]
        columns = [np.full((len(errors), 1), width)]
        entries = [term.residuals[errors][..., None]]
        for each, jacobian in zip(incidences, term.jacobians, strict=True):
            by_node = column_of[each.span.unknowns].reshape(-1, each.span.width)
            columns.append(np.hstack(by_node[each.indices.cpu().numpy()[errors]].swapaxes(0, 1)))
            cleaned = _without_rounding(jacobian[errors], at.variables[each.variable])
            entries.append(cleaned.transpose(1, 2).flatten(2))
        index = [
            torch.from_numpy(x).to(layout.device) for x in (*places, np.hstack(columns)[:, None])
        ]
        found = found.index_put(tuple(index), torch.cat(entries, 2), accumulate=True)
    if not found[..., :-1].isfinite().all():
        raise ValueError("an error that touches these rows, or its derivative, is not finite")
    return found[..., kept:width], found[..., :kept], found[..., width, None]


def _without_rounding(jacobian: Tensor, variable: Variable) -> Tensor:
    """An entry that should be zero has the rounding of the others that have its units."""
    if (group := variable.group).flat:
        return jacobian
    plain, eps = jacobian.detach(), torch.finfo(variable.param.dtype).eps
    sizes = evened(group, plain.abs().reshape(-1, *group.algebra_shape)).view_as(plain)
    return jacobian - plain * (plain.abs() < _ROUNDINGS * eps * sizes)


def _eliminated(
    gone: Tensor, kept: Tensor, residuals: Tensor, eps: float
) -> tuple[Tensor, Tensor, Tensor]:
    """A square R and an e, so that ‖R δ + e‖² + a constant is the least ‖gone h + kept δ + r‖².

    The decompositions count as constants. That leaves the first derivatives of RᵀR and Rᵀe exact,
    which is all that a solve sees of them. It also tells the rank of R.
    """
    least = _ROUNDINGS * max(eps, _LEAST_EPS)
    gone, scale = gone / _lengths(gone), _lengths(kept)
    both = torch.cat([kept / scale, residuals], 2)
    best = torch.linalg.pinv(gone.detach(), atol=least) @ both.detach()
    matrix, vector = (both - gone @ best).tensor_split([-1], 2)

    left, sizes, right = torch.linalg.svd(matrix.detach(), full_matrices=False)
    counts = sizes > least * (1 + best[..., :-1].flatten(1).norm(dim=1, keepdim=True))
    left = left * counts[:, None]
    root, offset = left.mT @ matrix, left.mT @ vector
    if matrix.requires_grad:  # a change of the matrix also meets the residuals that no step reaches
        slope = (matrix - matrix.detach()).mT @ (vector - left @ offset).detach()
        offset = offset + right @ slope * torch.where(counts, 1 / sizes, 0)[..., None]
    return root * scale, offset[..., 0], counts.sum(1)


def _lengths(columns: Tensor) -> Tensor:
    lengths = columns.detach().norm(dim=1, keepdim=True)
    return torch.where(lengths > 0, lengths, 1)


def _by_coordinates(root: Tensor, variable: Variable) -> Tensor:
    """From the columns by the variable's unknowns."""
    if variable.group.flat:
        return root
    maps = to_the_body(variable, converted(elements_of(variable), root))
    return mapped_rows(torch.linalg.inv_ex(maps).inverse.mT, root.mT).mT
