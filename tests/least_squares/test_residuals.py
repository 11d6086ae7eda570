"""Residuals, and the Gauss–Newton matrix that LieLBFGS takes from it."""

import copy
import gc
import math
import weakref
from unittest import mock

import geoopt
import numpy as np
import pytest
import torch

import torch_lie_momentum as tlm
from tests.support import known_optima
from tests.support.helpers import (
    CASE,
    CASES,
    F32,
    F64,
    SIDES,
    close,
    descend,
    identical,
    rotations,
    solve,
)
from torch_lie_momentum import se3
from torch_lie_momentum.linear import pattern
from torch_lie_momentum.linear.solvers import Direct

WITH_AN_ALGEBRA = [case for case in CASES if case.name != "sphere"]


def zeros(*shape, dtype=F64):
    return torch.zeros(shape, dtype=dtype, requires_grad=True)


def solved(errors, *params, loss=None, steps=10, **options):
    """The loss at each evaluation of a run that must converge."""
    opt = tlm.LieLBFGS(params, preconditioner=errors, **options)
    losses = solve(opt, loss or errors, steps)
    assert opt.status == "converged"
    return losses


def chain(count=6):
    """Heights from their differences. Nothing says how high they are as a whole."""
    w, rises = zeros(count), torch.rand(count - 1, dtype=F64)
    index = torch.arange(count)

    def function(low, high):
        return (high - low - rises)[:, None]

    return w, rises, function, ((w, index[:-1]), (w, index[1:]))


def test_calling_it_gives_half_the_sum_of_rho():
    table, whole, index = zeros(4, 3), zeros(3), torch.tensor([3, -4, 1, 3])
    table.data.normal_(), whole.data.normal_()
    for robust in (None, torch.log1p):
        errors = tlm.Residuals(lambda a, b: a * b - 1, (table, index), whole, robust=robust)
        squares = (table[index] * whole - 1).square().sum(1)
        expected = (robust(squares) if robust else squares).sum() / 2
        close(errors(), expected)
        close(torch.autograd.grad(errors(), table)[0], torch.autograd.grad(expected, table)[0])


def first_step(opt, errors, param):
    trials = []
    solve(opt, lambda: trials.append(param.detach().clone()) or errors(), 1)
    return trials[1]


@pytest.mark.parametrize("robust", [None, torch.log1p], ids=["plain", "robust"])
@pytest.mark.parametrize("dtype", [F64, torch.complex128], ids=str)
def test_the_first_step_solves_the_dense_normal_equations(robust, dtype):
    """With a whole input, an index of two columns, and rows that hold one element twice."""
    table, whole = zeros(5, 2, dtype=dtype), zeros(2, dtype=dtype)
    pairs, ones = torch.randint(5, (40, 2)), torch.randint(5, (40,))
    maps, targets = torch.randn(40, 9, 8, dtype=dtype), torch.randn(40, 9, dtype=dtype)

    def function(two, one, shared):
        rows = torch.cat([two.flatten(1), one, shared.expand(40, 2)], 1)
        found = (maps @ rows[..., None])[..., 0] - targets
        return torch.view_as_real(found).flatten(1) if found.is_complex() else found

    def of_numbers(numbers):
        values = torch.view_as_complex(numbers.view(-1, 2)) if dtype.is_complex else numbers
        return function(values[:10].view(5, 2)[pairs], values[:10].view(5, 2)[ones], values[10:])

    start = torch.zeros(24 if dtype.is_complex else 12, dtype=F64)
    weights = (1 + of_numbers(start).square().sum(1, True)).rsqrt() if robust else 1
    jacobian = torch.autograd.functional.jacobian(
        lambda x: (weights * of_numbers(x)).ravel(), start
    )
    expected = -torch.linalg.lstsq(jacobian, (weights * of_numbers(start)).ravel()).solution
    errors = tlm.Residuals(function, (table, pairs), (table, ones), whole, robust=robust)
    found = first_step(tlm.LieLBFGS([table, whole], preconditioner=errors), errors, table)
    found = (torch.view_as_real(found) if dtype.is_complex else found).ravel()
    close(found, expected[: len(found)], 1e-10)


