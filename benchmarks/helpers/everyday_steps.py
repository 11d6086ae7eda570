"""The table of step_time.py on steps that people take every day, beside what they use now."""

from __future__ import annotations

import functools
import itertools
import random
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor, nn

import torch_lie_momentum as tlm

from . import measure
from .contestants import LR, ours, riemannian, sgd, stepper
from .measure import Setting, Step
from .orthogonal_steps import GRADIENTS, frames

Make = Callable[[Any], torch.optim.Optimizer]
ON_POSES = functools.partial(tlm.LieAdam, manifold="se3")
ADAMS = {"Adam": torch.optim.Adam, "fused Adam": functools.partial(torch.optim.Adam, fused=True)}
WINDOW = 8  # the poses that have a gradient


class Contest(NamedTuple):
    label: str
    ours: Step
    peers: dict[str, Step]


def with_gradients(values: list[Tensor]) -> list[Tensor]:
    """Parameters in the layout of `values`."""
    blanks = [v.new_empty_strided(v.shape, v.stride(), device=measure.device) for v in values]
    params = [nn.Parameter(blank.copy_(v)) for blank, v in zip(blanks, values, strict=True)]
    for param in params:
        param.grad = 0.1 * torch.randn_like(param)
    return params


def ordinary_weights() -> Iterator[Contest]:
    weights = list(torch.randn(100, 100_000))
    sgds = {"SGD": sgd(weights), "fused SGD": sgd(weights, fused=True)}
    yield Contest("`LieMomentum`, ten million ordinary weights", ours(weights, None), sgds)
    adams = {name: stepper(make, weights) for name, make in ADAMS.items()}
    yield Contest("`LieAdam`, the same", stepper(tlm.LieAdam, weights), adams)
    without_kernel = stepper(functools.partial(tlm.LieAdam, fused=False), weights)
    yield Contest(
        "`LieAdam`, the same, with `fused=False`", without_kernel, {"Adam": adams["Adam"]}
    )


def on_geoopts_manifolds() -> Iterator[Contest]:
    r = [tlm.so3.random(100_000)]
    adam = functools.partial(stepper, geoopt.optim.RiemannianAdam, r)
    adams = {"geoopt QR": adam(geoopt.EuclideanStiefel()), "geoopt Cayley": adam(geoopt.Stiefel())}
    yield Contest("`LieAdam`, 100,000 rotations", stepper(tlm.LieAdam, r, tlm.SO3()), adams)
    points = nn.functional.normalize(torch.randn(10_000, 32), dim=-1)
    cases = {
        "`Sphere`, 10,000×32": (geoopt.Sphere(), points),
        "`PoincareBall`, 10,000×32": (geoopt.PoincareBall(), points / 2),
        "canonical `Stiefel`, 256×8": (geoopt.CanonicalStiefel(), frames(256, 8)),
    }
    for name, (manifold, values) in cases.items():
        mine, theirs = (make([values], manifold, LR, GRADIENTS) for make in (ours, riemannian))
        yield Contest(f"`LieMomentum`, {name}", mine, {"geoopt": theirs})


def convolutions() -> Contest:
    weights = [w.to(memory_format=torch.channels_last) for w in torch.randn(20, 128, 128, 3, 3)]
    return Contest(
        "`LieAdam`, twenty channels_last convolutions of 128×128×3×3",
        tlm.LieAdam(with_gradients(weights)).step,
        {name: make(with_gradients(weights)).step for name, make in ADAMS.items()},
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
        {name: window(make, poses, WINDOW, grouped) for name, make in ADAMS.items()},
    )


def tracking() -> Contest:
    def tracker(make: Make) -> Step:
        pose = with_gradients([torch.eye(4)])

        def track() -> None:
            opt = make(pose)
            for _ in range(10):
                opt.step()

        return track

    adams = {name: tracker(make) for name, make in ADAMS.items()}
    return Contest("A new `LieAdam` and ten steps on one pose", tracker(ON_POSES), adams)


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


def packed_poses(count: int) -> Contest:
    table = [0.1 * torch.randn(count, 6)]
    mine = tlm.LieAdam(with_gradients(table), manifold="xyz+rotvec")
    return Contest(
        f'`LieAdam`, {count:,} rows of `"xyz+rotvec"`',
        mine.step,
        {name: make(with_gradients(table)).step for name, make in ADAMS.items()},
    )


def whitened(shape: tuple[int, int], manifold: str) -> Contest:
    """The gradient changes at every step, as PoseAdam's state would underflow on a fixed one."""
    table = nn.functional.normalize(torch.randn(shape), dim=-1)
    grads = torch.randn(GRADIENTS, *shape, device=measure.device)

    def step_of(make: Make) -> Step:
        (param,) = with_gradients([table])
        opt, turns = make([param]), itertools.cycle(grads.unbind())

        def step() -> None:
            param.grad = next(turns)
            opt.step()

        return step

    return Contest(
        f'`PoseAdam`, {shape[0]:,} of `"{manifold}"`',
        step_of(functools.partial(tlm.PoseAdam, manifold=manifold)),
        {name: step_of(make) for name, make in ADAMS.items()},
    )


def body() -> Contest:
    def step_of(make: Make) -> Step:
        params = with_gradients([torch.zeros(1, width) for width in (3, 69, 3)])
        grads = [[torch.randn_like(param) for param in params] for _ in range(GRADIENTS)]
        opt, turns = make(params), itertools.cycle(grads)

        def step() -> None:
            for param, grad in zip(params, next(turns), strict=True):
                param.grad = grad
            opt.step()

        return step

    return Contest(
        '`PoseAdam`, one body as `"rotvec, 23*rotvec, xyz"`',
        step_of(functools.partial(tlm.PoseAdam, manifold="rotvec, 23*rotvec, xyz")),
        {name: step_of(make) for name, make in ADAMS.items()},
    )


def contests() -> Iterator[Contest]:
    yield from ordinary_weights()
    yield convolutions()
    yield slam(1000, grouped=False)
    yield slam(200, grouped=True)
    yield tracking()
    yield from map(packed_poses, (300, 200_000))
    yield whitened((300, 6), "xyz+rotvec")
    yield whitened((200_000, 6), "xyz+rotvec")
    yield whitened((200_000, 4), "quat_wxyz")
    yield whitened((1, 75), "25*rotvec")
    yield body()
    yield embedding()
    yield from on_geoopts_manifolds()


def row(contest: Contest, turns: int) -> list[str]:
    times = measure.seconds({"ours": contest.ours} | contest.peers, turns)
    mine, peers = times["ours"], sorted(contest.peers, key=times.__getitem__)
    ratios = ", ".join(f"{measure.ratio(times[peer], mine)} {peer}" for peer in peers)
    return [contest.label, f"{mine * 1e3:.2g} ms", ratios]


def everyday(setting: Setting) -> str:
    """Everyday steps"""
    rows = [row(contest, 2 * setting.turns) for contest in contests()]
    return measure.table(["", "ours", "peers, the fastest first"], rows)
