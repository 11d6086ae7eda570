"""The same problem at every frame, with new data and a new start, as on a robot.

Our time includes copying both in. The optimizer and its `Residuals` stay, but the window gets
new `Residuals`, as in the manual. The cameras stop as in small_problems.py.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import gtsam
import numpy as np
import scipy.optimize
import torch

import small_problems
import torch_lie_momentum as tlm
from batches import Cameras, cameras, project
from helpers import measure
from inverse_kinematics import LIMITS, tip
from torch_lie_momentum import se3

WINDOW, FRAMES, TURNS = 20, 200, 15


def on_cameras(data: Cameras) -> small_problems.Solver:
    poses, points, pixels = (x.clone() for x in (data.start, data.points, data.pixels))
    errors = tlm.Residuals(
        lambda pose: project(se3.apply(pose[:, None], points)) - pixels,
        (poses.requires_grad_(), torch.arange(len(poses))),
    )
    opt = tlm.LieLeastSquares([poses], errors, manifold="se3")

    def solve(most: int) -> Callable[[], torch.Tensor]:
        poses.data.copy_(data.start), points.copy_(data.points), pixels.copy_(data.pixels)
        opt.param_groups[0]["max_iter"] = most
        opt.step()
        return lambda: poses

    return solve


def camera_steps(count: int, points: int, peer: str) -> dict[str, measure.Step]:
    data = cameras(count, points_of_each=points)
    solvers = {"ours": on_cameras(data), peer: small_problems.PEERS[peer](data, False)}
    return {k: small_problems.to_the_least_cost(x, data, False, 1e-6) for k, x in solvers.items()}


def arm_steps() -> dict[str, measure.Step]:
    """Its goal moves on by a little, and it starts from its last answer."""
    path = tip(0.3 + 0.2 * torch.linspace(0, 2 * torch.pi, FRAMES).double().sin()[:, None] * LIMITS)
    angles, goal = torch.full_like(LIMITS, 0.3, requires_grad=True), path[0].clone()
    errors = tlm.Residuals(lambda x: tip(x) - goal, angles, bounds={angles: (-LIMITS, LIMITS)})
    opt, theirs = tlm.LieLeastSquares([angles], errors), np.full(len(LIMITS), 0.3)
    goals = itertools.cycle(path), itertools.cycle(path.numpy())

    def ours() -> None:
        goal.copy_(next(goals[0]))
        opt.step()

    def by_scipy() -> None:
        own, bounds = next(goals[1]), (-LIMITS.numpy(), LIMITS.numpy())
        theirs[:] = scipy.optimize.least_squares(
            lambda x: tip(x, np) - own, theirs, bounds=bounds
        ).x

    return {"ours": ours, "SciPy": by_scipy}


def window_steps() -> dict[str, measure.Step]:
    """Each pose is measured from the two before it. The newest starts from its odometry."""
    truth = se3.exp(torch.randn(FRAMES + WINDOW, 6, dtype=torch.float64).cumsum(0) / 10)
    pairs = torch.tensor([(i - back, i) for i in range(WINDOW) for back in (2, 1) if i >= back])
    first, second = pairs.T
    poses = truth.clone().requires_grad_()
    opt = tlm.LieLeastSquares([poses], [], manifold="se3", tolerance=1e-6)
    noise = se3.exp(0.01 * torch.randn(len(truth), 2, 6, dtype=torch.float64))
    starts = se3.compose(truth, noise[:, 0])
    seen = [
        se3.compose(
            se3.between(truth[first + i], truth[second + i]), noise[second + i, second - first - 1]
        )
        for i in range(FRAMES)
    ]
    frames = itertools.cycle(range(FRAMES)), itertools.cycle(range(FRAMES))

    def ours() -> None:
        i = next(frames[0])
        poses.data[i : i + WINDOW] = starts[i : i + WINDOW]
        opt.residuals = tlm.Residuals(
            lambda a, b: se3.log(se3.between(se3.compose(a, seen[i]), b)),
            (poses, first + i),
            (poses, second + i),
            fixed={poses: torch.arange(len(poses)) == i},
        )
        opt.step()

    unit, options = gtsam.noiseModel.Unit.Create(6), gtsam.GaussNewtonParams()
    options.setRelativeErrorTol(1e-6)
    options.setAbsoluteErrorTol(0)
    in_gtsam = [[*map(gtsam.Pose3, each.numpy())] for each in (starts, *seen)]

    def by_gtsam() -> None:
        i, graph, values = next(frames[1]), gtsam.NonlinearFactorGraph(), gtsam.Values()
        for (a, b), pose in zip(pairs.tolist(), in_gtsam[1 + i], strict=True):
            graph.add(gtsam.BetweenFactorPose3(a, b, pose, unit))
        for key, pose in enumerate(in_gtsam[0][i : i + WINDOW]):
            values.insert(key, pose)
        graph.add(gtsam.NonlinearEqualityPose3(0, in_gtsam[0][i]))
        gtsam.GaussNewtonOptimizer(graph, values, options).optimize()

    return {"ours": ours, "GTSAM": by_gtsam}


def main() -> None:
    torch.manual_seed(0)
    contests = [
        ("one camera with 50 points", camera_steps(1, 50, "SciPy")),
        ("the same", camera_steps(1, 50, "PoseLib")),
        ("32 such cameras", camera_steps(32, 50, "PoseLib")),
        ("2,000 cameras with 15 points", camera_steps(2000, 15, "PoseLib")),
        ("an arm with seven joints", arm_steps()),
        (f"a window of {WINDOW} poses", window_steps()),
    ]
    rows = []
    for name, steps in contests:
        (_, ours), (peer, theirs) = measure.seconds(steps, TURNS, cycle=1).items()
        rows.append([name, peer, small_problems.timed(ours, theirs)])
    print(measure.machine(), measure.table(["", "peer", "ours"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
