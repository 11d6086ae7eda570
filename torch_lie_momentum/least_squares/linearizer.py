"""Linearizes some terms: each by a kernel if its function can be compiled, and else by autograd."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..compiler import loading
from ..linear.layout import Layout
from . import jacobians, passes
from .fused.symbols import Refused
from .fused.term import CompilerFailed, FusedTerm, Recording, compiled, recorded, self_test
from .jacobians import Linearized
from .prior import Prior
from .residuals import InvalidFunction, Term
from .variables import Variable

Inspector = Callable[[Tensor, list[Tensor]], None]

_MOST_KEPT_DATA = 1 << 20  # numbers, of one term
_EPS = torch.finfo(torch.float64).eps


class StaleKernel(Exception):
    """A function did not do at the end of a step what was recorded at its start."""

    def __init__(self, term: int) -> None:
        self.term = term


class Linearizer:
    """It calls each function once at the start. One with a kernel is next called at the end."""

    def __init__(
        self,
        layout: Layout,
        terms: Sequence[Term],
        start: Sequence[Variable],
        checks_rows: bool = True,
        inspect: Inspector | None = None,
        earlier: Sequence[FusedTerm | None] = (),
    ) -> None:
        """`inspect` gets a function's residuals, and the leaves that stand for its arguments.

        `earlier` is what the last step has found `worth_keeping`.
        """
        self.terms, self._layout, self._start = terms, layout, start
        self._checks_rows, self._inspect = checks_rows, inspect
        #: For each term, as its function gave them at the start.
        self.residuals: list[Tensor] = []
        self.fused: list[FusedTerm | None] = []
        self._by_autograd: dict[int, Linearized] = {}
        self._foreseen: set[int] = set()  # the terms that are known to have no state
        with passes.recording_a_graph(start):
            for number in range(len(terms)):
                self._add(number, earlier[number] if number < len(earlier) else None)

    def _add(self, number: int, earlier: FusedTerm | None) -> None:
        term, incidences = self.terms[number], self._layout.incidences[number]
        foreseen = earlier.recording.foreseen() if earlier else None
        values, anchors, recording = self._called(number, self._start, term.fused is not False)
        self.residuals.append(values.detach())
        if self._inspect and not _depends_on_its_arguments_alone(values, recording):
            self._inspect(values, [*anchors.values()])
        fused = self._compiled(number, recording, values, anchors, earlier) if recording else None
        self.fused.append(fused)
        if not fused:
            if self._checks_rows:
                jacobians.check_rows(term, values, anchors)
            found = jacobians.by_autograd(term, incidences, self._start, values, anchors)
            self._by_autograd[number] = found
        elif isinstance(term.function, Prior) or (
            foreseen and not fused.recording.difference(foreseen)
        ):
            self._foreseen.add(number)

    def worth_keeping(self) -> list[FusedTerm | None]:
        """For the next step."""
        return [fused if fused and _is_worth_keeping(fused) else None for fused in self.fused]

    def _called(
        self, number: int, variables: Sequence[Variable], records: bool
    ) -> tuple[Tensor, dict[int, Tensor], Recording | str | None]:
        term, incidences = self.terms[number], self._layout.incidences[number]
        arguments, anchors = jacobians.anchored_arguments(term, incidences, variables)
        if not (records and incidences):
            return term.residuals(arguments), anchors, None
        values, recording = recorded(term, incidences, variables, arguments, anchors)
        return values, anchors, recording

    def _compiled(
        self,
        number: int,
        recording: Recording | str,
        values: Tensor,
        anchors: dict[int, Tensor],
        earlier: FusedTerm | None,
    ) -> FusedTerm | None:
        term, incidences = self.terms[number], self._layout.incidences[number]
        try:
            if isinstance(recording, str):
                raise Refused(recording)
            if earlier and earlier.serves(recording.call, values):
                code = earlier.code
            else:
                code = compiled(recording.call, values)
            fused = FusedTerm(recording, code, incidences, values.shape)
            if not fused.kernel.is_trusted:
                expected = jacobians.by_autograd(term, incidences, self._start, values, anchors)
                self_test(fused.linearized(self._start), expected, code.eps)
                fused.kernel.is_trusted = True
        except Refused as refusal:
            _check_not_demanded(term, str(refusal))
            if isinstance(refusal, CompilerFailed):
                triton = values.device.type in loading.TRITON_DEVICES
                loading.warn_once(triton, f"{refusal}, so Residuals is left to autograd.")
            return None
        return fused

    def at_the_start(self) -> list[Linearized]:
        """It hands over what it holds, and so can be called once."""
        found = [
            fused.linearized(self._start) if fused else self._by_autograd.pop(number)
            for number, fused in enumerate(self.fused)
        ]
        return self._without_fixed(found, self._start)

    def at(self, variables: Sequence[Variable]) -> list[Linearized]:
        found = [
            fused.linearized(variables) if fused else self._differentiated(number, variables)
            for number, fused in enumerate(self.fused)
        ]
        return self._without_fixed(found, variables)

    def _differentiated(self, number: int, variables: Sequence[Variable]) -> Linearized:
        with passes.recording_a_graph(variables):
            values, anchors, _ = self._called(number, variables, records=False)
            if values.shape != (shape := self.residuals[number].shape):
                raise InvalidFunction(
                    f"the function of Residuals returned the shape {tuple(shape)} at the start, "
                    f"and {tuple(values.shape)} later. To leave rows out, make them zero with "
                    "torch.where, or use a robust loss"
                )
            incidences = self._layout.incidences[number]
            return jacobians.by_autograd(self.terms[number], incidences, variables, values, anchors)

    def _without_fixed(
        self, found: list[Linearized], variables: Sequence[Variable]
    ) -> list[Linearized]:
        all_jacobians = [jacobian for each in found for jacobian in each.jacobians]
        for incidence, jacobian in zip(self._layout.all_incidences(), all_jacobians, strict=True):
            if (variable := variables[incidence.variable]).swing:
                jacobian.copy_(jacobians.swung(jacobian, incidence, variable))
        for number, (rows, is_fixed) in self._fixed.items():
            all_jacobians[number][rows] = all_jacobians[number][rows].masked_fill_(is_fixed, 0)
        return found

    @functools.cached_property
    def _fixed(self) -> dict[int, tuple[Tensor, Tensor]]:
        """By the number of an incidence: its rows that take a fixed unknown, and their masks."""
        found = {}
        for number, incidence in enumerate(self._layout.all_incidences()):
            if self._start[incidence.variable].fixed is not None:
                is_fixed = ~incidence.span.of(self._layout.free)
                rows = is_fixed.any(1)[incidence.indices].nonzero()[:, 0]
                found[number] = rows, is_fixed[incidence.indices[rows]][:, :, None]
        return found

    @property
    def is_confirmed(self) -> bool:
        """Whether `confirm` could find nothing."""
        return all(map(self._is_confirmed, range(len(self.terms))))

    def _is_confirmed(self, number: int) -> bool:
        fused = self.fused[number]
        return number in self._foreseen and fused is not None and fused.code.eps == _EPS

    def confirm(self, end: Sequence[Variable], has_moved: bool) -> None:
        """Checks at the end of a step what was taken on trust from its start.

        Rows may have begun to mix. A function may have state or random numbers, which its kernel
        has frozen, or may overflow in float32, where its kernel does not.
        """
        with passes.recording_a_graph(end):
            for number, (term, fused) in enumerate(zip(self.terms, self.fused, strict=True)):
                if self._is_confirmed(number):
                    continue
                if fused:
                    if cause := self._change(number, fused, end):
                        _check_not_demanded(term, cause)
                        raise StaleKernel(number)
                elif has_moved and self._layout.incidences[number] and term.rows is not None:
                    jacobians.check_rows(term, *self._called(number, end, records=False)[:2])

    def _change(self, number: int, fused: FusedTerm, end: Sequence[Variable]) -> str | None:
        values, _, recording = self._called(number, end, records=number not in self._foreseen)
        if isinstance(recording, str):
            return recording
        if recording and (cause := recording.difference(fused.recording)):
            return cause
        values = values.detach()
        if (
            not values.sum().isfinite()
            and (self.residuals[number].isfinite() & ~values.isfinite()).any()
        ):
            return "it is not finite at the end of the step, where its kernel is"
        return None


def _is_worth_keeping(fused: FusedTerm) -> bool:
    """Beside much data, the call that it may spare would not matter. No graph may be kept alive."""
    return sum(map(Tensor.numel, fused.data)) <= _MOST_KEPT_DATA and not fused.recording.learns


def _depends_on_its_arguments_alone(values: Tensor, recording: Recording | str | None) -> bool:
    """If so, there is no need to walk its graph."""
    if not (values.requires_grad and isinstance(recording, Recording)):
        return False
    return not recording.learns


def _check_not_demanded(term: Term, cause: str) -> None:
    if term.fused:
        raise InvalidFunction(
            f"fused=True, but the function of Residuals cannot be compiled: {cause}. "
            "Pass fused=None to leave it to autograd"
        )
