"""A fixed-lag smoother beside GTSAM's, and what covariances and their gradients cost.

In the window, each pose is measured from the two before it. A frame adds a pose, solves to a
millionth of the loss, and marginalizes the oldest pose. Both start the new pose from its odometry.
"""

from __future__ import annotations

import argparse
import itertools
import statistics
import time
from collections.abc import Callable, Iterator

import gtsam
import numpy as np
import torch

import torch_lie_momentum as tlm
from helpers import measure
from torch_lie_momentum import se3

WINDOW, NOISE = 20, 0.01


class Drive:
    def __init__(self, frames: int) -> None:
        moves = se3.exp(torch.randn(frames, 6, dtype=torch.float64) / 10)
        two = se3.compose(moves.roll(1, 0), moves)
        noise = se3.exp(NOISE * torch.randn(frames, 2, 6, dtype=torch.float64))
        #: Each pose as seen from the last one, and from the one before that.
        self.seen = se3.compose(torch.stack([moves, two], 1), noise)


def ours(drive: Drive) -> Iterator[tlm.LieLeastSquares]:
    poses = torch.eye(4, dtype=torch.float64).repeat(len(drive.seen), 1, 1).requires_grad_()
    opt = tlm.LieLeastSquares([poses], [], manifold="se3", tolerance=1e-6)
    prior = tlm.Residuals(lambda x: se3.log(x) / NOISE, (poses, [0]))
    pairs = torch.tensor([(i - back, i) for i in range(WINDOW) for back in (1, 2) if i >= back])
    for newest in range(1, len(poses)):
        oldest = max(0, newest + 1 - WINDOW)
        first, second = (pairs[: 2 * newest - 1] + oldest).T
        seen = drive.seen[second, second - first - 1]
        poses.data[newest] = poses.data[newest - 1] @ drive.seen[newest, 0]
        edges = tlm.Residuals(
            lambda a, b, seen=seen: se3.log(se3.between(se3.compose(a, seen), b)) / NOISE,
            (poses, first),
            (poses, second),
        )
        opt.residuals = [edges, prior]
        opt.step()
        if newest + 1 >= WINDOW:
            prior = opt.marginalize({poses: oldest})
        yield opt


