"""What the page on migrating says of Cayley SGD, which the benchmarks have as a peer."""

import pytest
import torch

import torch_lie_momentum as tlm
from benchmarks.helpers.cayley_sgd import CayleySGD
from tests.support.helpers import F64, close, feed, identical


def twins(shape):
    start = torch.randn(shape, dtype=F64)
    tlm.project_([start], "stiefel")
    return start, start.clone(), torch.randn(5, *shape, dtype=F64)


@pytest.mark.parametrize("shape", [(6, 6), (2, 7, 3)], ids=str)
def test_below_its_cap_it_takes_our_heavy_ball_steps(shape):
    ours, theirs, grads = twins(shape)
    feed(tlm.LieMomentum([ours], 1e-6, nesterov=False, manifold="stiefel"), ours, grads)
    close(ours, feed(CayleySGD([theirs], 1e-6), theirs, grads), 1e-9)


def test_above_its_cap_lr_makes_no_difference():
    a, b, grads = twins((6, 6))
    identical(feed(CayleySGD([a], 1.5), a, grads), feed(CayleySGD([b], 150), b, grads))
