"""Logging to TensorBoard."""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .common.precision import exact_matmuls, working_dtype
from .engine.staging import dense_rows, plain
from .groups.base import Constrained, Group
from .optim.base import LieOptimizer, View
from .optim.solver import Solver
from .parameters import checks, placement
from .parameters.gate import overruns
from .parameters.placement import is_partial, local, sharding
from .parameters.places import Place, places
from .parameters.state import State

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


class TensorBoardLogger:
    """Writes the loss and the optimizer's health to TensorBoard. Call it after ``opt.step()``.

    ``log(loss, **extras)`` writes the tag ``loss``, a tag for each extra, and under ``group0/``,
    ``group1/`` and so on (or the param group's ``"name"``):

    - ``lr`` and ``momentum``, where the optimizer has them;
    - ``grad_norm``, of the gradient along the group, over its finite elements;
    - ``step_angle``, the largest turn of the last step, in radians, and ``step_shift``, its longest
      shift of a pose;
    - ``distance``, the largest violation of the group's equations, such as max abs(RRᵀ − I);
    - ``skipped`` and ``saturated``, the numbers of such elements in all steps so far;
    - under `LieLeastSquares`, ``converged``, the share of the problems that have, and ``damping``,
      their median.

    For each `Residuals` of `LieLeastSquares` it also writes ``residuals0/cost`` and so on: the loss
    after the step, over the rows that are finite. With a robust loss, ``residuals0/outliers`` is
    the share of the errors that have less than half their weight.

    It leaves out a curve that could only be zero. It does all the measuring itself, so the step
    costs the same with it as without. Of an optimizer from another package it logs only ``lr``.

    Under ``torch.distributed`` it never communicates, and rank 0 writes. Where FSDP2 or
    ``ZeroRedundancyOptimizer`` shares the parameters out, call it on every rank: each then writes
    the curves of its own share, under ``group0/rank1/`` and so on.

    Args:
        optimizer: the optimizer, which ZeRO, Lightning or Accelerate may have wrapped.
        writer: a folder, or a ``SummaryWriter``, which is then flushed but never closed.
        every: write at the first call, and then at every n-th.
        start_step: the step of the first call, to resume a run. In a folder, TensorBoard then
            hides what an earlier run wrote from that step on.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        writer: str | os.PathLike[str] | SummaryWriter,
        *,
        every: int = 1,
        start_step: int = 0,
    ) -> None:
        for name, value, least in (("every", every, 1), ("start_step", start_step, 0)):
            if not isinstance(value, Integral) or value < least:
                raise ValueError(f"{name} must be a whole number >= {least}, not {value!r}")
        if not hasattr(optimizer, "param_groups"):
            raise TypeError(f"optimizer must be a torch optimizer, not {optimizer!r}")
        self._owns_writer = isinstance(writer, str | os.PathLike)
        if not self._owns_writer and not hasattr(writer, "add_scalar"):
            raise TypeError(f"writer must be a folder or a SummaryWriter, not {writer!r}")
        self._optimizer, self._every = optimizer, every
        self._step = self._start = int(start_step)
        self._closed = False
        self._destination: Any = writer
        self._writer: Any = None
        if _rank() == 0:
            self._open()

    def _open(self) -> Any:
        """Other ranks get a folder each, as TensorBoard follows only one file in a folder."""
        if self._writer is None and self._owns_writer:
            from torch.utils.tensorboard import SummaryWriter

            folder = Path(self._destination, f"rank{_rank()}" if _rank() else "")
            self._writer = SummaryWriter(os.fspath(folder), purge_step=self._start or None)
        elif self._writer is None:
            self._writer = self._destination
        return self._writer

    def __call__(self, loss: float | Tensor, **extras: float | Tensor) -> None:
        if self._closed:
            raise ValueError("this TensorBoardLogger is closed")
        for tag, value in {"loss": loss, **extras}.items():
            if is_partial(value):  # on every rank, so that none goes on alone
                raise ValueError(
                    f"{tag} is a Partial DTensor, of which this rank has only its own share. Call "
                    f"{tag}.full_tensor() on every rank, and log that"
                )
        if (self._step - self._start) % self._every == 0:
            given = {"loss": loss, **extras} if _rank() == 0 else {}
            scalars = {tag: _number(tag, value) for tag, value in given.items()}
            for tag, value in (scalars | self._group_scalars()).items():
                self._open().add_scalar(tag, value, self._step)
        self._step += 1

    def _group_scalars(self) -> dict[str, float]:
        optimizer: Any = self._optimizer
        is_zero = False
        while inner := getattr(optimizer, "optim", None) or getattr(optimizer, "optimizer", None):
            is_zero |= hasattr(optimizer, "consolidate_state_dict")
            optimizer = inner
        view = optimizer._view() if isinstance(optimizer, LieOptimizer) else None
        scalars = optimizer._overall_figures() if view and _rank() == 0 else {}
        for index, options in enumerate(optimizer.param_groups):
            figures = _settings(optimizer, options) if _rank() == 0 else {}
            is_a_share = is_zero or any(map(_is_sharded, options["params"]))
            if view and (is_a_share or _rank() == 0):
                own = f"rank{_rank()}/" if is_a_share else ""
                figures |= {own + tag: x for tag, x in measure(optimizer, view, index).items()}
            prefix = options.get("name", f"group{index}")
            scalars |= {f"{prefix}/{tag}": value for tag, value in figures.items()}
        return scalars

    def close(self) -> None:
        """Write out what is pending, and close the writer if this logger opened it."""
        if self._writer is not None and not self._closed:
            self._writer.flush()
            if self._owns_writer:
                self._writer.close()
        self._closed = True

    def __enter__(self) -> TensorBoardLogger:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _settings(optimizer: Optimizer, options: dict[str, Any]) -> dict[str, float]:
    has_lr = "lr" in options and not isinstance(optimizer, Solver)
    figures = {"lr": _number("lr", options["lr"])} if has_lr else {}
    return figures | optimizer._figures(options) if isinstance(optimizer, LieOptimizer) else figures


def _is_sharded(param: Tensor) -> bool:
    found = sharding(param)
    return found is not None and any(dim is not None for dim in found.dims)


def _rank() -> int:
    distributed = torch.distributed
    return (
        distributed.get_rank() if distributed.is_available() and distributed.is_initialized() else 0
    )


def _number(tag: str, value: Any) -> float:
    try:
        return float(value.detach() if isinstance(value, Tensor) else value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{tag} must be a single number, not {value!r}") from None


# Measures an optimizer for the logger, from what a step leaves behind anyway.


@torch.no_grad()
def measure(optimizer: LieOptimizer, view: View, index: int) -> dict[str, float]:
    """The figures of one param group, over this rank's elements. It must not communicate.

    A figure that can only be zero is left out, and so is one that needs a part on another rank.
    """
    found: dict[str, list[float]] = defaultdict(list)
    for place in places(view.param_groups[index], index):
        state = view.states.get(place.param, {})
        if not any(map(overruns, [place.param, *filter(torch.is_tensor, state.values())])):
            with exact_matmuls(place.param.device):
                for name, value in _figures(optimizer, place, state):
                    found[name].append(value)
    if any(map(math.isnan, found.get("grad_norm", []))):
        del found["grad_norm"]
    return {name: _TOTALS.get(name, _largest)(values) for name, values in found.items()}


def _figures(optimizer: LieOptimizer, place: Place, state: State) -> Iterator[tuple[str, float]]:
    param, group, options = place.param, place.group, place.options
    retraction = options.get("retraction", "exp")
    for name in optimizer._counters:
        if name == "skipped" or group.can_saturate(retraction):
            yield name, int(state.get(name, 0))
    if placement.is_split(param, group):
        return
    if param.grad is not None and not overruns(param.grad):
        left = options.get("trivialization") == "left"
        is_whole = _lies_like(param.grad, param)
        yield "grad_norm", _gradient_norm(param, group, left) if is_whole else math.nan
    if not (isinstance(group, Constrained) and (point := local(param)).numel()):
        return
    if group.drifts or not group.pose_blocks:  # any numbers are an axis-angle vector
        for part in checks.parts(param, group):
            yield "distance", group.distance(part).max().item()
    if state.get("step"):
        point = group.as_points(point.to(working_dtype(point.dtype)))
        last = options | optimizer._options_of_the_last_step(place.group_index)
        step = optimizer._last_step(last, group, point, state)
        if (angles := group.angle(step, retraction)) is not None:
            yield "step_angle", angles.max().item()
        if len(group.pose_blocks) > 1:
            shifts = step.split(group.pose_blocks, -1)[1]
            dims = 2 if group.pose_blocks[0] == 1 else 3
            yield "step_shift", shifts.unflatten(-1, (-1, dims)).norm(dim=-1).max().item()


def _lies_like(grad: Tensor, param: Tensor) -> bool:
    """Whether this rank holds the whole gradient of its own elements."""
    return not is_partial(grad) and sharding(grad) == sharding(param)


def _largest(values: list[float]) -> float:
    return math.nan if any(map(math.isnan, values)) else max(values)


_TOTALS: dict[str, Callable[[list[float]], float]] = {
    "skipped": sum,
    "saturated": sum,
    "grad_norm": lambda norms: math.hypot(*norms),
}


def _gradient_norm(param: Tensor, group: Group, left: bool) -> float:
    """The norm of ∇φ, without the elements that a step would skip."""
    assert param.grad is not None
    grad = param.grad if param.grad.is_sparse else local(param.grad)
    point = param if grad.is_sparse else local(param)
    if grad.shape != point.shape or grad.numel() == 0:
        return 0.0
    rows, grad = dense_rows(grad, group.element_dims, working_dtype(grad.dtype))
    grad = plain(grad, working_dtype(grad.dtype))
    point = local(point if rows is None else point[rows])
    point, grad = map(group.as_points, (point, local(grad)))
    lie_grad = group.gradient(point.to(working_dtype(point.dtype)), grad, left, 1.0)
    squares = group.inner(point.to(lie_grad.dtype), lie_grad, lie_grad)
    return math.sqrt(squares.nan_to_num(nan=0, posinf=0).sum().item())
