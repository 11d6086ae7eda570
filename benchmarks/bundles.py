"""examples/bundle_adjustment.py beside GTSAM and Ceres.

All get the same observations, start and Huber loss, and stop at the same cost, which the example's
own function checks. The peers ignore a point that is behind its camera, so the observations that
start there are dropped for all. No time includes building the problem.
"""

from __future__ import annotations

import argparse
import dataclasses
import functools
import sys
import time
from collections.abc import Callable
from pathlib import Path

import gtsam
import numpy as np
import pycolmap
import torch

import torch_lie_momentum as tlm
from helpers import contests, measure
from helpers.contests import Run
from torch_lie_momentum import se3

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import bundle_adjustment
from support import bal
from support.bal import Scene

# A BAL camera looks along −z with y up. The peers' look along z with y down.
FLIP = torch.diag(torch.tensor([1.0, -1, -1, 1], dtype=torch.float64))
MIRROR = np.array([1.0, -1])
MOST_ITERATIONS = 100


def cost(scene: Scene) -> float:
    return bundle_adjustment.residuals(scene)().item()


def in_front(scene: Scene) -> Scene:
    """Without the observations of a point behind its camera."""
    kept = se3.apply(scene.poses[scene.camera_of], scene.points[scene.point_of])[:, 2] < 0
    parts = ("camera_of", "point_of", "pixels")
    return dataclasses.replace(scene, **{name: getattr(scene, name)[kept] for name in parts})


def optimizer(start: Scene) -> tlm.LieLeastSquares:
    scene, groups = bundle_adjustment.trainable(start)
    return tlm.LieLeastSquares(groups, bundle_adjustment.residuals(scene), tolerance=1e-6)


def with_result(start: Scene, to_cameras: list, lenses: list, points: list) -> Scene:
    poses, lenses, points = (torch.from_numpy(np.array(x)) for x in (to_cameras, lenses, points))
    return dataclasses.replace(start, poses=se3.compose(FLIP, poses), lenses=lenses, points=points)


def by_gtsam(scene: Scene, target: float) -> Run:
    """With the settings that GTSAM offers for this job: Ceres's, and the points first."""
    camera_key, point_key = gtsam.symbol_shorthand.C, gtsam.symbol_shorthand.P
    huber = gtsam.noiseModel.mEstimator.Huber.Create(1.0)
    noise = gtsam.noiseModel.Robust.Create(huber, gtsam.noiseModel.Unit.Create(2))
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    pixels = scene.pixels.numpy() * MIRROR
    for i, j, pixel in zip(scene.camera_of.tolist(), scene.point_of.tolist(), pixels, strict=True):
        factors.add(gtsam.GeneralSFMFactorCal3Bundler(pixel, noise, camera_key(i), point_key(j)))
    to_world = se3.inverse(se3.compose(FLIP, scene.poses)).numpy()
    for i, (pose, lens) in enumerate(zip(to_world, scene.lenses.tolist(), strict=True)):
        camera = gtsam.PinholeCameraCal3Bundler(gtsam.Pose3(pose), gtsam.Cal3Bundler(*lens, 0, 0))
        values.insert(camera_key(i), camera)
    points, seen_points = scene.points.numpy().copy(), scene.point_of.unique().tolist()
    for j in seen_points:
        values.insert(point_key(j), points[j])

    options, ordering = gtsam.LevenbergMarquardtParams.CeresDefaults(), gtsam.Ordering()
    for key in [*map(point_key, seen_points), *map(camera_key, range(len(scene.poses)))]:
        ordering.push_back(key)
    options.setOrdering(ordering)
    options.setErrorTol(target)
    options.setRelativeErrorTol(0)
    options.setMaxIterations(MOST_ITERATIONS)

    began = time.perf_counter()
    solver = gtsam.LevenbergMarquardtOptimizer(factors, values, options)
    values = solver.optimize()
    seconds = time.perf_counter() - began
    points[seen_points] = [values.atPoint3(point_key(j)) for j in seen_points]
    cameras = [values.atPinholeCameraCal3Bundler(camera_key(i)) for i in range(len(scene.poses))]
    result = with_result(
        scene,
        [camera.pose().inverse().matrix() for camera in cameras],
        [[lens.fx(), lens.k1(), lens.k2()] for lens in (c.calibration() for c in cameras)],
        list(points),
    )
    return Run(cost(result), seconds, solver.iterations())


