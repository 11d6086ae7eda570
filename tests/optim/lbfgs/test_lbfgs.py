import copy
import gc
import io
import math
import weakref

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from scipy.optimize import rosen
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    get_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)

import rotation_averaging
import torch_lie_momentum as tlm
from support import g2o
from tests.groups.test_groups import FOREIGN, foreign
from tests.support.helpers import (
    CASE,
    CASES,
    F32,
    F64,
    ROOT,
    SIDES,
    Recorder,
    close,
    closure_of,
    identical,
    rotations,
    scalars,
    solve,
)
from torch_lie_momentum.optim.lbfgs.directions import Secants


def problem(case, dtype=F64, batch=3):
    start = case.points(batch)
    target = case.manifold.retr(start, case.manifold.proju(start, torch.randn_like(start) / 3))
    p, weights = case.parameter(start.to(dtype)), torch.rand_like(start).to(dtype) + 0.1
    return p, target, lambda: (weights * (p - target.to(dtype)).square()).sum()


def test_the_direction_is_that_of_the_bfgs_matrix():
    root, weights = torch.randn(6, 6, dtype=F64), torch.rand(6, dtype=F64) + 1
    steps, gradient = torch.randn(5, 6, dtype=F64), torch.randn(6, dtype=F64)
    changes = steps @ (root @ root.T + torch.eye(6))  # of the derivative, a covector
    secants = Secants(0 * steps[:3], 0 * steps[:3], lambda v: v * weights)
    for step, change in zip(steps, changes, strict=True):
        secants.add(step, change / weights)
    inverse = (
        torch.diag(1 / weights) * (steps[-1] @ changes[-1]) / (changes[-1] ** 2 / weights).sum()
    )
    for s, y in zip(steps[2:], changes[2:], strict=True):
        keep = torch.eye(6) - torch.outer(s, y) / (s @ y)
        inverse = keep @ inverse @ keep.T + torch.outer(s, s) / (s @ y)
    close(secants.direction(gradient / weights, lambda v: v), -inverse @ gradient)


def test_a_secant_of_negative_curvature_is_not_kept():
    w = torch.full([1], 0.2, dtype=F64, requires_grad=True)
    secants = Secants(torch.zeros(2, 1), torch.zeros(2, 1), lambda v: v)
    secants.add(torch.ones(1), torch.ones(1) * 2)
    secants.add(torch.ones(1), -torch.ones(1))
    close(secants.direction(torch.ones(1), lambda v: v), [-0.5])
    # The wall stops the search while the slope still gets steeper.
    opt = tlm.LieLBFGS([w], max_iter=1)
    solve(opt, lambda: w.cos().sum() + (math.nan if w > 0.35 else 0), 1)
    assert w > 0.29 and not opt.state[w]["s"].any()


def test_a_memory_that_misleads_gives_way_to_the_plain_gradient():
    w = torch.zeros(4, dtype=F64, requires_grad=True)
    opt = tlm.LieLBFGS([w], max_iter=1)
    solve(opt, lambda: (w - 1).square().sum(), 1)
    opt.state[w]["y"] *= 1e200
    before = (w + 1).square().sum().item()
    solve(opt, lambda: (w + 1).square().sum(), 1)
    assert (w + 1).square().sum() < before / 2 and opt.state[w]["y"].abs().max() < 100


@pytest.mark.parametrize("name", ["so3", "so5", "xyzw", "se3_4x4"])
def test_drift_is_removed_every_eighth_iteration(name):
    case = CASE[name]
    p, _, loss = problem(case, batch=20)
    p.data[..., 0] *= 1 + 1e-14  # too little for the step to project it at its start
    opt = tlm.LieLBFGS([p], max_iter=7)
    solve(opt, loss, 1)
    assert case.error(p) > 8e-15
    opt.param_groups[0]["max_iter"] = 1
    solve(opt, loss, 1)
    assert case.error(p) < 2e-15


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-10), (F32, 1e-4)], ids=["f64", "f32"])
@pytest.mark.parametrize("side", SIDES)
def test_converges_and_says_so_on_every_group(case, dtype, tolerance, side):
    p, target, loss = problem(case, dtype)
    opt = tlm.LieLBFGS([p], trivialization=side)
    assert len(solve(opt, loss)) < 400 and opt.status == "converged"
    close(p, target, tolerance)
    assert case.error(p) < (1e-12 if dtype == F64 else 1e-5)


@pytest.mark.parametrize("name", FOREIGN)
def test_converges_on_other_manifolds(name):
    manifold, start = foreign(name)
    target, p = manifold.projx(start + torch.randn_like(start) / 10), torch.nn.Parameter(start)
    p.manifold = manifold
    solve(tlm.LieLBFGS([p]), lambda: (p - target).square().sum())
    close(p, target, 1e-7)


