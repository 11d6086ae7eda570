"""LieLeastSquares on the simulated device. test_simulated.py runs this in a process of its own."""

import itertools
import warnings
from collections import Counter

import pytest
import torch

import torch_lie_momentum as tlm
from tests.devices import simulated
from tests.devices.scenes import (
    SCENES,
    WITH_KERNELS,
    WITHOUT_KERNELS,
    leaf,
    results,
)
from tests.devices.simulated import DEVICE, HOST
from tests.support.helpers import F64, close

# MatrixLieGroup is refused on MPS.
RUNS = [*itertools.product(SCENES, ["cuda", "mps"])]
RUNS.remove(("matrix_se3", "mps"))


@pytest.mark.parametrize("name, rules", RUNS)
def test_step_covariance_and_solution_are_as_on_the_cpu(name, rules):
    with simulated.following(is_mps=rules == "mps"):
        found = results(name, DEVICE)
    for actual, expected in zip(found, results(name, HOST), strict=True):
        close(actual, expected, 1e-3 * expected.abs().max())


def waits_in_an_iteration(name):
    counts = []
    for iterations in 1, 1, 2:  # the first run makes the copies of constants
        torch.manual_seed(0)
        opt = SCENES[name](DEVICE, max_iter=iterations).opt
        simulated.waits.clear()
        opt.step()
        assert opt.status == "max_iter"
        counts.append(Counter(simulated.waits))
    return counts[2] - counts[1]


@pytest.mark.parametrize("name", ["batch", "whole_pose", *WITH_KERNELS])
def test_an_iteration_on_a_batch_waits_once(name):
    assert waits_in_an_iteration(name).total() == 1


@pytest.mark.parametrize("name", WITHOUT_KERNELS)
def test_an_iteration_on_larger_matrices_waits_at_most_three_times(name):
    assert waits_in_an_iteration(name).total() <= 3


def test_a_converged_problem_is_remembered_whatever_the_order_of_sums():
    times = torch.rand(1_000_000, 1, dtype=F64)
    seen = leaf((0.7 * times).exp() + 0.1 * torch.randn_like(times), DEVICE)
    rate, times = leaf(torch.full((1, 1), 0.7, dtype=F64), DEVICE), times.to(DEVICE)
    index = torch.zeros(len(times), dtype=torch.long)
    errors = tlm.Residuals(lambda rate: (rate * times).exp() - seen, (rate, index))
    opt = tlm.LieLeastSquares([rate], errors)
    with simulated.following(shuffles_sums=True), warnings.catch_warnings():
        warnings.simplefilter("error")  # of a problem that has changed since it converged
        opt.step()
        for _ in range(20):
            assert opt.solution(rate).requires_grad
