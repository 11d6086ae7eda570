"""Bounds on ordinary weights, against SciPy."""

import math
import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import F64, close, closure_of, identical
from tests.support.scenes import arm_tip, scans, weights
from torch_lie_momentum import se3
from torch_lie_momentum.least_squares import plan

DTYPES = pytest.mark.parametrize("dtype", [F64, torch.float32], ids=str)
TOLERANCE = {F64: 1e-8, torch.float32: 2e-3}


def fitted(function, param, low, high, **options):
    """An optimizer that has solved a problem for each row, and never went beyond a bound."""

    given = []

    def checked(x):
        given.append(x.detach().clone())  # to look at it here would leave it to autograd
        return function(x)

    errors = tlm.Residuals(checked, (param, torch.arange(len(param))), bounds={param: (low, high)})
    opt = tlm.LieLeastSquares([param], errors, **options)
    opt.step()
    assert all(((low <= x) & (x <= high)).all() for x in given)
    return opt


def linear(count, rows, columns, dtype=F64):
    """Its columns are correlated, so clipping the free solution is far from right."""
    a = torch.randn(count, rows, columns, dtype=dtype) + torch.randn(count, rows, 1, dtype=dtype)
    b = 2 * torch.randn(count, rows, dtype=dtype)
    return a, b, lambda x: (a * x[:, None]).sum(-1) - b


@DTYPES
@pytest.mark.parametrize("start", [0, 1, -3], ids=["on", "inside", "beyond"])
def test_nonnegative_least_squares(dtype, start):
    a, b, errors = linear(40, 12, 8, dtype)
    x = torch.full((40, 8), float(start), dtype=dtype, requires_grad=True)
    assert fitted(errors, x, 0, math.inf).status == "converged"
    expected = np.stack([scipy.optimize.nnls(*pair)[0] for pair in zip(a, b, strict=True)])
    close(x, expected, TOLERANCE[dtype])
    identical(x == 0, torch.from_numpy(expected == 0))


@DTYPES
def test_a_box_for_each_problem_with_some_ends_equal_or_infinite(dtype):
    a, b, errors = linear(30, 10, 6, dtype)
    low = -torch.rand(30, 6, dtype=dtype)
    high = low + torch.rand(30, 6, dtype=dtype)
    high[:, 0], low[:, 1], high[:, 2] = low[:, 0], -math.inf, math.inf
    x = torch.randn(30, 6, dtype=dtype, requires_grad=True)
    assert fitted(errors, x, low, high).status == "converged"
    identical(x[:, 0], low[:, 0])
    for i in range(30):
        rest = (b[i] - a[i, :, 0] * low[i, 0]).double()
        ends = low[i, 1:].double(), high[i, 1:].double()
        expected = scipy.optimize.lsq_linear(a[i, :, 1:].double(), rest, ends, "bvls", 1e-14).x
        close(x[i, 1:], expected, TOLERANCE[dtype])


def test_more_unknowns_than_errors():
    a, b, errors = linear(20, 6, 25)
    x = torch.zeros(20, 25, dtype=F64, requires_grad=True)
    assert fitted(errors, x, 0, math.inf).status == "converged"
    expected = [scipy.optimize.nnls(*pair)[1] for pair in zip(a, b, strict=True)]
    close(errors(x).norm(dim=1), np.array(expected), 1e-9)


def test_columns_so_alike_that_the_active_set_cycles():
    t = torch.linspace(0, 1, 60, dtype=F64)
    a, b = t[:, None] ** torch.arange(10), (3 * t).exp() + 0.1 * torch.randn(10, 60, dtype=F64)
    x = torch.zeros(10, 10, dtype=F64, requires_grad=True)
    assert fitted(lambda x: x @ a.T - b, x, 0, math.inf).status == "converged"
    expected = [scipy.optimize.nnls(a, each, maxiter=1000)[1] for each in b]
    close((x @ a.T - b).norm(dim=1), np.array(expected), 1e-9)


def decays(count=12, dtype=F64):
    t, truth = torch.linspace(0, 3, 30, dtype=dtype), 0.5 + 2 * torch.rand(count, 3, dtype=dtype)

    def curve(w):
        return w[..., :1] * (-w[..., 1:2] * t).exp() + w[..., 2:].sqrt()

    return curve, curve(truth) + 0.02 * torch.randn(count, 30, dtype=dtype)


