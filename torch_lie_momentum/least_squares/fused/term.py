"""A term whose function has a kernel."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...common import torch_internals
from ...compiler import loading, memory
from ...compiler.straight_line import TooLong
from ...kernels.packed_layouts import layout_named
from ...linear.layout import Incidence
from .. import passes
from ..jacobians import Linearized, blank_jacobian
from ..residuals import Term
from ..variables import Variable
from .launch import CpuResidual, TritonResidual
from .program import MOST_UNKNOWNS_IN_A_TILE, Compilable, Elements, Stream
from .record import Datum, Recorder
from .symbols import Addresses, Refused, Variables
from .tiling import TOO_LONG, Call, Tiling, tiling_of

# Calls a term's function and its ρ once, and records both.


class Recording(NamedTuple):
    """One call of a term's function and of its ρ."""

    call: Call
    data: list[Datum]

    @property
    def learns(self) -> bool:
        """Whether any of its data needs a gradient."""
        return any(datum.values.requires_grad for datum in self.data)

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
        raise Refused(f"the group {variable.group.declared_as!r} has no kernel")
    unknowns = incidence.indices.shape[1] * incidence.span.width
    return Elements(name, variable.left, unknowns // len(layout_named(name, variable.left).metric))


_MOST_KERNELS = 64
_MOST_FOR_TRITON = 6000  # operations, which take it up to ten seconds


class CompilerFailed(Refused):
    """The fault lies with the installation, and not with the function."""


class Kernel:
    def __init__(self, launcher: Any) -> None:
        self.launcher = launcher
        #: Whether it has agreed with autograd on a user's data.
        self.is_trusted = False


@functools.lru_cache(maxsize=_MOST_KERNELS)
def kernel_of(program: Compilable, device: torch.device, triton: bool) -> Kernel | Refused:
    """Or why there is none."""
    try:
        arithmetic = program.code()
    except TooLong:
        return Refused(TOO_LONG)
    if triton and len(arithmetic.operations) > _MOST_FOR_TRITON:
        return Refused(TOO_LONG)

    def make() -> Any:
        if triton:
            launcher = TritonResidual(program, arithmetic, device)
            launcher.build()
            return launcher
        return CpuResidual(program, arithmetic)

    found = loading.attempt(triton, make)
    return CompilerFailed(found) if isinstance(found, str) else Kernel(found)


class Compiled(NamedTuple):
    """All that follows from a `Call`."""

    tiling: Tiling
    kernel: Kernel
    constants: Tensor
    eps: float  # of the coarsest dtype that the function computes in


def compiled(call: Call, values: Tensor) -> Compiled:
    """`values` are that call's residuals. It raises if the call cannot be compiled."""
    if isinstance(tiling := tiling_of(call), str):
        raise Refused(tiling)
    device = values.device
    kernel = kernel_of(tiling.program, device, device.type in loading.TRITON_DEVICES)
    if isinstance(kernel, Refused):
        raise copy.copy(kernel)  # the traceback of the cached one would keep tensors alive
    constants = torch.tensor(tiling.constants, dtype=torch.float64, device=device)
    dtypes = {op.dtype for op in call.function.ops} | {values.dtype}
    return Compiled(tiling, kernel, constants, max(torch.finfo(dtype).eps for dtype in dtypes))


def _addresses(values: Tensor, wanted: Addresses) -> Tensor:
    numbers = torch.arange(wanted.length, dtype=torch.float64, device=values.device)
    return numbers * (8 * wanted.stride) + values.data_ptr()


class FusedTerm:
    """It holds a copy of the data as it was in the recorded call."""

    def __init__(
        self,
        recording: Recording,
        code: Compiled,
        incidences: Sequence[Incidence],
        shape: torch.Size,
    ) -> None:
        self.recording, self.code, self.incidences, self._shape = recording, code, incidences, shape
        self.kernel, self.tiling, self.grid = code.kernel, code.tiling, code.tiling.grid
        data = [datum.values for datum in recording.data]
        addresses = [_addresses(data[each.source], each) for each in code.tiling.addresses[::-1]]
        #: The sources of the tiling's slices.
        self.data = [*data, *addresses, code.constants]

    def serves(self, call: Call, values: Tensor) -> bool:
        """Whether its code is that of another call too. This is quicker than to look that up."""
        return self.recording.call == call and self.code.constants.device == values.device

    def data_streams(self, addresses: Sequence[int]) -> list[Stream]:
        """With each of its `data` at its address."""
        return [
            Stream(addresses[source] + 8 * start, row_stride, column_stride)
            for source, (start, row_stride, column_stride) in self.tiling.data
        ]

    def by_node(self, addresses: Mapping[int, int], widths: Mapping[int, int]) -> list[Stream]:
        """For each number of each node that a tile takes.

        Each variable has a table at its address, with that many numbers for each of its nodes.
        """
        streams = []
        for incidence in self.incidences:
            table, width = addresses[incidence.variable], widths[incidence.variable]
            index = incidence.indices
            stride = index.stride(0) if len(index) > 1 else 0
            for column in range(index.shape[1]):
                own = index.data_ptr() + 8 * column * index.stride(1)
                streams += [Stream(table + 8 * i, width, 0, own, stride) for i in range(width)]
        return streams

    def linearized(self, variables: Sequence[Variable]) -> Linearized:
        """All of it is in float64."""
        residuals = self.code.constants.new_empty(self._shape)
        jacobians = [blank_jacobian(incidence, residuals) for incidence in self.incidences]
        losses = slopes = None
        outputs = [each for jacobian in jacobians for each in self.of_a_jacobian(jacobian)]
        outputs += self.of_each_tile(residuals)
        if self.recording.call.robust:
            losses, slopes = residuals.new_empty(2, *self._shape[:-1])
            outputs += self.of_each_tile(losses) + self.of_each_tile(slopes)
        self.launch(self.kernel, variables, [], outputs)
        return Linearized(residuals, losses, slopes, jacobians)

    def launch(
        self,
        kernel: Kernel,
        variables: Sequence[Variable],
        seeds: list[Stream],
        outputs: list[Stream],
    ) -> None:
        taken = {each.variable: each.span.length for each in self.incidences}
        points = {i: variables[i].param.detach().double().contiguous() for i in taken}
        addresses = {i: point.data_ptr() for i, point in points.items()}
        widths = {i: point.numel() // taken[i] for i, point in points.items()}
        data = self.data_streams([*map(Tensor.data_ptr, self.data)])
        kernel.launcher.run(*self.grid[:2], self.by_node(addresses, widths) + data + seeds, outputs)

    def of_each_tile(self, values: Tensor) -> list[Stream]:
        rows, columns, _ = self.grid
        own = values.numel() // (rows * columns)
        return [Stream(values.data_ptr() + 8 * i, columns * own, own) for i in range(own)]

    def of_a_jacobian(self, jacobian: Tensor) -> list[Stream]:
        """The rows of a term with no index are all within the Jacobian's first."""
        rows, nodes, m, width = jacobian.shape
        _, columns, tile = self.grid
        row_stride = nodes * m * width if rows > 1 else columns * tile * width
        first = jacobian.data_ptr()
        return [
            Stream(first + 8 * ((node * m + i) * width + unknown), row_stride, tile * width)
            for node, unknown, i in itertools.product(range(nodes), range(width), range(tile))
        ]


_MOST_NUMBERS = 1 << 14  # of the residuals, that are compared
_FLOOR = 1e-3  # of a typical size, below which a number may be all rounding


def self_test(found: Linearized, expected: Linearized, eps: float) -> None:
    """Raises unless they agree."""
    count = expected.residuals.numel()
    generator = torch.Generator().manual_seed(0)
    sample = torch.randperm(count, generator=generator, device="cpu")[:_MOST_NUMBERS]
    ours, autograds = (_table(each, sample.to(each.residuals.device)) for each in (found, expected))
    is_finite = autograds.isfinite()
    # A residual is a difference, so it is rounded by about its derivatives, however small it is.
    sizes = torch.where(is_finite, autograds.abs(), 0).amax(1, keepdim=True)
    slack = eps ** (1 / 3) * (sizes + _FLOOR * sizes.median())
    if (is_finite & ~((ours - autograds).abs() <= slack)).any():
        raise Refused("its kernel differs from autograd on this data")
    if not is_finite.all(1).any():
        raise Refused("autograd has no finite derivatives here, to check its kernel against")


def _table(linearized: Linearized, numbers: Tensor) -> Tensor:
    """A row for each of those residuals: itself, the root of its error's ρ, and its derivatives."""
    columns = [linearized.residuals.flatten()[numbers, None]]
    if linearized.losses is not None:
        losses = linearized.losses.flatten()[numbers // linearized.residuals.shape[-1], None]
        columns.append(losses.sign() * losses.abs().sqrt())
    for jacobian in linearized.jacobians:
        m = jacobian.shape[2]
        columns.append(jacobian[numbers // m, :, numbers % m].flatten(1))
    return torch.cat([each.double() for each in columns], 1)
