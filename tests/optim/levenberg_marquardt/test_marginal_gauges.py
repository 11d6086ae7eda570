"""A prior must learn nothing about a motion of the whole scene that its errors leave free."""

import pytest
import torch

import torch_lie_momentum as tlm
from tests.optim.levenberg_marquardt.test_marginalize import slide
from tests.optim.levenberg_marquardt.test_solution import agrees_with_differences
from tests.support.helpers import F32, F64, close
from torch_lie_momentum import se3, sim3, so3

NOISE = 0.02


class Flight:
    """Each pose is measured from the two before it, and knows which way is up."""

    def __init__(self, frames, dtype=F64):
        moves = se3.exp(torch.randn(frames, 6, dtype=F64) / 5 + torch.tensor([0, 0, 0, 1, 0, 0]))
        truth = [torch.eye(4, dtype=F64)]
        for move in moves[1:]:
            truth.append(truth[-1] @ move)
        self.truth = torch.stack(truth).to(dtype)
        self.noise = NOISE * torch.randn(frames, 3, 6, dtype=dtype)

    def terms(self, poses, oldest, newest):
        rows = torch.arange(oldest, newest + 1)
        i, j = torch.cat([rows[:-1], rows[:-2]]), torch.cat([rows[1:], rows[2:]])
        seen = se3.between(self.truth[i], self.truth[j]) @ se3.exp(self.noise[j, j - i])
        up = self.truth[rows, 2, :3] + self.noise[rows, 0, :3]
        return [
            tlm.Residuals(
                lambda a, b: se3.log(se3.between(se3.compose(a, seen), b)) / NOISE,
                (poses, i),
                (poses, j),
            ),
            tlm.Residuals(lambda pose: (pose[:, 2, :3] - up) / NOISE, (poses, rows)),
        ]

    def run(self, lag, is_held):
        poses = self.truth.clone().requires_grad_()
        opt = tlm.LieLeastSquares([poses], [], manifold="se3")
        weak = [tlm.Residuals(se3.log, (poses, [0]))] * is_held
        assert [*slide(opt, poses, lambda *ends: self.terms(poses, *ends), len(poses), lag, weak)]
        return opt, poses


@pytest.mark.parametrize("is_held", [True, False], ids=["weakly held", "free"])
@pytest.mark.parametrize("dtype", [F64, F32], ids=str)
@pytest.mark.slow
def test_under_gravity_a_window_ends_where_the_full_problem_does(is_held, dtype):
    flight = Flight(16, dtype)
    (opt, poses), (whole, full) = flight.run(3, is_held), flight.run(16, is_held)
    close(se3.between(poses[12], poses[15]), se3.between(full[12], full[15]), 2e-4)
    close(poses[15, 2, :3], full[15, 2, :3], 2e-4)
    if is_held:
        close(poses[15], full[15], 0.01)
        expected = whole.joint_covariance((full, 15))
        close(opt.joint_covariance((poses, 15)), expected, 0.01 * expected.max().item())
    else:
        with pytest.warns(UserWarning, match="6 of its 6"):
            opt.joint_covariance((poses, 15))


@pytest.mark.slow
def test_a_gradient_flows_through_the_heading():
    flight = Flight(5)
    flight.noise.mul_(5).requires_grad_()

    def loss():
        opt, poses = flight.run(3, is_held=True)
        return 10 * se3.log(opt.solution(poses)[4]).sin().sum()

    agrees_with_differences(loss, flight.noise)


def inertial_errors(turn, place, speed, next_turn, next_place, next_speed, bias):
    """The sensor reads zero."""

    def in_the_body(vectors):
        return (vectors[..., None] * turn).sum(-2)

    gravity = torch.tensor([0, 0, -1.0])
    moved, pushed = next_place - place - speed, next_speed - speed - gravity
    turned = so3.log(turn.mT @ next_turn)
    return torch.cat([turned, in_the_body(moved), in_the_body(pushed) + bias], -1)


@pytest.mark.parametrize("manifold", ["se3", pytest.param("so3", marks=pytest.mark.slow)])
def test_velocities_turn_with_the_heading_and_a_bias_does_not(manifold):
    poses = se3.exp(torch.randn(2, 6, dtype=F64) / 2)
    speeds, bias = (torch.randn(*x, dtype=F64, requires_grad=True) for x in [(2, 3), (3,)])
    if manifold == "se3":
        own, parts = [poses], lambda pose: (pose[:, :3, :3], pose[:, :3, 3])
    else:
        own, parts = [poses[:, :3, :3].clone(), poses[:, :3, 3].clone()], lambda *both: both
    states = [each.requires_grad_() for each in own] + [speeds]

    def errors(*values):
        first, second = values[: len(states)], values[len(states) : -1]
        found = [x for each in (first, second) for x in (*parts(*each[:-1]), each[-1])]
        return inertial_errors(*found, values[-1])

    terms = [
        tlm.Residuals(errors, *[(each, [i]) for i in (0, 1) for each in states], bias),
        tlm.Residuals(
            lambda x, v: (v[..., None] * x[:, :3, :3]).sum(-2), (own[0], [0]), (speeds, [0])
        ),
        tlm.Residuals(lambda x: x[:, 2, :3], (own[0], [0])),
    ]
    groups = [{"params": own[:1], "manifold": manifold}, {"params": [*states[1:], bias]}]
    prior = tlm.LieLeastSquares(groups, terms).marginalize(dict.fromkeys(states, 0))

    def move(*twist):
        motion = se3.exp(torch.tensor(twist, dtype=F64))
        turn = motion[:3, :3]
        own[0].data.copy_((motion if manifold == "se3" else turn) @ own[0])
        if manifold == "so3":
            own[1].data.copy_(se3.apply(motion, own[1]))
        speeds.data.copy_(speeds @ turn.T)
        return prior().item()

    speeds.data += 0.3
    tilted = move(0.2, -0.1, 0, 0, 0, 0)
    assert move(0, 0, 2, -30, 7, 5) == pytest.approx(tilted)
    assert move(0.5, 0, 0, 0, 0, 0) != pytest.approx(tilted, 1e-3)


@pytest.mark.slow
def test_under_gravity_the_scale_stays_free_too():
    poses = sim3.exp(torch.randn(2, 7, dtype=F64) / 2).requires_grad_()
    terms = [
        tlm.Residuals(lambda a, b: sim3.log(sim3.between(a, b)), (poses, [0]), (poses, [1])),
        tlm.Residuals(lambda x: x[:, 2, :3] / sim3.scale(x)[:, None], (poses, [0])),
    ]
    prior = tlm.LieLeastSquares([poses], terms, manifold="sim3").marginalize({poses: 0})
    losses = []
    for motion in [0.2, 0.1, 0, 0, 0, 0, 0], [0, 0, 2, -30, 7, 5, 1]:
        poses.data.copy_(sim3.exp(torch.tensor(motion, dtype=F64)) @ poses)
        losses.append(prior().item())
    assert losses[0] > 1e-3 and losses[1] == pytest.approx(losses[0])
