"""Functions that autograd does not treat as it does plain ops."""

import pytest
import torch
from torch.autograd.function import once_differentiable

import torch_lie_momentum as tlm
from tests.least_squares.test_residuals import first_step, refusal, solved, zeros
from tests.support.helpers import F64, close, identical


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    @once_differentiable
    def backward(ctx, grad):
        return 2 * grad


class InNumPy(Once):
    @staticmethod
    def backward(ctx, grad):
        return torch.from_numpy(2 * grad.detach().numpy())


class Twice(Once):
    @staticmethod
    def backward(ctx, grad):
        return 2 * grad


def line_fit(double, count=50):
    """Half of it passes through `double`. Its answer is (1, 2)."""
    x = torch.linspace(-1, 1, count, dtype=F64)
    return lambda w: ((double(w[..., :1]) + w[..., :1]) * x + w[..., 1:] - 3 * x - 2).view(1, -1)


@pytest.mark.parametrize("function", [Once, InNumPy])
def test_a_whole_input_through_a_backward_that_leaves_the_graph_is_refused(function):
    w = zeros(2)
    message = refusal(tlm.Residuals(line_fit(function.apply), w), w)
    assert function.__name__ in message and "an index of zeros" in message


@pytest.mark.parametrize(("function", "whole"), [(Once, False), (InNumPy, False), (Twice, True)])
def test_other_uses_of_a_function_of_the_users_get_the_true_jacobian(function, whole):
    w = zeros(1, 2)
    errors = tlm.Residuals(line_fit(function.apply), w if whole else (w, [0]))
    close(first_step(tlm.LieLBFGS([w], preconditioner=errors), errors, w), torch.tensor([[1, 2]]))


def test_a_lack_of_memory_is_not_taken_for_a_lack_of_second_derivatives():
    class Greedy(Once):
        @staticmethod
        def backward(ctx, grad):
            return grad + torch.empty(1 << 58 if grad.requires_grad else 0).sum()

    w = zeros(2)
    errors = tlm.Residuals(line_fit(Greedy.apply), w)
    with pytest.raises(RuntimeError, match="memory"):
        solved(errors, w)


@pytest.mark.slow
@pytest.mark.parametrize("whole", [False, True], ids=["indexed", "whole"])
def test_a_compiled_function_works(whole):
    w, targets = zeros(3, 2), torch.rand(3, 2, dtype=F64)
    function = torch.compile(lambda x: x.exp().sin().exp() - 2 - targets / 2, backend="aot_eager")
    solved(tlm.Residuals(function, w if whole else (w, [0, 1, 2])), w)
    close(function(w), torch.zeros(3, 2))


@pytest.mark.parametrize("whole", [False, True], ids=["indexed", "whole"])
def test_a_function_may_edit_its_arguments(whole):
    w, ones = zeros(3, 2), torch.ones(3, 2, dtype=F64)
    errors = tlm.Residuals(
        lambda x, y: x.sub_(y.mul_(2)), w if whole else (w, [0, 1, 2]), ones, robust=torch.log1p_
    )
    with torch.no_grad():
        errors()
    identical([w, ones], [zeros(3, 2), torch.ones_like(ones)])
    solved(errors, w)
    close(w, 2 * ones, 1e-8)


def test_a_rho_with_no_derivative_at_zero_is_named():
    w, targets = zeros(2, 1), torch.tensor([[3.0], [0]])

    def huber(squares):
        return torch.where(squares < 1, squares, 2 * squares.sqrt() - 1)

    message = refusal(tlm.Residuals(lambda x: x - targets, (w, [0, 1]), robust=huber), w)
    assert "derivative of robust is not finite" in message
    assert "row 1. An error there is zero" in message


@pytest.mark.parametrize("whole", [False, True], ids=["indexed", "whole"])
def test_a_residual_with_no_columns_is_named(whole):
    w = zeros(2, 1)
    assert "no columns" in refusal(tlm.Residuals(lambda x: x[:, :0], w if whole else (w, [0])), w)


def test_a_residual_with_no_rows_adds_nothing():
    w = zeros(2, 1)
    terms = [tlm.Residuals(lambda x: x[:0], w), tlm.Residuals(lambda x: x - 1, w)]
    solved(terms, w, loss=lambda: sum(term() for term in terms))
    close(w, torch.ones(2, 1))
