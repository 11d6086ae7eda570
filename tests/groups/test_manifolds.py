"""Our groups as geoopt manifolds."""

import math

import geoopt
import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import CASE, F32, F64, close, descend, identical

NAMED = [
    CASE[name]
    for name in (
        "so3",
        "so2",
        "so5",
        "se3_4x4",
        "se3_3x4",
        "se2_3x3",
        "se2_2x3",
        "sim3_4x4",
        "sim3_3x4",
        "xyzw",
        "wxyz",
    )
]
OURS = [*NAMED, CASE["matrix_se3"]]


@pytest.mark.parametrize("case", OURS, ids=str)
@pytest.mark.parametrize("peer", [geoopt.optim.RiemannianAdam, geoopt.optim.RiemannianSGD])
@pytest.mark.slow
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
@pytest.mark.slow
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


@pytest.mark.parametrize("case", OURS, ids=str)
def test_autocast_changes_no_method(case):
    m, x = case.manifold, case.points(4, dtype=F32)
    u = m.proju(x, torch.randn_like(x)) / 1000

    def results():
        y = m.expmap(x, u)
        found = [y, m.projx(y), m.retr(x, u), m.transp(x, y, u), m.norm(x, u), m.egrad2rgrad(x, y)]
        return found + ([m.dist(x, y), m.logmap(x, y)] if case in NAMED else [])

    with torch.autocast("cpu"):
        inside = [*results(), tlm.so3.project(torch.ones(3, 3).triu())]
    identical(inside, [*results(), tlm.so3.project(torch.ones(3, 3).triu())])


@pytest.mark.parametrize("case", OURS, ids=str)
def test_derivatives_at_a_zero_tangent(case):
    m, x = case.manifold, case.points()
    zero = torch.zeros_like(x, requires_grad=True)
    assert not torch.autograd.grad(m.norm(x, zero), zero)[0].any()
    assert torch.autograd.gradgradcheck(lambda u: m.expmap(x, u), zero)


@pytest.mark.parametrize("case", NAMED, ids=str)
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.slow
def test_a_projection_has_second_derivatives(case, noise):
    x = case.points()
    x = (x + noise * torch.randn_like(x)).requires_grad_()
    assert torch.autograd.gradcheck(case.manifold.projx, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(case.manifold.projx, x, fast_mode=True)


@pytest.mark.parametrize("case", NAMED, ids=str)
@pytest.mark.slow
def test_torch_func_works_on_distances(case):
    m, x, y = case.manifold, case.points(3), case.points(3)
    close(torch.func.vmap(m.dist)(x, y), m.dist(x, y))
    u = m.proju(y[0], torch.randn_like(y[0]))

    def along(t):
        return m.dist(x[0], m.expmap(y[0], t * u))

    zero, h = torch.zeros((), dtype=F64), 1e-4
    close(torch.func.grad(along)(zero), (along(h) - along(-h)) / (2 * h), 1e-6)
    close(torch.func.hessian(along)(zero), (along(h) - 2 * along(0) + along(-h)) / h**2, 1e-5)


@pytest.mark.parametrize("case", OURS, ids=str)
def test_one_bad_element_spoils_no_other(case):
    m, x, y = case.manifold, case.points(3), case.points(3)
    bad = x.clone()
    bad[1].view(-1)[0] = torch.nan
    results = [(m.projx(bad), x)] + ([(m.dist(bad, y), m.dist(x, y))] if case in NAMED else [])
    for found, expected in results:
        close(found[::2], expected[::2], 1e-10)
        assert found[1].isnan().any()


@pytest.mark.parametrize("case", [case for case in NAMED if len(case.shape) == 2], ids=str)
def test_there_is_no_distance_to_a_reflection(case):
    origin = case.manifold.origin(2, *case.shape).detach()
    other = origin.clone()
    other[0, 0, 0] = -1
    found = case.manifold.dist(origin, other)
    assert found[0].isnan() and found[1] == 0


def test_a_twist_given_to_expmap_points_to_se3_exp():
    with pytest.raises(ValueError, match=r"se3\.exp"):
        tlm.SE3().expmap(torch.eye(4), torch.ones(6))
