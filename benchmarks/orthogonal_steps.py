"""The tables of step_time.py on orthogonal weights and on geoopt's manifolds."""

from __future__ import annotations

import geoopt
import torch
from torch import Tensor

import measure
import torch_lie_momentum as tlm
from contestants import LR, fastest_peer, ours, peers, riemannian
from measure import Setting, microseconds

GRADIENTS = 41  # taken in turn: more than the momentum remembers


def frames(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    values = torch.randn(shape, dtype=dtype)
    square = "unitary" if dtype.is_complex else "so"
    tlm.project_([values], square if shape[-1] == shape[-2] else "stiefel")
    return values


def label(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))


def lr_for(length: float, values: Tensor) -> float:
    """The lr at which the largest singular value of a step is, in the median, `length`."""
    param = torch.nn.Parameter(values[:1].clone())
    opt, lengths = tlm.LieMomentum([param], LR, manifold="stiefel"), []
    for i in range(GRADIENTS):
        param.grad = 0.1 * torch.randn_like(param)
        opt.step()
        if i > GRADIENTS - 10:
            lengths.append(torch.linalg.matrix_norm(opt.state[param]["x"], 2))
    return LR * length / torch.cat(lengths).median().item()


def matrices(setting: Setting) -> str:
    """SO(n) in float32, µs for a step"""
    rows = []
    for shape in ((1, 512, 512), (64, 64, 64), (4096, 8, 8)):
        values = [frames(*shape)]
        steps = {name: ours(values, "so", retraction=name) for name in ("exp", "cayley", "skew")}
        times = measure.seconds(steps | peers(values), 2 * setting.turns)
        ratios = [fastest_peer(times), times["cayley"], times["skew"]]
        rows.append([label(shape), *map(microseconds, times.values())])
        rows[-1] += [f"{time / times['exp']:.2f}×" for time in ratios]
    return measure.table(["", *times, "fastest peer ÷ exp", "cayley ÷ exp", "skew ÷ exp"], rows)


def long_steps(setting: Setting) -> str:
    """Orthogonal weights in float32, with steps that stay long"""
    cases = [
        (shape, "exp", length)
        for shape in ((1, 1024, 64), (12, 768, 64), (1, 4096, 8), (1, 512, 256), (1, 64, 64))
        for length in (0.01, 0.3)
    ]
    cases += [((1, 512, 512), name, d) for name in ("exp", "cayley", "skew") for d in (0.3, 1)]
    rows = []
    for shape, retraction, length in cases:
        values = [frames(*shape)]
        lr = lr_for(length, values[0])
        steps = {"ours": ours(values, "stiefel", lr, GRADIENTS, retraction=retraction)}
        for _ in range(GRADIENTS // 2):  # until the momentum has built up
            steps["ours"]()
        # A peer's time does not depend on the step, and POGO diverges on long ones.
        times = measure.seconds(steps | peers(values, LR, GRADIENTS), 2 * setting.turns)
        law = retraction if shape[-1] == shape[-2] else "polar"
        rows.append([label(shape), law, length, *measure.against_fastest(times)])
    return measure.table(["", "retraction", "length", *measure.AGAINST_FASTEST], rows)


def manifolds(setting: Setting) -> str:
    """Other geoopt manifolds in float32, µs for a step"""
    points = torch.nn.functional.normalize(torch.randn(10_000, 32), dim=-1)
    cases = {
        "`Sphere`, 10,000×32": (geoopt.Sphere(), points),
        "`PoincareBall`, 10,000×32": (geoopt.PoincareBall(), points / 2),
        "canonical `Stiefel`, 256×8": (geoopt.CanonicalStiefel(), frames(256, 8)),
    }
    rows = []
    for name, (manifold, values) in cases.items():
        steps = {"ours": ours, "peer": riemannian}
        steps = {key: make([values], manifold, LR, GRADIENTS) for key, make in steps.items()}
        a, b = measure.seconds(steps, 2 * setting.turns).values()
        rows.append([name, microseconds(a), microseconds(b), f"{b / a:.2f}×"])
    return measure.table(["", "ours", "`RiemannianSGD`", "peer ÷ ours"], rows)


SECTIONS = (matrices, long_steps, manifolds)
