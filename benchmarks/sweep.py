"""Looks for slow corners: every optimizer's step, along one axis at a time, beside a peer's.

The peer is POGO on orthogonal matrices, and torch's own optimizer on all else, even though that
leaves a group. That is fused wherever it can be. For LieLBFGS it is torch's, with the same history,
on a loss that projects by QR. A cell is the peer's time for each gradient over ours, and is bold
where that is under a half.
"""

from __future__ import annotations

import argparse
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import pogo
import pogo.base
import torch
import torch._dynamo
from torch import Tensor

import torch_lie_momentum as tlm
from helpers import measure
from helpers.contestants import LR, NAG
from helpers.everyday_steps import Make, window, with_gradients
from helpers.measure import Step
from helpers.orthogonal_steps import label

LBFGS = {"max_iter": 20, "history_size": 10}
WARM_UP = 30  # steps, until the momentum has built up
MOST_FOR_LBFGS = 200_000  # numbers, to keep the run short
LAYOUTS: dict[str, Callable[[Tensor], Tensor]] = {
    "contiguous": Tensor.contiguous,
    "transposed": lambda values: values.mT.contiguous().mT,
    "sliced": lambda values: torch.cat([values, values], -1)[..., : values.shape[-1]],
}


class Job(NamedTuple):
    manifold: str
    shape: tuple[int, ...]  # of each parameter
    count: int = 1  # of parameters
    active: int | None = None  # how many have a gradient at a step, if not all
    dtype: torch.dtype = torch.float32
    layout: str = "contiguous"

    def __str__(self) -> str:
        parts = [f'`"{self.manifold}"`, {label(self.shape)}']
        parts += [f"{self.count:,} parameters"] * (self.count > 1)
        parts += [f"{self.active} with gradients"] * bool(self.active)
        parts += [str(self.dtype).removeprefix("torch.")] * (self.dtype != torch.float32)
        return ", ".join(parts + [self.layout] * (self.layout != "contiguous"))

    @property
    def is_orthogonal(self) -> bool:
        return self.manifold in ("so3", "stiefel", "unitary")

    def values(self) -> list[Tensor]:
        values = torch.randn(self.count, *self.shape, dtype=self.dtype)
        tlm.project_([values], self.manifold)
        return [LAYOUTS[self.layout](each) for each in values]


def axes() -> dict[str, list[Job]]:
    middling = [
        Job("euclidean", (256, 512)),
        Job("se3", (10_000, 4, 4)),
        Job("stiefel", (8, 32, 64)),
    ]
    small = [Job("euclidean", (64,)), Job("se3", (4, 4)), Job("stiefel", (1, 8, 64))]
    elements = [
        ("so3", 3, 3),
        ("se3", 4, 4),
        ("stiefel", 2, 5),
        ("unitary", 1, 1),
        ("unitary", 2, 2),
    ]
    matrices = [(4, 4), (16, 16), (128, 128), (512, 512), (1, 1000), (8, 100), (8, 100_000)]
    dtypes = [torch.float64, torch.bfloat16, torch.float16]
    return {
        "batch size": [
            Job(name, (n, *shape), dtype=torch.complex64 if name == "unitary" else torch.float32)
            for name, *shape in [("euclidean", 8), *elements]
            for n in (1, 300, 100_000)
        ],
        "element size": [Job("stiefel", (1, *shape)) for shape in matrices],
        "layout": [job._replace(layout=layout) for job in middling for layout in [*LAYOUTS][1:]],
        "dtype": [job._replace(dtype=dtype) for job in middling for dtype in dtypes]
        + [job._replace(dtype=torch.complex64) for job in middling[::2]],
        "parameters": [
            job._replace(count=count, active=active)
            for job in small
            for count, active in [(10, None), (300, None), (300, 1), (300, 30), (300, 270)]
        ],
    }


class Timed(NamedTuple):
    step: Step
    evaluations: int = 1  # of the gradient, in a step


def first_order(make: Make, job: Job, values: list[Tensor], is_peer: bool) -> Timed:
    if job.active:
        return Timed(window(make, values, job.active, warm_up=WARM_UP))
    opt = make(with_gradients(values))
    for _ in range(WARM_UP if values[0].numel() < 100_000 else 2):
        opt.step()
    return Timed(opt.step)


