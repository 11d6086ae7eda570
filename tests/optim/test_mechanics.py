"""The variational side of the paper: its equations of motion, and the Pontryagin integrators."""

import itertools

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import F64, close, descend, rotations
from torch_lie_momentum import pontryagin, so3

CHARTS = {"exp": (so3.exp, so3.log, so3.dlog), "cayley": (so3.cay, so3.cay_inv, so3.dcay_inv)}
INERTIA = torch.tensor([1, 2, 3.5], dtype=F64)
WEIGHTS = torch.linspace(-1, 2, 9, dtype=F64).view(3, 3)
STEPS = 12

pytestmark = pytest.mark.parametrize("retraction", CHARTS)


def phi(g):
    return (WEIGHTS * g + g**3).sum((-2, -1))


def a(k):
    return (k + 2) ** 2


def b_minus(k):
    return 0.01 * (k + 1) ** 2


def b_plus(k):
    return 0.02 * (k + 3)


def slope(function, g):
    """The derivative along exp(v) g, in v."""
    v = torch.zeros(g.shape[:-1], dtype=F64, requires_grad=True)
    return torch.autograd.grad(function(so3.exp(v) @ g).sum(), v)[0]


def trajectory(retraction, nesterov):
    """g₀ = g₁, g₂, ... of LieMomentum under the Lagrangian's strategy."""
    r = rotations()
    opt = tlm.LieMomentum([r], 1, nesterov=nesterov, retraction=retraction)
    schedule, path = tlm.LagrangianSchedule(opt, a, b_minus, b_plus), [r.detach().clone()] * 2
    for _ in range(STEPS):
        descend(opt, lambda: phi(r), 1)
        schedule.step()
        path.append(r.detach().clone())
    return torch.stack(path)


@pytest.mark.parametrize("nesterov", [False, True])
def test_liemomentum_obeys_the_discrete_euler_lagrange_equations(retraction, nesterov):
    g, k = trajectory(retraction, nesterov), torch.arange(STEPS + 1, dtype=F64)

    def action(g):
        kinetic = so3.hat(CHARTS[retraction][1](g[:-1].mT @ g[1:])).square().sum((1, 2)) / 2
        return a(k) * kinetic - b_minus(k) * phi(g[:-1]) - b_plus(k + 1) * phi(g[1:])

    residual = slope(action, g)[1:-1]
    if nesterov:
        push = (b_minus(k) + b_plus(k))[:, None] * slope(phi, g[:-1])
        assert residual[1:].abs().max() > 1e-3
        # The first step is a plain gradient step, so the forces begin with the second.
        residual = (residual - (a(k - 1) / a(k))[1:, None] * push[1:] + push[:-1])[1:]
    close(residual, torch.zeros_like(residual), 1e-11)


@pytest.mark.parametrize("epsilon", [0, 1])
def test_liemomentum_equals_the_doubled_form(retraction, epsilon):
    g, (_, inverse, inverse_tangent) = trajectory(retraction, bool(epsilon)), CHARTS[retraction]
    xi = inverse(g[:-1].mT @ g[1:])
    steps = (g[:-1] @ inverse_tangent(xi).mT @ xi[..., None])[..., 0]
    pull = [(b_minus(k) + b_plus(k)) / a(k) * slope(phi, g[k]) / 2 for k in range(STEPS + 1)]
    dx, inertia = -pull[1], 0
    for k in range(1, STEPS):
        close(dx, steps[k])
        dy = dx - (pull[k + 1] - pull[k])
        dz = (1 - epsilon) * dx + epsilon * dy
        dx, inertia = dy + a(k) / a(k + 1) * dz - inertia, a(k) / a(k + 1) * dz


def test_the_forward_integrator_is_the_heavy_ball(retraction):
    def lagrangian(k, g, xi):
        moved = g @ CHARTS[retraction][0](xi)
        return (
            a(k) * so3.hat(xi).square().sum() / 2 - b_minus(k) * phi(g) - b_plus(k + 1) * phi(moved)
        )

    g = trajectory(retraction, nesterov=False)
    close(
        pontryagin.forward(lagrangian, g[0], torch.zeros(3), STEPS + 1, retraction=retraction).g, g
    )


def top(k, g, xi):
    return (1 + k / 9) * (INERTIA * xi**2).sum(-1) / 2 + (xi * g[..., 0]).sum(-1) / 30 - phi(g) / 99


@pytest.mark.parametrize("scheme", [pontryagin.forward, pontryagin.backward])
def test_each_trajectory_makes_its_action_stationary(retraction, scheme):
    g, xi, _ = scheme(
        top, so3.random(2, dtype=F64), torch.randn(2, 3) / 9, STEPS, retraction=retraction
    )
    shift, inverse = int(scheme is pontryagin.backward), CHARTS[retraction][1]

    def action(g):
        moves = inverse(g[:-1].mT @ g[1:])
        return sum(top(k + shift, g[k + shift], moves[k]) for k in range(STEPS))

    close(xi[shift:][:STEPS], inverse(g[:-1].mT @ g[1:]))
    slopes = slope(action, g)
    assert slopes[1:-1].abs().max() < 1e-12 and slopes[0].abs().max() > 1e-2


@pytest.mark.parametrize("scheme", [pontryagin.forward, pontryagin.backward])
@pytest.mark.slow
def test_a_free_body_keeps_its_spatial_angular_momentum(retraction, scheme):
    def free(k, g, xi):
        return (INERTIA * xi**2).sum() / 2

    start = so3.random(dtype=F64), torch.tensor([0.05, 0.1, 0.02])
    g, xi, p = scheme(free, *start, 100, retraction=retraction)
    close(p, INERTIA * xi)
    side = "right" if scheme is pontryagin.forward else "left"
    spatial = g @ CHARTS[retraction][2](xi, side).mT @ p[..., None]
    assert max((u - v).abs().max() for u, v in itertools.pairwise(spatial)) < 1e-14
    assert (p - p[0]).abs().max() > 0.05


def test_bad_input_is_named(retraction):
    eye, xi = torch.eye(3), torch.zeros(3)
    with pytest.raises(ValueError, match="reflection"):
        pontryagin.forward(top, -eye, xi, 1, retraction=retraction)
    with pytest.raises(ValueError, match="'skew'"):
        pontryagin.forward(top, eye, xi, 1, retraction="skew")
    with pytest.raises(RuntimeError, match="step 1"):
        pontryagin.backward(lambda k, g, xi: phi(g), eye, xi, 1, retraction=retraction)
