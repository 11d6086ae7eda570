"""opt.covariance, against dense inverses, GTSAM, and the scatter of noisy solves."""

import numpy as np
import pytest
import torch

import bundle_adjustment
import pose_graph
import torch_lie_momentum as tlm
from support import bal, chordal, g2o
from tests.support import known_optima
from tests.support.helpers import CASE, F32, F64, close, identical
from tests.support.scenes import of_one, scans, weights
from torch_lie_momentum import se2, se3, sim3, so3


def turned(order):
    def chart(q, vector):
        return so3.to_quaternion(so3.from_quaternion(q, order) @ so3.exp(vector), order)

    return chart


# For each case, the truth from the estimate and the error, and the error's size.
CHARTS = {
    "se3_4x4": (lambda x, v: se3.compose(x, se3.exp(v)), 6),
    "se3_3x4": (lambda x, v: se3.compose(x, se3.exp(v))[..., :3, :], 6),
    "se2_3x3": (lambda x, v: se2.compose(x, se2.exp(v)), 3),
    "sim3_4x4": (lambda x, v: sim3.compose(x, sim3.exp(v)), 7),
    "so3": (lambda x, v: x @ so3.exp(v), 3),
    "stiefel3": (lambda x, v: x @ so3.exp(v), 3),
    "xyzw": (turned("xyzw"), 3),
    "wxyz": (turned("wxyz"), 3),
    "euclidean": (torch.add, 2),
}


def dense_inverse(function, size):
    jacobian = torch.autograd.functional.jacobian(
        lambda v: function(v).flatten(), torch.zeros(size, dtype=F64), vectorize=True
    )
    return torch.linalg.inv(jacobian.T @ jacobian)


def diagonal_blocks(matrix, width):
    return (
        matrix.unflatten(0, (-1, width)).unflatten(2, (-1, width)).diagonal(0, 0, 2).movedim(2, 0)
    )


def relatively_close(found, expected, tolerance):
    deviations = expected.diagonal(dim1=-2, dim2=-1).sqrt()
    scale = deviations[..., None] * deviations[..., None, :]
    close(found / scale, expected / scale, tolerance)


@pytest.mark.parametrize("case", [CASE[name] for name in CHARTS], ids=str)
@pytest.mark.parametrize("whole", [False, True], ids=["indexed", "whole"])
@pytest.mark.parametrize("robust", [None, tlm.robust.cauchy(2)], ids=["plain", "robust"])
@pytest.mark.every_group
def test_it_is_the_dense_inverse_on_every_group(case, whole, robust):
    chart, size = CHARTS[case.name]
    p = case.parameter(chart(case.points(3), torch.zeros(3, size, dtype=F64)))
    first, second = torch.tensor([0, 1, 2, 0]), torch.tensor([1, 2, 0, 0])
    maps = torch.randn(2, 4, 9, p[0].numel(), dtype=F64)

    def errors(a, b):
        return (maps[0] @ a.reshape(4, -1, 1) + maps[1] @ b.reshape(4, -1, 1))[..., 0].sin()

    inputs = [p] if whole else [(p, first), (p, second)]
    function = (lambda x: errors(x[first], x[second])) if whole else errors
    opt = tlm.LieLeastSquares([p], tlm.Residuals(function, *inputs, robust=robust))
    point = p.detach().clone()
    squares = errors(point[first], point[second]).square().sum(1, True)
    roots = (1 + squares / 4).rsqrt() if robust else 1

    def weighted(vector):
        moved = chart(point, vector.view(3, size))
        return roots * errors(moved[first], moved[second])

    expected = dense_inverse(weighted, 3 * size)
    relatively_close(
        opt.covariance(p), expected if whole else diagonal_blocks(expected, size), 1e-8
    )
    identical(p, point)


