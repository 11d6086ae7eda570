"""What the benchmarks of least squares share: runs to one target, and their table."""

from __future__ import annotations

import contextlib
import multiprocessing
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_lie_momentum as tlm
from torch_lie_momentum.least_squares import plan

from . import measure

Make = Callable[[], tlm.LieLeastSquares]


class Run(NamedTuple):
    cost: float
    seconds: float
    iterations: int


class _Reached(Exception):
    pass


def cost_of(opt: tlm.LieLeastSquares) -> float:
    with torch.no_grad():
        return opt.residuals().item()


def iterations_to(target: float, make: Make, most: int = 200) -> int:
    """Found beforehand, as for Ceres: the optimizer cannot stop at a cost."""
    opt = make()
    for count in range(1, most):
        _limit(opt, 1).step()
        if cost_of(opt) <= target:
            return count
    raise RuntimeError(f"the cost is {cost_of(opt)} after {most} iterations, and not {target}")


def _limit(opt: tlm.LieLeastSquares, iterations: int) -> tlm.LieLeastSquares:
    for group in opt.param_groups:
        group["max_iter"] = iterations
    return opt


def by_least_squares(make: Make, iterations: int) -> Run:
    """The time includes finding the problems, their pattern and its ordering."""
    opt = _limit(make(), iterations)
    plan.kept.clear()
    seconds = measure.mean_seconds(opt.step, 1)
    return Run(cost_of(opt), seconds, iterations)


def by_lbfgs(make: Make, target: float, most: int = 500) -> Run:
    """With the same `Residuals` as its preconditioner. It counts evaluations."""
    other, losses = make(), []
    groups = [{key: group[key] for key in ("params", "manifold")} for group in other.param_groups]
    opt = tlm.LieLBFGS(groups, preconditioner=other.residuals, max_iter=most)

    def closure() -> Tensor:
        loss = other.residuals()
        losses.append(loss.item())
        if losses[-1] <= target or len(losses) == most:
            raise _Reached
        loss.backward()
        return loss

    began = time.perf_counter()
    with contextlib.suppress(_Reached):
        opt.step(closure)
    return Run(min(losses), time.perf_counter() - began, len(losses))


def in_turns(
    contestants: Mapping[str, Callable[[], Run]], target: float, turns: int
) -> dict[str, Run]:
    """Each one's median run, after one that loads its kernels. All must reach the target."""
    runs = [{name: run() for name, run in contestants.items()} for _ in range(turns + 1)][1:]
    found = {}
    for name in contestants:
        if (cost := max(turn[name].cost for turn in runs)) > target:
            raise RuntimeError(f"{name} ended at {cost}, above {target}")
        seconds = statistics.median(turn[name].seconds for turn in runs)
        found[name] = runs[0][name]._replace(seconds=seconds)
    return found


def cell(run: Run, ours: Run | None = None) -> str:
    """Its seconds and iterations, and for a peer its time over ours."""
    text = f"{run.seconds:.2g} s, {run.iterations}"
    return text if ours is None else f"{text} (**{measure.ratio(run.seconds, ours.seconds)}**)"


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """So that its peak memory is its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        result = pool.apply(function, arguments)
        pool.close()
        pool.join()  # pycolmap prints a stack trace if it is terminated
    return result
