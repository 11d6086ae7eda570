"""The gradient of covariances, against differences of whole solves, and joint covariances."""

import pytest
import torch

import torch_lie_momentum as tlm
from tests.optim.levenberg_marquardt.test_covariance import (
    CHARTS,
    dense_inverse,
    diagonal_blocks,
    relatively_close,
)
from tests.optim.levenberg_marquardt.test_solution import agrees_with_differences
from tests.support.helpers import CASE, F64, close, identical
from tests.support.scenes import of_one, scans, weights
from torch_lie_momentum import se2, se3, so3
from torch_lie_momentum.linear import solvers


def mixed(values):
    """A loss that every entry has a part in."""
    return (values * torch.arange(values.numel()).view(values.shape).cos()).sum()


def stepped(opt):
    opt.step()
    assert opt.status == "converged"
    return opt


def test_a_likelihood_learns_the_scale_of_the_noise():
    scene, log_scale = scans(noise=0.01), torch.zeros((), dtype=F64, requires_grad=True)
    errors = tlm.Residuals(
        lambda x: log_scale.exp() * scene.errors(x), (scene.poses, scene.scan_of)
    )
    opt = stepped(tlm.LieLeastSquares([scene.poses], errors, manifold="se3"))
    (opt.covariance(scene.poses).logdet().mean() / 2).backward()
    close(log_scale.grad, -6.0, 1e-9)


HELD = {
    "nothing": {},
    "a shift": {"translation": [False, True, False]},
    "two turns": {"rotation": [True, True, False]},
    "one turn": {"rotation": [False, False, True]},
}


@pytest.mark.parametrize(
    ("held", "robust"),
    [
        ("nothing", "cauchy"),
        ("a shift", None),
        ("two turns", "tukey"),
        pytest.param("one turn", "geman_mcclure", marks=pytest.mark.falls_back),
    ],
)
def test_a_batch_with_robust_losses_bounds_and_held_parts(held, robust):
    points, seen = torch.randn(2, 3, 8, 3, dtype=F64)
    seen = (points * torch.tensor([1.0, 1.5, 1]) + 0.2 * seen + 0.3).requires_grad_()
    scale, rows = weights(0.5 if robust == "cauchy" else 2.0), torch.arange(3)

    def loss():
        poses = torch.eye(4, dtype=F64).repeat(3, 1, 1).requires_grad_()
        gains = torch.ones(3, 3, dtype=F64, requires_grad=True)
        errors = tlm.Residuals(
            lambda x, gain: se3.apply(x[:, None], gain[:, None] * points) - seen,
            (poses, rows),
            (gains, rows),
            robust=robust and getattr(tlm.robust, robust)(scale),
            fixed={poses: HELD[held]},
            bounds={gains: (0.5, 1.25)},
        )
        groups = [{"params": [poses], "manifold": "se3"}, {"params": [gains]}]
        opt = stepped(tlm.LieLeastSquares(groups, errors))
        assert (gains[:, 1] == 1.25).any()
        joint = opt.joint_covariance((gains, [2, 0]), (poses, 2))
        return 50 * (mixed(opt.covariance(poses)) + mixed(opt.covariance(gains)) + mixed(joint))

    agrees_with_differences(loss, seen, *[scale] * bool(robust))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["so3", "se2_3x3", "sim3_4x4", "wxyz", "packed_se3", "rotvec"])
def test_each_kind_of_group(name):
    case = CASE[name]
    start = case.points(2)
    seen = (start + 0.05 * torch.randn(3, *start.shape, dtype=F64)).transpose(0, 1).requires_grad_()
    gains = 1 + torch.rand_like(seen)

    def loss():
        x = case.parameter(start.clone())
        errors = tlm.Residuals(
            lambda x: (gains * (x[:, None] - seen).sinh()).flatten(1), (x, [0, 1])
        )
        opt = stepped(tlm.LieLeastSquares([x], errors))
        return 50 * (mixed(opt.covariance(x)) + mixed(opt.joint_covariance((x, [1]))))

    agrees_with_differences(loss, seen)


