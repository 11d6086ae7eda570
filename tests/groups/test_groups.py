"""What is particular to SO(n), poses, quaternions and geoopt's own manifolds."""

import copy
import math

import geoopt
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import torch_lie_momentum as tlm
from tests.support import literal, reference
from tests.support.helpers import (
    CASE,
    F32,
    F64,
    OPTIMIZERS,
    RETRACTIONS,
    SIDES,
    close,
    descend,
    feed,
    orthogonality,
    rotations,
)
from torch_lie_momentum import so3


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("n", [2, 4, 7, 32])
@pytest.mark.parametrize(("dtype", "tolerance"), [(F32, 1e-6), (F64, 1e-13)])
def test_son_is_right_for_steps_of_any_size(retraction, n, dtype, tolerance):
    for length in np.geomspace(1e-6, 300, 40):
        step = reference.skew(np.random.default_rng(n).normal(size=(n, n)))
        step = torch.from_numpy(step * length / np.linalg.norm(step, 2)).to(dtype)
        p = torch.nn.Parameter(torch.eye(n, dtype=dtype))
        opt = tlm.LieMomentum([p], 1, retraction=retraction, manifold="so")
        expected = reference.solve(step.double().numpy(), retraction)
        close(feed(opt, p, [-step]), expected, tolerance * max(1, length))
        assert opt.state[p]["saturated"] == (retraction == "skew" and length > reference.SKEW_LIMIT)


@pytest.mark.slow
def test_son_stays_on_the_group_for_10000_float32_steps():
    p = geoopt.ManifoldParameter(tlm.SOn().random(64, 64))
    opt, grads = tlm.LieMomentum([p], 1e-3), 0.1 * torch.randn(7, 64, 64)
    worst = max(orthogonality(feed(opt, p, grads)) for _ in range(1430))
    assert worst < 2e-5


def test_large_float32_matrices_are_projected_onto_rotations():
    r = tlm.SOn().projx(torch.randn(512, 512))
    assert orthogonality(r) < 2e-5 and torch.linalg.slogdet(r).sign == 1


@pytest.mark.parametrize("rows", [3, 4])
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.filterwarnings("ignore:weight_decay acts only on ordinary weights")
def test_a_pose_is_a_rotation_and_a_scaled_translation(rows, side, fused):
    pose = geoopt.ManifoldParameter(tlm.SE3().random(5, rows, 4, dtype=F64))
    r, t = CASE["so3"].parameter(pose[:, :3, :3]), torch.nn.Parameter(pose[:, :3, 3].clone())
    grads = torch.randn(9, 5, rows, 4, dtype=F64)
    grads[:, :, 3:] = torch.tensor([math.nan, 1e30, math.inf, 1])
    options = {"trivialization": side, "fused": fused}
    feed(tlm.LieMomentum([pose], 0.1, translation_scale=7, weight_decay=1, **options), pose, grads)
    close(pose[:, :3, :3], feed(tlm.LieMomentum([r], 0.1, **options), r, grads[..., :3, :3]))
    close(pose[:, :3, 3], feed(tlm.LieMomentum([t], 0.7), t, grads[..., :3, 3]))
    assert (pose[:, 3:] == torch.tensor([0, 0, 0, 1])).all()


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.slow
def test_a_pose_far_from_the_origin_converges_like_one_near_it(kind, fused):
    points, turn = torch.randn(20, 3, dtype=F64), so3.exp(torch.tensor([0.5, -1, 0.3], dtype=F64))

    def solve(origin):
        pose = torch.nn.Parameter(torch.eye(4, dtype=F64))
        pose.data[:3, 3] = origin
        seen = points @ turn.T + origin + 2
        opt = OPTIMIZERS[kind]([pose], 0.1, manifold="se3", fused=fused)
        descend(opt, lambda: (points @ pose[:3, :3].T + pose[:3, 3] - seen).square().mean(), 300)
        return torch.cat([(pose[:3, :3] - turn).flatten(), pose[:3, 3] - origin - 2])

    far = solve(torch.tensor([5e5, 4e6, 30], dtype=F64))
    close(far, solve(torch.zeros(3, dtype=F64)), 1e-7)
    assert far.abs().max() < 1e-5


