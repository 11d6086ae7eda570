"""Whole jobs on a GPU against the CPU. With no GPU, Triton's interpreter stands in for one."""

import importlib.util
from contextlib import contextmanager
from unittest import mock

import pytest
import torch

import torch_lie_momentum as tlm
from tests.devices.scenes import results
from tests.support.helpers import close, closure_of
from torch_lie_momentum import se3
from torch_lie_momentum.compiler import loading
from torch_lie_momentum.least_squares import plan
from torch_lie_momentum.maths import dispatch

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton"),
]
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@contextmanager
def on_the_device():
    """What was chosen for the CPU must not serve its stand-in."""
    with (
        mock.patch.object(loading, "TRITON_DEVICES", (DEVICE,)),
        mock.patch.object(dispatch, "_call", dispatch._FormulaCall),
        mock.patch.object(plan, "kept", {}),
    ):
        yield DEVICE


def assert_as_on_the_cpu(job, tolerance):
    torch.manual_seed(0)
    with on_the_device() as device:
        found = job(device)
    torch.manual_seed(0)
    for actual, expected in zip(found, job("cpu"), strict=True):
        close(actual.cpu(), expected, tolerance * expected.abs().max())


@pytest.mark.parametrize("name", ["batch", "bundle", "pose_graph", "within_limits"])
def test_least_squares_with_its_covariance_and_its_solution(name):
    """The bundle takes the Schur complement, and the graph the sparse factorization."""
    assert_as_on_the_cpu(lambda device: results(name, device), 1e-3)


@pytest.mark.parametrize("is_preconditioned", [False, True])
def test_lbfgs(is_preconditioned):
    def job(device):
        points, seen = torch.randn(2, 20, 3, dtype=torch.float64).to(device)
        pose = torch.eye(4, dtype=torch.float64, device=device, requires_grad=True)
        errors = tlm.Residuals(lambda x: se3.apply(x, points) - points - 0.3 * seen, pose)
        helper = errors if is_preconditioned else None
        opt = tlm.LieLBFGS([pose], manifold="se3", max_iter=100, preconditioner=helper)
        opt.step(closure_of(opt, errors))
        assert opt.status == "converged"
        return [pose.detach()]

    assert_as_on_the_cpu(job, 1e-6)


def stepped(make, start, gradient):
    def job(device):
        param = start.to(device).clone().requires_grad_()
        opt = make([param])
        for _ in range(6):
            param.grad = gradient(start).to(device)
            opt.step()
        return [param.detach()]

    return job


@pytest.mark.parametrize("kind", [tlm.LieMomentum, tlm.LieAdam, tlm.LieMuon])
@pytest.mark.parametrize(("manifold", "columns"), [("unitary", 16), ("stiefel", 4)])
def test_unitary_weights(kind, manifold, columns):
    start = torch.eye(16, columns, dtype=torch.complex64)
    job = stepped(lambda p: kind(p, 0.02, manifold=manifold), start, torch.randn_like)
    assert_as_on_the_cpu(job, 1e-4)


@pytest.mark.parametrize("kind", [tlm.LieMomentum, tlm.LieAdam, tlm.PoseAdam])
def test_sparse_gradients(kind):
    def gradient(like):
        return (torch.randn_like(like) * (torch.rand(len(like), 1) < 0.3)).to_sparse(1)

    job = stepped(lambda p: kind(p, 0.02, manifold="xyz+rotvec"), torch.zeros(50, 6), gradient)
    assert_as_on_the_cpu(job, 1e-3)


@pytest.mark.parametrize("manifold", ["xyz+rotvec", "xyz+quat_wxyz", "3*rotvec"])
def test_pose_adam(manifold):
    start = torch.randn(200, {"xyz+rotvec": 6, "xyz+quat_wxyz": 7}.get(manifold, 9)) / 2
    job = stepped(lambda p: tlm.PoseAdam(p, 0.01, manifold=manifold), start, torch.randn_like)
    assert_as_on_the_cpu(job, 1e-4)