@pytest.mark.slow
@pytest.mark.parametrize("has_landmarks", [False, True], ids=["sparse", "eliminated"])
def test_one_large_problem(has_landmarks):
    count = 12 if has_landmarks else 90
    first = torch.arange(count).repeat(2)
    second = (first + torch.tensor([1, 5]).repeat_interleave(count)) % count
    truth, places = se2.exp(torch.randn(count, 3, dtype=F64)), torch.randn(40, 2, dtype=F64)
    moves = se2.between(truth[first], truth[second])
    noise = (0.1 * torch.randn(len(first), 3, dtype=F64)).requires_grad_()
    gains = (1 + torch.rand_like(noise)).requires_grad_()
    pose_of, place_of = torch.randint(count, (160,)), torch.arange(160) % 40
    seen = se2.apply(se2.inverse(truth[pose_of]), places[place_of]) + 0.1 * torch.randn(160, 2)

    def loss():
        poses, points = truth.clone().requires_grad_(), places.clone().requires_grad_()
        terms = [
            tlm.Residuals(
                lambda a, b: gains * (se2.log(se2.between(se2.compose(a, moves), b)) - noise),
                (poses, first),
                (poses, second),
                robust=tlm.robust.cauchy(1.0),
                fixed={poses: torch.arange(count) == 0},
            ),
            tlm.Residuals(
                lambda x, point: se2.apply(se2.inverse(x), point) - seen,
                (poses, pose_of),
                (points, place_of),
            ),
        ]
        groups = [{"params": [poses], "manifold": "se2"}, {"params": [points]}]
        opt = stepped(tlm.LieLeastSquares(groups, terms[: 1 + has_landmarks]))
        found = mixed(opt.covariance(poses)) + mixed(opt.joint_covariance((poses, [3, 9])))
        solver = opt._kept.system.equations.solver
        assert solver._elimination if has_landmarks else solver._matrix._pattern.parts[0].ordering
        return found + (mixed(opt.covariance(points)) if has_landmarks else 0)

    agrees_with_differences(loss, noise, gains)


def test_a_problem_that_is_not_finite_leaves_the_gradient_of_the_others_right():
    def gradient(rows):
        x, gain = torch.ones(3, 1, dtype=F64, requires_grad=True), weights(2)
        seen = torch.tensor([[1.0, 2], [torch.nan, 1], [0.5, 3]], dtype=F64)[rows]
        opt = tlm.LieLeastSquares([x], tlm.Residuals(lambda x: (gain * x - seen).sinh(), (x, rows)))
        opt.step()
        return torch.autograd.grad(opt.covariance(x)[[0, 2]].sum(), gain)[0]

    with pytest.warns(UserWarning):
        close(gradient([0, 1, 2]), gradient([0, 2]), 1e-9)


@pytest.mark.falls_back
def test_with_no_second_derivatives_only_the_backward_pass_is_refused():
    class Doubled(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: 2 * x)
        backward = staticmethod(torch.autograd.function.once_differentiable(lambda ctx, g: 2 * g))

    x, gain = weights(0), weights(3)
    opt = tlm.LieLeastSquares([x], tlm.Residuals(lambda x: gain * Doubled.apply(x), (x, [0])))
    found = stepped(opt).covariance(x)
    close(found.flatten(), [1 / 36], 1e-9)
    with pytest.raises(TypeError, match="second derivatives"):
        torch.autograd.grad(found.sum(), gain)


def test_it_has_a_graph_only_where_one_is_wanted_and_no_second_derivative():
    x, gain = weights(0), weights(3)
    opt = stepped(of_one(lambda x: gain * (x - 1), x))
    with torch.no_grad():
        assert not opt.covariance(x).requires_grad
    (slope,) = torch.autograd.grad(opt.covariance(x).sum(), gain, create_graph=True)
    close(slope, -2 / gain**3)
    assert x.grad is None
    with pytest.raises(RuntimeError, match="twice"):
        slope.backward()


