import copy
import math
import warnings

import geoopt
import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import (
    CASE,
    CASES,
    F32,
    F64,
    FIXED,
    OPTIMIZERS,
    RETRACTIONS,
    close,
    feed,
    identical,
    orthogonality,
    rotations,
    solve,
)
from torch_lie_momentum import so3

BAD_OPTIONS = [
    ("lr", -0.1, ">= 0"),
    ("lr", math.nan, "finite"),
    ("lr", "0.1", "number"),
    ("lr", torch.ones(2), "0-d"),
    ("momentum", 1.5, r"\[0, 1\]"),
    ("momentum", -0.1, r"\[0, 1\]"),
    ("momentum", "auto", "adaptive"),
    ("nesterov", "no", "True, False"),
    ("retraction", "qr", "'exp', 'cayley', 'skew'"),
    ("trivialization", "body", "'right', 'left'"),
    ("manifold", "SO3", "'so3'"),
    ("manifold", tlm.SO3(), "'so3'"),
    ("weight_decay", -1, ">= 0"),
    ("translation_scale", math.inf, "finite"),
    ("stabilize", 2.5, "whole"),
    ("fused", "yes", "None, True, False"),
]
ON_A_GROUP = [case for case in CASES if case.name != "euclidean"]
# Any finite numbers are a rotation vector.
WITH_EQUATIONS = [case for case in ON_A_GROUP if "rotvec" not in (case.fields or "")]


@pytest.mark.parametrize(("name", "value", "accepted"), BAD_OPTIONS)
def test_a_bad_option_is_refused_wherever_it_is_set(name, value, accepted):
    first, second = rotations(), rotations()
    refused = pytest.raises((ValueError, TypeError), match=f"{name} must be .*{accepted}")
    with refused:
        tlm.LieMomentum([first], **{"lr": 0.1, name: value})
    opt = tlm.LieMomentum([first], 0.1)
    with refused:
        opt.add_param_group({"params": [second], name: value})
    assert len(opt.param_groups) == 1

    opt.add_param_group({"params": [second]})
    opt.param_groups[1][name] = value
    before = first.detach().clone()
    with refused:
        feed(opt, first, [torch.ones(3, 3)])
    assert torch.equal(first, before) and not opt.state


@pytest.mark.parametrize(
    ("optimizer", "name", "neutral"),
    [
        (tlm.LieMomentum, "dampening", 0),
        (tlm.LieAdam, "amsgrad", False),
        (tlm.LieLBFGS, "weight_decay", 0.0),
    ],
)
def test_another_optimizers_option_gets_a_warning_unless_it_is_neutral(optimizer, name, neutral):
    options = {} if optimizer is tlm.LieLBFGS else {"lr": 0.1}
    opt = optimizer([{"params": [rotations()], name: neutral}], **options)
    with pytest.warns(UserWarning, match=f"param group 1.*no option {name}"):
        opt.add_param_group({"params": [rotations()], name: 1})


def test_a_negative_tensor_lr_is_refused():
    with pytest.raises(ValueError, match=r"-0\.5"):
        tlm.LieMomentum([rotations()], torch.tensor(-0.5))


@pytest.mark.parametrize(
    ("manifold", "values", "message"),
    [
        ("so3", torch.zeros(5, 4, 4), r"\(5, 4, 4\).*needs the shape \(\.\.\., 3, 3\)"),
        ("so3", torch.eye(3, dtype=torch.int64), "int64"),
        ("so3", torch.eye(3, dtype=torch.complex64), "complex64"),
        ("so", torch.ones(1, 1), "n >= 2"),
        ("so", torch.ones(4, 3), "n, n"),
        ("se3", torch.eye(3), r"4, 4\) or \(\.\.\., 3, 4"),
        ("se3", torch.eye(4, 3), "transposed"),
        ("quat_xyzw", torch.ones(3), r"\(\.\.\., 4\)"),
    ],
)
def test_a_wrong_shape_or_dtype_names_the_parameter(manifold, values, message):
    with pytest.raises((ValueError, TypeError), match=f"parameter 0 'camera'.*{message}"):
        tlm.LieMomentum([("camera", values)], 0.1, manifold=manifold)


