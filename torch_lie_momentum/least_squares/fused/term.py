"""A term whose function has a kernel."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...common import torch_internals
from ...kernels import loading, memory
from ...kernels.cpu.launch import CpuResidual
from ...kernels.gpu.launch import TritonResidual
from ...kernels.residuals.program import MOST_UNKNOWNS_IN_A_TILE, Elements, Program, layout_of
from ...kernels.residuals.straight_line import TooLong
from ...kernels.residuals.tables import Stream
from .. import passes
from ..jacobians import Linearized, blank_jacobian
from ..layout import Incidence, Variable
from ..residuals import Term
from .record import Recorder
from .symbols import Refused, Variables
from .tiling import TOO_LONG, Call, tiling_of

_MOST_KERNELS = 64


class Recording(NamedTuple):
    """One call of a term's function and of its ρ."""

    call: Call
    data: list[Tensor]  # in float64

    def difference(self, other: Recording) -> str | None:
        if self.call != other.call:
            return "its ops change from call to call"
        pairs = zip(self.data, other.data, strict=True)
        if not all(torch.equal(a.view(torch.int64), b.view(torch.int64)) for a, b in pairs):
            return "its data changes from call to call, as a random number does"
        return None


def recorded(
    term: Term,
    incidences: Sequence[Incidence],
    variables: Sequence[Variable],
    arguments: Sequence[Tensor],
    anchors: dict[int, Tensor],
) -> tuple[Tensor, Recording | str]:
    """Calls the function once, and gives its residuals, with its recording or why it has none."""
    try:
        elements = tuple(_elements(each, variables[each.variable]) for each in incidences)
        if (
            sum(each.length * len(each.layout.metric) for each in elements)
            > MOST_UNKNOWNS_IN_A_TILE
        ):
            raise Refused(f"a row takes more than {MOST_UNKNOWNS_IN_A_TILE} unknowns")
    except Refused as refusal:
        return term.residuals(arguments), str(refusal)
    positions = [position for each in incidences for position in each.positions]
    is_indexed = [term.inputs[position].indices is not None for position in positions]
    moving = [arguments[position] for position in positions]
    sizes = [
        x.numel() // (len(x) if by_row else 1) for x, by_row in zip(moving, is_indexed, strict=True)
    ]
    places = tuple(map(Variables, itertools.accumulate(sizes, initial=0), is_indexed))

    data: list[Tensor] = []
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
    return Elements(name, variable.left, unknowns // len(layout_of(name, variable.left).metric))


class Kernel:
    def __init__(self, launcher: Any) -> None:
        self.launcher = launcher
        #: Whether it has agreed with autograd on a user's data.
        self.is_trusted = False


@functools.lru_cache(maxsize=_MOST_KERNELS)
def kernel_of(program: Program, device: torch.device, triton: bool) -> Kernel | str:
    """Or why there is none."""
    try:
        arithmetic = program.code()
    except TooLong:
        return TOO_LONG
    found = loading.attempt(
        triton,
        lambda: (
            TritonResidual(program, arithmetic, device)
            if triton
            else CpuResidual(program, arithmetic)
        ),
    )
    return found if isinstance(found, str) else Kernel(found)


class FusedTerm:
    """It holds a copy of the data as it was in the recorded call."""

    def __init__(
        self, recording: Recording, incidences: Sequence[Incidence], values: Tensor
    ) -> None:
        """`values` are that call's residuals. It raises if the call cannot be compiled."""
        if isinstance(tiling := tiling_of(recording.call), str):
            raise Refused(tiling)
        device = values.device
        kernel = kernel_of(tiling.program, device, device.type in loading.TRITON_DEVICES)
        if isinstance(kernel, str):
            raise Refused(kernel)
        self.recording, self.incidences, self.kernel = recording, incidences, kernel
        self.grid, self._shape = tiling.grid, values.shape
        self._data = [
            *recording.data,
            torch.tensor(tiling.constants, dtype=torch.float64, device=device),
        ]
        self._data_streams = [
            Stream(self._data[source].data_ptr() + 8 * start, row_stride, column_stride)
            for source, (start, row_stride, column_stride) in tiling.data
        ]

    def by_node(self, addresses: Mapping[int, int], widths: Mapping[int, int]) -> list[Stream]:
        """For each number of each node that a tile takes.

        Each variable has a table at its address, with that many numbers for each of its nodes.
        """
        streams = []
        for incidence in self.incidences:
            index, table, width = (
                incidence.indices,
                addresses[incidence.variable],
                widths[incidence.variable],
            )
            stride = index.stride(0) if len(index) > 1 else 0
            for column in range(index.shape[1]):
                own = index.data_ptr() + 8 * column * index.stride(1)
                streams += [Stream(table + 8 * i, width, 0, own, stride) for i in range(width)]
        return streams

    def inputs(self, addresses: Mapping[int, int], widths: Mapping[int, int]) -> list[Stream]:
        """From the tables of a point, in float64."""
        return self.by_node(addresses, widths) + self._data_streams

    def linearized(self, variables: Sequence[Variable]) -> Linearized:
        """All of it is in float64."""
        taken = {each.variable: each.span.length for each in self.incidences}
        points = {i: variables[i].param.detach().double().contiguous() for i in taken}
        addresses = {i: point.data_ptr() for i, point in points.items()}
        widths = {i: point.numel() // taken[i] for i, point in points.items()}

        residuals = self._data[-1].new_empty(self._shape)
        jacobians = [blank_jacobian(incidence, residuals) for incidence in self.incidences]
        losses = slopes = None
        outputs = [each for jacobian in jacobians for each in self._of_a_jacobian(jacobian)]
        outputs += self._of_each_tile(residuals)
        if self.recording.call.robust:
            losses, slopes = residuals.new_empty(2, *self._shape[:-1])
            outputs += self._of_each_tile(losses) + self._of_each_tile(slopes)
        self.kernel.launcher.run(*self.grid[:2], self.inputs(addresses, widths), outputs)
        return Linearized(residuals, losses, slopes, jacobians)

    def _of_each_tile(self, values: Tensor) -> list[Stream]:
        rows, columns, _ = self.grid
        own = values.numel() // (rows * columns)
        return [Stream(values.data_ptr() + 8 * i, columns * own, own) for i in range(own)]

    def _of_a_jacobian(self, jacobian: Tensor) -> list[Stream]:
        """The rows of a term with no index are all within the Jacobian's first."""
        rows, nodes, m, width = jacobian.shape
        _, columns, tile = self.grid
        row_stride = nodes * m * width if rows > 1 else columns * tile * width
        first = jacobian.data_ptr()
        return [
            Stream(first + 8 * ((node * m + i) * width + unknown), row_stride, tile * width)
            for node, unknown, i in itertools.product(range(nodes), range(width), range(tile))
        ]
