"""What the function of `Residuals` may do under LieLeastSquares, and what is refused."""

import pytest
import torch
from torch.nn.functional import linear

import torch_lie_momentum as tlm
from tests.support.helpers import F32, F64, close, identical
from tests.support.scenes import weights

POINTS = torch.linspace(0, 3, 150, dtype=F64).view(50, 3) ** 2
SIMPLEST = {
    "an offset": lambda t: t - POINTS,
    "a bias": lambda t: linear(-POINTS, torch.eye(3, dtype=F64), t),
    "a transposed result": lambda t: (t[:, None] - POINTS.T).T,
}


@pytest.mark.parametrize("name", SIMPLEST)
def test_the_simplest_fits_of_a_whole_parameter_work(name):
    t = weights(0, 0, 0)
    tlm.LieLeastSquares([t], tlm.Residuals(SIMPLEST[name], t)).step()
    close(t, POINTS.mean(0), 1e-9)


@pytest.mark.parametrize("robust", [None, tlm.robust.huber(1.0)], ids=["squares", "huber"])
@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
@pytest.mark.parametrize("is_indexed", [True, False], ids=["indexed", "whole"])
@pytest.mark.falls_back
def test_with_no_rows_nothing_happens(is_indexed, dtype, robust):
    pose = torch.eye(4, dtype=dtype)[None].clone().requires_grad_()
    none = torch.zeros(0, 3, dtype=dtype, requires_grad=True)
    given = (pose, []) if is_indexed else pose
    errors = tlm.Residuals(lambda pose: tlm.se3.apply(pose, none) - none, given, robust=robust)
    opt = tlm.LieLeastSquares([pose], errors, manifold="se3")
    assert opt.step() == 0
    assert opt.status == "converged" and opt.converged(pose).all()
    identical(opt.solution(pose).detach()[0], torch.eye(4, dtype=dtype))
    with pytest.warns(UserWarning, match="do not determine"):
        assert opt.covariance(pose).isnan().all()


@pytest.mark.falls_back
def test_a_number_of_rows_that_changes_is_refused_and_nothing_moves():
    t = weights(0, 0, 0)

    def gated(t):
        errors = t - POINTS
        return errors[errors.norm(dim=1) < 3]

    opt = tlm.LieLeastSquares([t], tlm.Residuals(gated, t))
    with pytest.raises(ValueError, match=r"Residuals returned .* at the start, and .* later"):
        opt.step()
    assert not t.any() and opt.status is None


@pytest.mark.parametrize("max_iter", [100, 1])
@pytest.mark.falls_back
def test_rows_that_only_mix_later_are_refused_and_nothing_moves(max_iter):
    x, goal = weights(*[[0]] * 10), 3.0 * (torch.arange(10) >= 5)[:, None]

    def with_a_speed_limit(x):
        speeds = (x - torch.cat([x[:1], x[:-1]])).abs()
        return torch.cat([x - goal, 10 * (speeds - 0.5).relu()], 1)

    errors = tlm.Residuals(with_a_speed_limit, (x, torch.arange(10)))
    opt = tlm.LieLeastSquares([x], errors, max_iter=max_iter)
    with pytest.raises(ValueError, match="mixes its rows"):
        for _ in range(100):
            before = x.detach().clone()
            opt.step()
            assert errors() <= 22.5  # the loss at the start
    identical(x.detach(), before)