def matrix_of(q, order):
    q = q if order == "xyzw" else q.roll(-1, -1)
    cross = so3.hat(q[..., :3])
    return torch.eye(3) + 2 * (q[..., 3, None, None] * cross + cross @ cross)


@pytest.mark.parametrize("order", ["xyzw", "wxyz"])
@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.whole_product
def test_quaternions_follow_the_matrices(order, retraction, side, kind, fused):
    r, weights = rotations(3), torch.randn(3, 3, 3, dtype=F64)
    start = torch.from_numpy(Rotation.from_matrix(r.detach().numpy()).as_quat())
    start = start * torch.tensor([[1], [-1], [1]])
    q = torch.nn.Parameter(start if order == "xyzw" else start.roll(1, -1))
    options = {"retraction": retraction, "trivialization": side}
    descend(OPTIMIZERS[kind]([r], fused=False, **options), lambda: (r * weights).sum(), 20)
    opt = OPTIMIZERS[kind]([q], manifold=f"quat_{order}", fused=fused, **options)
    descend(opt, lambda: (matrix_of(q, order) * weights).sum(), 20)
    close(matrix_of(q, order), r, 1e-9)


def test_a_quaternion_never_flips_its_sign(fused):
    q = CASE["xyzw"].parameter(CASE["xyzw"].points(200))
    opt = tlm.LieMomentum([q], 10, fused=fused)
    for _ in range(5):
        before = q.detach().clone()
        assert ((feed(opt, q, [torch.randn_like(q)]) * before).sum(-1) >= 0).all()


def test_a_quaternion_needs_its_order():
    with pytest.raises(TypeError):
        tlm.UnitQuaternion()
    with pytest.raises(ValueError, match="'xyzw' or 'wxyz'"):
        tlm.UnitQuaternion("zyxw")


@pytest.mark.parametrize("canonical", [True, False])
@pytest.mark.parametrize(("n", "fused"), [(3, True), (3, False), (6, False)])
@pytest.mark.parametrize("adam", [False, True])
def test_square_stiefel_steps_as_its_metric_says_and_may_reflect(canonical, n, adam, fused):
    start, grad = tlm.SOn().random(2, n, n, dtype=F64).detach(), torch.randn(2, n, n, dtype=F64)
    start[0, 0] *= -1
    manifold = geoopt.CanonicalStiefel() if canonical else geoopt.EuclideanStiefel()
    direction = manifold.egrad2rgrad(start, grad)
    if adam:
        direction /= manifold.norm(start, direction, keepdim=True)
    p = geoopt.ManifoldParameter(start.clone(), manifold)
    opt = OPTIMIZERS["adam" if adam else "nag"]([p], 1e-5, fused=fused and None)
    close(feed(opt, p, [grad]), start - 1e-5 * direction, 5e-9)
    assert p[0].det() < 0
    assert opt.state[p]["exp_avg" if adam else "x"].shape == ((2, 3) if n == 3 else (2, n, n))


@pytest.mark.parametrize(
    ("before", "now", "factor"),
    [
        (geoopt.Stiefel, geoopt.Stiefel, 2),
        (geoopt.Stiefel, tlm.SOn, 4),
        (geoopt.EuclideanStiefel, tlm.SOn, 1),
    ],
)
def test_the_lr_that_keeps_geoopts_steps(before, now, factor):
    """Its Cayley retraction doubles the step of a square matrix. The docs tell migrating users."""
    start, grads = tlm.SOn().random(5, 5, dtype=F64).detach(), torch.randn(1, 5, 5)
    ours, theirs = (geoopt.ManifoldParameter(start.clone(), each()) for each in (now, before))
    feed(tlm.LieMomentum([ours], factor * 1e-5), ours, grads)
    close(ours, feed(geoopt.optim.RiemannianSGD([theirs], 1e-5), theirs, grads), 1e-10)