@DTYPES
def test_a_batch_of_curves(dtype):
    curve, y = decays(dtype=dtype)
    low, high = torch.tensor([1, 1, 0.8], dtype=dtype), torch.tensor([2, 1.8, 2], dtype=dtype)
    w = torch.full((12, 3), 1.9, dtype=dtype, requires_grad=True)
    assert fitted(lambda w: curve(w) - y, w, low, high).status == "converged"
    assert ((w == low) | (w == high)).sum() > 6
    for found, seen in zip(w, y, strict=True):
        expected = scipy.optimize.least_squares(
            lambda w, seen=seen: curve(torch.from_numpy(w)) - seen,
            [1.5] * 3,
            bounds=(low.double(), high.double()),
            **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
        )
        close(found, expected.x, max(1e-6, TOLERANCE[dtype]))


def test_a_problem_does_not_depend_on_its_neighbours():
    a, b, errors = linear(10, 12, 8)
    together, alone = (torch.ones(n, 8, dtype=F64, requires_grad=True) for n in (10, 1))
    fitted(errors, together, 0, 0.5, max_iter=1)
    fitted(lambda x: x @ a[3].T - b[3], alone, 0, 0.5, max_iter=1)
    close(together[3], alone[0])


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.falls_back
def test_one_large_sparse_problem(solver, monkeypatch):
    if solver == "iterative":
        monkeypatch.setattr(plan, "_MOST_UNKNOWNS_IN_A_ROW", 0)
    count = 2000
    rows, x = torch.arange(count), torch.zeros(count, dtype=F64, requires_grad=True)
    y = 1.5 * (rows / 40).sin().double() + torch.randn(count, dtype=F64) / 3
    terms = [
        tlm.Residuals(lambda x: x - y, (x, rows), bounds={x: (-1, 2)}),
        tlm.Residuals(lambda a, b: 3 * (b - a), (x, rows[:-1]), (x, rows[1:]), bounds={x: (-2, 1)}),
    ]
    opt = tlm.LieLeastSquares([x], terms)
    opt.step()
    steps = scipy.sparse.diags([-3.0, 3.0], [0, 1], (count - 1, count))
    a, b = scipy.sparse.vstack([scipy.sparse.eye(count), steps]), np.r_[y, np.zeros(count - 1)]
    expected = scipy.optimize.lsq_linear(a, b, (-1, 1), tol=1e-15, lsmr_tol=1e-14)
    assert opt.status == "converged" and (x.abs() == 1).sum() > count / 3
    close(x, expected.x, 1e-6)


@pytest.mark.falls_back
def test_the_points_of_a_bundle_stay_above_the_ground():
    truth, cloud = se3.exp(torch.randn(5, 6, dtype=F64) / 3), torch.randn(60, 3, dtype=F64)
    pose_of, point_of = torch.cartesian_prod(torch.arange(5), torch.arange(60)).T
    seen = se3.apply(truth[pose_of], cloud[point_of])
    poses, points = truth.clone().requires_grad_(), torch.zeros_like(cloud, requires_grad=True)
    errors = tlm.Residuals(
        lambda pose, point: se3.apply(pose, point) - seen,
        (poses, pose_of),
        (points, point_of),
        fixed={poses: torch.arange(5) == 0},
        bounds={points: ([-math.inf, -math.inf, 0], math.inf)},
    )
    opt = tlm.LieLeastSquares([{"params": poses, "manifold": "se3"}, {"params": points}], errors)
    opt.step()
    (gradient,) = torch.autograd.grad(errors(), points)
    is_held = points == 0
    assert opt.status == "converged" and is_held.any() and (gradient[is_held] > 0).all()
    assert gradient[~is_held].abs().max() < 1e-6


def test_an_arm_reaches_its_goals_within_its_limits():
    limits = torch.tensor([170, 120, 170, 120, 170, 120, 175], dtype=F64).deg2rad()
    goals = arm_tip(limits * (2 * torch.rand(100, 7, dtype=F64) - 1))
    angles = torch.full((100, 7), 0.3, dtype=F64, requires_grad=True)
    fitted(lambda x: arm_tip(x) - goals, angles, -limits, limits)
    assert ((arm_tip(angles) - goals).norm(dim=1) < 1e-6).sum() >= 97


def test_a_function_that_is_not_finite_at_its_bound():
    w = weights([5.0])
    assert fitted(lambda x: x.log() + 6, w, 0, math.inf).status == "converged"
    close(w, [[math.exp(-6)]], 1e-9)