def refusal(bad, **options):
    """The message of a first step, which must have changed nothing."""
    good = rotations(2)
    opt = tlm.LieMomentum([{"params": [good]}, {"params": [bad], **options}], 0.1)
    good.grad, bad.grad = torch.ones_like(good), torch.ones_like(bad)
    before = copy.deepcopy([good.detach(), bad.detach()])
    with pytest.raises(ValueError, match="parameter 0 of param group 1") as error:
        opt.step()
    identical([good, bad], before)
    assert not opt.state
    return str(error.value)


@pytest.mark.parametrize(("manifold", "n"), [("so3", 3), ("so", 6), ("se3", 4)])
def test_a_reflection_is_refused(manifold, n, fused):
    values = torch.eye(n).repeat(70000 // n, 1, 1)
    values[-1, 0, 0] = -1
    message = refusal(torch.nn.Parameter(values), manifold=manifold, fused=fused and None)
    assert "determinant" in message and "reflection" in message


FILLS = {"zeros": torch.zeros_like, "random": torch.randn_like, "nan": lambda x: x * math.nan}
#: Their models normalize these, or take them for the identity.
FINE = {
    "xyzw": ["random"],
    "wxyz": ["random"],
    "packed_sim3": ["random"],
    "packed_6d": ["random", "zeros"],
}


@pytest.mark.parametrize(
    ("case", "fill"),
    [
        (case, fill)
        for case in WITH_EQUATIONS
        for fill in FILLS
        if fill not in FINE.get(case.name, [])
    ],
    ids=str,
)
def test_values_far_from_the_group_are_refused(case, fill):
    message = refusal(case.parameter(FILLS[fill](case.points(3))))
    assert "distance" in message and "proj" in message


def test_a_transposed_pose_is_called_that():
    assert "transposed" in refusal(torch.nn.Parameter(tlm.SE3().random(3, 4, 4).mT), manifold="se3")


def test_a_large_matrix_with_many_small_errors_is_refused():
    assert "distance" in refusal(torch.nn.Parameter(torch.eye(200) + 0.003), manifold="so")


def test_expanded_and_repeated_parameters_are_refused():
    assert "share memory" in refusal(
        torch.nn.Parameter(torch.eye(3).expand(4, 3, 3)), manifold="so3"
    )
    with pytest.raises(ValueError, match="twice"), pytest.warns(UserWarning):
        tlm.LieMomentum([rotations()] * 2, 0.1)


def test_fused_true_without_a_kernel_is_an_error():
    assert "no kernel" in refusal(torch.nn.Parameter(torch.eye(5)), manifold="so", fused=True)


@pytest.mark.parametrize("case", ON_A_GROUP, ids=str)
@pytest.mark.parametrize(
    "rounding", [lambda x: x.round(decimals=4), lambda x: x.bfloat16().double()]
)
def test_rounded_values_are_projected_by_the_first_step(case, rounding, fused):
    exact = case.points(50)
    p = case.parameter(rounding(exact))
    feed(tlm.LieMomentum([p], 0.1, fused=fused and None), p, [torch.zeros_like(p)])
    assert case.error(p) < 1e-13
    close(p, exact, 3e-2)


@pytest.mark.parametrize("name", ["so3", "se3"])
def test_undeclared_rotations_are_euclidean_with_one_warning(name, fused):
    start = so3.random(4) if name == "so3" else tlm.SE3().random(4, 4, 4)
    p, q = torch.nn.Parameter(start.clone()), torch.nn.Parameter(start.clone())
    q.grad = torch.ones_like(q)
    with pytest.warns(UserWarning, match=f'manifold="{name}"') as caught:
        feed(tlm.LieMomentum([p, q], 0.1, 0, fused=fused), p, torch.ones(3, *p.shape))
    assert len(caught) == 1
    close(p, start - 0.3, 1e-6)


def test_kernels_of_convolutions_and_declared_weights_get_no_warning():
    conv, eye = torch.nn.Conv2d(2, 2, 3).weight, torch.nn.Parameter(torch.eye(3))
    opt = tlm.LieMomentum([{"params": [conv]}, {"params": [eye], "manifold": "euclidean"}], 0.1)
    eye.grad = torch.ones(3, 3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        feed(opt, conv, [torch.ones_like(conv)])
    assert not caught


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_an_element_with_a_bad_gradient_is_skipped_and_counted(case, kind, fused):
    p = case.parameter(case.points(37, dtype=F32))
    opt = OPTIMIZERS[kind]([p], fused=fused and None, stabilize=1)
    feed(opt, p, torch.randn(2, *p.shape))
    keys = [key for key, value in opt.state[p].items() if torch.is_tensor(value) and value.dim()]
    before = [p.detach().clone()] + [opt.state[p][key].clone() for key in keys]
    grad, bad = torch.randn(p.shape), [0, 17, 36]
    grad.view(37, -1)[bad, 1] = torch.tensor([math.nan, math.inf, -math.inf])
    feed(opt, p, [grad])
    where = (bad, 1) if case.name == "euclidean" else bad
    for new, old in zip([p, *map(opt.state[p].get, keys)], before, strict=True):
        assert torch.equal(new[where], old[where])
        assert new.isfinite().all() and not torch.equal(new[1], old[1])
    assert opt.state[p]["skipped"] == 3


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("kind", FIXED)
@pytest.mark.parametrize(("dtype", "tolerance"), [(F32, 2e-5), (F64, 1e-12)])
@pytest.mark.slow
def test_a_finite_gradient_of_any_size_leaves_the_point_on_the_group(
    case, kind, dtype, tolerance, fused
):
    sizes = torch.logspace(-30, 30, 21).view(-1, *[1] * len(case.shape))
    for retraction in case.retractions:
        p = case.parameter(case.points(21, dtype=dtype))
        opt = OPTIMIZERS[kind]([p], retraction=retraction, fused=fused and None)
        feed(opt, p, torch.randn(3, *p.shape) * sizes)
        assert p.isfinite().all() and case.error(p) < tolerance
        assert kind != "nag" or opt.state[p]["skipped"] == 0


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_nothing_to_step_is_no_error(case, kind, fused):
    idle, empty = case.parameter(case.points(2)), case.parameter(case.points(2)[:0])
    before = idle.detach().clone()
    opt = OPTIMIZERS[kind]([{"params": [idle, empty]}, {"params": []}], fused=fused and None)
    feed(opt, empty, torch.zeros(2, *empty.shape))
    assert torch.equal(idle, before) and idle not in opt.state


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("fused", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
@pytest.mark.slow
def test_100000_float32_steps_stay_on_the_group(retraction, fused):
    r = rotations(64, dtype=F32)
    # A steady turn repeats its rounding error, which is worse than random turns.
    turns = so3.hat(torch.randn(64, 3) * torch.logspace(-4, 1, 64)[:, None])
    opt = tlm.LieMomentum([r], 0.1, retraction=retraction, fused=fused)
    worst = 0
    for step in range(100_000 if retraction == "exp" else 2000):
        r.grad = turns @ r.detach()
        opt.step()
        if step % 97 == 0:
            worst = max(worst, orthogonality(r))
    assert worst < 5e-6


def test_stabilize_sets_when_drift_is_removed(fused):
    for stabilize, expected in [(3, [True, True, False]), (None, [True] * 3)]:
        r = rotations()
        opt = tlm.LieMomentum([r], 0.1, stabilize=stabilize, fused=fused)
        feed(opt, r, [torch.ones(3, 3)])
        r.data *= 1.00001
        assert [
            orthogonality(feed(opt, r, [torch.ones(3, 3)])) > 1e-6 for _ in expected
        ] == expected


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.filterwarnings("ignore:weight_decay acts only on ordinary weights")
def test_a_step_is_in_place_and_autograd_notices(case, kind, fused):
    p = case.parameter(case.points(4))
    opt = OPTIMIZERS[kind]([p], weight_decay=0.1, maximize=True, fused=fused and None)
    grad, storage = torch.randn_like(p), (p.data_ptr(), p.stride())
    for _ in range(2):
        loss = p.square().sum()
        feed(opt, p, [grad.clone()])
        assert torch.equal(p.grad, grad) and (p.data_ptr(), p.stride()) == storage
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            loss.backward()


@pytest.mark.parametrize("fused", [True, False])
def test_a_stale_gradient_of_another_shape_is_refused(fused):
    r = rotations(4)
    opt = tlm.LieMomentum([r], 0.1, fused=fused)
    r.grad = torch.ones_like(r)
    r.data = so3.random(400, dtype=F64)
    with pytest.raises(ValueError, match=r"gradient has the shape \(4, 3, 3\)"):
        opt.step()


def test_a_parameter_keeps_its_own_manifold_in_a_group_that_names_another():
    q = geoopt.ManifoldParameter(tlm.UnitQuaternion("xyzw").random(2, 4))
    feed(tlm.LieMomentum([q], 0.1, manifold="so3"), q, torch.randn(2, 2, 4))
    close(q.norm(dim=-1), torch.ones(2), 1e-6)


@pytest.mark.parametrize("name", ["se3_4x4", "se3_3x4", "se2_3x3", "sim3_4x4"])
def test_the_advice_for_a_reflected_pose_works(name):
    pose = CASE[name].points(2)
    pose[..., 1] *= -1
    message = refusal(CASE[name].parameter(pose))
    assert "reflection" in message and "tiefel" not in message
    exec(message.rpartition("as by ")[2], {"pose": pose})
    p = CASE[name].parameter(pose)
    assert CASE[name].error(feed(tlm.LieMomentum([p], 0.1), p, [torch.ones_like(p)])) < 1e-12


@pytest.mark.parametrize("n", [2, 3, 5])
def test_the_advice_for_a_reflected_matrix_works(n):
    p = torch.nn.Parameter(tlm.SOn().random(n, n, dtype=F64).detach())
    p.data[0] *= -1
    assert 'manifold="stiefel"' in refusal(p, manifold="so")
    opt = tlm.LieMomentum([p], 0.1, manifold="stiefel")
    assert feed(opt, p, torch.randn(9, n, n)).det() < 0 and orthogonality(p) < 1e-12
    assert opt.state[p]["skipped"] == 0


@pytest.mark.parametrize("start", [torch.nn.init.orthogonal_, torch.nn.init.normal_])
@pytest.mark.parametrize("shape", [(8, 4, 1, 1), (8, 4, 1, 1, 1)], ids=["2d", "3d"])
def test_a_1x1_convolution_declared_stiefel_is_pointed_to_stiefel_conv(start, shape):
    weight = torch.nn.Parameter(start(torch.empty(shape)))
    before, message = weight.detach().clone(), refusal(weight, manifold="stiefel")
    assert '"stiefel_conv"' in message and "project_" not in message
    with pytest.raises(ValueError, match='"stiefel_conv"'):
        tlm.project_([weight], "stiefel")
    with pytest.raises(ValueError, match='"stiefel_conv"'):
        solve(tlm.LieLBFGS([weight], manifold="stiefel"), weight.sum)
    identical(weight, before)


@pytest.mark.parametrize("shape", [(8, 4, 3, 3), (8, 4, 1, 3), (8, 4, 1)], ids=str)
def test_so_is_any_other_that_is_orthonormal_as_a_whole(shape):
    weight = torch.nn.Parameter(torch.nn.init.orthogonal_(torch.empty(shape)))
    message = refusal(weight, manifold="stiefel")
    assert '"stiefel_conv"' in message and "project_" not in message
    with pytest.warns(UserWarning, match='"stiefel_conv"'):
        tlm.project_([weight], "stiefel")