@pytest.mark.parametrize("case", WITH_AN_ALGEBRA, ids=str)
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("whole", [False, True], ids=["indexed", "whole"])
def test_one_step_squares_the_error_on_every_group(case, side, whole):
    target = case.points(2)
    start = case.manifold.retr(target, case.manifold.proju(target, 1e-5 * torch.randn_like(target)))
    p, size = case.parameter(start), target[0].numel()
    maps = torch.randn(2, 3 * size, size, dtype=F64) * torch.logspace(0, 1, size)
    errors = tlm.Residuals(
        lambda x: (maps @ (x - target).reshape(2, size, 1))[..., 0], p if whole else (p, [0, 1])
    )
    opt = tlm.LieLBFGS([p], preconditioner=errors, trivialization=side)
    close(first_step(opt, errors, p), target, 1e-7)
    assert opt.status == "converged" and case.error(p) < 1e-12


@pytest.mark.parametrize(("manifold", "offset"), [("se3", 5e6), ("sim3", 1e4)])
@pytest.mark.parametrize("whole", [True, False], ids=["whole", "indexed"])
def test_a_fit_far_from_the_origin_is_umeyamas(manifold, offset, whole):
    cloud, scale = 10 * torch.randn(200, 3, dtype=F64), 1.3 if manifold == "sim3" else 1
    turn = scale * tlm.so3.exp(torch.tensor([0.1, 0.2, 0.15], dtype=F64))
    points, targets = cloud + offset, cloud @ turn.T + offset + 0.01 * torch.randn_like(cloud)
    pose = torch.eye(4, dtype=F64)[None].requires_grad_()
    given = pose if whole else (pose, torch.zeros(200, dtype=torch.int64))
    errors = tlm.Residuals(lambda p: se3.apply(p, points) - targets, given)
    assert len(solved(errors, pose, manifold=manifold)) < 200
    close(pose[0, :3, :3], known_optima.umeyama(points, targets, manifold == "sim3"), 1e-6)


@pytest.mark.parametrize("dtype", [F64, F32], ids=str)
def test_a_free_gauge_works(dtype):
    truth, (i, j) = se3.exp(torch.randn(12, 6, dtype=dtype)), torch.triu_indices(12, 12, 1)
    measured = se3.between(truth[i], truth[j])
    poses = se3.compose(truth, se3.exp(0.2 * torch.randn(12, 6, dtype=dtype))).requires_grad_()
    errors = tlm.Residuals(
        lambda a, b: se3.log(se3.between(se3.compose(a, measured), b)), (poses, i), (poses, j)
    )
    assert len(solved(errors, poses, manifold="se3")) < 60
    close(se3.between(poses[i], poses[j]), measured, 200 * torch.finfo(dtype).eps)
    assert (poses - truth).abs().max() < 2


@pytest.mark.parametrize(("dtype", "bias"), [(F32, None), (F64, F32)], ids=["f32", "f32 bias"])
def test_a_tight_prior_costs_no_more_than_a_loose_one(dtype, bias):
    def evaluations(weight):
        torch.manual_seed(0)
        rings = [known_optima.ring(dtype, prior=weight, bias=bias) for _ in range(3)]
        losses = [solved(ring.residuals, *ring.param_groups, loss=ring.loss) for ring in rings]
        assert all(ring.gap() < 300 * ring.resolution for ring in rings)
        return sum(map(len, losses))

    assert evaluations(1e6) < 1.5 * evaluations(1e3)


@pytest.mark.parametrize("one_tensor", [False, True], ids=["param groups", "rows"])
def test_windows_that_have_left_the_loss_stay_and_cost_nothing(one_tensor):
    truth = se3.exp(torch.randn(4, 10, 6, dtype=F64))
    starts = se3.compose(truth, se3.exp(0.1 * torch.randn(4, 10, 6, dtype=F64)))
    table, index = starts.flatten(0, 1).requires_grad_(), torch.arange(10)
    opt = tlm.LieLBFGS([{"params": [table] * one_tensor}], manifold="se3")
    for window, start in enumerate(starts):
        poses, rows = (table, index + 10 * window) if one_tensor else (start.clone(), index)
        if not one_tensor:
            opt.add_param_group({"params": [poses.requires_grad_()]})
        measured = se3.between(truth[window], truth[window].roll(1, 0)) @ se3.exp(
            0.02 * torch.randn(10, 6, dtype=F64)
        )
        opt.preconditioner = tlm.Residuals(
            lambda a, b, z: se3.log(se3.between(z, se3.between(a, b))),
            (poses, rows),
            (poses, rows.roll(1)),
            measured,
            fixed={poses: torch.arange(len(poses)) % 10 == 0},
        )
        assert len(solve(opt, opt.preconditioner)) < 16 and opt.status == "converged"
        if window == 0:
            first, solution, steps = poses, poses[:10].detach().clone(), opt.state[poses]["step"]
    close(first[:10], solution, 1e-14)
    assert one_tensor or opt.state[first]["step"] == steps


