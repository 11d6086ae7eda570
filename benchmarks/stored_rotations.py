"""Does it pay to switch? torch's SGD and Adam beside ours, on the same rotation vectors.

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
from helpers import measure
from torch_lie_momentum import so3

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import joint_angles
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


def descend(opt: torch.optim.Optimizer, loss: Callable[[], Tensor], steps: int) -> None:
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    for _ in range(steps):
        opt.zero_grad()
        loss().backward()
        opt.step()
        schedule.step()


def chain_error(setting: Setting, seed: int) -> float:
    """32 of the example's chains. The mean distance from the true keypoints, times 1,000."""
    torch.manual_seed(seed)
    truth, seen = joint_angles.scene(32)
    poses = nn.Parameter(torch.zeros(32, 3 * joint_angles.JOINTS))

    def loss() -> Tensor:
        return (joint_angles.keypoints(poses) - seen).square().mean((1, 2, 3)).sum()

    descend(setting.build(poses, f"{joint_angles.JOINTS}*rotvec"), loss, 300)
    return 1000 * (joint_angles.keypoints(poses) - truth).norm(dim=-1).mean().item()


def camera_error(setting: Setting, seed: int) -> float:
    """100 cameras that are about 3° and 0.05 off, on minibatches of 1,024 noisy pixels.

    The mean error of a pixel, against the true one, at a focal length of 1,000.
    """
    torch.manual_seed(seed)
    points = 2 * torch.rand(100, 500, 3) + torch.tensor([-1, -1, 1])

    def pixels(corrections: Tensor, points: Tensor) -> Tensor:
        turned = (so3.exp(corrections[..., 3:]) @ points[..., None])[..., 0]
        moved = turned + corrections[..., :3]
        return moved[..., :2] / moved[..., 2:]

    truth = pixels(0.03 * torch.randn(100, 1, 6), points)
    seen = truth + 0.005 * torch.randn_like(truth)
    corrections = nn.Parameter(torch.zeros(100, 6))

    def loss() -> Tensor:
        cameras, chosen = torch.randint(100, (1024,)), torch.randint(500, (1024,))
        found = pixels(corrections[cameras], points[cameras, chosen])
        return nn.functional.mse_loss(found, seen[cameras, chosen])

    descend(setting.build(corrections, "xyz+rotvec"), loss, 300)
    return 1000 * (pixels(corrections[:, None], points) - truth).norm(dim=-1).mean().item()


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
    jobs += [
        Job("chains: error", chain_error, 1, 1.2),
        Job("cameras: error", camera_error, 8, 0.01),
    ]
    names = ["SGD", "LieMomentum", "Adam", "LieAdam"]
    rows = [[job.name, *(cell(job, name) for name in names)] for job in jobs]
    print(measure.machine(), measure.table(["", *names], rows), sep="\n\n")


if __name__ == "__main__":
    main()
