"""Calls a term's function and its ρ once, and records both."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...common import torch_internals
from ...kernels import memory
from ...kernels.layout_names import layout_named
from ...kernels.residuals.program import MOST_UNKNOWNS_IN_A_TILE, Elements
from .. import passes
from ..layout import Incidence, Variable
from ..residuals import Term
from .record import Datum, Recorder
from .symbols import Refused, Variables
from .tiling import Call


class Recording(NamedTuple):
    """One call of a term's function and of its ρ."""

    call: Call
    data: list[Datum]

    def foreseen(self) -> Recording:
        """What the next call will record, if the function has no state and takes the same data."""
        return Recording(self.call, [*map(Datum.foreseen, self.data)])

    def difference(self, other: Recording) -> str | None:
        if self.call != other.call:
            return "its ops change from call to call"
        if not all(map(_have_the_same_bits, self.data, other.data)):
            return "its data changes from call to call, as a random number does"
        return None


def _have_the_same_bits(a: Datum, b: Datum) -> bool:
    return torch.equal(a.values.view(torch.int64), b.values.view(torch.int64))


def recorded(
    term: Term,
    incidences: Sequence[Incidence],
    variables: Sequence[Variable],
    arguments: Sequence[Tensor],
    anchors: dict[int, Tensor],
) -> tuple[Tensor, Recording | str]:
    """Calls the function once, and gives its residuals, with its recording or why it has none."""
    try:
        _check_size(incidences)
        elements = tuple(_elements(each, variables[each.variable]) for each in incidences)
    except Refused as refusal:
        return term.residuals(arguments), str(refusal)
    positions = [position for each in incidences for position in each.positions]
    is_indexed = [term.inputs[position].indices is not None for position in positions]
    moving = [arguments[position] for position in positions]
    sizes = [
        x.numel() // (len(x) if by_row else 1) for x, by_row in zip(moving, is_indexed, strict=True)
    ]
    places = tuple(map(Variables, itertools.accumulate(sizes, initial=0), is_indexed))

    data: list[Datum] = []
    recorder = Recorder(moving, anchors.values(), data)
    values = recorder.run(term.residuals, arguments)
    try:
        function, robust = recorder.record(values), None
        if term.robust:
            squares = values.detach().square().sum(-1)
            recorder = Recorder([squares], [passes.anchored(squares)], data)
            robust = recorder.record(recorder.run(term.losses, squares))
    except Refused as refusal:
        return values, str(refusal)
    return values, Recording(Call(function, robust, places, elements, term.rows), data)


def _check_size(incidences: Sequence[Incidence]) -> None:
    unknowns = sum(each.indices.shape[1] * each.span.width for each in incidences)
    if unknowns > MOST_UNKNOWNS_IN_A_TILE:
        raise Refused(f"a row takes more than {MOST_UNKNOWNS_IN_A_TILE} unknowns")


def _elements(incidence: Incidence, variable: Variable) -> Elements:
    param, name = variable.param, variable.group.kernel
    if torch_internals.in_a_transform() or torch_internals.in_a_dispatch_mode():
        raise Refused("a transform or a mode of torch must see each op")
    if not (param.is_cpu or param.is_cuda) or param.device != incidence.indices.device:
        raise Refused("its parameters are not all on the CPU, or on one CUDA device")
    if param.is_complex() or not memory.passes(param, contiguous=False):
        raise Refused("a parameter is complex, or of a special class")
    if name is None:
        raise Refused(f"the group {variable.group.name!r} has no kernel")
    unknowns = incidence.indices.shape[1] * incidence.span.width
    return Elements(name, variable.left, unknowns // len(layout_named(name, variable.left).metric))