@pytest.mark.parametrize(("m", "is_damped"), [(1, True), (2, False)])
def test_the_first_step_is_damped_if_a_row_has_fewer_numbers_than_its_node(m, is_damped):
    """Its two unknowns act almost alike. An undamped step takes them to ±1000."""
    w, maps = zeros(1, 2), torch.tensor([[1, 1], [1, 1 + 1e-6]], dtype=F64)
    targets, index = torch.tensor([1, 1.001], dtype=F64), [0] * (2 // m)
    errors = tlm.Residuals(lambda x: ((x * maps).sum(1) - targets).view(-1, m), (w, index))
    step = first_step(tlm.LieLBFGS([w], preconditioner=errors), errors, w)
    assert (step.abs().max() < 1) == is_damped


def test_the_damping_rises_after_a_step_that_had_to_be_cut():
    w = zeros(1, 1)
    errors = tlm.Residuals(lambda x: x.exp() - 20, (w, [0]))
    with mock.patch.object(Direct, "factor", autospec=True, side_effect=Direct.factor) as spy:
        solved(errors, w)
    first, second, *_ = (call.args[1] for call in spy.call_args_list)
    assert first < 1e-14 and second > 1e-8


def test_the_masks_of_several_terms_all_hold():
    w = zeros(3, 1)
    terms = [
        tlm.Residuals(lambda x: x - 1, (w, [0, 1, 2]), fixed={w: torch.arange(3) == row})
        for row in (0, 1)
    ]
    solved(terms, w, loss=lambda: sum(term() for term in terms))
    close(w, torch.tensor([[0], [0], [1]]))


def test_what_nothing_measures_stays():
    """One rotation is in no row, and nothing tells how far the others turn about their z axis."""
    r, target = rotations(3), torch.nn.functional.normalize(torch.randn(2, 3, dtype=F64), dim=-1)
    unused, before = zeros(2), r.detach().clone()
    errors = tlm.Residuals(lambda x, _: x[..., 2] - target, (r, [0, 2]), unused)
    solved(errors, r, unused, trivialization="left")
    close(r[::2, :, 2], target, 1e-9)
    close(r[1], before[1], 1e-14)
    assert not unused.any()


def test_the_closure_may_add_any_other_loss():
    """On the gauge, on an element that no row touches, and on a parameter of its own."""
    w, rises, *_ = chain(30)
    index, other, units = torch.arange(29), zeros(5), torch.logspace(-1, 1, 5)
    errors = tlm.Residuals(
        lambda a, b: 100 * (b - a - rises[:-1])[:, None], (w, index[:-1]), (w, index[1:])
    )

    def loss():
        return (
            errors()
            + (w[0] - 3).square()
            + (w[-1] + 2).square()
            + (other * units - 1).square().sum()
        )

    assert len(solved(errors, w, other, loss=loss)) < 200
    close(w[1:-1], 3 + rises[:-1].cumsum(0), 1e-8)
    close(torch.cat([w[-1:], other * units]), torch.tensor([-2.0] + [1] * 5), 1e-8)


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_the_closure_may_scale_the_loss(factor):
    w, rises, function, inputs = chain(200)
    errors = tlm.Residuals(function, *inputs, fixed={w: torch.arange(200) == 0})
    assert len(solved(errors, w, loss=lambda: factor * errors())) < 60
    close(w[1:], rises.cumsum(0), 1e-10)


def test_a_list_of_them_shares_one_matrix():
    w, rises, function, inputs = chain()
    terms = [tlm.Residuals(function, *inputs), tlm.Residuals(lambda x: x[:, None] - 5, (w, [0]))]
    terms.append(tlm.Residuals(lambda x: x[:, None], (w, torch.zeros(0, dtype=torch.int64))))
    opt = tlm.LieLBFGS([w], preconditioner=terms)
    close(first_step(opt, lambda: sum(term() for term in terms), w)[1:], 5 + rises.cumsum(0), 1e-10)


@pytest.mark.parametrize("name", ["so3", "se3_4x4", "so5", "euclidean"])
def test_fixed_elements_stay_to_the_bit_under_any_loss(name):
    case, mask = CASE[name], torch.tensor([False, True, False])
    p, target = case.parameter(case.points(3) * (1 + 1e-10)), case.points(3)
    before = p.detach().clone()
    errors = tlm.Residuals(lambda x: (x - target).flatten(1), (p, [0, 1, 2]), fixed={p: mask})
    solved(errors, p, loss=lambda: errors() + 1e-9 * p.sum(), steps=20)
    identical(p[1], before[1])
    close(p[~mask], target[~mask], 1e-6)


def test_fixed_elements_get_no_gradient_for_other_optimizers_either():
    w, _, function, inputs = chain()
    errors = tlm.Residuals(function, *inputs, fixed={w: [True] + [False] * 5})
    descend(tlm.LieAdam([w], 0.1), errors, 3)
    assert w[0] == 0 and w[-1] > 0


@pytest.mark.parametrize("whole", [False, True], ids=["indexed", "whole"])
def test_a_complex_residual_counts_with_both_its_parts(whole):
    z, factors = zeros(1, 1, dtype=torch.complex128), torch.randn(9, 2, dtype=torch.complex128)
    targets = torch.randn_like(factors)
    errors = tlm.Residuals(lambda x: (factors * x - targets).conj(), z if whole else (z, [0] * 9))
    close(errors(), targets.abs().square().sum() / 2)
    found = first_step(tlm.LieLBFGS([z], preconditioner=errors), errors, z)
    close(found, torch.linalg.lstsq(factors.view(-1, 1), targets.view(-1, 1)).solution)


def test_an_index_and_a_mask_may_be_empty_lists():
    w, none = zeros(2, 1), zeros(0, 1)
    terms = [
        tlm.Residuals(torch.add, (w, []), (none, np.array([])), fixed={none: []}),
        tlm.Residuals(lambda x: x - 1, (w, [0, 1])),
    ]
    solved(terms, w, none, loss=lambda: sum(term() for term in terms))
    close(w, torch.ones(2, 1))


def test_a_frozen_parameter_and_a_plain_tensor_are_constants():
    w, frozen, data = zeros(3), torch.nn.Parameter(torch.ones(3), False), torch.randn(3)
    errors = tlm.Residuals(
        lambda a, b, c: (a - b * c)[:, None], (w, [0, 1, 2]), frozen, (data, [2, 1, 0])
    )
    solved(errors, w, frozen)
    close(w, data.flip(0))


def test_it_orders_the_matrix_once_and_follows_a_changed_index(monkeypatch):
    orderings, order = [], pattern.ordering_of
    monkeypatch.setattr(pattern, "ordering_of", lambda *args: orderings.append(1) or order(*args))
    w, index = zeros(301, 1), torch.arange(300)
    errors = tlm.Residuals(
        lambda x, y: torch.cat([x.exp() - 20, x - y], 1), (w, index), (w, index.roll(1))
    )
    opt = tlm.LieLBFGS([w], preconditioner=errors, max_iter=2)
    assert len(solve(opt, errors, 20)) > 8 and len(orderings) == 1
    index[1] = 300
    solve(opt, errors, 20)
    close(w, torch.full([301, 1], math.log(20), dtype=F64))


def test_a_resumed_run_is_bit_identical():
    def build(start):
        w = start.detach().clone().requires_grad_()
        errors = tlm.Residuals(
            lambda a, b: a.exp() - b.sin() - 3, (w, [0, 1, 2]), (w, [1, 2, 2]), robust=torch.log1p
        )
        return w, errors, tlm.LieLBFGS([w], preconditioner=errors, max_iter=2)

    w, errors, opt = build(zeros(3, 2))
    solve(opt, errors, 1)
    twin, again, resumed = build(w)
    resumed.load_state_dict(copy.deepcopy(opt.state_dict()))
    identical(solve(resumed, again, 2), solve(opt, errors, 2))
    identical(twin, w)


def test_its_factors_go_with_it():
    w, _, function, inputs = chain()
    opt = tlm.LieLBFGS([w], preconditioner=tlm.Residuals(function, *inputs))
    gc.disable()
    try:
        solve(opt, opt.preconditioner, 1)
        matrix = weakref.ref(opt._planner._equations.solver)
        opt.preconditioner = None
        assert matrix() is None
    finally:
        gc.enable()


MIXERS = {
    "mean": lambda x: x - x.mean(0),
    "shift": lambda x: x + x.roll(1, 0) / 2,
    "one pair": lambda x: torch.cat([x[:-1], x[-1:] + x[:1]]),
    "order": lambda x: x.flip(0),
}


def refusal(errors, *params, **options):
    """The message of a first step, which must have changed nothing."""
    opt, before = tlm.LieLBFGS(params, preconditioner=errors, **options), copy.deepcopy(params)
    with pytest.raises((ValueError, TypeError)) as caught:
        solve(opt, errors)
    identical(params, before)
    assert not opt.state and opt.status is None
    return str(caught.value)


@pytest.mark.parametrize("name", MIXERS)
@pytest.mark.parametrize("rows", [2, 1000])
def test_a_function_that_mixes_its_rows_is_refused(name, rows):
    w = zeros(rows, 2)
    errors = tlm.Residuals(lambda x: MIXERS[name](x) - 1, (w, torch.arange(rows)))
    assert "mixes its rows" in refusal(errors, w)


def test_an_index_out_of_range_is_refused_whenever_it_is_seen():
    w, index = zeros(3, 1), torch.tensor([0, 2])
    for bad in (3, -4):
        with pytest.raises(ValueError, match=f"input 1 is out of range.*{bad}.*3 rows"):
            tlm.Residuals(torch.add, w, (w, [0, bad]))
    errors = tlm.Residuals(torch.cos, (w, index))
    index[0] = 7
    assert "out of range" in refusal(errors, w)


def test_a_parameter_that_the_optimizer_does_not_hold_is_refused():
    w = zeros(3, 1)
    for stranger in (zeros(2, 1), w[1:]):
        errors = tlm.Residuals(torch.add, (w, [0, 1]), (stranger, [0, 1]))
        assert "input 1 of Residuals" in (message := refusal(errors, w)) and "not hold" in message


@pytest.mark.parametrize("robust", [None, torch.tanh], ids=["plain", "bounded"])
def test_a_residual_that_is_not_finite_is_named(robust):
    w, offsets = zeros(3, 1), torch.tensor([[1.0], [math.inf], [1.0]])
    errors = tlm.Residuals(lambda x: x + offsets, (w, [0, 1, 2]), robust=robust)
    assert "residual is not finite in 1 of the 3 rows of Residuals, first in row 1" in refusal(
        errors, w
    )


def test_a_trial_that_is_not_finite_is_only_a_step_too_far():
    w = zeros(1, 1)
    solved(tlm.Residuals(lambda x: (1 - x).log() + 5, (w, [0])), w)
    close(w, torch.tensor([[1 - math.exp(-5)]], dtype=F64))


class WithNoDerivative(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()


class WithOneDerivative(WithNoDerivative):
    @staticmethod
    def backward(ctx, grad):
        return WithNoDerivative.apply(grad)


def test_other_bad_input_is_named():
    w, r = zeros(3, 2), rotations()
    for arguments, options, message in [
        ((None, w), {}, "function must be"),
        ((torch.sin,), {}, "needs an input"),
        ((torch.sin, (w, torch.ones(2))), {}, "must hold integers"),
        ((torch.sin, (w, slice(2))), {}, "index of input 0 must be a tensor"),
        ((torch.add, (w, [0]), (w, [0, 1])), {}, r"lengths are \[1, 2\]"),
        ((torch.sin, w), {"robust": 3}, "robust must be"),
        ((torch.sin, w), {"fixed": {w: [0, 1]}}, "True and False"),
        ((torch.sin, w), {"fixed": {w: [True]}}, r"shape \(1,\)"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            tlm.Residuals(*arguments, **options)
    sphere = geoopt.ManifoldParameter(torch.eye(3), manifold=geoopt.Sphere())
    assert "(2, m)" in refusal(tlm.Residuals(torch.flatten, (w, [0, 1])), w)
    assert "each squared norm" in refusal(tlm.Residuals(torch.cos, w, robust=torch.sum), w)
    assert "single element" in refusal(tlm.Residuals(torch.cos, (r, [0])), r)
    assert "whole elements" in refusal(tlm.Residuals(torch.cos, r, fixed={r: [True] * 3}), r)
    assert "an index of zeros" in refusal(tlm.Residuals(WithOneDerivative.apply, w), w)
    assert "no Jacobians" in refusal(tlm.Residuals(torch.cos, sphere), sphere)


@pytest.mark.parametrize("option", ["fixed", "bounds"])
@pytest.mark.parametrize("copy", [torch.Tensor.detach, lambda x: x.detach().clone()])
def test_a_key_that_is_a_detached_copy_of_an_input_is_refused(option, copy):
    x = torch.nn.Parameter(torch.zeros(2))
    value = [True, True] if option == "fixed" else (0, 0.5)
    with pytest.raises(ValueError, match=f"a key of {option}.*is none of the inputs"):
        tlm.Residuals(lambda x: x - 1, x, **{option: {copy(x): value}})
