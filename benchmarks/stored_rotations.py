"""torch's SGD and Adam beside LieMomentum and LieAdam, on the same long rotation vectors.

Every optimizer gets the same grid of `lr` and momentum, or β₁. The first seed chooses the setting,
and the others score it. It takes up to a quarter of an hour.
"""

from __future__ import annotations

import argparse
import itertools
import math
import statistics
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from tqdm import tqdm

import time_to_solution
import torch_lie_momentum as tlm
from helpers import measure, pose_scenes
from torch_lie_momentum import so3

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from support import g2o

SEEDS, MOST_STEPS = 5, 1500
MOMENTA = (0.9, 0.97, 0.99)


class Setting(NamedTuple):
    optimizer: str
    lr: float
    momentum: float

    def build(self, param: Tensor, manifold: str) -> torch.optim.Optimizer:
        lr, momentum, betas = self.lr, self.momentum, (self.momentum, 0.999)
        makers = {
            "SGD": lambda: torch.optim.SGD([param], lr, momentum, nesterov=True),
            "LieMomentum": lambda: tlm.LieMomentum([param], lr, momentum, manifold=manifold),
            "Adam": lambda: torch.optim.Adam([param], lr, betas),
            "LieAdam": lambda: tlm.LieAdam([param], lr, betas, manifold=manifold),
        }
        return makers[self.optimizer]()


class Job(NamedTuple):
    name: str
    score: Callable[[Setting, int], float]  # for a seed. Lower is better
    sgd_lr: float  # the middle of the grid
    adam_lr: float


def graph_job(path: Path) -> Job:
    """A seed turns the whole world, which changes the vectors and not the problem."""
    problem = time_to_solution.graph_problem(path.stem, g2o.read(path))
    first = problem.cost(problem.start).item()

    def steps(setting: Setting, seed: int) -> float:
        torch.manual_seed(seed)
        vectors = nn.Parameter(so3.log(so3.random(dtype=torch.float64) @ problem.start))
        opt = setting.build(vectors, "rotvec")
        for step in range(MOST_STEPS):
            opt.zero_grad()
            loss = problem.cost(so3.exp(vectors))
            if loss <= problem.optimum + 1e-6 * (first - problem.optimum):
                return step
            if not loss < 100 * first:
                break
            loss.backward()
            opt.step()
        return math.inf

    return Job(f"{path.stem}: steps", steps, problem.lr, 0.15)


def chain_error(setting: Setting, seed: int) -> float:
    torch.manual_seed(seed)
    return pose_scenes.chains(setting.build)


def cell(job: Job, optimizer: str) -> str:
    middle = job.adam_lr if "Adam" in optimizer else job.sgd_lr
    lrs = [middle * 2 ** (k / 2) for k in range(-6, 7)]
    grid = [Setting(optimizer, *each) for each in itertools.product(lrs, MOMENTA)]
    tried = {setting: job.score(setting, 0) for setting in tqdm(grid, f"{job.name}, {optimizer}")}
    best = min(grid, key=lambda each: math.inf if math.isnan(tried[each]) else tried[each])
    if not math.isfinite(tried[best]):
        return "not solved"
    scores = [job.score(best, seed) for seed in range(1, SEEDS + 1)]
    solved = [*filter(math.isfinite, scores)]
    worst = max(solved, default=math.inf)
    text = f"{statistics.median(scores):.3g} ({min(scores):.3g} to {worst:.3g})"
    if len(solved) < SEEDS:
        text += f", {SEEDS - len(solved)} failed"
    text += f"; lr {best.lr:.2g}, {best.momentum}"
    if best.lr in (lrs[0], lrs[-1]):
        text += ", at the grid's edge"
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, nargs="*", help="g2o files, for rotation averaging")
    try:
        jobs = [*map(graph_job, parser.parse_args().graphs)]
    except g2o.GraphError as error:
        sys.exit(f"error: {error}")
    jobs.append(Job("chains: error", chain_error, 1, 1.2))
    names = ["SGD", "LieMomentum", "Adam", "LieAdam"]
    rows = [[job.name, *(cell(job, name) for name in names)] for job in jobs]
    print(measure.machine(), measure.table(["", *names], rows), sep="\n\n")


if __name__ == "__main__":
    main()
