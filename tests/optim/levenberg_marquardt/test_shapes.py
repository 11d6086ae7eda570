"""Errors in the shape that the data has."""

import pytest
import scipy.optimize
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import F64
from tests.support.scenes import weights
from torch_lie_momentum import se3

SCANS = 3


def solved(shape, robust, is_flat, spoils=False):
    """The loss at the start, the poses, their covariance, and a gradient by the data."""
    torch.manual_seed(0)
    points = torch.randn(SCANS, *shape, 3, dtype=F64)
    spread = (slice(None), *[None] * len(shape))
    truth = se3.exp(torch.randn(SCANS, 6, dtype=F64) / 3)
    seen = se3.apply(truth[spread], points) + 0.01 * torch.randn_like(points)
    seen.view(-1, 3)[::7] += 3
    seen.view(-1)[0] += torch.nan if spoils else 0
    seen.requires_grad_()
    poses, scans = torch.eye(4, dtype=F64).repeat(SCANS, 1, 1).requires_grad_(), torch.arange(SCANS)

    def errors(pose):
        if is_flat:
            return se3.apply(pose, points.view(-1, 3)) - seen.view(-1, 3)
        return se3.apply(pose[spread], points) - seen

    index = scans.repeat_interleave(points[0].numel() // 3) if is_flat else scans
    residuals = tlm.Residuals(errors, (poses, index), robust=robust)
    opt = tlm.LieLeastSquares([poses], residuals, manifold="se3")
    loss = opt.step()
    (gradient,) = torch.autograd.grad(opt.solution(poses)[1:, :3].sum(), seen)
    return loss, poses, opt.covariance(poses), gradient


@pytest.mark.parametrize("robust", [tlm.robust.cauchy(0.05), None], ids=["cauchy", "plain"])
@pytest.mark.parametrize("shape", [(12,), (40,), (3, 5)], ids=str)
def test_the_natural_shape_gives_the_result_of_the_flat_one(shape, robust):
    natural, flat = (solved(shape, robust, is_flat) for is_flat in (False, True))
    torch.testing.assert_close(natural, flat, rtol=1e-6, atol=1e-9)


def test_a_row_that_is_not_finite_spoils_no_other():
    robust = tlm.robust.huber(0.05)
    with pytest.warns(UserWarning) as caught:
        _, poses, _, gradient = solved((12,), robust, is_flat=False, spoils=True)
    assert "not finite in 1 of the 3 rows of Residuals, first in row 0" in str(caught[0].message)
    _, expected, _, expected_gradient = solved((12,), robust, is_flat=False)
    torch.testing.assert_close((poses[1:], gradient), (expected[1:], expected_gradient))


def test_in_a_plain_vector_each_number_is_an_error_as_in_scipy():
    x = torch.linspace(0, 2, 30, dtype=F64)
    y = 2 * (-x).exp() + 0.01 * torch.randn_like(x) + (torch.arange(30) % 6 == 0)
    w = weights(1, -0.5)

    def errors(w):
        return w[0] * (w[1] * x).exp() - y

    expected = scipy.optimize.least_squares(
        lambda w: errors(torch.tensor(w)).numpy(), [1, -0.5], loss="huber", f_scale=0.05, ftol=1e-15
    )
    tlm.LieLeastSquares([w], tlm.Residuals(errors, w, robust=tlm.robust.huber(0.05))).step()
    assert w.tolist() == pytest.approx(expected.x, abs=1e-6)


@pytest.mark.parametrize("shape", [(2,), (2, 3, 4)], ids=str)
def test_a_complex_error_is_its_two_parts_together(shape):
    values = torch.randn(shape, dtype=torch.complex128)
    residuals = tlm.Residuals(lambda w: w * values, weights(1), robust=torch.log1p)
    squares = values.abs().square()
    expected = (squares.sum(-1) if len(shape) > 1 else squares).log1p().sum() / 2
    torch.testing.assert_close(residuals(), expected)