def by_qr(values: Tensor, job: Job) -> Tensor:
    """How a loss keeps torch's L-BFGS on a group."""
    if job.manifold == "se3":
        rotations = torch.linalg.qr(values[..., :3, :3]).Q
        return tlm.se3.from_parts(rotations, values[..., :3, 3])
    return torch.linalg.qr(values.mT).Q.mT if job.is_orthogonal else values


def lbfgs(make: Make, job: Job, values: list[Tensor], is_peer: bool) -> Timed:
    """A new optimizer's first step, from the same start each time."""
    params, calls = with_gradients(values), []
    starts = torch.stack(values[: job.active]).to(measure.device)
    targets, weights = torch.randn_like(starts), torch.rand_like(starts.abs()) ** 4

    def closure() -> Tensor:
        for param in params:
            param.grad = None
        point = torch.stack(params[: job.active])
        errors = (by_qr(point, job) if is_peer else point) - targets
        loss = (weights * errors.abs().square()).sum()
        loss.backward()
        calls.append(None)
        return loss

    def step() -> None:
        for param, start in zip(params, starts, strict=False):
            param.detach().copy_(start)
        make(params).step(closure)

    step()
    return Timed(step, len(calls))


class Pair(NamedTuple):
    ours: Callable[..., Any]
    from_torch: Make
    pogos_base: Callable[[], Any] | None
    stepper: Callable[[Make, Job, list[Tensor], bool], Timed] = first_order


PAIRS = {
    "`LieMomentum`": Pair(
        functools.partial(tlm.LieMomentum, lr=LR),
        functools.partial(torch.optim.SGD, lr=LR, **NAG),
        functools.partial(pogo.base.SGD, **NAG),
    ),
    "`LieAdam`": Pair(tlm.LieAdam, torch.optim.Adam, pogo.base.VectorAdam),
    "`LieMuon`": Pair(functools.partial(tlm.LieMuon, lr=LR), torch.optim.Adam, pogo.base.Muon),
    "`LieLBFGS`": Pair(
        functools.partial(tlm.LieLBFGS, **LBFGS),
        functools.partial(torch.optim.LBFGS, line_search_fn="strong_wolfe", **LBFGS),
        None,
        lbfgs,
    ),
}


def cell(job: Job, pair: Pair, turns: int) -> str:
    """Empty for LieLBFGS in half precision, which it refuses, and on the largest jobs."""
    is_lbfgs = pair.stepper is lbfgs
    too_large = job.count * math.prod(job.shape) > MOST_FOR_LBFGS
    if is_lbfgs and (job.dtype.itemsize == 2 or too_large):
        return ""
    values, peer = job.values(), pair.from_torch
    if job.is_orthogonal and pair.pogos_base:
        peer = functools.partial(pogo.POGO, base_optimizer=pair.pogos_base(), lr=LR)
    elif not (is_lbfgs or job.dtype.is_complex or job.layout == "sliced"):
        peer = functools.partial(peer, fused=True)
    # torch's L-BFGS fails on a transposed parameter.
    peers_values = [each.contiguous() for each in values] if is_lbfgs else values
    make = functools.partial(pair.ours, manifold=job.manifold)
    contestants = {
        "ours": pair.stepper(make, job, values, False),
        "peer": pair.stepper(peer, job, peers_values, True),
    }
    steps = {name: each.step for name, each in contestants.items()}
    times = measure.seconds(steps, turns, cycle=1 if is_lbfgs else measure.CYCLE)
    ours, theirs = (times[name] / each.evaluations for name, each in contestants.items())
    return f"**{theirs / ours:.2f}**" if theirs < ours / 2 else f"{theirs / ours:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=axes(), help="which axes to sweep")
    parser.add_argument("--turns", type=int, default=3)
    args = parser.parse_args()
    torch._dynamo.config.cache_size_limit = 64  # POGO compiles its Muon for many shapes
    print(measure.machine(), end="\n\n")
    for name in args.only or axes():
        torch.manual_seed(0)
        rows = [[job, *(cell(job, p, args.turns) for p in PAIRS.values())] for job in axes()[name]]
        print(measure.table([name, *PAIRS], rows), flush=True)


if __name__ == "__main__":
    main()
