"""The tables of step_time.py on steps that people take every day, beside what they use now."""

from __future__ import annotations

import functools
import itertools
import random
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import measure
import torch_lie_momentum as tlm
from contestants import LR, ours, peers
from measure import Setting, Step
from orthogonal_steps import GRADIENTS, frames, label

Make = Callable[[Any], torch.optim.Optimizer]
ON_POSES = functools.partial(tlm.LieAdam, manifold="se3")
WINDOW = 8  # the poses that have a gradient


class Contest(NamedTuple):
    label: str
    ours: Step
    peers: dict[str, Step]


def orthogonal(*shape: int, dtype: torch.dtype = torch.float32) -> Contest:
    values = [frames(*shape, dtype=dtype)]
    name = f'`"stiefel"`, {label(shape)}' + ", complex64" * dtype.is_complex
    return Contest(name, ours(values, "stiefel", LR, GRADIENTS), peers(values, LR, GRADIENTS))


def with_gradients(values: list[Tensor]) -> list[Tensor]:
    """Parameters in the layout of `values`."""
    blanks = [v.new_empty_strided(v.shape, v.stride(), device=measure.device) for v in values]
    params = [nn.Parameter(blank.copy_(v)) for blank, v in zip(blanks, values, strict=True)]
    for param in params:
        param.grad = 0.1 * torch.randn_like(param)
    return params


def convolutions() -> Contest:
    weights = [w.to(memory_format=torch.channels_last) for w in torch.randn(20, 128, 128, 3, 3)]
    return Contest(
        "`LieAdam`, twenty channels_last convolutions of 128×128×3×3",
        tlm.LieAdam(with_gradients(weights)).step,
        {"fused Adam": torch.optim.Adam(with_gradients(weights), fused=True).step},
    )


def window(
    make: Make, values: list[Tensor], active: int, grouped: bool = False, warm_up: int = 100
) -> Step:
    """A random few have gradients. Each has been stepped before, some more often than others."""
    params = with_gradients(values)
    grads = [param.grad for param in params]
    opt = make([{"params": [param]} for param in params] if grouped else params)
    opt.step()
    opt.zero_grad()
    draw = random.Random(0)
    turns = itertools.cycle([draw.sample(range(len(params)), active) for _ in range(500)])

    def step() -> None:
        chosen = next(turns)
        for i in chosen:
            params[i].grad = grads[i]
        opt.step()
        for i in chosen:
            params[i].grad = None

    for _ in range(warm_up):
        step()
    return step


def slam(count: int, grouped: bool) -> Contest:
    poses = list(tlm.SE3().random(count, 4, 4).detach())
    each = "a param group" if grouped else "a Parameter"
    return Contest(
        f"`LieAdam`, {count:,} poses, each {each}, of which {WINDOW} have gradients",
        window(ON_POSES, poses, WINDOW, grouped),
        {"Adam": window(torch.optim.Adam, poses, WINDOW, grouped)},
    )


def tracking() -> Contest:
    def track(make: Make, pose: list[Tensor]) -> None:
        opt = make(pose)
        for _ in range(10):
            opt.step()

    a, b = (with_gradients([torch.eye(4)]) for _ in range(2))
    return Contest(
        "A new `LieAdam` and ten steps on one pose",
        functools.partial(track, ON_POSES, a),
        {"Adam": functools.partial(track, torch.optim.Adam, b)},
    )


def sparse_rows(make: Make, table: Tensor, rows: int) -> Step:
    """With the gradients that an Embedding gives."""
    param, generator = nn.Parameter(table.to(measure.device, copy=True)), torch.Generator()
    grads = []
    for index in torch.randint(len(table), (GRADIENTS, rows), generator=generator.manual_seed(0)):
        found = nn.functional.embedding(index.to(measure.device), param, sparse=True)
        grads += torch.autograd.grad(found, param, torch.randn_like(found))
    opt, turns = make([param]), itertools.cycle(grads)

    def step() -> None:
        param.grad = next(turns)
        opt.step()

    return step


def embedding() -> Contest:
    table = nn.functional.normalize(torch.randn(1_000_000, 4), dim=-1)
    return Contest(
        "`LieAdam`, 256 sparse rows of a million quaternions",
        sparse_rows(functools.partial(tlm.LieAdam, manifold="quat_wxyz"), table, 256),
        {"SparseAdam": sparse_rows(torch.optim.SparseAdam, table, 256)},
    )


def contests() -> Iterator[Contest]:
    for shape in ((50_000, 3, 2), (10_000, 8, 2), (1, 64, 64), (1, 4096, 8)):
        yield orthogonal(*shape)
    yield convolutions()
    yield slam(1000, grouped=False)
    yield slam(200, grouped=True)
    yield tracking()
    yield embedding()
    for shape in ((64, 32, 32), (1, 256, 256), (100, 10, 256)):
        yield orthogonal(*shape, dtype=torch.complex64)


def row(contest: Contest, turns: int) -> list[str]:
    times = measure.seconds({"ours": contest.ours} | contest.peers, turns)
    return [contest.label, *measure.against_fastest(times)]


def everyday(setting: Setting) -> str:
    """Everyday steps"""
    rows = [row(contest, 2 * setting.turns) for contest in contests()]
    return measure.table(["", *measure.AGAINST_FASTEST], rows)
