"""Looks into the graph that autograd has recorded for a residual."""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from ..common import torch_internals
from ..common.precision import full_precision
from .layout import Variable

_MASKS = ("Where", "MaskedFill", "IndexPut", "Clamp")  # how their nodes' names start


@contextmanager
def recording(variables: Sequence[Variable]) -> Iterator[None]:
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


def masks(values: Tensor) -> bool:
    """Whether an op that leaves some numbers out has had a part in them."""
    return any(node.name().startswith(_MASKS) for node in nodes_of(values))