TIMES = torch.linspace(0.05, 5, 60, dtype=F64)
# Each has the ends of its true weights, and their bound.
FLAT_AT_A_BOUND = {
    "decay": (lambda a, tau, c: a * (-TIMES / tau).exp() + c, [1, 0.1, 0.1], [5, 1, 1], 1e-3),
    "hill": (lambda top, k, n: top * TIMES**n / (k**n + TIMES**n), [1, 0.1, 0.5], [5, 2, 3.5], 0),
}


@pytest.mark.parametrize("name", FLAT_AT_A_BOUND)
def test_a_bound_where_the_model_is_flat_is_no_trap(name):
    model, low, high, bound = FLAT_AT_A_BOUND[name]
    truth = torch.lerp(weights(*low), weights(*high), torch.rand(100, 3, dtype=F64)).detach()
    seen, w = model(*truth.split(1, 1)), torch.ones(100, 3, dtype=F64, requires_grad=True)
    opt = fitted(lambda w: model(*w.split(1, 1)) - seen, w, bound, math.inf)
    assert opt.status == "converged"
    close(w, truth, 1e-6)


@DTYPES
@pytest.mark.parametrize("start", [1, 0, -1], ids=["inside", "on", "beyond"])
def test_an_infinite_slope_at_a_bound_stops_nothing(dtype, start):
    roots, low = TIMES.sqrt().to(dtype), torch.tensor([0, -math.inf])
    seen = torch.stack([0.3 - 0.1 * roots, 0.3 + 0.2 * roots])
    w = torch.tensor([[start, 0]] * 2, dtype=dtype, requires_grad=True)
    opt = fitted(lambda w: w[:, :1].sqrt() * roots + w[:, 1:] - seen, w, low, math.inf)
    assert opt.status == "converged"
    close(w, weights([0, seen[0].mean().item()], [0.04, 0.3]), TOLERANCE[dtype])


def test_what_a_bound_holds_is_fixed_in_the_covariance():
    a, _, errors = linear(20, 12, 4)
    x = torch.zeros(20, 4, dtype=F64, requires_grad=True)
    found = fitted(errors, x, 0, math.inf).covariance(x)
    assert (x == 0).all(1).any() and (x > 0).any()
    inverse = torch.linalg.pinv(a * (x > 0)[:, None])
    close(found, inverse @ inverse.mT)


def test_the_gradient_of_a_solution_against_differences():
    curve, y = decays(6)
    low, high = torch.tensor([1, 1, 0.8], dtype=F64), torch.tensor([2, 1.8, 2], dtype=F64)

    def solution(seen):
        w = torch.full((6, 3), 1.5, dtype=F64, requires_grad=True)
        return fitted(lambda w: curve(w) - seen, w, low, high).solution(w)

    assert 2 < ((solution(y) == low) | (solution(y) == high)).sum() < 16
    assert torch.autograd.gradcheck(solution, y.requires_grad_(), eps=1e-4, fast_mode=True)


@pytest.mark.falls_back
def test_checking_a_function_of_the_user_stays_within_the_bounds():
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x**3

        @staticmethod
        def backward(ctx, seed):
            return 3 * ctx.saved_tensors[0] ** 2 * seed

    w, y = weights([0.5, 0.5, 0.5]), weights(8, (1 - 1e-7) ** 3, 0.125)
    opt = fitted(lambda x: Cube.apply(x) - y, w, 0.1, 1)
    close(torch.autograd.grad(opt.solution(w).sum(), y)[0], [0, 1 / 3, 4 / 3], 1e-6)


def test_bounds_may_change_between_steps():
    w, high = weights([0.0]), torch.tensor(1.0)
    opt = fitted(lambda x: x - 3, w, 0, high)
    for end, expected in (2, 2), (0.5, 0.5), (4, 3):
        high.fill_(end)
        opt.step()
        close(w, [[expected]], 1e-9)
        assert opt.status == "converged"


def test_an_end_that_float32_cannot_hold_is_rounded_inward():
    w = weights([0, 0], dtype=torch.float32)
    ends = torch.tensor([[-0.1, -0.1], [0.1, 0.1]], dtype=F64)
    fitted(lambda x: x - torch.tensor([-1, 1]), w, *ends)
    assert (w.double().abs() < 0.1).all() and (w.abs() > 0.1 - 1e-8).all()


def test_the_loss_is_that_within_the_bounds_also_after_pickling():
    w = weights(-4, 9)
    errors = pickle.loads(pickle.dumps(tlm.Residuals(torch.sqrt, w, bounds={w: (1, 4)})))
    assert errors() == (1 + 4) / 2


