"""The backward passes that give a Jacobian.

Rows are independent, so one pass gives one column of the residuals, or one of the unknowns, in all
rows at once. An input that is passed whole belongs to all rows, so for it they count as one.
"""

from __future__ import annotations

import itertools
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from ..common import torch_internals
from ..common.conversions import converted, real
from ..common.precision import exact_matmuls, full_precision
from .residuals import InvalidFunction
from .variables import Variable

_MULTIPLIER, _PRIME = 48271, 2**31 - 1  # Park and Miller's


class Leaf(NamedTuple):
    """An argument of the function, and the place for the derivatives by it."""

    position: int  # among the inputs
    variable: Variable
    anchor: Tensor  # has the argument's derivatives
    points: Tensor  # the argument's values, unless it is an ordinary weight
    jacobian: Tensor  # (rows, columns, m, width)


class NoSecondDerivatives(Exception):
    """An op has no second derivative. The text says which."""


def anchored(argument: Tensor) -> Tensor:
    """Makes it depend on a new leaf, which is returned, and which takes no memory.

    Autograd would not let the function edit an argument that is itself a leaf.
    """
    anchor = argument.new_full((), -0.0).expand(argument.shape).requires_grad_()
    argument.add_(anchor)
    return anchor


def vjp(values: Tensor, leaves: Sequence[Tensor], seed: Tensor, **options: bool) -> list[Tensor]:
    """The vector–Jacobian products. They are zero for a leaf that is not used."""
    if not (values.requires_grad and leaves):
        return [torch.zeros_like(leaf) for leaf in leaves]
    # The zeros of torch 2.6's `materialize_grads` would need a gradient, and so would a Jacobian.
    found = torch.autograd.grad(
        values, leaves, seed, retain_graph=True, allow_unused=True, **options
    )
    pairs = zip(found, leaves, strict=True)
    return [torch.zeros_like(leaf) if each is None else each for each, leaf in pairs]


def _of_rows(leaf: Leaf, derivatives: Tensor) -> Tensor:
    """As `coordinates`, for derivatives in the shape of the parameter's rows."""
    as_points = leaf.variable.group.as_points
    return coordinates(leaf.variable, as_points(leaf.points), as_points(derivatives))


def coordinates(variable: Variable, points: Tensor, derivatives: Tensor) -> Tensor:
    """From derivatives by the numbers of some elements, those by their unknowns."""
    group, flat_shape = variable.group, (-1, *variable.group.shape)
    if group.flat:
        return real(derivatives)
    points, derivatives = (real(x).reshape(flat_shape) for x in (points, derivatives))
    with exact_matmuls(points.device):
        return group.derivatives(points, derivatives, variable.left)


def reverse_mode(values: Tensor, leaves: Sequence[Leaf], are_whole: bool) -> None:
    """A backward pass for each number of a row."""
    rows = values.reshape(1, -1) if are_whole else values
    for number, seed in enumerate(units(rows)):
        derivatives = vjp(rows, [leaf.anchor for leaf in leaves], seed)
        for leaf, derivative in zip(leaves, derivatives, strict=True):
            row, column = divmod(number, leaf.jacobian.shape[2])
            target = leaf.jacobian[row, :, column] if are_whole else leaf.jacobian[:, :, column]
            found = _of_rows(leaf, derivative)
            target.copy_(found.to(target.device).reshape(target.shape))


def forward_mode(values: Tensor, leaves: Sequence[Leaf], are_whole: bool) -> None:
    """A pass for each unknown of a row, by a double backward.

    A backward pass is linear in its seed. So a backward pass through it gives the derivatives of
    all residuals by one unknown.
    """
    seed = _random_like(values).requires_grad_()
    try:
        derivatives = vjp(values, [leaf.anchor for leaf in leaves], seed, create_graph=True)
        for leaf, derivative in zip(leaves, derivatives, strict=True):
            rows, columns, m, width = leaf.jacobian.shape
            totals = _of_rows(leaf, derivative)
            totals = totals.reshape(1 if are_whole else rows, -1)
            unknowns = itertools.product(range(columns), range(width))
            for (column, unknown), unit in zip(unknowns, units(totals), strict=True):
                (found,) = vjp(totals, [seed], unit)
                target = leaf.jacobian[:, column, :, unknown]
                target.copy_(found.to(target.device).reshape(rows, m))
            _check_against(totals.detach(), seed.detach(), leaf, values)
    except RuntimeError as error:
        if torch_internals.is_out_of_memory(error):
            raise
        raise NoSecondDerivatives(str(error).partition("\n")[0]) from error


def _check_against(totals: Tensor, seed: Tensor, leaf: Leaf, values: Tensor) -> None:
    """A Function whose backward leaves the graph drops out of the second pass in silence."""
    if not (names := foreign_functions(values, [leaf.anchor])):
        return
    rows, _, m, _ = leaf.jacobian.shape
    terms = leaf.jacobian * converted(seed, leaf.jacobian).view(rows, 1, m, 1)
    found, sizes = (each.sum(2).flatten(1) for each in (terms, terms.square()))
    found, sizes = found.sum_to_size(totals.shape), sizes.sum_to_size(totals.shape).sqrt()
    eps = max(torch.finfo(each.dtype).eps for each in (totals, seed))
    slack = 1e-2 * sizes + 1e3 * eps * sizes.amax(1, keepdim=True)
    if ((found - converted(totals, found)).abs() > slack).any():
        raise NoSecondDerivatives(f"the backward of {' or '.join(names)} has no derivative")


def units(rows: Tensor) -> Iterator[Tensor]:
    """Seeds that pick each column in turn."""
    columns = torch.arange(rows.shape[1], device=rows.device)
    for column in range(len(columns)):
        yield (columns == column).to(rows.dtype).expand_as(rows)


