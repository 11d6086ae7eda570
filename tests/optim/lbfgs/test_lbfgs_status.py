"""Whether LieLBFGS's status can be believed."""

import itertools

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support import known_optima
from tests.support.helpers import F32, F64, close, solve

every_dtype = pytest.mark.parametrize("dtype", [F32, F64], ids=["f32", "f64"])


def status_of(problem, steps=2):
    opt = tlm.LieLBFGS(problem.param_groups, max_iter=100, preconditioner=problem.preconditioner)
    solve(opt, problem.loss, steps)
    return opt.status


def solved(loss, *params, **options):
    opt = tlm.LieLBFGS(params, **options)
    solve(opt, loss)
    return opt.status


@pytest.mark.parametrize("family", known_optima.FAMILIES, ids=lambda family: family.__name__)
@pytest.mark.parametrize(
    ("dtype", "seeds"),
    [
        (F32, range(6, 10)),
        pytest.param(F32, range(10, 50), marks=pytest.mark.slow),
        pytest.param(F64, range(6, 30), marks=pytest.mark.slow),
    ],
    ids=["f32", "f32 more", "f64"],
)
def test_never_converged_far_from_a_known_optimum_and_never_stalled_at_it(family, dtype, seeds):
    statuses = known_optima.verdicts(family, dtype, seeds, status_of)
    assert statuses.count("converged") >= len(seeds) / 2


@pytest.mark.parametrize(("dtype", "offset"), [(F32, 3000), (F64, 5e6)], ids=["f32", "f64"])
@pytest.mark.slow
def test_a_turn_far_from_the_origin_is_solved_or_not_called_converged(dtype, offset):
    problem = known_optima.fit(dtype, offset=offset)
    assert status_of(problem) != "converged" or problem.gap() < 1e-5


@pytest.mark.slow
def test_a_free_ring_far_from_the_origin_is_no_stall():
    for _ in range(30):
        problem = known_optima.ring(F64, offset=5e6)
        assert status_of(problem) == "converged" and problem.gap() < 300 * problem.resolution


@pytest.mark.slow
def test_a_similarity_to_a_far_copy_keeps_its_scale():
    for far, spread, _ in itertools.product((1e4, 1e5, 5e6), (1, 10), range(5)):
        points = spread * torch.randn(200, 3, dtype=F64)
        points -= points.mean(0)
        turn, shift = tlm.so3.exp(torch.randn(3, dtype=F64) / 2), far * torch.randn(3, dtype=F64)
        targets = 1.3 * points @ turn.T + shift + 0.01 * torch.randn_like(points)
        pose = torch.eye(4, dtype=F64, requires_grad=True)
        errors = tlm.Residuals(lambda p, x, y: tlm.sim3.apply(p, x) - y, pose, points, targets)
        assert solved(errors, pose, manifold="sim3") == "converged"
        close(pose[:3, :3], known_optima.umeyama(points, targets, True), 1e-6)


@pytest.mark.slow
def test_rounding_within_the_closure_is_no_stall():
    for _ in range(10):
        problem = known_optima.fit(F64, shift=(5e5, 4e6, 100), noise=0.05)
        assert status_of(problem) == "converged" and problem.gap() < 1e-10


@every_dtype
@pytest.mark.slow
def test_a_loss_that_moves_in_stairs_is_no_stall(dtype):
    for _ in range(6):
        w, weights = torch.zeros(5, dtype=dtype, requires_grad=True), torch.rand(5) + 0.1
        status = solved(lambda w=w, c=weights: ((c * (w - 1).square()).sum() + 1e3) - 1e3, w)
        assert status == "converged" and (w - 1).abs().max() < 300 * torch.finfo(dtype).eps ** 0.5


def test_a_few_entries_in_other_units_are_not_overlooked():
    near, far = torch.zeros(100, requires_grad=True), torch.zeros(3, requires_grad=True)
    weights = torch.rand(100) + 0.1

    def loss():
        return (weights * (near - 1) ** 2).sum() + (far / 1e6 - 1).square().sum() + 1

    solved(loss, near, far)
    assert (far / 1e6 - 1).abs().max() < 1e-2


def test_an_exact_fit_under_a_sum_of_lengths_is_converged():
    points, truth = torch.randn(50, 3, dtype=F64), tlm.so3.random(dtype=F64)
    r = torch.eye(3, dtype=F64, requires_grad=True)
    status = solved(lambda: (points @ r - points @ truth).norm(dim=1).mean(), r, manifold="so3")
    assert status == "converged" and (r - truth).abs().max() < 1e-14


def test_dropout_stalls():
    for _ in range(20):
        layers = torch.nn.Linear(4, 8), torch.nn.Dropout(0.2), torch.nn.Linear(8, 1)
        model, x, y = torch.nn.Sequential(*layers), torch.randn(32, 4), torch.randn(32, 1)
        status = solved(lambda m=model, x=x, y=y: (m(x) - y).square().mean(), *model.parameters())
        assert status == "stalled"


def test_a_noisy_gradient_under_a_repeatable_loss_stalls():
    w = torch.zeros(5, requires_grad=True)
    w.register_hook(lambda grad: grad + torch.randn(5))
    assert solved(lambda: (w - 1).square().sum() + 1, w) == "stalled"


def test_a_sum_whose_order_changes_is_no_stall():
    """As on a GPU."""
    w, targets = torch.zeros(3, requires_grad=True), torch.randn(1000, 3)
    assert solved(lambda: (w - targets[torch.randperm(1000)]).square().sum(), w) == "converged"
    assert (w - targets.mean(0)).abs().max() < 1e-3


def test_a_wrong_gradient_where_all_is_zero_stalls():
    w = torch.zeros(3, requires_grad=True)
    assert solved(lambda: 2 * w.detach().sum() - w.sum(), w) == "stalled"


def test_a_preconditioner_that_gives_nothing_finite_stalls():
    w = torch.zeros(3, requires_grad=True)
    options = {"preconditioner": lambda vectors: [vectors[0] * torch.nan]}
    assert solved(lambda: (w - 1).square().sum(), w, **options) == "stalled"


@every_dtype
@pytest.mark.slow
def test_a_slope_that_ends_at_a_wall_stalls(dtype):
    for wall in (torch.rand(8) + 0.1).tolist():
        w = torch.zeros(1, dtype=dtype, requires_grad=True)
        assert solved(lambda w=w, at=wall: (torch.nan if w > at else 0) - w.sum(), w) == "stalled"