def by_gtsam(drive: Drive) -> Iterator[gtsam.BatchFixedLagSmoother]:
    options, noise = gtsam.LevenbergMarquardtParams(), gtsam.noiseModel.Isotropic.Sigma(6, NOISE)
    options.setRelativeErrorTol(1e-6)
    options.setAbsoluteErrorTol(0)
    smoother, pose = gtsam.BatchFixedLagSmoother(WINDOW - 1.5, options), gtsam.Pose3()
    for newest, seen in enumerate(drive.seen.numpy()):
        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        moves, times = [*map(gtsam.Pose3, seen)], gtsam.FixedLagSmootherKeyTimestampMap()
        for back, move in enumerate(moves[:newest], 1):
            graph.add(gtsam.BetweenFactorPose3(newest - back, newest, move, noise))
        if not newest:
            graph.add(gtsam.PriorFactorPose3(0, pose, noise))
        values.insert(newest, pose.compose(moves[0]) if newest else pose)
        times.insert((newest, float(newest)))
        smoother.update(graph, values, times)
        pose = smoother.calculateEstimatePose3(newest)
        if newest:
            yield smoother


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def frames(count: int) -> list[list[str]]:
    """The two take turns. Early is the second tenth of the frames, and late the last."""
    drive = Drive(count)
    runs = ours(drive), by_gtsam(drive)

    def some(frames: int) -> list[list[float]]:
        return [[seconds(run.__next__) for run in runs] for _ in range(frames)]

    early = some(count // 5)[count // 10 :]
    late, megabytes = measure.with_megabytes(lambda: some(count - 1 - count // 5)[-count // 10 :])
    print(f"From early to late, the process grows by at most {megabytes:.1f} MB.")
    parts = {"early": early, "late": late}
    return [row(f"a frame, {name} in {count:,}", *np.median(x, 0)) for name, x in parts.items()]


def joint_covariances() -> list[str]:
    """Of three pairs of poses, after a step. GTSAM's time includes its factorization."""
    drive, times = Drive(WINDOW + 100), []
    both = zip(ours(drive), by_gtsam(drive), strict=True)
    for newest, (opt, smoother) in itertools.islice(enumerate(both, 1), WINDOW, None):
        poses, pairs = opt.param_groups[0]["params"][0], [[newest - i, newest] for i in (1, 5, 15)]
        graph, values = smoother.getFactors(), smoother.calculateEstimate()
        start = time.perf_counter()
        for pair in pairs:
            opt.joint_covariance((poses, pair))
        middle, marginals = time.perf_counter(), gtsam.Marginals(graph, values)
        for pair in pairs:
            marginals.jointMarginalCovariance(pair).fullMatrix()
        times.append([middle - start, time.perf_counter() - middle])
    return row("three joint covariances", *np.median(times, 0))


def row(name: str, own: float, theirs: float) -> list[str]:
    return [name, f"{1e3 * own:.2g} ms", f"{1e3 * theirs:.2g} ms", measure.ratio(theirs, own)]


def bundle(views: int) -> list[str]:
    """1,000 points, each seen by that many of 100 cameras."""
    poses = se3.exp(torch.randn(100, 6, dtype=torch.float64) / 3).requires_grad_()
    points = torch.randn(1000, 3, dtype=torch.float64, requires_grad=True)
    pose_of = torch.rand(1000, 100).argsort(1)[:, :views].flatten()
    point_of = torch.arange(1000).repeat_interleave(views)
    seen = se3.apply(poses[pose_of], points[point_of]).detach()
    errors = tlm.Residuals(
        lambda pose, point: se3.apply(pose, point) - seen,
        (poses, pose_of),
        (points, point_of),
        fixed={poses: torch.arange(100) == 0},
    )
    groups, times = [{"params": [poses], "manifold": "se3"}, {"params": [points]}], []
    opt = tlm.LieLeastSquares(groups, errors, max_iter=1)
    for _ in range(4):
        seen += 0.01 * torch.randn_like(seen)
        times.append([seconds(opt.step), seconds(lambda: opt.covariance(points))])
    step, covariance = map(statistics.median, zip(*times[1:], strict=True))
    return [str(views), f"{step:.2g} s", f"{covariance:.2g} s", measure.ratio(covariance, step)]


def backward(name: str, problems: int, length: int) -> list[str]:
    """Of rings of poses, whose edges have learnt weights."""
    poses = se3.exp(torch.randn(problems * length, 6, dtype=torch.float64)).requires_grad_()
    rows = torch.arange(len(poses))
    first = rows.repeat(2)
    second = first - first % length + torch.cat([rows + 1, rows + 7]) % length
    moves = se3.between(poses[first], poses[second]).detach()
    moves = se3.compose(moves, se3.exp(NOISE * torch.randn(len(first), 6, dtype=torch.float64)))
    weights = torch.ones(len(first), 6, dtype=torch.float64, requires_grad=True)
    errors = tlm.Residuals(
        lambda a, b: weights * se3.log(se3.between(se3.compose(a, moves), b)),
        (poses, first),
        (poses, second),
        fixed={poses: rows % length == 0},
    )
    opt, times = tlm.LieLeastSquares([poses], errors, manifold="se3"), []
    for _ in range(4):
        opt.step()
        start, found = time.perf_counter(), opt.covariance(poses)
        times.append([time.perf_counter() - start, seconds(found.square().sum().backward)])
    forward, back = map(statistics.median, zip(*times[1:], strict=True))
    return [name, f"{forward:.2g} s", f"{back:.2g} s", measure.ratio(back, forward)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=10_000)
    torch.manual_seed(0)
    print(measure.machine())
    rows = [*frames(parser.parse_args().frames), joint_covariances()]
    print(measure.table(["", "ours", "GTSAM", "its time ÷ ours"], rows))
    header = ["views of a point", "an iteration", "`covariance(points)`", "÷ the iteration"]
    print(measure.table(header, [*map(bundle, (10, 100))]))
    rows = [backward("500 graphs of 4 poses", 500, 4), backward("one of 2,500", 1, 2500)]
    print(measure.table(["", "`covariance`", "`backward`", "÷ `covariance`"], rows))


if __name__ == "__main__":
    main()
