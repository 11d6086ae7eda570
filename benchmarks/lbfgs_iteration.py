"""The time of one iteration of LieLBFGS on ordinary weights, beside torch.optim.LBFGS's."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import measure
import torch_lie_momentum as tlm

ITERATIONS = 40


def run(make: Callable[..., Any], curvatures: Tensor, targets: Tensor) -> None:
    """On a loss that costs little, and that neither solves in this many iterations."""
    weights = torch.zeros_like(targets, requires_grad=True)
    opt = make([weights], history_size=10, max_iter=ITERATIONS)

    def closure() -> Tensor:
        opt.zero_grad()
        errors = weights - targets
        loss = torch.dot(curvatures, (errors - errors.roll(1)).square())
        loss.backward()
        return loss

    opt.step(closure)
    state = opt.state[weights]
    assert state.get("n_iter", state.get("step")) == ITERATIONS


def main() -> None:
    torch.manual_seed(0)
    limits = {"tolerance_grad": 0, "tolerance_change": 0, "max_eval": 10 * ITERATIONS}
    theirs = functools.partial(torch.optim.LBFGS, line_search_fn="strong_wolfe", **limits)
    rows = []
    for size in (2000, 200_000):
        data = torch.rand(size) + 0.1, torch.randn(size).cumsum(0)
        makers = {"ours": tlm.LieLBFGS, "theirs": theirs}
        steps = {name: functools.partial(run, make, *data) for name, make in makers.items()}
        a, b = (time / ITERATIONS for time in measure.seconds(steps, 5).values())
        rows.append([f"{size:,}", *map(measure.microseconds, (a, b)), f"{b / a:.2f}×"])
    print(measure.machine(), end="\n\n")
    print(measure.table(["weights", "ours, µs", "torch's", "torch's ÷ ours"], rows))


if __name__ == "__main__":
    main()
