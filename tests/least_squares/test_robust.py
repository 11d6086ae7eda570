import math
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

from tests.support.helpers import F64, close, identical
from torch_lie_momentum import robust

LOSSES = [robust.huber, robust.cauchy, robust.geman_mcclure, robust.tukey]
every_loss = pytest.mark.parametrize("loss", LOSSES, ids=lambda loss: loss.__name__)


def slopes_of(rho, squares):
    squares = squares.clone().requires_grad_()
    return squares, torch.autograd.grad(rho(squares).sum(), squares, create_graph=True)[0]


@every_loss
def test_the_scale_is_scipys(loss):
    def geman_mcclure(z):
        return np.stack([z / (1 + z), (1 + z) ** -2, -2 * (1 + z) ** -3])

    def tukey(z):
        rest = (1 - z).clip(min=0)
        return np.stack([(1 - rest**3) / 3, rest**2, -2 * rest])

    residuals = np.array([0, 0.1, -2.4, 2.6, 40])
    name = {robust.geman_mcclure: geman_mcclure, robust.tukey: tukey}.get(loss, loss.__name__)
    # Older versions of SciPy scale the array in place.
    expected = least_squares(lambda _: residuals.copy(), [0], loss=name, f_scale=2.5).cost
    close(loss(2.5)(torch.from_numpy(residuals).square()).sum() / 2, expected)


@every_loss
def test_at_zero_it_is_the_square_and_has_two_derivatives(loss):
    squares, slopes = slopes_of(loss(0.5), torch.zeros(1, dtype=F64))
    bend = torch.autograd.grad(slopes.sum() + 0 * squares.sum(), squares)[0]
    bends = {"huber": 0, "cauchy": -4, "geman_mcclure": -8, "tukey": -8}
    assert slopes == 1 and bend == bends[loss.__name__]


@every_loss
def test_far_outliers_keep_their_true_weight_in_float32(loss):
    squares = torch.logspace(1, 12, 12)
    exact = {
        "huber": squares**-0.5,
        "cauchy": 1 / (1 + squares),
        "geman_mcclure": (1 + squares) ** -2,
        "tukey": 0 * squares,
    }
    _, slopes = slopes_of(loss(1), squares)
    torch.testing.assert_close(slopes, exact[loss.__name__], rtol=1e-5, atol=0)


@every_loss
def test_the_scale_may_be_a_tensor_that_is_learnt(loss):
    squares, scales = torch.tensor([[0, 0.5, 9], [1, 2, -2]], dtype=F64).requires_grad_()
    assert torch.autograd.gradgradcheck(lambda s, c: loss(c)(s), (squares, scales))
    close(loss(scales)(squares)[1:], loss(2)(squares)[1:])


@every_loss
def test_it_pickles(loss):
    squares = torch.rand(9) * 9
    identical(pickle.loads(pickle.dumps(loss(2)))(squares), loss(2)(squares))


@every_loss
def test_a_bad_scale_is_named(loss):
    for scale in (0, -1, math.inf, math.nan, "1", None, True):
        with pytest.raises((TypeError, ValueError), match="scale must be"):
            loss(scale)
