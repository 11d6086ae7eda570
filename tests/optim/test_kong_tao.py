"""What the method page says of Kong and Tao's methods (arXiv 2405.20390)."""

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import F64, close, descend

STEP, FRICTION, STEPS = 0.03, 2.0, 300


@pytest.mark.parametrize("nesterov", [True, False], ids=["Lie NAG-SC", "heavy ball"])
def test_their_method_is_liemomentum_in_the_body_frame(nesterov):
    matrix, ranks = torch.randn(10, 10, dtype=F64), torch.linspace(0.1, 1, 10, dtype=F64)
    matrix = matrix + matrix.T

    def loss(g):
        return (g.T @ matrix @ g).diagonal() @ ranks

    g = start = tlm.SOn().random(10, 10, dtype=F64).detach().as_subclass(torch.Tensor)
    xi, last = torch.zeros_like(g), None
    for _ in range(STEPS):
        grad = torch.func.grad(loss)(g)
        slope = g.T @ grad - grad.T @ g
        change = slope - last if nesterov and last is not None else 0
        xi, last = (1 - FRICTION * STEP) * (xi - STEP * change) - STEP * slope, slope
        g = g @ torch.linalg.matrix_exp(STEP * xi.expand(2, 10, 10))[0]  # a lone one loses digits

    param = start.clone().requires_grad_()
    options = {"nesterov": nesterov, "manifold": "so", "trivialization": "left"}
    opt = tlm.LieMomentum([param], 2 * STEP**2, 1 - FRICTION * STEP, **options)
    descend(opt, lambda: loss(param), STEPS)
    close(param, g, 1e-11)
