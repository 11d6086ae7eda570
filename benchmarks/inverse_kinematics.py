"""Inverse kinematics for many goals, within the joints' limits: beside a loop over SciPy.

All get the same float64 goals and start, and run at their defaults.
"""

from __future__ import annotations

import functools
from types import ModuleType
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import torch_lie_momentum as tlm
from helpers import measure

GOALS, START, CLOSE_ENOUGH = 1000, 0.3, 1e-6
#: Of seven joints that roll and pitch in turn.
LENGTHS = [0.34, 0, 0.4, 0, 0.4, 0, 0.12]
LIMITS = torch.tensor([170, 120, 170, 120, 170, 120, 175], dtype=torch.float64).deg2rad()


def tip(angles: Any, library: ModuleType = torch) -> Any:
    """In torch or in NumPy."""
    x = y = z = 0
    for joint, length in reversed([*enumerate(LENGTHS)]):
        cosine, sine = library.cos(angles[..., joint]), library.sin(angles[..., joint])
        z = z + length
        if joint % 2:
            x, z = cosine * x + sine * z, cosine * z - sine * x
        else:
            x, y = cosine * x - sine * y, sine * x + cosine * y
    return library.stack([x, y, z], -1)


def by_us(goals: Tensor, fused: bool) -> Tensor:
    angles = torch.full((len(goals), len(LIMITS)), START, dtype=torch.float64, requires_grad=True)
    errors = tlm.Residuals(
        lambda x: tip(x) - goals,
        (angles, torch.arange(len(goals))),
        bounds={angles: (-LIMITS, LIMITS)},
        fused=fused,
    )
    tlm.LieLeastSquares([angles], errors).step()
    return angles


def by_scipy(goals: Tensor) -> Tensor:
    def errors(angles: np.ndarray, goal: np.ndarray) -> np.ndarray:
        return tip(angles, np) - goal

    start, bounds = np.full(len(LIMITS), START), (-LIMITS.numpy(), LIMITS.numpy())
    found = [
        scipy.optimize.least_squares(errors, start, bounds=bounds, args=[goal]).x
        for goal in goals.numpy()
    ]
    return torch.from_numpy(np.array(found))


def main() -> None:
    torch.manual_seed(0)
    goals = tip(LIMITS * (2 * torch.rand(GOALS, len(LIMITS), dtype=torch.float64) - 1))
    solvers = {
        "ours": functools.partial(by_us, goals, fused=True),
        "ours, by autograd": functools.partial(by_us, goals, fused=False),
        "SciPy": functools.partial(by_scipy, goals),
    }
    seconds, rows = measure.seconds(solvers, turns=3, cycle=1), []
    for name, solve in solvers.items():
        reached = int(((tip(solve()) - goals).norm(dim=1) < CLOSE_ENOUGH).sum())
        ratio = measure.ratio(seconds[name], seconds["ours"])
        rows.append([name, f"{1e3 * seconds[name]:,.0f}", ratio, reached])
    header = ["", "ms", "over ours", f"goals reached, of {GOALS:,}"]
    print(measure.machine(), measure.table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
