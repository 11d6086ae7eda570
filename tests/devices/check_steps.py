"""Optimizers that take gradients, on the simulated device. See test_simulated.py."""

import itertools

import pytest
import torch

import torch_lie_momentum as tlm
from tests.devices import simulated
from tests.devices.simulated import DEVICE, HOST
from tests.support.helpers import CASE, CASES, F32, OPTIMIZERS, close, closure_of

MAKERS = OPTIMIZERS | {"lbfgs": lambda params: tlm.LieLBFGS(params, max_iter=2)}
NOT_FOR_MUON = {case.name for case in CASES} - {"so5", "tall"}
RUNS = [
    pytest.param(optimizer, case, rules, id=f"{optimizer}-{case}-{rules}")
    for optimizer, case, rules in itertools.product(MAKERS, CASE, ["cuda", "mps"])
    if (case, rules) != ("matrix_se3", "mps")  # which is refused
    and not (optimizer == "muon" and case in NOT_FOR_MUON)
]


def training(optimizer, name, device):
    torch.manual_seed(0)
    case = CASE[name]
    start, target = (case.points(4, dtype=F32).to(device) for _ in range(2))
    param = case.parameter(start)
    opt = MAKERS[optimizer]([param])
    return param, opt, closure_of(opt, lambda: (param - target).square().sum() / 8)


def trained(optimizer, name, device):
    param, opt, closure = training(optimizer, name, device)
    for _ in range(5):
        opt.step(closure)
    return param.detach().cpu()


@pytest.mark.parametrize("optimizer, case, rules", RUNS)
def test_steps_are_as_on_the_cpu(optimizer, case, rules):
    with simulated.following(is_mps=rules == "mps"):
        found = trained(optimizer, case, DEVICE)
    close(found, trained(optimizer, case, HOST), 1e-3)


def most_waits_in_a_step(optimizer, name):
    _, opt, closure = training(optimizer, name, DEVICE)
    opt.step(closure)
    found = []
    for _ in range(4):  # one of them removes drift
        closure()
        simulated.waits.clear()
        opt.step()
        found.append(simulated.waits.copy())
    return max(found, key=len)


@pytest.mark.parametrize("case", [case.name for case in CASES if case.kernel])
@pytest.mark.parametrize("optimizer", ["nag", "adaptive", "adam", "pose"])
def test_a_group_with_a_kernel_never_waits(optimizer, case):
    assert most_waits_in_a_step(optimizer, case) == []


@pytest.mark.parametrize("case", ["so5", "tall", "sphere"])
@pytest.mark.parametrize("optimizer", ["nag", "adam"])
def test_larger_matrices_and_other_manifolds_wait_once(optimizer, case):
    assert len(most_waits_in_a_step(optimizer, case)) <= 1


@pytest.mark.parametrize("kind", [tlm.LieMomentum, tlm.LieAdam, tlm.LieMuon])
def test_all_the_weights_of_a_network_wait_once(kind):
    shapes = [(512, 256)] * 3 + [(300, 300), (64, 100), (5, 5), (32, 8, 3, 3), (16, 4, 2, 2)]
    starts = [torch.nn.init.orthogonal_(torch.empty(shape)) for shape in shapes]
    weights = [start.to(DEVICE).requires_grad_() for start in starts]
    for weight in weights:
        weight.grad = torch.randn(weight.shape).to(DEVICE)
    groups = [{"params": weights[:6]}, {"params": weights[6:], "manifold": "stiefel_conv"}]
    opt = kind(groups, 0.001, manifold="stiefel")
    opt.step()
    simulated.waits.clear()
    opt.step()
    assert len(simulated.waits) == 1
