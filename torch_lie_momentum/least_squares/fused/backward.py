"""Second derivatives in a kernel: the backward pass of a term's gradient, or of its Jacobian."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...compiler import loading
from ...compiler.lanes import Vector
from ...compiler.reverse import Tape
from ...compiler.straight_line import StraightLine
from ...kernels.formulas import FORMULAS
from ..variables import Variable
from .program import Outputs, Program, Stream
from .term import FusedTerm, Kernel, kernel_of

_FIRST_ORDER_ONLY = {each.function for each in FORMULAS.values() if each.on_tensors}
_MOST_LEARNT = 256  # numbers in a tile, each of which takes memory in every tile


class BackwardProgram(NamedTuple):
    """It takes the inputs of a program, and then seeds. It has no loss and no residuals.

    - Of the gradient, the seeds are a direction for each unknown, and a correction for each
      residual. It gives the derivatives by the unknowns, which is the Hessian's product.
    - Else they are for the weighted residuals, and for the Jacobian. It gives the derivatives by
      the numbers of the elements.

    Those by the `learnt` data follow.
    """

    forward: Program
    learnt: tuple[int, ...]
    is_of_the_gradient: bool

    @property
    def output_sizes(self) -> Outputs:
        own = self.forward.unknowns if self.is_of_the_gradient else self.forward.point_numbers
        return Outputs(1, 0, own + len(self.learnt), 0, 0, 0)

    @property
    def widths(self) -> list[int]:
        return self.forward.widths

    def code(self) -> StraightLine:
        forward, sizes = self.forward, self.forward.output_sizes
        seeds = sizes.residuals + (forward.unknowns if self.is_of_the_gradient else sizes.jacobian)
        return StraightLine(self._outputs, forward.point_numbers + forward.data + seeds)

    def _outputs(self, inputs: Vector) -> Vector:
        forward, tape = self.forward, Tape()
        first_datum, first_seed = forward.point_numbers, forward.point_numbers + forward.data
        numbers, seeds = inputs[:first_datum], inputs[first_seed:]
        point = tape.watched(numbers)
        data = tape.watched(inputs[first_datum:first_seed], varies=False)
        learnt = [data[i] for i in self.learnt]
        for each in learnt:
            each.varies = True
        if self.is_of_the_gradient:
            seeds, corrections = seeds[: forward.unknowns], seeds[forward.unknowns :]
            results = forward.gradient(point, data, tape.watched(corrections, varies=False))
        else:
            outputs = forward.linearized(point, data)
            results = outputs.weighted_residuals + outputs.jacobian
        by_point, by_data = tape.gradients(results, seeds, [point, learnt])
        own = forward.by_unknowns(numbers, by_point) if self.is_of_the_gradient else by_point
        return [inputs[0].constant(0), *own, *by_data]


class Derivatives(NamedTuple):
    #: For each incidence, ``(rows, columns, numbers)``: by unknowns, or by an element's numbers.
    by_nodes: list[Tensor]
    by_data: list[Tensor | None]  # for each datum of the recording


class FusedBackward(NamedTuple):
    term: FusedTerm
    program: BackwardProgram
    kernel: Kernel
    variables: Sequence[Variable]

    @property
    def data(self) -> list[Tensor]:
        """Autograd's graph leads on from these."""
        return [datum.values for datum in self.term.recording.data]

    def of_the_gradient(
        self, directions: Tensor, corrections: Tensor, by_data: bool
    ) -> Derivatives:
        """`directions` has a row for each of the incidences' rows, with all its unknowns."""
        rows, unknowns = directions.shape
        stride = unknowns if rows > 1 else 0
        streams = [Stream(directions.data_ptr() + 8 * i, stride) for i in range(unknowns)]
        found = self._run(streams + self.term.of_each_tile(corrections))
        widths = [each.span.width for each in self.term.incidences]
        if not by_data:
            return Derivatives(self._by_nodes(found, widths), [])
        # A problem with no direction may have no finite Hessian.
        found = torch.where(directions.any(1).view(-1, 1, 1), found, 0)
        return Derivatives([], self._by_data(found))

    def of_the_linearization(self, residuals: Tensor, jacobians: Sequence[Tensor]) -> Derivatives:
        """From the derivatives by those, which are weighted."""
        term, seeds = self.term, [each.contiguous() for each in (residuals, *jacobians)]
        streams = [stream for seed in seeds[1:] for stream in term.of_a_jacobian(seed)]
        found = self._run(term.of_each_tile(seeds[0]) + streams)
        widths = [
            self.variables[each.variable].param.numel() // each.span.length
            for each in term.incidences
        ]
        return Derivatives(self._by_nodes(found, widths), self._by_data(found))

    def _run(self, seeds: list[Stream]) -> Tensor:
        """The outputs of each tile."""
        shape = *self.term.grid[:2], self.program.output_sizes.jacobian
        found = self.term.code.constants.new_empty(shape)
        self.term.launch(self.kernel, self.variables, seeds, self.term.of_each_tile(found))
        return found

    def _by_nodes(self, found: Tensor, widths: Sequence[int]) -> list[Tensor]:
        shapes = [each.indices.shape for each in self.term.incidences]
        sizes = [shape[1] * width for shape, width in zip(shapes, widths, strict=True)]
        by_row = found[..., : sum(sizes)].view(shapes[0][0], -1, sum(sizes))
        by_row = by_row.sum(1) if by_row.shape[1] > 1 else by_row[:, 0]
        parts = zip(by_row.split(sizes, 1), shapes, strict=True)
        return [part.contiguous().unflatten(1, (shape[1], -1)) for part, shape in parts]

    def _by_data(self, found: Tensor) -> list[Tensor | None]:
        totals = [torch.zeros_like(each) if each.requires_grad else None for each in self.data]
        rows, columns = (torch.arange(size, device=found.device) for size in found.shape[:2])
        learnt = self.program.learnt
        for number, by_tile in zip(learnt[::-1], found.unbind(2)[::-1], strict=False):
            source, (start, row_stride, column_stride) = self.term.tiling.data[number]
            places = (start + row_stride * rows)[:, None] + column_stride * columns
            total = totals[source]
            assert total is not None
            total.view(-1).index_add_(0, places.flatten(), by_tile.flatten())
        return totals


def backward_of(
    term: FusedTerm, variables: Sequence[Variable], is_of_the_gradient: bool
) -> FusedBackward | None:
    """None if that is left to autograd."""
    tiling, device = term.tiling, term.code.constants.device
    sources = {i for i, datum in enumerate(term.recording.data) if datum.values.requires_grad}
    learnt = tuple(i for i, (source, _) in enumerate(tiling.data) if source in sources)
    samples_what_is_learnt = any(each.source in sources for each in tiling.addresses)
    functions = {each.function for each in tiling.program.residuals.instructions}
    if samples_what_is_learnt or functions & _FIRST_ORDER_ONLY or len(learnt) > _MOST_LEARNT:
        return None
    program = BackwardProgram(tiling.program, learnt, is_of_the_gradient)
    kernel = kernel_of(program, device, device.type in loading.TRITON_DEVICES)
    return FusedBackward(term, program, kernel, variables) if isinstance(kernel, Kernel) else None
