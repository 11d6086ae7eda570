"""Does it pay to switch? torch's Adam beside PoseAdam, in the jobs of helpers/pose_scenes.py.

All try the same values of `lr` on the first seed, and their best is scored on other seeds. Adam
also gets a second `lr` for translations. It takes about twenty minutes on two cores.
"""

from __future__ import annotations

import argparse
import functools
import math
import statistics
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import torch
from torch import Tensor

import torch_lie_momentum as tlm
from helpers import measure
from helpers import pose_scenes as scenes

SEEDS = (1, 2, 3, 4, 5)
USUAL_LR = 1e-3
SMALL, LARGE = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2), (1e-2, 3e-2, 0.1, 0.3, 1, 3)
WIDE = (1e-4, *SMALL, 0.1, 0.3)
SHIFT_FACTORS = (0.3, 1, 3, 10)


class Setting(NamedTuple):
    optimizer: str
    lr: float
    shift_factor: float = 1  # Adam's `lr` for translations, over that for rotations

    def build(self, param: Tensor, manifold: str) -> torch.optim.Optimizer:
        if self.optimizer != "Adam":
            return getattr(tlm, self.optimizer)([param], self.lr, manifold=manifold)
        opt, before = torch.optim.Adam([param], self.lr), param.detach().clone()

        def stretch(*_: object) -> None:
            """The step of a param group of their own, as the translations share this tensor."""
            param.detach()[..., :3].lerp_(before[..., :3], 1 - self.shift_factor)
            before.copy_(param.detach())

        if self.shift_factor != 1:
            opt.register_step_post_hook(stretch)
        return opt

    def __str__(self) -> str:
        return f"lr {self.lr:g}" + f", ×{self.shift_factor:g}" * (self.shift_factor != 1)


class Job(NamedTuple):
    error: Callable[[scenes.Make], float]
    lrs: Sequence[float]
    shift_factors: Sequence[float] = SHIFT_FACTORS


JOBS = {
    "field": Job(scenes.field, SMALL),
    "field_by_pictures": Job(functools.partial(scenes.field, whole_pictures=True), SMALL),
    "field_from_true_poses": Job(functools.partial(scenes.field, off=0), [USUAL_LR], [1]),
    "known_points": Job(scenes.known_points, WIDE),
    "known_points_in_mm": Job(
        functools.partial(scenes.known_points, unit=1000), WIDE, [1000 * f for f in SHIFT_FACTORS]
    ),
    "tracking": Job(scenes.tracking, WIDE),
    "objects": Job(scenes.objects, WIDE),
    "chains": Job(scenes.chains, LARGE, [1]),
}


def error_of(name: str, setting: Setting, seed: int) -> float:
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    error = JOBS[name].error(setting.build)
    return math.inf if math.isnan(error) else error


def report(name: str, pool: Executor) -> str:
    job, submit = JOBS[name], functools.cache(functools.partial(pool.submit, error_of, name))
    grids = {
        each: [Setting(each, lr) for lr in job.lrs] for each in ("Adam", "LieAdam", "PoseAdam")
    }
    grids["Adam with two lrs"] = [
        Setting("Adam", lr, f) for lr in job.lrs for f in job.shift_factors
    ]
    tried = {setting: submit(setting, 0) for grid in grids.values() for setting in grid}
    chosen = {
        f"{label}, tuned": min(grid, key=lambda setting: tried[setting].result())
        for label, grid in grids.items()
    }
    chosen |= {label: Setting(label, USUAL_LR) for label in ("Adam", "PoseAdam")}
    scored = {label: [submit(each, seed) for seed in SEEDS] for label, each in chosen.items()}
    rows = []
    for label, futures in scored.items():
        errors = [future.result() for future in futures]
        spread = f"{min(errors):.3g} to {max(errors):.3g}"
        rows.append([label, chosen[label], f"{statistics.median(errors):.3g}", spread])
    by_lr = [[label, *(f"{tried[s].result():.3g}" for s in grids[label])] for label in [*grids][:3]]
    return "\n".join(
        [
            f"### {name}\n",
            measure.table(["other seeds", "", "median", "range"], rows),
            measure.table(["first seed", *(f"lr {lr:g}" for lr in job.lrs)], by_lr),
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=JOBS, help="which jobs to run")
    names = parser.parse_args().only
    print(measure.machine(), end="\n\n")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name in names:
            print(report(name, pool), flush=True)


if __name__ == "__main__":
    main()