def by_ceres(scene: Scene, holds_gauge: bool, iterations: int) -> Run:
    """With COLMAP's settings. Its own pipeline holds the gauge, which the others leave free."""
    model, tracks = pycolmap.Reconstruction(), [pycolmap.Track() for _ in scene.points]
    to_camera = se3.compose(FLIP, scene.poses)[:, :3].numpy()
    for i, (focal, k1, k2) in enumerate(scene.lenses.tolist()):
        lens = {"model": "RADIAL", "width": 1, "height": 1, "params": [focal, 0, 0, k1, k2]}
        model.add_camera_with_trivial_rig(pycolmap.Camera(camera_id=i + 1, **lens))
        seen = scene.camera_of == i
        keypoints = scene.pixels[seen].numpy() * MIRROR
        image = pycolmap.Image(name=str(i), keypoints=keypoints, camera_id=i + 1, image_id=i + 1)
        model.add_image_with_trivial_frame(image, pycolmap.Rigid3d(to_camera[i]))
        for position, j in enumerate(scene.point_of[seen].tolist()):
            tracks[j].add_element(i + 1, position)
    ids = [*map(model.add_point3D, scene.points.numpy(), tracks)]
    options, config = pycolmap.BundleAdjustmentOptions(), pycolmap.BundleAdjustmentConfig()
    options.print_summary = False
    options.ceres.solver_options.num_threads = torch.get_num_threads()
    options.ceres.solver_options.max_num_iterations = iterations
    options.ceres.loss_function_type = pycolmap.LossFunctionType.HUBER
    images = range(1, len(scene.poses) + 1)
    for i in images:
        config.add_image(i)
    if holds_gauge:
        config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)

    adjuster = pycolmap.create_default_bundle_adjuster(options, config, model)

    began = time.perf_counter()
    adjuster.solve()
    seconds = time.perf_counter() - began
    result = with_result(
        scene,
        [model.image(i).cam_from_world().matrix() for i in images],
        [model.camera(i).params[[0, 3, 4]] for i in images],
        [model.point3D(j).xyz for j in ids],
    )
    return Run(cost(result), seconds, iterations)


def ceres_to(target: float, scene: Scene, holds_gauge: bool) -> Callable[[], Run]:
    """With the fewest iterations that reach the target, as pycolmap cannot stop at a cost."""
    run = functools.partial(by_ceres, scene, holds_gauge)
    count = next(n for n in range(1, MOST_ITERATIONS) if run(n).cost <= target)
    return functools.partial(run, count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", type=Path, help="a BAL file")
    parser.add_argument("--target", type=float, default=7621, help="the cost to time; Ladybug's")
    args = measure.parsed(parser)
    scene, target = in_front(bal.read(args.problem)), args.target
    make = functools.partial(optimizer, measure.placed(scene))
    our_count = contests.iterations_to(target, make)
    contestants = {
        "ours": lambda: contests.by_least_squares(make, our_count),
        "Ceres": ceres_to(target, scene, holds_gauge=False),
        "Ceres, with the gauge held": ceres_to(target, scene, holds_gauge=True),
        "GTSAM": lambda: by_gtsam(scene, target),
        "`LieLBFGS`": lambda: contests.by_lbfgs(make, target),
    }
    ours, *others = contests.in_turns(contestants, target, turns=5).values()
    row = [contests.cell(ours), *(contests.cell(run, ours) for run in others)]
    print(measure.machine(), measure.table(list(contestants), [row]), sep="\n\n")


if __name__ == "__main__":
    main()
