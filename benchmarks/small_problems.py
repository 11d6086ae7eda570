"""Small problems beside hand-written C++: loops over PoseLib and OpenCV, and SciPy.

All get the same data and start. Each runs at its own tolerances, with the fewest iterations that
bring the total cost within a millionth of the least, or a ten-thousandth in float32. Our time
includes building `Residuals` and the optimizer. A peer's data is in its own form beforehand.

The peers have neither bounds nor float32, and OpenCV has no robust loss. There they solve the plain
problem. The bounds are on the cameras' positions, and hold some starts but no solution.
"""

from __future__ import annotations

import argparse
import functools
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import poselib
import scipy.optimize
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

import torch_lie_momentum as tlm
from batches import FOCAL, Cameras, cameras, project
from helpers import measure
from torch_lie_momentum import se3, so3

FORMS = ("flat", "natural", "robust", "bounds", "float32")
#: The cameras, the points of each, and the peer.
BATCHES = [(2000, 15, "PoseLib"), (64, 1000, "PoseLib"), (32, 50, "OpenCV"), (32, 50, "PoseLib")]
SCALE, TURNS = 2.0, 9
#: From the most iterations: a solve, whose result gives the poses when it is called.
Solver = Callable[[int], Callable[[], Tensor]]


def cost(data: Cameras, poses: Tensor, is_robust: bool) -> float:
    errors = project(se3.apply(poses.detach().double()[:, None], data.points)) - data.pixels
    squares = errors.square().sum(-1)
    return (tlm.robust.cauchy(SCALE)(squares) if is_robust else squares).sum().item() / 2


def ours(data: Cameras, form: str) -> Solver:
    dtype = torch.float32 if form == "float32" else torch.float64
    start, points, pixels = (x.to(dtype) for x in (data.start, data.points, data.pixels))
    count, each = points.shape[:2]

    def flat(poses: Tensor) -> tlm.Residuals:
        index = torch.arange(count).repeat_interleave(each)
        return tlm.Residuals(
            lambda pose: project(se3.apply(pose, points.view(-1, 3))) - pixels.view(-1, 2),
            (poses, index),
        )

    def natural(poses: Tensor) -> tlm.Residuals:
        return tlm.Residuals(
            lambda pose: project(se3.apply(pose[:, None], points)) - pixels,
            (poses, torch.arange(count)),
            robust=tlm.robust.cauchy(SCALE) if form == "robust" else None,
        )

    def whole(pose: Tensor) -> tlm.Residuals:
        return tlm.Residuals(lambda pose: project(se3.apply(pose, points[0])) - pixels[0], pose)

    def on_poses(most: int) -> Callable[[], Tensor]:
        poses = (start[0] if form == "whole" else start).clone().requires_grad_()
        errors = {"flat": flat, "whole": whole}.get(form, natural)(poses)
        tlm.LieLeastSquares([poses], errors, manifold="se3", max_iter=most).step()
        return lambda: poses.view(-1, 4, 4)

    def within_bounds(most: int) -> Callable[[], Tensor]:
        turns, shifts = (x.clone().requires_grad_() for x in (start[:, :3, :3], start[:, :3, 3]))
        errors = tlm.Residuals(
            lambda turn, shift: project(points @ turn.mT + shift[:, None]) - pixels,
            (turns, torch.arange(count)),
            (shifts, torch.arange(count)),
            bounds={shifts: ([-0.5, -0.5, 7.5], [0.5, 0.5, 8.5])},
        )
        groups = [{"params": [turns], "manifold": "so3"}, {"params": [shifts]}]
        tlm.LieLeastSquares(groups, errors, max_iter=most).step()
        return lambda: se3.from_parts(turns, shifts)

    return within_bounds if form == "bounds" else on_poses


def by_poselib(data: Cameras, is_robust: bool) -> Solver:
    camera = poselib.Camera("SIMPLE_PINHOLE", [FOCAL, 0, 0], 0, 0)
    starts = [poselib.CameraPose() for _ in data.start]
    for pose, matrix in zip(starts, data.start.numpy(), strict=True):
        pose.R, pose.t = matrix[:3, :3], matrix[:3, 3]
    problems = list(zip(data.pixels.numpy(), data.points.numpy(), starts, strict=True))

    def solve(most: int) -> Callable[[], Tensor]:
        options = {"loss_type": "CAUCHY" if is_robust else "TRIVIAL", "loss_scale": SCALE}
        options["max_iterations"] = most
        found = [poselib.refine_absolute_pose(*each, camera, options)[0] for each in problems]
        return lambda: torch.from_numpy(np.stack([pose.Rt for pose in found]))

    return solve


def as_vectors(poses: Tensor) -> np.ndarray:
    """A rotation vector, and then the translation."""
    return torch.cat([so3.log(poses[:, :3, :3]), poses[:, :3, 3]], 1).numpy()


