"""Problems of least squares on any device."""

import functools
from typing import NamedTuple

import torch

import torch_lie_momentum as tlm
from tests.support.helpers import CASE, F32
from torch_lie_momentum import se3


class Scene(NamedTuple):
    opt: tlm.LieLeastSquares
    params: list
    seen: torch.Tensor  # the measurements, which need a gradient


class Doubled(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: 2 * x)
    backward = staticmethod(lambda ctx, seed: 2 * seed)


def leaf(values, device):
    return values.to(device).clone().requires_grad_()


def batch(device, **options):
    scan_of, points = torch.arange(8).repeat(10), torch.randn(80, 3)
    seen = se3.apply(se3.exp(torch.randn(8, 6) / 2)[scan_of], points)
    seen, points = leaf(seen + 0.3 * torch.randn(80, 3), device), points.to(device)
    poses = leaf(torch.eye(4).repeat(8, 1, 1), device)
    errors = tlm.Residuals(
        lambda x: se3.apply(x, points) - seen, (poses, scan_of), robust=tlm.robust.huber(1.0)
    )
    return Scene(tlm.LieLeastSquares([poses], errors, manifold="se3", **options), [poses], seen)


def whole_pose(device, **options):
    points, pose = torch.randn(20, 3), leaf(torch.eye(4), device)
    seen = se3.apply(se3.exp(torch.randn(6) / 2), points) + 0.1 * torch.randn(20, 3)
    seen, points = leaf(seen, device), points.to(device)
    errors = tlm.Residuals(lambda x: se3.apply(x, points) - seen, pose)
    return Scene(tlm.LieLeastSquares([pose], errors, manifold="se3", **options), [pose], seen)


def own_function(device):
    w, seen = leaf(torch.zeros(2), device), leaf(torch.randn(30, 2), device)
    errors = tlm.Residuals(lambda w: Doubled.apply(w - seen), w)
    return Scene(tlm.LieLeastSquares([w], errors), [w], seen)


def pose_graph(device, count=50):
    truth, starts = se3.exp(torch.randn(count, 6)), torch.arange(count).repeat(2)
    ends = (starts + torch.tensor([1, 7]).repeat_interleave(count)) % count
    seen = se3.log(se3.between(truth[starts], truth[ends])) + 0.02 * torch.randn(2 * count, 6)
    seen = leaf(seen, device)
    poses = leaf(truth @ se3.exp(0.1 * torch.randn(count, 6)), device)
    errors = tlm.Residuals(
        lambda a, b: se3.log(se3.between(se3.compose(a, se3.exp(seen)), b)),
        (poses, starts),
        (poses, ends),
        fixed={poses: torch.arange(count) == 0},
    )
    return Scene(tlm.LieLeastSquares([poses], errors, manifold="se3"), [poses], seen)


def bundle(device, points_stay_on_the_host=False):
    truth, places = se3.exp(torch.randn(4, 6) / 3), torch.randn(40, 3)
    pose_of, point_of = torch.cartesian_prod(torch.arange(4), torch.arange(40)).T
    seen = leaf(se3.apply(truth[pose_of], places[point_of]) + 0.1 * torch.randn(160, 3), device)
    poses = leaf(truth[0].repeat(4, 1, 1), device)
    points = leaf(torch.randn(40, 3), "cpu" if points_stay_on_the_host else device)
    errors = tlm.Residuals(
        lambda pose, point: se3.apply(pose, point.to(device)) - seen,
        (poses, pose_of),
        (points, point_of),
        fixed={poses: torch.arange(4) == 0},
    )
    groups = [{"params": [poses], "manifold": "se3"}, {"params": [points]}]
    return Scene(tlm.LieLeastSquares(groups, errors), [poses, points], seen)


def on_a_group(name, device, **options):
    case, index = CASE[name], torch.arange(4).repeat(3)
    start = case.points(4, dtype=F32)
    seen = leaf(start[index] + 0.1 * torch.randn(12, *case.shape), device)
    param = case.parameter(start.to(device))
    errors = tlm.Residuals(lambda x: (x - seen).sinh().flatten(1), (param, index))
    return Scene(tlm.LieLeastSquares([param], errors, **options), [param], seen)


def within_limits(device):
    points, seen = torch.randn(4, 10, 3).to(device), leaf(torch.randn(4, 10, 3), device)
    poses, gains = leaf(torch.eye(4).repeat(4, 1, 1), device), leaf(torch.ones(4, 3), device)
    errors = tlm.Residuals(
        lambda pose, gain: se3.apply(pose[:, None], gain[:, None] * points) - points - 0.2 * seen,
        (poses, torch.arange(4)),
        (gains, torch.arange(4)),
        fixed={poses: {"rotation": [True, True, False], "translation": [False, False, True]}},
        bounds={gains: (0.97, torch.tensor(1.03).to(device))},
    )
    groups = [{"params": [poses], "manifold": "se3"}, {"params": [gains]}]
    return Scene(tlm.LieLeastSquares(groups, errors), [poses, gains], seen)


SCENES = {
    each.__name__: each
    for each in (batch, whole_pose, own_function, pose_graph, bundle, within_limits)
}
SCENES["two devices"] = functools.partial(bundle, points_stay_on_the_host=True)
WITH_KERNELS = ["so3", "se2_3x3", "sim3_4x4", "xyzw", "packed_se3", "euclidean"]
WITHOUT_KERNELS = ["so5", "tall", "matrix_se3"]  # and without a covariance
for name in WITH_KERNELS + WITHOUT_KERNELS:
    SCENES[name] = functools.partial(on_a_group, name)


def results(name, device):
    torch.manual_seed(0)
    opt, params, seen = SCENES[name](device)
    found = [opt.step()]
    assert opt.status == "converged"
    for param in params:
        assert opt.converged(param).all()
        found += [param, *torch.autograd.grad(opt.solution(param).sin().sum(), seen)]
        if name not in WITHOUT_KERNELS:
            found.append(opt.covariance(param))
            assert found[-1].device == param.device
    if name in ("batch", "pose_graph", "bundle", "within_limits"):
        blocks, joint = opt.covariance(params[-1]), opt.joint_covariance((params[0], [3, 1]))
        found += [joint, *torch.autograd.grad(blocks.sum() + joint.sum(), seen)]
    if name in ("pose_graph", "within_limits"):
        opt.residuals = prior = opt.marginalize({params[0]: [1]})
        params[-1].data[2:] = params[-1].data[2:].flip(0)
        found += [prior(), *torch.autograd.grad(prior(), seen)]
        opt.step()
        assert prior() < 1e-6 * found[-2]
    return [each.detach().cpu() for each in found]
