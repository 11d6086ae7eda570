"""The kernels of second derivatives, op by op, against differences of the first ones."""

import pytest
import torch

import torch_lie_momentum as tlm
from tests.least_squares.fused import test_ops
from tests.least_squares.fused.helpers import by_rows, linearizer_of
from tests.support.helpers import F64, close
from torch_lie_momentum import so3
from torch_lie_momentum.least_squares.fused.backward import backward_of

STEP = 1e-6


def assert_as_by_differences(function, x, d, robust=None):
    """`function` takes x, which moves, and d, which is learnt."""

    def at(x, d):
        errors = (lambda x: function(x, d)), *by_rows(x)
        linearizer, variables = linearizer_of(*errors, fused=True, robust=robust)
        (found,) = linearizer.at_the_start()
        roots = 1 if robust is None else found.slopes.sqrt()[..., None]
        return linearizer.fused[0], variables, found.residuals * roots, found.jacobians[0]

    def slope(total):
        ahead, behind = (at(x + h * dx, d.detach() + h * dd)[2:] for h in (STEP, -STEP))
        return (total(*ahead) - total(*behind)) / (2 * STEP)

    def check(by_nodes, by_data, expected):
        causes = [(a, b) for a, b in zip(kernel.data, by_data, strict=True) if b is not None]
        (by_d,) = torch.autograd.grad(sum((a * b).sum() for a, b in causes), d, retain_graph=True)
        found = (by_nodes[0].view_as(x) * dx).sum() + (by_d * dd).sum()
        close(found, expected, 1e-6 * (1 + abs(expected.item())))

    dx, dd = torch.randn_like(x), torch.randn_like(d)
    term, variables, residuals, jacobian = at(x, d.requires_grad_())
    a, b, u = (
        torch.randn_like(residuals),
        torch.randn_like(jacobian),
        torch.randn_like(x).flatten(1),
    )

    kernel = backward_of(term, variables, is_of_the_gradient=False)
    check(*kernel.of_the_linearization(a, [b]), slope(lambda r, j: (r * a).sum() + (j * b).sum()))

    kernel = backward_of(term, variables, is_of_the_gradient=True)
    by_nodes, by_data = (kernel.of_the_gradient(u, 0 * a, by_data) for by_data in (False, True))
    along_u = slope(lambda r, j: (r.flatten(1)[..., None] * j[:, 0] * u[:, None]).sum())
    check(by_nodes.by_nodes, by_data.by_data, along_u)


def test_a_robust_loss_of_broadcast_data():
    x, d = torch.randn(5, 3, dtype=F64), torch.randn(3, dtype=F64)
    assert_as_by_differences(lambda x, d: (x * d.flip(0)).sin() - d[0], x, d, tlm.robust.cauchy(1))


@pytest.mark.slow
@pytest.mark.parametrize("names", [test_ops.OF_ONE[i::4] for i in range(4)], ids=range(4))
def test_each_function_of_one_number(names):
    def function(x, d):
        found = [test_ops.named(name)(x * d + (name == "acosh")) for name in names]
        return torch.stack(found, -1)

    assert_as_by_differences(function, *(0.2 + 0.6 * torch.rand(2, 7, 1, dtype=F64)))


@pytest.mark.slow
def test_each_function_of_two_numbers():
    def function(x, d):
        names = [*test_ops.OF_TWO, "fmod", "remainder"]
        return torch.stack([test_ops.named(name)(x[:, 0], x[:, 1] * d) ** 2 for name in names], -1)

    assert_as_by_differences(
        function, 0.2 + torch.rand(9, 2, dtype=F64), 1 + torch.rand(9).double()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "expression",
    [
        "x.norm(dim=1) * d.sum(1) + (x * d).amax(1) ** 2 + (x * d).prod(-1)",
        "torch.linalg.solve(x + 5 * torch.eye(3), d[..., 0] * x[..., 1])",
        "torch.linalg.cholesky(x @ x.mT * d[:, :1, :1].exp() + torch.eye(3)).sum(-1)",
        "tlm.se3.log(tlm.se3.exp(x.flatten(1)[:, :6] * d[:, 0, :1] / 3))",
        "tlm.sim3.apply(tlm.sim3.exp(x.flatten(1)[:, :7] / 3), d[:, 0])",
    ],
    ids=range(5),
)
def test_what_people_write(expression):
    assert_as_by_differences(eval(f"lambda x, d: {expression}"), *torch.randn(2, 4, 3, 3).double())


def test_a_formula_whose_kernel_is_right_to_first_order_only_is_left_to_autograd():
    linearizer, variables = linearizer_of(so3.project, *by_rows(torch.randn(2, 3, 3)), fused=True)
    assert backward_of(linearizer.fused[0], variables, is_of_the_gradient=True) is None
