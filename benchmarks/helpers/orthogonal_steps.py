"""The table of step_time.py on orthogonal and unitary weights."""

from __future__ import annotations

import torch
from torch import Tensor

import torch_lie_momentum as tlm

from . import measure
from .contestants import LR, ours, peers
from .measure import Setting

GRADIENTS = 41  # taken in turn: more than the momentum remembers
LENGTHS = (0.01, 0.3, 1)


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


def row(turns: int, *shape: int, retraction: str = "exp", is_complex: bool = False) -> list[str]:
    values, steps = [frames(*shape, dtype=torch.complex64 if is_complex else torch.float32)], {}
    for length in LENGTHS:
        lr = lr_for(length, values[0])
        step = ours(values, "stiefel", lr, GRADIENTS, retraction=retraction)
        for _ in range(GRADIENTS // 2):  # until the momentum has built up
            step()
        steps[f"ours {length}"] = step
    # A peer's time does not depend on the step, and POGO diverges on long ones.
    times = measure.seconds(steps | peers(values, LR, GRADIENTS), turns)
    peer = measure.fastest_peer(times)
    name = label(shape) + ", complex" * is_complex + f", {retraction}" * (retraction != "exp")
    ratios = (measure.ratio(times[peer], times[each]) for each in steps)
    return [name, f"{times[peer] * 1e3:.2g} ms, {peer}", *ratios]


def orthogonal(setting: Setting) -> str:
    """Orthogonal weights, by the length of the step"""
    turns = setting.turns
    rectangular = [(50_000, 3, 2), (1, 4096, 8), (12, 768, 64), (1, 512, 256)]
    square = [(4096, 8, 8), (1, 64, 64), (64, 64, 64), (1, 512, 512)]
    rows = [row(turns, *shape) for shape in rectangular + square]
    rows += [row(turns, 1, 512, 512, retraction=name) for name in ("cayley", "skew")]
    rows += [row(turns, *shape, is_complex=True) for shape in [(1, 256, 256), (100, 10, 256)]]
    return measure.table(["", "fastest peer", *(f"length {each}" for each in LENGTHS)], rows)