def test_a_free_direction_is_nan_only_where_it_reaches():
    """Nothing measures the pose along its own y, which is no axis of the world."""
    truth = se3.exp(torch.randn(6, dtype=F64))
    pose = truth.clone().requires_grad_()
    gains = torch.tensor([1, 2, 3, 4, 0, 5], dtype=F64)
    opt = of_one(lambda x: gains * se3.log(se3.between(truth, x)), pose, manifold="se3")
    with pytest.warns(UserWarning, match="not determine"):
        for found in opt.covariance(pose), opt.joint_covariance(pose):
            assert found[4].isnan().all() and found.isnan().sum() == 11
            known = gains > 0
            relatively_close(found[known][:, known], torch.diag(gains[known] ** -2), 1e-3)


def test_the_joint_covariance_is_the_dense_inverse_in_the_order_given():
    chart = CHARTS["se3_4x4"][0]
    poses = se3.exp(torch.randn(40, 6, dtype=F64)).requires_grad_()
    offset, frozen = weights(0.1, 0.2, 0.3), torch.nn.Parameter(torch.randn(3, 3).double(), False)
    rows, points = torch.tensor([5, 9, 7]), torch.randn(3, 5, 3, dtype=F64)

    def errors(x, offset, frozen):
        return se3.apply(x[:, None], points * offset.exp() + frozen[:, None]).sin()

    terms = tlm.Residuals(errors, (poses, rows), offset, (frozen, [0, 1, 2]))
    groups = [{"params": [poses], "manifold": "se3"}, {"params": [offset, frozen]}]
    opt, start = tlm.LieLeastSquares(groups, terms), poses.detach()[rows]
    expected = dense_inverse(
        lambda v: errors(chart(start, v[:18].view(3, 6)), offset.detach() + v[18:], frozen), 21
    )
    order = [*range(12, 18), *range(6), 20, *range(18, 21)]
    found = opt.joint_covariance((poses, [7, 5]), (offset, -1), offset, (frozen, [1]))
    relatively_close(found[:16, :16], expected[order][:, order], 1e-8)
    assert found.shape == (19, 19) and not found[16:].any() and not found[:, 16:].any()
    with pytest.warns(UserWarning, match="6 of its 12 coordinates"):
        found = opt.joint_covariance((poses, [9, 30]))
    close(found[:6, :6], diagonal_blocks(expected[:18, :18], 6)[1], 1e-8)


def test_the_cross_terms_give_the_uncertainty_of_a_relative_pose():
    """However unsure the first pose is, that is the uncertainty of the one edge."""
    truth = se3.exp(torch.randn(2, 6, dtype=F64))
    poses, move = truth.clone().requires_grad_(), se3.between(*truth)
    terms = [
        tlm.Residuals(lambda x: se3.log(se3.between(truth[0], x)) / 5, (poses, [0])),
        tlm.Residuals(
            lambda a, b: 10 * se3.log(se3.between(a @ move, b)), (poses, [0]), (poses, [1])
        ),
    ]
    joint = tlm.LieLeastSquares([poses], terms, manifold="se3").joint_covariance(poses)
    jacobian = torch.cat([-se3.adjoint(se3.inverse(move)), torch.eye(6)], 1)
    close(jacobian @ joint @ jacobian.T, torch.eye(6) / 100, 1e-8)


def test_calls_share_their_factors_until_anything_changes(monkeypatch):
    scene, calls, factor = scans(), [], solvers.Direct.factor
    opt = stepped(scene.optimizer())
    monkeypatch.setattr(solvers.Direct, "factor", lambda *x: calls.append(1) or factor(*x))
    first, count = opt.covariance(scene.poses), len(calls)
    close(opt.joint_covariance((scene.poses, 1)), first[1])
    identical(opt.covariance(scene.poses), first)
    assert len(calls) == count > 0
    scene.points *= 2
    identical(opt.covariance(scene.poses), scene.optimizer().covariance(scene.poses))


def test_what_is_no_block_is_refused():
    rotation = so3.random().requires_grad_()
    opt = of_one(lambda x: x - 1, rotation, manifold="so3")
    for blocks, error, message in [
        ((), TypeError, "needs a parameter"),
        ((rotation.detach(),), ValueError, "one of this optimizer's"),
        (((rotation, [3]),), ValueError, "out of range"),
        (((rotation, [0]),), ValueError, "single element"),
    ]:
        with pytest.raises(error, match=message):
            opt.joint_covariance(*blocks)