def _random_like(values: Tensor) -> Tensor:
    """Between −1 and 1, by squaring modulo a prime.

    That takes none of the user's random numbers, and no copy from the host.
    """
    counts = torch.arange(1, values.numel() + 1, device=values.device)
    numbers = (counts * _MULTIPLIER % _PRIME).square() % _PRIME
    return (2 * (numbers / _PRIME) - 1).to(values.dtype).view(values.shape)


def check_rows_are_independent(values: Tensor, leaves: Sequence[Tensor]) -> None:
    """If they are, scaling one row's seed scales its derivatives alike, and no others.

    The factors are powers of two, which change no rounding.
    """
    generator = torch.Generator().manual_seed(0)
    seed = _random_like(values) / 2 + 1
    ranks = torch.randperm(len(values), generator=generator, device="cpu")
    factors = (2.0 ** (ranks % 16 - 8)).to(values)[:, None]
    pairs = zip(vjp(values, leaves, seed), vjp(values, leaves, seed * factors), strict=True)
    for plain, scaled in pairs:
        expected = plain.reshape(len(values), -1) * converted(factors, plain)
        found = scaled.reshape(len(values), -1)
        if torch.equal(expected, found):
            continue
        # Sums on a GPU change their order from call to call.
        typical = expected.abs().nan_to_num(0, 0).mean()
        slack = 1e-3 * (expected.abs().amax(1) + found.abs().amax(1)) + 1e-6 * typical
        if (mixed := (found - expected).abs().amax(1) > slack).any():
            raise InvalidFunction(
                f"the function of Residuals mixes its rows: row {int(mixed.nonzero()[0])} of an "
                "input reaches other rows of the result. Each may depend only on its own. Give "
                "a row all that it needs as inputs, or add that loss in the closure of LieLBFGS"
            )


# Puts tensors into autograd's graph, with a backward pass of our own.


_TWICE = (
    "a result of LieLeastSquares cannot be differentiated twice: its gradient comes from a linear "
    "solve that autograd does not record"
)
Backward = Callable[..., Sequence[Tensor | None]]


def with_a_backward_pass(
    values: Sequence[Tensor], causes: Sequence[Tensor], backward: Backward
) -> Sequence[Tensor]:
    """Copies of the values. From the derivatives by them, `backward` gives those by `causes`."""
    return _OwnBackward.apply(values, backward, *causes)


class _OwnBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Sequence[Tensor], backward: Backward, *causes: Tensor) -> Any:
        ctx.own, ctx.causes = backward, causes
        return tuple(each.detach().clone() for each in values)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> Any:
        with torch.no_grad():
            found = ctx.own(*seeds)
        if torch.is_grad_enabled():
            found = [x if x is None else _Final.apply(x, *seeds, *ctx.causes) for x in found]
        return None, None, *found


class _Final(torch.autograd.Function):
    """Refuses a second derivative.

    Unlike `once_differentiable`, it lies on the way to all that the result depends on. So
    `torch.autograd.grad` cannot leave it out.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensor, *causes: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> None:
        raise RuntimeError(_TWICE)


# Looks into the graph that autograd has recorded for a residual.


_MASKS = ("Where", "MaskedFill", "IndexPut", "Clamp")  # how their nodes' names start


@contextmanager
def recording_a_graph(variables: Sequence[Variable]) -> Iterator[None]:
    """With gradients on, in full precision, and with compiled code off.

    The graph of compiled code bears only a single backward pass.
    """
    may_be_compiled = torch_internals.COMPILER in sys.modules
    with (
        full_precision([variable.param.device for variable in variables]),
        torch.set_grad_enabled(True),
        torch.compiler.set_stance("force_eager") if may_be_compiled else nullcontext(),
    ):
        yield


def nodes_of(tensor: Tensor) -> Iterator[Any]:
    """Each node that a backward pass could reach, once."""
    pending: list[Any] = [tensor.grad_fn]
    seen: set[Any] = {None}
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending += [following for following, _ in node.next_functions]
            yield node


def ends_of(tensor: Tensor) -> set[Any]:
    """The nodes of the leaves that a backward pass would give a gradient."""
    if tensor.is_leaf:
        return {end_for(tensor)} if tensor.requires_grad else set()
    return {node for node in nodes_of(tensor) if not node.next_functions}


def end_for(leaf: Tensor) -> Any:
    """It is the same node for as long as any graph holds it."""
    with torch_internals.inference_mode(False), torch.enable_grad():
        return get_gradient_edge(leaf).node


def reaches(tensor: Tensor, leaves: Iterable[Tensor]) -> bool:
    return not ends_of(tensor).isdisjoint(map(end_for, leaves))


def nodes_between(tensor: Tensor, leaves: Sequence[Tensor]) -> set[Any]:
    """Those that a backward pass goes through on its way to these leaves."""
    users = defaultdict(list)
    for node in nodes_of(tensor):
        for following, _ in node.next_functions:
            users[following].append(node)
    pending = [*map(end_for, leaves)]
    found: set[Any] = set()
    while pending:
        fresh = {*users[pending.pop()]} - found
        found |= fresh
        pending += fresh
    return found


def foreign_functions(tensor: Tensor, leaves: Sequence[Tensor]) -> list[str]:
    """The names of the autograd Functions between them that are not torch's own ops, or ours."""
    names = map(torch_internals.function_name, nodes_between(tensor, leaves))
    return sorted({name for name in names if name and name != "_Fused"})


def has_a_mask(values: Tensor) -> bool:
    """Whether an op that leaves some numbers out has had a part in them."""
    return any(node.name().startswith(_MASKS) for node in nodes_of(values))