@pytest.mark.parametrize(
    ("ends", "error", "message"),
    [
        ((1, [2, 0]), ValueError, "no number lies within the bounds from 1 to 0"),
        ((math.inf, math.inf), ValueError, "no number lies within"),
        ((0, math.nan), ValueError, "is NaN"),
        ((0, torch.ones(2, requires_grad=True)), ValueError, "needs a gradient"),
        ((0, torch.ones(3)), ValueError, r"shape \(3,\), which does not broadcast"),
        ((0, None), TypeError, "For no bound, pass"),
        ((0, torch.tensor(1j)), TypeError, "a real number"),
        (1, TypeError, r"a pair \(low, high\)"),
    ],
)
def test_wrong_ends_are_named(ends, error, message):
    w = weights(1, 2)
    with pytest.raises(error, match=message):
        tlm.Residuals(torch.sin, w, bounds={w: ends})


def test_what_cannot_have_bounds_is_named():
    scene, w, z = scans(), weights(1, 2), torch.ones(2, dtype=torch.complex64)
    errors = scene.residuals(bounds={scene.poses: (-1, 1)})
    with pytest.raises(ValueError, match=r"bounds are for ordinary weights.* 'se3'"):
        tlm.LieLeastSquares([scene.poses], errors, manifold="se3").step()
    with pytest.raises(TypeError, match="bounds are for real floats"):
        tlm.Residuals(torch.sin, z, bounds={z: (0, 1)})
    with pytest.raises(TypeError, match="bounds must be a dict"):
        tlm.Residuals(torch.sin, w, bounds=(0, 1))
    with pytest.raises(ValueError, match=r"a key of bounds .* a slice or a copy"):
        tlm.LieLeastSquares([w], tlm.Residuals(torch.sin, w, bounds={w[0]: (0, 1)})).step()
    opt = tlm.LieLBFGS([w], preconditioner=tlm.Residuals(torch.sin, w, bounds={w: (0, 1)}))
    with pytest.raises(ValueError, match="LieLBFGS cannot keep to the bounds"):
        opt.step(closure_of(opt, opt.preconditioner))


def test_lbfgs_refuses_bounds_that_only_its_closure_has():
    w = weights(0, 0)
    errors, opt = tlm.Residuals(lambda x: x - 1, w, bounds={w: (0, 0.5)}), tlm.LieLBFGS([w])
    with pytest.raises(ValueError, match="LieLBFGS cannot keep to the bounds"):
        opt.step(closure_of(opt, errors))
    identical(w, weights(0, 0))
    errors().backward()  # which is no part of the next closure
    opt.step(closure_of(opt, tlm.Residuals(lambda x: x - 1, w)))
    close(w, [1, 1], 1e-9)


@pytest.mark.parametrize("optimizer", [tlm.LieMomentum, tlm.LieAdam, tlm.PoseAdam])
@pytest.mark.parametrize("dtype", [F64, torch.bfloat16], ids=str)
def test_an_optimizer_of_the_first_order_keeps_to_them(optimizer, dtype):
    w, target = weights(0, 3, 0.5, dtype=dtype), torch.tensor([1, 0.25, -1], dtype=dtype)
    above = tlm.Residuals(lambda x: x - target, w, bounds={w: (-math.inf, 0.5)})
    below = tlm.Residuals(lambda x: x - target, w, bounds={w: (0, math.inf)})
    opt = optimizer([w], lr=0.02, manifold="euclidean")
    for _ in range(150):
        opt.zero_grad()
        (above() + below()).backward()
        opt.step()
        assert w.min() >= 0 and w.max() <= 0.5
    close(w, [0.5, 0.25, 0], 0.01)


def test_bounds_that_cannot_be_met_change_nothing():
    w, data = weights(1, 2), torch.tensor([5.0])
    for options, message in [
        ([{"bounds": {w: (0, 1)}, "fixed": {w: [False, True]}}], "fixed or frozen"),
        ([{"bounds": {w: (0, 1), data: (0, 1)}}], "fixed or frozen"),
        ([{"bounds": {w: (0, 1)}}, {"bounds": {w: (2, 3)}}], "no number in common"),
    ]:
        terms = [tlm.Residuals(torch.add, w, data, **each) for each in options]
        with pytest.raises(ValueError, match=message):
            tlm.LieLeastSquares([w], terms).step()
        identical(w, weights(1, 2))