@pytest.mark.parametrize(("name", "shape"), [("stiefel", (3, 8)), ("stiefel_conv", (3, 2, 2, 2))])
def test_finds_the_leading_eigenvectors(name, shape):
    p = torch.nn.init.orthogonal_(torch.empty(shape, dtype=F64)).requires_grad_()
    spectrum = torch.arange(8.0)
    opt = tlm.LieLBFGS([p], manifold=name)
    assert min(solve(opt, lambda: -(p.flatten(1) ** 2 * spectrum).sum())) == pytest.approx(
        -18, abs=1e-12
    )
    assert opt.status == "converged"


@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
@pytest.mark.parametrize("dtype", [F64, torch.complex128], ids=str)
def test_rosenbrock_needs_no_tuning_at_any_scale(scale, dtype):
    w = torch.zeros(4, dtype=dtype, requires_grad=True)

    def loss():
        x = torch.view_as_real(w).flatten() if w.is_complex() else w
        return scale * ((1 - x[:-1]) ** 2 + 100 * (x[1:] - x[:-1] ** 2) ** 2).sum()

    opt = tlm.LieLBFGS([w])
    assert len(solve(opt, loss)) < 130 and opt.status == "converged"
    assert rosen(w.detach().numpy().view(np.float64)) < 1e-20


def test_translations_and_param_groups_get_scales_of_their_own():
    def evaluations(unit):
        torch.manual_seed(0)
        pose, target, _ = problem(CASE["se3_4x4"], batch=20)
        w, weights = torch.zeros(30, dtype=F64, requires_grad=True), torch.rand(20, 4, 4) + 0.1
        weights[..., 3] *= unit
        opt = tlm.LieLBFGS([{"params": [pose]}, {"params": [w]}])
        losses = solve(
            opt, lambda: (weights * (pose - target) ** 2).sum() + (w - 1).square().sum() / unit
        )
        return next(i for i, loss in enumerate(losses) if loss < 1e-14)

    assert evaluations(1e4) < 3 * evaluations(1)


def test_entries_of_one_tensor_get_scales_of_their_own():
    w, units = torch.zeros(200, dtype=F64, requires_grad=True), torch.logspace(-2, 2, 200)
    losses = solve(tlm.LieLBFGS([w]), lambda: (w / units - 1).square().sum(), 10)
    assert min(losses) < 1e-12


@pytest.mark.parametrize("name", ["se3_4x4", "se2_3x3", "sim3_4x4"])
@pytest.mark.parametrize("side", SIDES)
def test_a_pose_moves_along_a_true_screw(name, side):
    """Twice a step along a one-parameter subgroup is that step taken twice."""
    p, _, loss = problem(CASE[name])
    start = p.detach().clone()

    def first_trial(length):
        trials, steps = [], {"preconditioner": lambda vectors: [vectors[0] * length]}
        p.data.copy_(start)
        opt = tlm.LieLBFGS([p], max_iter=1, trivialization=side, **steps)
        solve(opt, lambda: trials.append(p.detach() @ start.inverse()) or loss(), 1)
        return trials[1]

    close(first_trial(0.1) @ first_trial(0.1), first_trial(0.2))


@pytest.mark.parametrize("name", ["se3_4x4", "so5", "tall", "euclidean"])
def test_separate_parameters_step_as_their_batch_does_in_as_few_matrix_ops(name):
    whole, target = CASE[name].parameter(CASE[name].points(12)), CASE[name].points(12)
    parts, weights = [CASE[name].parameter(p) for p in whole], torch.rand_like(target)
    counts = []
    for params, point in (([whole], lambda: whole), (parts, lambda: torch.stack(parts))):
        opt = tlm.LieLBFGS(params, max_iter=3)
        solve(opt, lambda point=point: (weights * (point() - target).square()).sum(), 1)
        with Recorder() as recorder:
            solve(opt, lambda point=point: (weights * (point() - target).square()).sum(), 1)
        counts.append(sum(op.startswith(("add", "badd")) for op in recorder.ops))
    close(torch.stack(parts), whole, 1e-10)
    assert counts[1] < 2 * counts[0]


def test_an_exact_preconditioner_solves_a_quadratic_at_once():
    root, r = torch.randn(30, 30, dtype=F64), rotations()
    hessian = root @ root.T
    w = torch.zeros(30, dtype=F64, requires_grad=True)
    target = r.detach().clone()
    r.data = tlm.so3.exp(torch.full([3], 1e-5, dtype=F64)) @ target
    opt = tlm.LieLBFGS(
        [w, r], max_iter=1, preconditioner=lambda v: [hessian.inverse() @ v[0], v[1] / 4]
    )
    losses = solve(opt, lambda: (w - 1) @ hessian @ (w - 1) / 2 + (r - target).square().sum(), 1)
    assert len(losses) == 2 and losses[1] < 1e-18


