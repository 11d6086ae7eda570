"""Logging to TensorBoard."""

from __future__ import annotations

import os
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .optim.base import LieOptimizer
from .optim.report import measure
from .optim.solver import Solver
from .parameters.placement import is_partial, sharding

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