def as_poses(vectors: Any) -> Tensor:
    turns, shifts = torch.from_numpy(np.array(vectors)).view(-1, 6).split(3, 1)
    return se3.from_parts(so3.exp(turns), shifts)


def by_opencv(data: Cameras, is_robust: bool) -> Solver:
    matrix = np.diag([FOCAL, FOCAL, 1.0])
    starts = as_vectors(data.start).reshape(-1, 2, 3, 1)
    problems = list(zip(data.points.numpy(), data.pixels.numpy(), strict=True))

    def solve(most: int) -> Callable[[], Tensor]:
        criteria = cv2.TERM_CRITERIA_EPS + cv2.TERM_CRITERIA_COUNT, most, np.finfo("f4").eps
        found = [
            cv2.solvePnPRefineLM(*problem, matrix, None, *start, criteria)
            for problem, start in zip(problems, starts.copy(), strict=True)
        ]
        return lambda: as_poses(found)

    return solve


def by_scipy(data: Cameras, is_robust: bool) -> Solver:
    start = as_vectors(data.start)[0]
    points = data.points[0].numpy()
    pixels = data.pixels[0].numpy()

    def errors(x: np.ndarray) -> np.ndarray:
        return (project(Rotation.from_rotvec(x[:3]).apply(points) + x[3:]) - pixels).ravel()

    def solve(most: int) -> Callable[[], Tensor]:
        found = scipy.optimize.least_squares(errors, start, max_nfev=most)
        return lambda: as_poses(found.x)

    return solve


PEERS = {"SciPy": by_scipy, "OpenCV": by_opencv, "PoseLib": by_poselib}


def to_the_least_cost(solver: Solver, data: Cameras, is_robust: bool, slack: float) -> measure.Step:
    best = ours(data._replace(start=data.truth), "robust" if is_robust else "natural")(100)()
    target = cost(data, best, is_robust) * (1 + slack)
    for most in range(1, 101):
        if cost(data, solver(most)(), is_robust) <= target:
            return functools.partial(solver, most)
    raise RuntimeError(f"it ends at {cost(data, solver(100)(), is_robust)}, above {target}")


def cell(data: Cameras, form: str, peer: Callable[[Cameras, bool], Solver]) -> str:
    is_robust, slack = form == "robust", 1e-4 if form == "float32" else 1e-6
    peer_is_robust = is_robust and peer is by_poselib
    steps = {
        "ours": to_the_least_cost(ours(data, form), data, is_robust, slack),
        "peer": to_the_least_cost(peer(data, peer_is_robust), data, peer_is_robust, slack),
    }
    seconds = measure.seconds(steps, TURNS, cycle=1)
    return timed(seconds["ours"], seconds["peer"])


def timed(ours: float, theirs: float) -> str:
    return f"{1e3 * ours:.2g} ms (**{measure.ratio(theirs, ours)}**)"


def training_seconds() -> float:
    """A step, its solution and the backward pass, in float32, as any release can run them."""
    truth, start, points, pixels = (x.float() for x in cameras(32, points_of_each=50))
    points, pixels = points.view(-1, 3), pixels.view(-1, 2)
    weights = torch.ones(len(points), 1, requires_grad=True)
    index = torch.arange(32).repeat_interleave(50)

    def iteration() -> None:
        poses = start.clone().requires_grad_()
        errors = tlm.Residuals(
            lambda pose: weights * (project(se3.apply(pose, points)) - pixels), (poses, index)
        )
        opt = tlm.LieLeastSquares([poses], errors, manifold="se3")
        opt.step()
        se3.log(se3.between(truth, opt.solution(poses))).square().sum().backward()

    return measure.seconds({"ours": iteration}, 3 * TURNS, cycle=1)["ours"]


def training_beside(checkout: Path) -> str:
    def seconds(root: Path) -> float:
        source = "import small_problems; print(small_problems.training_seconds())"
        environment = os.environ | {"PYTHONPATH": str(root.resolve())}
        command = [sys.executable, "-c", source]
        return float(subprocess.check_output(command, cwd=Path(__file__).parent, env=environment))

    return timed(seconds(Path(__file__).parents[1]), seconds(checkout))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", type=Path, help="a checkout, to time a training iteration in")
    earlier = parser.parse_args().earlier
    rows = []
    for count, points, peer in BATCHES:
        data = cameras(count, points_of_each=points)
        cells = [cell(data, form, PEERS[peer]) for form in FORMS]
        rows.append([f"{count:,} × {points:,}", peer, *cells])
    print(measure.machine(), measure.table(["cameras × points", "peer", *FORMS], rows), sep="\n\n")
    for name, peer in PEERS.items():
        print(f"One camera, beside {name}:", cell(cameras(1, points_of_each=50), "whole", peer))
    if earlier:
        print("A training iteration, beside the checkout:", training_beside(earlier))


if __name__ == "__main__":
    main()