@pytest.mark.parametrize(
    ("preconditioner", "message"),
    [
        (lambda v: [-v[0]], "positive definite"),
        (lambda v: v[0], "a list"),
        (lambda v: [v[0][:1]], "shapes"),
    ],
    ids=range(3),
)
def test_a_bad_preconditioner_is_named(preconditioner, message):
    p, _, loss = problem(CASE["so3"])
    before = p.detach().clone()
    with pytest.raises(ValueError, match=message):
        solve(tlm.LieLBFGS([p], preconditioner=preconditioner), loss)
    identical(p, before)


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, 1e9])
def test_a_worse_or_non_finite_trial_is_never_kept(bad):
    w = torch.zeros(2, dtype=F64, requires_grad=True)
    opt, kept = tlm.LieLBFGS([w], max_iter=1), []

    def loss():
        return (w - 1).square().sum() + (bad if w[0] > 0.05 else 0)

    for _ in range(12):
        solve(opt, loss, 1)
        kept.append(loss().item())
    assert kept == sorted(kept, reverse=True) and 1.8 <= kept[-1] < 1.81 and opt.status == "stalled"
    close(w.grad, 2 * (w - 1))


def test_a_wrong_gradient_stalls_and_running_out_is_told_apart():
    p, _, loss = problem(CASE["so3"])
    before, opt = p.detach().clone(), tlm.LieLBFGS([p], max_iter=2)
    assert opt.status is None
    solve(opt, lambda: 2 * loss().detach() - loss(), 1)
    assert opt.status == "stalled"
    close(p, before, 1e-14)
    assert opt.step(closure_of(opt, loss)) > loss() and opt.status == "max_iter"


def test_a_tolerance_ends_a_run_sooner():
    def run(tolerance):
        torch.manual_seed(0)
        p, _, loss = problem(CASE["se3_4x4"], batch=30)
        opt = tlm.LieLBFGS([p], tolerance=tolerance)
        return solve(opt, lambda: loss() + 1), opt.status

    (rough, status), (fine, _) = run(1e-4), run(0)
    assert status == "converged" and len(rough) < len(fine) and min(rough) < 1.001


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_exception_leaves_the_last_accepted_point(error):
    for last in range(8):
        torch.manual_seed(0)
        (p, target, loss), calls = problem(CASE["se3_3x4"]), []
        opt, first = tlm.LieLBFGS([p]), loss().item()

        def failing(loss=loss, calls=calls, last=last):
            if len(calls) == last:
                raise error
            return loss()

        with pytest.raises(error):
            opt.step(closure_of(opt, failing, calls))
        assert loss().item() == min([first, *calls]) and opt.status is None
    solve(opt, loss)
    close(p, target, 1e-9)


def model(seed, dtype=F32):
    torch.manual_seed(seed)
    params = torch.nn.ParameterDict({c.name: c.parameter(c.points(2, dtype=dtype)) for c in CASES})
    opt = tlm.LieLBFGS(params.named_parameters(), max_iter=3, history_size=4)
    return params, opt


def train(params, opt, steps):
    solve(opt, lambda: sum((p - 0.5).pow(4).sum() for p in params.values()), steps)
    opt.zero_grad()
    return params.state_dict(), opt.state_dict()


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("way", ["file", "copy", "distributed"])
def test_a_resumed_run_is_bit_identical(way, tmp_path):
    stopped, resumed = model(0), model(1)
    saved, file = train(*stopped, 2), io.BytesIO()
    if way == "file":
        torch.save(saved, file)
        for part, state in zip(
            resumed, torch.load(io.BytesIO(file.getvalue()), weights_only=True), strict=True
        ):
            part.load_state_dict(state)
    elif way == "copy":
        resumed = copy.deepcopy(stopped)
    else:
        dcp.save(dict(zip("mo", get_state_dict(*stopped), strict=True)), checkpoint_id=tmp_path)
        state = dict(zip("mo", get_state_dict(*resumed), strict=True))
        dcp.load(state, checkpoint_id=tmp_path)
        set_state_dict(*resumed, model_state_dict=state["m"], optim_state_dict=state["o"])
    identical(train(*resumed, 1), train(*stopped, 1))


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flatten", [False, True])
def test_lr_reads_as_one_and_is_never_stored(flatten):
    """A new key would keep the distributed checkpoints of earlier releases from loading."""
    released = torch.load(ROOT / "tests/data/format_1_later.pt", weights_only=False)["lbfgs"]
    params = torch.nn.ParameterList([rotations()])
    opt = tlm.LieLBFGS(params.parameters())
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)
    saved = get_optimizer_state_dict(params, opt, options=options)
    set_optimizer_state_dict(params, opt, saved, options=options)
    for each in (opt, copy.deepcopy(opt), released["pair"][1]):
        assert each.param_groups[0]["lr"] == 1
    (ours,), theirs = opt.state_dict()["param_groups"], released["optimizer"]["param_groups"][0]
    assert ours.keys() <= theirs.keys()


