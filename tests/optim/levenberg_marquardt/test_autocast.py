"""LieLeastSquares and its solution keep their precision under autocast."""

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import F32, close, identical
from tests.support.scenes import scans, weights


def test_a_function_with_a_matmul_is_solved_as_without_autocast():
    def solved(uses_autocast):
        torch.manual_seed(0)
        scene, mixing = scans(dtype=F32), torch.randn(3, 3)
        errors = tlm.Residuals(lambda x: scene.errors(x) @ mixing, (scene.poses, scene.scan_of))
        opt = tlm.LieLeastSquares([scene.poses], errors, manifold="se3")
        with torch.autocast("cpu", enabled=uses_autocast):
            loss, covariance = opt.step(), opt.covariance(scene.poses)
            assert torch.get_autocast_dtype("cpu") == torch.bfloat16
        return loss, scene.poses.detach(), covariance

    identical(solved(True), solved(False))


def test_a_function_may_use_what_a_network_gave_in_half_precision():
    w, inputs = weights([0], [0], dtype=F32), torch.randn(20, 5)
    with torch.autocast("cpu"):
        features = torch.nn.Linear(5, 2)(inputs).detach()
        targets = features.float().sum(1, keepdim=True)
        tlm.LieLeastSquares([w], tlm.Residuals(lambda w: features @ w - targets, w)).step()
    close(w, torch.ones(2, 1), 1e-5)


@pytest.mark.parametrize("includes_backward", [False, True], ids=["forward", "both passes"])
@pytest.mark.parametrize("manifold, shape", [("stiefel", (5, 2)), ("so", (5, 5))])
@pytest.mark.falls_back
def test_the_gradient_of_a_solution_is_as_without_autocast(manifold, shape, includes_backward):
    def gradient(uses_autocast):
        torch.manual_seed(0)
        index, start = torch.arange(6).repeat(3), torch.eye(*shape).repeat(6, 1, 1)
        seen = (start[index] + 0.1 * torch.randn(18, *shape)).requires_grad_()
        x = start.requires_grad_()
        errors = tlm.Residuals(lambda x: (x - seen).flatten(1), (x, index))
        opt = tlm.LieLeastSquares([x], errors, manifold=manifold)
        with torch.autocast("cpu", enabled=uses_autocast):
            opt.step()
            loss = (opt.solution(x) * torch.randn_like(x)).sum()
        with torch.autocast("cpu", enabled=uses_autocast and includes_backward):
            return torch.autograd.grad(loss, seen)[0]

    close(gradient(True), gradient(False), 1e-6)