@pytest.mark.parametrize(
    "shape",
    ["sparse", "eliminated", pytest.param("eliminated, then sparse", marks=pytest.mark.slow)],
)
def test_it_is_the_dense_inverse_in_every_solver(shape):
    """Some blocks of the Jacobian are exactly zero, and some nodes are fixed."""
    cameras, points = {"sparse": (130, 4), "eliminated": (6, 90)}.get(shape, (110, 330))
    a = torch.zeros(points, 3, dtype=F64, requires_grad=True)
    b = torch.zeros(cameras, 2, dtype=F64, requires_grad=True)
    point_of = torch.arange(990) % points
    if shape == "eliminated, then sparse":  # only cameras that follow each other share a point
        camera_of = (point_of // 3 + torch.randint(3, (990,))) % cameras
    else:
        camera_of = torch.randint(cameras, (990,))
    maps = torch.randn(990, 4, 5, dtype=F64) * (torch.rand(990, 1, 5) > 0.1)
    chain = torch.arange(cameras)

    def seen(x, y):
        return (maps @ torch.cat([x, y], 1)[..., None])[..., 0]

    terms = [
        tlm.Residuals(seen, (a, point_of), (b, camera_of), fixed={a: torch.arange(points) == 2}),
        tlm.Residuals(lambda x, y: x - y / 2, (b, chain), (b, chain.roll(1))),
        tlm.Residuals(lambda x: x / 9, (a, torch.arange(points))),
    ]
    opt = tlm.LieLeastSquares([a, b], terms)

    def all_errors(vector):
        x, y = vector[: 3 * points].view(-1, 3), vector[3 * points :].view(-1, 2)
        free = x * (torch.arange(points) != 2)[:, None]
        parts = seen(free[point_of], y[camera_of]), y - y.roll(1, 0) / 2, x / 9
        return torch.cat([part.flatten() for part in parts])

    expected = dense_inverse(all_errors, 3 * points + 2 * cameras)
    of_points = diagonal_blocks(expected[: 3 * points, : 3 * points], 3)
    of_points[2] = 0
    close(opt.covariance(a), of_points, 1e-10)
    close(opt.covariance(b), diagonal_blocks(expected[3 * points :, 3 * points :], 2), 1e-10)
    solver = opt._kept.system.equations.solver
    assert bool(solver._elimination) == ("eliminated" in shape)
    assert bool(solver._matrix._pattern.parts[0].ordering) == ("sparse" in shape)


@pytest.mark.parametrize("dtype", [F32, F64], ids=["f32", "f64"])
def test_it_is_the_scatter_of_many_noisy_solves(dtype):
    truth, points = se3.exp(torch.randn(6, dtype=dtype)), torch.randn(5, 3, dtype=dtype) + 2
    poses = truth.repeat(1500, 1, 1).requires_grad_()
    scan_of = torch.arange(1500).repeat_interleave(5)
    points = points.repeat(1500, 1)
    seen = se3.apply(truth, points) + 0.01 * torch.randn_like(points)
    errors = tlm.Residuals(lambda pose: (se3.apply(pose, points) - seen) / 0.01, (poses, scan_of))
    opt = tlm.LieLeastSquares([poses], errors, manifold="se3")
    opt.step()
    found = opt.covariance(poses)
    assert found.dtype == dtype and not found.requires_grad
    relatively_close(se3.log(se3.between(poses.detach(), truth)).T.cov(), found.mean(0), 0.1)


@pytest.mark.parametrize(("dtype", "offset"), [(F64, 0), (F32, 0), (F64, 5e6), (F32, 300)], ids=str)
@pytest.mark.parametrize("count", [8, 200])
def test_a_free_gauge_is_nan_and_a_prior_holds_it(dtype, offset, count):
    for prior in (0, 1, 1e6):
        ring = known_optima.ring(dtype, count, prior, offset)
        opt = tlm.LieLeastSquares(ring.param_groups, ring.residuals)
        poses = ring.param_groups[0]["params"][0]
        opt.step()
        if prior:
            close(opt.covariance(poses)[0] * prior**2, torch.eye(6), 1e-2)
        else:
            with pytest.warns(UserWarning, match=f"not determine {count} of its {count} rows"):
                assert opt.covariance(poses).isnan().all()


@pytest.mark.parametrize("dtype", [F32, F64], ids=["f32", "f64"])
def test_a_tight_prior_on_one_axis_leaves_the_others_determined(dtype):
    pose, points = torch.eye(4, dtype=dtype).requires_grad_(), torch.eye(3, dtype=dtype)
    terms = [
        tlm.Residuals(lambda x: se3.apply(x, torch.cat([points, -points])), pose),
        tlm.Residuals(lambda x: 1e8 * x[2:3, 3:], pose),
    ]
    found = tlm.LieLeastSquares([pose], terms, manifold="se3").covariance(pose)
    assert found.diagonal().tolist() == pytest.approx([1 / 4] * 3 + [1 / 6, 1 / 6, 1e-16], rel=1e-4)


def test_only_what_is_not_determined_is_nan():
    """One scan has two points, one has none, one is not finite, and one is fixed."""
    scene = scans(6)
    scene.scan_of[(scene.scan_of == 1).nonzero()[2:]] = 0
    scene.scan_of[scene.scan_of == 2] = 0
    scene.points[scene.scan_of == 3] = torch.nan
    opt = scene.optimizer(fixed={scene.poses: torch.arange(6) == 4})
    with pytest.warns(UserWarning, match="3 of its 6 rows") as caught:
        found = opt.covariance(scene.poses)
    assert len(caught) == 1 and found[1:4].isnan().all() and not found[4].any()
    assert (torch.linalg.eigvalsh(found[[0, 5]]) > 0).all()


def test_of_ordinary_weights_only_the_undetermined_numbers_are_nan():
    w = weights(0, 0, 0, 0)
    opt = of_one(lambda x: torch.stack([2 * x[0], x[1] + x[2], x[1] + x[2] + x[0]]), w)
    with pytest.warns(UserWarning, match="not determine"):
        found = opt.covariance(w)
    close(found[0, 0], torch.tensor(2 / 9, dtype=F64), 1e-10)
    assert found.isnan().sum() == 15


def test_a_frozen_parameter_has_none_and_other_groups_are_refused():
    frozen = torch.nn.Parameter(torch.eye(4).repeat(2, 1, 1), False)
    r = torch.eye(4).requires_grad_()
    errors = tlm.Residuals(lambda a, b: (a - b).flatten(1), (frozen, [0, 1]), r)
    groups = [{"params": [frozen], "manifold": "se3"}, {"params": [r], "manifold": "so"}]
    opt = tlm.LieLeastSquares(groups, errors)
    identical(opt.covariance(frozen), torch.zeros(2, 6, 6))
    with pytest.raises(ValueError, match="not the group 'so'"):
        opt.covariance(r)


def test_residuals_that_are_too_large_to_factor_are_refused():
    w = torch.zeros(5000, requires_grad=True)
    with pytest.raises(ValueError, match="too large to factor"):
        of_one(lambda x: x.sum(), w).covariance(w)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["smallGrid3D", "CSAIL", "manhattan", "parking-garage", "sphere2500"]
)
@pytest.mark.falls_back
def test_it_is_gtsams(public_graph, name):
    gtsam, path = pytest.importorskip("gtsam"), public_graph(f"{name}.g2o")
    graph = g2o.read(path)
    solver, is_3d = pose_graph.Solver(graph), graph.dimension == 3
    solver.start(graph, chordal.poses(graph), None)
    solver.opt.step()
    factors, values = gtsam.readG2o(str(path), is_3d)[0], gtsam.Values()
    poses = [
        gtsam.Pose3(x) if is_3d else gtsam.Pose2(*x[:2, 2], np.arctan2(x[1, 0], x[0, 0]))
        for x in solver.poses.detach().numpy()
    ]
    for key, pose in zip(graph.ids, poses, strict=True):
        values.insert(key, pose)
    prior = gtsam.PriorFactorPose3 if is_3d else gtsam.PriorFactorPose2
    factors.add(
        prior(graph.ids[0], poses[0], gtsam.noiseModel.Isotropic.Sigma(6 if is_3d else 3, 1e-9))
    )
    marginals, chosen = gtsam.Marginals(factors, values), range(1, len(poses), 41)
    expected = torch.from_numpy(
        np.array([marginals.marginalCovariance(graph.ids[i]) for i in chosen])
    )
    order = list(range(6)) if is_3d else [2, 0, 1]  # in the plane, GTSAM has the angle last
    relatively_close(
        solver.opt.covariance(solver.poses)[chosen], expected[:, order][:, :, order], 1e-5
    )


@pytest.mark.slow
@pytest.mark.falls_back
def test_ladybugs_cameras_and_points_have_one_once_its_gauge_is_fixed(public_graph):
    scene, groups = bundle_adjustment.trainable(bal.read(public_graph("problem-49-7776-pre.txt")))
    opt = tlm.LieLeastSquares(groups, bundle_adjustment.residuals(scene), max_iter=5)
    opt.step()
    with pytest.warns(UserWarning, match="49 of its 49 rows"):
        opt.covariance(scene.poses)
    held = tlm.Residuals(
        lambda pose: pose[:, 0], (scene.poses, []), fixed={scene.poses: torch.arange(49) < 2}
    )
    opt.residuals = [opt.residuals, held]
    for param in (scene.poses, scene.lenses, scene.points):
        assert (torch.linalg.eigvalsh(opt.covariance(param)[2:]) > 0).all()