def test_is_logged(tmp_path):
    p, _, loss = problem(CASE["so3"])
    opt, before = tlm.LieLBFGS([p], max_iter=1), p.detach().clone()
    with tlm.TensorBoardLogger(opt, tmp_path) as log:
        log(opt.step(closure_of(opt, loss)))
    found = scalars(tmp_path)
    assert "group0/lr" not in found and found["group0/grad_norm"][0] > 0
    assert found["group0/step_angle"][0] == pytest.approx(
        tlm.so3.log(p @ before.mT).norm(dim=-1).max().item()
    )


def test_frozen_and_unused_parameters_stay():
    p, target, loss = problem(CASE["so3"])
    frozen = rotations().requires_grad_(False)
    unused = rotations()
    before = copy.deepcopy([frozen, unused])
    opt = tlm.LieLBFGS([{"params": [frozen, p, unused]}, {"params": []}])
    solve(opt, lambda: loss() + frozen.sum())
    identical([frozen, unused], before)
    close(p, target, 1e-7)
    assert list(opt.state) == [p]


@pytest.mark.parametrize(
    ("values", "loss", "message"),
    [
        (torch.eye(3).bfloat16(), torch.sum, "half precision"),
        (2 * torch.eye(3), torch.sum, "project_"),
        (
            torch.eye(3)[None] * 1.001,
            lambda p: p.gather(0, torch.zeros(1, 3, 3).long(), sparse_grad=True).sum(),
            "sparse",
        ),
        (torch.eye(3) * 1.001, lambda p: p.sum() + math.inf, "loss at the start is inf"),
        (torch.eye(3), lambda p: p.sqrt().sum(), "gradient at the start"),
    ],
    ids=["half", "far", "sparse", "loss", "gradient"],
)
def test_what_it_cannot_do_is_refused_with_nothing_changed(values, loss, message):
    p = torch.nn.Parameter(values.clone())
    opt = tlm.LieLBFGS([p], manifold="so3")
    with pytest.raises((ValueError, TypeError), match=message):
        solve(opt, lambda: loss(p))
    assert torch.equal(p, values) and not opt.state


def test_bad_options_and_closures_are_named():
    p, _, loss = problem(CASE["so3"])
    for options in (
        {"history_size": 0},
        {"max_iter": 1.5},
        {"tolerance": -1},
        {"preconditioner": 3},
    ):
        with pytest.raises((ValueError, TypeError), match=f"{next(iter(options))} must be"):
            tlm.LieLBFGS([p], **options)
    with pytest.raises(ValueError, match="max_iter must be the same"):
        solve(tlm.LieLBFGS([{"params": [p]}, {"params": [rotations()], "max_iter": 3}]), loss)
    with pytest.raises(ValueError, match="shares memory"):
        solve(tlm.LieLBFGS([p, torch.nn.Parameter(p.data)]), loss)
    with pytest.raises(TypeError, match="needs a closure"):
        tlm.LieLBFGS([p]).step()
    with pytest.raises(TypeError, match="must return the loss"):
        tlm.LieLBFGS([p]).step(lambda: None)


@pytest.mark.parametrize(
    ("name", "optimum", "most"),
    [
        ("smallGrid3D.g2o", 19.39904290716987, 32),
        pytest.param("sphere2500.g2o", 4.432857614675038, 170, marks=pytest.mark.slow),
        pytest.param("parking-garage.g2o", 0.0012918389818774509, 470, marks=pytest.mark.slow),
    ],
)
def test_averages_public_graphs_in_few_evaluations(public_graph, name, optimum, most):
    graph = g2o.read(public_graph(name))
    r = torch.nn.Parameter(graph.poses[:, :3, :3].clone())
    losses = solve(
        tlm.LieLBFGS([r], manifold="so3"), lambda: rotation_averaging.cost(r, graph), most // 20 + 1
    )
    assert min(losses[:most]) - optimum < 1e-6 * (losses[0] - optimum)


def test_a_replaced_preconditioner_is_freed_at_once():
    p, _, loss = problem(CASE["so3"])
    opt = tlm.LieLBFGS([p], preconditioner=lambda vectors: vectors)
    gc.disable()
    try:
        solve(opt, loss, 1)
        old, opt.preconditioner = weakref.ref(opt.preconditioner), None
        assert old() is None
    finally:
        gc.enable()
