"""Our groups as geoopt manifolds."""

import math

import geoopt
import pytest
import torch

import torch_lie_momentum as tlm
from helpers import CASE, F64, close, descend

NAMED = [CASE[name] for name in ("so3", "so2", "so5", "se3_4x4", "se3_3x4", "xyzw", "wxyz")]
OURS = [*NAMED, CASE["matrix_se3"]]


@pytest.mark.parametrize("case", OURS, ids=str)
@pytest.mark.parametrize("peer", [geoopt.optim.RiemannianAdam, geoopt.optim.RiemannianSGD])
def test_geoopts_optimizers_converge(case, peer):
    m, p = case.manifold, case.parameter(case.points(3))
    target = m.expmap(p, m.proju(p, torch.randn_like(p) / 4)).detach()
    options = {"momentum": 0.7} if peer is geoopt.optim.RiemannianSGD else {}
    descend(peer([p], 0.05, stabilize=50, **options), lambda: (p - target).square().sum(), 300)
    close(p, target, 1e-4)
    assert case.error(p) < 1e-12


@pytest.mark.parametrize("case", OURS, ids=str)
def test_the_metric_the_gradient_and_the_transport_fit_together(case):
    m, x, y = case.manifold, case.points(4), case.points(4)
    ambient, u = torch.randn_like(x), m.proju(x, torch.randn_like(x))
    assert m.check_vector_on_tangent(x, u) and not m.check_vector_on_tangent(x, ambient)
    close(m.inner(x, m.egrad2rgrad(x, ambient), u), (ambient * u).flatten(1).sum(1))
    close((m.retr(x, 1e-6 * u) - m.retr(x, -1e-6 * u)) / 2e-6, u, 1e-8)
    carried = m.transp(x, y, u)
    assert m.check_vector_on_tangent(y, carried)
    close(m.norm(y, carried), m.norm(x, u))
    assert m.inner(x, u, keepdim=True).shape == (4, *[1] * m.ndim)


@pytest.mark.parametrize("case", OURS, ids=str)
def test_points_are_made_checked_and_projected(case):
    m, x = case.manifold, case.points(4)
    origin = m.origin(2, *case.shape)
    assert case.error(x) < 1e-13 and case.error(origin) == 0 and origin.manifold is m
    noisy = x + 1e-3 * torch.randn_like(x)
    assert m.check_point_on_manifold(x) and not m.check_point_on_manifold(noisy)
    assert case.error(m.projx(noisy)) < 1e-13
    close(m.projx(noisy), x, 1e-2)
    assert not m.check_point(torch.zeros(7, 9))


@pytest.mark.parametrize("case", NAMED, ids=str)
def test_logmap_undoes_expmap_and_is_differentiable(case):
    m, x = case.manifold, case.points(3)
    u = m.proju(x, torch.randn_like(x) / 5)
    y = m.expmap(x, u)
    close(m.logmap(x, y), u)
    close(m.dist(x, y), m.norm(x, u))
    close(m.dist(x[0], y), m.dist(x[:1].expand_as(y), y))
    for v in (u.clone(), torch.zeros_like(u)):
        assert torch.autograd.gradcheck(lambda v: m.logmap(x, m.expmap(x, v)), v.requires_grad_())
    m.dist(x.requires_grad_(), x.detach()).sum().backward()
    assert x.grad.isfinite().all()


def test_distances_are_root_two_times_the_angle_even_at_a_half_turn():
    half_turn = torch.diag(torch.tensor([-1.0, 1, -1, 1], dtype=F64))
    eye, expected = torch.eye(4, dtype=F64), torch.tensor(math.sqrt(2) * math.pi, dtype=F64)
    close(tlm.SOn().dist(eye, half_turn), expected)
    close(tlm.SO3().dist(eye[:3, :3], half_turn[:3, :3]), expected)
    close(tlm.UnitQuaternion("xyzw").dist(eye[0], eye[3]), expected)
    assert not tlm.SO3().check_point_on_manifold(-eye[:3, :3])
