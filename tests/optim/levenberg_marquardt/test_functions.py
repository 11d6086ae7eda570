"""What the function of `Residuals` may do under LieLeastSquares, and what is refused."""

import pytest
import torch
from torch.nn.functional import linear

import torch_lie_momentum as tlm
from tests.support.helpers import F64, close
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