FOREIGN = {
    "exact": (geoopt.EuclideanStiefelExact(), (3, 5, 2)),
    "canonical": (geoopt.CanonicalStiefel(), (5, 2)),
    "sphere": (geoopt.Sphere(), (3, 4)),
    "ball": (geoopt.PoincareBall(), (3, 4)),
    "lorentz": (geoopt.Lorentz(), (3, 4)),
    "scaled": (geoopt.Scaled(geoopt.Sphere(), 2), (3, 4)),
    "product": (geoopt.ProductManifold((geoopt.Sphere(), 3), (geoopt.PoincareBall(), 2)), (3, 5)),
    "spd": (geoopt.SymmetricPositiveDefinite(), (2, 3, 3)),
}


def foreign(name):
    manifold, shape = FOREIGN[name]
    manifold = copy.deepcopy(manifold).double()
    centre = torch.eye(3) if name == "spd" else 0
    return manifold, manifold.projx(centre + torch.randn(shape, dtype=F64) / 5)


@pytest.mark.parametrize("name", FOREIGN)
def test_heavy_ball_on_other_manifolds_is_geoopts(name):
    manifold, start = foreign(name)
    ours, theirs = (geoopt.ManifoldParameter(start.clone(), manifold) for _ in "ab")
    grads = torch.randn(10, *start.shape, dtype=F64)
    peer = geoopt.optim.RiemannianSGD([theirs], 0.01, 0.8)
    peer.state[theirs]["momentum_buffer"] = torch.zeros_like(start)
    feed(tlm.LieMomentum([ours], 0.01, 0.8, nesterov=False), ours, grads)
    close(ours, feed(peer, theirs, grads), 1e-10)


@pytest.mark.parametrize("name", FOREIGN)
@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.slow
def test_every_optimizer_converges_on_other_manifolds(name, kind):
    manifold, start = foreign(name)
    target = manifold.projx(start + torch.randn_like(start) / 10)
    p = geoopt.ManifoldParameter(start.clone(), manifold)
    opt = OPTIMIZERS[kind]([p])
    for _ in range(3):
        descend(opt, lambda: (p - target).square().sum(), 50)
        if kind == "muon" and isinstance(manifold, geoopt.Stiefel):  # its steps keep their length
            opt.param_groups[0]["lr"] /= 8
    assert (p - target).norm() < 0.05 * (start - target).norm()
    assert manifold.check_point_on_manifold(p)


def test_nesterov_on_other_manifolds_is_the_same_rule():
    flat = geoopt.ManifoldParameter(
        torch.randn(4, 3, dtype=F64), geoopt.ProductManifold((geoopt.Euclidean(), 3))
    )
    plain, grads = torch.nn.Parameter(flat.detach().clone()), torch.randn(9, 4, 3)
    close(
        feed(tlm.LieMomentum([flat], 0.1), flat, grads),
        feed(tlm.LieMomentum([plain], 0.1), plain, grads),
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", literal.KERNEL_CASES, ids=str)
@pytest.mark.parametrize("kind", ["nag", "adam"])
@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.whole_product
def test_each_group_with_a_kernel_follows_the_literal_reference(
    case, kind, retraction, side, fused
):
    literal.check(case, kind, F64, fused, "exp" if case.name == "euclidean" else retraction, side)


@pytest.mark.parametrize("case", literal.KERNEL_CASES, ids=str)
@pytest.mark.parametrize("dtype", [F32, torch.bfloat16, torch.float16], ids=str)
@pytest.mark.slow
def test_the_kernel_follows_the_literal_reference_in_every_dtype(case, dtype):
    literal.check(case, "nag", dtype, True)


def test_a_similarity_keeps_its_scale_in_range(fused):
    pose = torch.nn.Parameter(torch.eye(4).repeat(2, 1, 1))
    opt = tlm.LieMomentum([pose], 1, manifold="sim3", fused=fused)
    feed(opt, pose, [torch.eye(4) * torch.tensor([1e20, -1e20]).view(2, 1, 1)] * 30)
    assert 1e-11 < pose[0, 0, 0] < 1e-9 and 1e9 < pose[1, 0, 0] < 1e11
    assert opt.state[pose]["saturated"] == 60 and opt.state[pose]["skipped"] == 0
