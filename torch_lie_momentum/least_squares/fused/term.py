"""A term whose function has a kernel."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...kernels import loading
from ...kernels.cpu.launch import CpuResidual
from ...kernels.gpu.launch import TritonResidual
from ...kernels.residuals.program import Program
from ...kernels.residuals.straight_line import TooLong
from ...kernels.residuals.tables import Stream
from ..jacobians import Linearized, blank_jacobian
from ..layout import Incidence, Variable
from .call import Recording
from .symbols import Addresses, Refused
from .tiling import TOO_LONG, Call, Tiling, tiling_of

_MOST_KERNELS = 64


class CompilerFailed(Refused):
    """The fault lies with the installation, and not with the function."""


class Kernel:
    def __init__(self, launcher: Any) -> None:
        self.launcher = launcher
        #: Whether it has agreed with autograd on a user's data.
        self.is_trusted = False


@functools.lru_cache(maxsize=_MOST_KERNELS)
def kernel_of(program: Program, device: torch.device, triton: bool) -> Kernel | Refused:
    """Or why there is none."""
    try:
        arithmetic = program.code()
    except TooLong:
        return Refused(TOO_LONG)

    def make() -> Any:
        if triton:
            return TritonResidual(program, arithmetic, device)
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
        taken = {each.variable: each.span.length for each in self.incidences}
        points = {i: variables[i].param.detach().double().contiguous() for i in taken}
        addresses = {i: point.data_ptr() for i, point in points.items()}
        widths = {i: point.numel() // taken[i] for i, point in points.items()}

        residuals = self.code.constants.new_empty(self._shape)
        jacobians = [blank_jacobian(incidence, residuals) for incidence in self.incidences]
        losses = slopes = None
        outputs = [each for jacobian in jacobians for each in self._of_a_jacobian(jacobian)]
        outputs += self._of_each_tile(residuals)
        if self.recording.call.robust:
            losses, slopes = residuals.new_empty(2, *self._shape[:-1])
            outputs += self._of_each_tile(losses) + self._of_each_tile(slopes)
        data = self.data_streams([*map(Tensor.data_ptr, self.data)])
        self.kernel.launcher.run(*self.grid[:2], self.by_node(addresses, widths) + data, outputs)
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
