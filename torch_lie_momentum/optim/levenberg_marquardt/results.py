"""What a minimum tells of the user's parameters: covariances, priors and their values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.conversions import converted
from ...common.precision import full_precision
from ...least_squares.covariance import Choice, Covariances
from ...least_squares.marginal import marginal
from ...least_squares.prior import Prior
from ...least_squares.residuals import Input, Residuals
from .minimum import Minimum


class Results:
    def __init__(self, minimum: Minimum) -> None:
        self._minimum, self._at, self._space = minimum, minimum.at, minimum.at.start.space

    def _number_of(self, param: Tensor) -> int | None:
        """That of its variable, if it moves."""
        return next((i for i, block in enumerate(self._at.blocks) if block.param is param), None)

    def _within(self, number: int, index: Tensor) -> Tensor:
        """The rows of a variable, from those of its parameter."""
        rows = self._at.blocks[number].rows
        return index.flatten() if rows is None else torch.searchsorted(rows, index.flatten())

    @contextmanager
    def _covariances(self) -> Iterator[Covariances]:
        with self._minimum.system.lock:
            found = Covariances(
                self._minimum.system, self._at.start.plan, self._minimum.linearization()
            )
            with self._in_a_graph():
                yield found

    @contextmanager
    def _in_a_graph(self) -> Iterator[None]:
        devices = [variable.param.device for variable in self._space.variables]
        with torch.set_grad_enabled(self._minimum.learns), full_precision(devices):
            yield

    def covariance(self, param: Tensor) -> Tensor:
        number = self._number_of(param)
        assert number is not None
        with self._covariances() as covariances:
            return covariances.of_each_node(number)

    def joint_covariance(self, blocks: Sequence[Input], sizes: Sequence[int]) -> Tensor:
        """`sizes` has the coordinates of each block."""
        choices = []
        for (param, index), size in zip(blocks, sizes, strict=True):
            number, unknowns = self._number_of(param), torch.arange(size, device=param.device)
            if number is not None and index is not None and size:
                width = size // index.numel()
                unknowns = (
                    width * self._within(number, index)[:, None] + unknowns[:width]
                ).flatten()
            choices.append(Choice(number, unknowns))
        with self._covariances() as covariances:
            return covariances.joint(choices)

    def marginalize(
        self, rows: Sequence[Input], gone: Sequence[tuple[Tensor, Tensor]]
    ) -> Residuals:
        """The rows are of variables. `gone` is for the `Prior`."""
        layout, blocks = self._space.layout, self._at.blocks
        is_gone = np.zeros(layout.spans[-1].nodes.stop, bool)
        for param, index in rows:
            number = self._number_of(param)
            assert number is not None
            own = slice(None) if index is None else self._within(number, index).cpu().numpy()
            is_gone[layout.spans[number].nodes][own] = True
        may_move = self._minimum.system.equations.layout.free if self._space.bounds else layout.free
        linearization = self._minimum.linearization()
        with self._in_a_graph():
            nodes, root, offset, gauge = marginal(
                self._at.start.plan, linearization, is_gone, may_move
            )
            inputs: list[Any] = []
            for number, own in nodes.items():
                param, used = blocks[number].param, blocks[number].rows
                index = torch.from_numpy(own).to(param.device)
                index = index if used is None else used[index]
                inputs.append((param, index) if layout.spans[number].is_indexed else param)
            like = max((blocks[i].param.real for i in nodes), key=Tensor.element_size, default=root)
            optional = gauge.common_root, gauge.heading_axis
            common_root, axis = (None if x is None else converted(x, like) for x in optional)
            root, offset = converted(root, like), converted(offset, like)
            prior = Prior(gauge.neighbours, root, offset, gauge.anchor, gone, common_root, axis)
        return Residuals(prior, *(inputs or [(torch.zeros(1), [])]))

    def solution(self, param: Tensor) -> Tensor:
        found = self._minimum.solution()
        if not found:
            return param.detach().clone()
        solution, warn_of_its_faults = found
        warn_of_its_faults()
        number = self._number_of(param)
        assert number is not None
        rows = self._at.blocks[number].rows
        with torch.enable_grad():
            values = solution.tensors([each.param for each in self._space.variables])[number]
            return values if rows is None else param.detach().index_put((rows,), values)
