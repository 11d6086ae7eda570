"""A long chain bends very easily, but that is no free gauge."""

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import F32, F64, close
from torch_lie_momentum import se2

SIGMA = 0.05


class Odometry:
    """Steps of 1 straight ahead, whose measured turn has a bias of zero."""

    def __init__(self, count, dtype, holds_the_first=True):
        self.bias, edges = torch.zeros(1, dtype=dtype, requires_grad=True), torch.arange(count - 1)
        measured = se2.exp(torch.cat([self.bias, torch.tensor([1, 0])]))
        self.poses = torch.eye(3, dtype=dtype).repeat(count, 1, 1)
        self.poses[:, 0, 2] = torch.arange(count)
        errors = tlm.Residuals(
            lambda a, b: se2.log(se2.between(se2.compose(a, measured), b)) / SIGMA,
            (self.poses.requires_grad_(), edges),
            (self.poses, edges + 1),
            fixed={self.poses: (torch.arange(count) == 0) & holds_the_first},
        )
        self.opt = tlm.LieLeastSquares([self.poses], errors, manifold="se2")
        self.opt.step()

    def drift(self, index):
        """Sideways, for a unit of the bias. It should be index² / 2."""
        poses = self.opt.solution(self.poses)
        sideways = se2.between(poses[0], poses[index])[1, 2]
        return torch.autograd.grad(sideways, self.bias, retain_graph=True)[0].item()


@pytest.mark.parametrize(("count", "dtype"), [(1000, F32), (5000, F64)], ids=["f32", "f64"])
@pytest.mark.parametrize("holds_the_first", [True, False], ids=["held", "free"])
def test_its_solution_has_the_gradient_of_dead_reckoning(count, dtype, holds_the_first):
    chain = Odometry(count, dtype, holds_the_first)
    for index in (10, count - 1):
        assert chain.drift(index) == pytest.approx(index**2 / 2, rel=0.01)


def test_one_that_is_too_long_for_float32_gives_zero_and_a_warning():
    with pytest.warns(UserWarning, match="do not determine"):
        assert Odometry(10_000, F32).drift(10) == 0


def test_the_variance_of_its_heading_grows_with_each_step():
    chain = Odometry(1000, F32)
    close(chain.opt.covariance(chain.poses)[:, 0, 0] / SIGMA**2, torch.arange(1000), 0.5)


def test_its_free_gauge_is_still_noticed():
    chain = Odometry(1000, F32, holds_the_first=False)
    with pytest.warns(UserWarning, match="1000 of its 1000 rows"):
        assert chain.opt.covariance(chain.poses).isnan().all()
    with pytest.warns(UserWarning, match="do not determine"):
        chain.opt.solution(chain.poses)[10, 1, 2].backward()
