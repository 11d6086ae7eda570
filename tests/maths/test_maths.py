"""The functions of so3, se3 and sim3 on the CPU kernel and in tensor ops: values and gradients."""

import math

import pytest
import torch
from scipy.spatial.transform import Rotation

import torch_lie_momentum as tlm
from tests.support.helpers import (
    F32,
    F64,
    RETRACTIONS,
    SIDES,
    close,
    descend,
    identical,
    orthogonality,
    program,
)
from tests.support.maths_cases import (
    FUNCTION,
    FUNCTIONS,
    elements,
    exponential,
    in_tensor_ops,
    moved,
    passes,
    took_a_kernel,
    vectors,
)
from torch_lie_momentum import se3, sim3, so3
from torch_lie_momentum.kernels.formulas import FORMULAS
from torch_lie_momentum.maths import dispatch

every_function = pytest.mark.parametrize("function", FUNCTIONS, ids=str)
every_dtype = pytest.mark.parametrize("dtype", [F64, F32], ids=["f64", "f32"])


@pytest.fixture(params=[False, True], ids=["tensor", "kernel"])
def fused(request):
    """The kernel comes second, so that the quick tests compile only a few."""
    return request.param


def on_path(function, fused):
    return function if fused else in_tensor_ops(function)


def test_every_formula_has_a_case(monkeypatch):
    names, original = set(), dispatch.tensor_forms.evaluate
    monkeypatch.setattr(
        dispatch.tensor_forms, "evaluate", lambda name, *x: names.add(name) or original(name, *x)
    )
    for function in FUNCTIONS:
        function.function(*function.inputs())
    assert names == set(FORMULAS)


@every_function
@every_dtype
def test_values_and_gradients_are_the_references(function, dtype, fused):
    drawn, chart = function.draw(), function.chart or torch.clone
    ours = on_path(function.function, fused)
    # In float64 the gradient of matrix_exp is itself only good to about a hundred roundings.
    tolerance = torch.finfo(dtype).eps * (32 if dtype == F32 else 256)
    found = passes(lambda *xs: ours(*(chart(x).to(dtype) for x in xs)), drawn)
    assert took_a_kernel(found[0]) == fused
    for a, b in zip(found, passes(function.reference, drawn), strict=True):
        close(a, b, tolerance * max(1, b.abs().max().item()))


@every_function
@pytest.mark.slow
def test_the_two_paths_agree_off_the_group_too(function):
    inputs = [x + 1e-3 * torch.randn_like(x) for x in function.inputs()]
    expected = passes(in_tensor_ops(function.function), inputs)
    for a, b in zip(passes(function.function, inputs), expected, strict=True):
        close(a, b, 1e-12)


@every_dtype
@pytest.mark.parametrize("module", [so3, se3, sim3], ids=["so3", "se3", "sim3"])
def test_at_and_past_a_half_turn(module, dtype, fused):
    width, tolerance = {so3: 3, se3: 6, sim3: 7}[module], 64 * torch.finfo(dtype).eps
    x = vectors(width, [math.pi] * 20 + [math.pi + 1e-7, 2 * math.pi, 3 * math.pi, 10])
    x[:3, :3] = math.pi * torch.eye(3, dtype=F64)
    exp, log = on_path(module.exp, fused), on_path(module.log, fused)
    for a, b in zip(passes(exp, [x.to(dtype)]), passes(exponential, [x]), strict=True):
        close(a, b, tolerance * b.abs().max().item())
    # Either of the two answers gives the element back, and changes as it does.
    there = exponential(x[:20])
    back = passes(lambda v: exponential(log(exponential(v).to(dtype)).double()), [x[:20]])
    for a, b in zip(back, passes(exponential, [x[:20]]), strict=True):
        close(a, b, tolerance * max(b.abs().max().item(), there.abs().max().item()))


@every_dtype
@pytest.mark.slow
def test_sim3_keeps_its_digits_at_any_scale(dtype, fused):
    x = vectors(7, [0, 0.3, 1, 3] * 4)
    x[:, 6] = torch.tensor([-20, -3, 3, 20]).repeat_interleave(4)
    x, eps = x.to(dtype).requires_grad_(), torch.finfo(dtype).eps
    pose, expected = on_path(sim3.exp, fused)(x), exponential(x.double())
    sizes = expected[:, :3].abs().amax((1, 2), keepdim=True)
    close(pose / sizes, expected / sizes, 200 * eps)
    close(on_path(sim3.log, fused)(pose), x, 200 * eps)


def test_sim3_from_parts_apply_and_scale_fit_together():
    r, t, s = so3.random(4, dtype=F64), torch.randn(3, dtype=F64), torch.rand(4, dtype=F64) + 0.5
    pose, points = sim3.from_parts(r, t, s), torch.randn(4, 3, dtype=F64)
    close(sim3.scale(pose[:, :3]), s)
    close(sim3.apply(pose, points), s[:, None] * (r @ points[..., None])[..., 0] + t)
    close(sim3.from_parts(r[0], t, 2), sim3.from_parts(r[0], t, torch.tensor([2.0]))[0])


@every_dtype
@pytest.mark.slow
def test_any_matrix_is_projected_as_by_an_svd(dtype):
    matrices = torch.randn(20_000, 3, 3, dtype=F64)
    matrices[:5000] *= torch.logspace(-30, 30, 5000, dtype=F64)[:, None, None]
    matrices[5000:10_000, 2] = matrices[5000:10_000, 1]  # of rank two
    matrices[10_000:10_100] = matrices[10_000:10_100, :1]  # of rank one, with many answers
    matrices[10_100:10_103] = torch.tensor([0, 1, -1])[:, None, None] * torch.eye(3)
    matrices = matrices.to(dtype)
    found, eps = so3.project(matrices).double(), torch.finfo(dtype).eps
    u, singular, vh = torch.linalg.svd(matrices.double())
    singular[:, 2] *= (u @ vh).det().sign()
    assert orthogonality(found) < 16 * eps and found.det().min() > 0
    assert (singular.sum(1) - (found * matrices).sum((1, 2)) <= 64 * eps * singular[:, 0]).all()
    nearest, _ = Rotation.align_vectors(matrices[-1].T.numpy(), torch.eye(3).numpy())
    close(found[-1], nearest.as_matrix(), 1e-5)


BATCHES = [
    ((), (2500,)),
    ((3, 1), (3, 1030)),
    ((3, 1), (40,)),
    ((2, 1, 1), (2, 5, 7)),
    ((40,), (3, 40)),
    ((3, 40), ()),
    ((3, 1, 5), (4, 1)),
    ((4, 1), (4, 2)),
    ((1, 1), (1,)),
    ((), ()),
]


@pytest.mark.parametrize("batches", BATCHES, ids=str)
@pytest.mark.parametrize("name", ["se3.apply", "se3.between"])
def test_inputs_broadcast(name, batches):
    def draw(batch, shape):
        return se3.exp(torch.randn(*batch, 6, dtype=F64))[(..., *shape)]

    whole, column = (slice(None), slice(None)), (slice(3), 3)
    inputs = [draw(batches[0], whole), draw(batches[1], column if name == "se3.apply" else whole)]
    function = FUNCTION[name].function
    expected = passes(moved if name == "se3.apply" else in_tensor_ops(function), inputs)
    found = passes(function, inputs)
    assert took_a_kernel(found[0])
    for a, b in zip(found, expected, strict=True):
        close(a, b, 1e-11)


@pytest.mark.parametrize("wanted", [0, 1])
def test_only_one_input_may_want_a_gradient(wanted):
    inputs = [elements(6)[5], torch.randn(50, 3, dtype=F64)]
    expected = passes(moved, inputs, torch.ones(50, 3))[1 + wanted]
    inputs[wanted].requires_grad_()
    se3.apply(*inputs).sum().backward()
    close(inputs[wanted].grad, expected)


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_threads():
    inputs = [se3.exp(torch.randn(3, 1, 6)), torch.randn(3, 9000, 3)]
    before = torch.get_num_threads()
    try:
        results = [torch.set_num_threads(n) or passes(se3.apply, inputs) for n in (1, 2, 5)]
    finally:
        torch.set_num_threads(before)
    identical(results[1:], results[:1] * 2)


@every_function
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_number_stays_in_its_element(function, bad, fused):
    inputs, ours = function.inputs(), on_path(function.function, fused)
    expected = passes(ours, inputs)
    inputs[0][3].view(-1)[0] = bad
    found, others = passes(ours, inputs), torch.arange(len(inputs[0])) != 3
    assert not found[0][3].isfinite().all()
    identical([each[others] for each in found], [each[others] for each in expected])


@pytest.mark.parametrize(
    "name", ["se3.log", "se3.inverse", "se3.between", "sim3.log", "sim3.inverse"]
)
def test_both_paths_give_nan_for_a_transposed_or_stretched_pose(name, fused):
    inputs = FUNCTION[name].inputs()
    inputs[0][0], inputs[0][1] = inputs[0][0].clone().mT, inputs[0][1] * torch.tensor([2, 1, 1, 1])
    result, gradient, *_ = passes(on_path(FUNCTION[name].function, fused), inputs)
    assert result[:2].isnan().all() and result[2:].isfinite().all()
    assert gradient[:2].isnan().any(2).any(1).all()


def spoilt_poses():
    """Each entry in turn is NaN, inf or merely wrong. Then come transposed and stretched ones."""
    poses = elements(6)[[0, 14]].repeat_interleave(16, 0)
    poses[:16, :3, 3] = 0
    entries = torch.eye(16, dtype=torch.bool).view(16, 4, 4).repeat(2, 1, 1)
    wrong = [poses.masked_fill(entries, bad) for bad in (math.nan, math.inf, 0.1, 3)]
    transposed = [each.mT for each in (poses, *wrong)]
    return torch.cat([*wrong, *transposed, poses * torch.tensor([1.2, 1, 1, 1])])


@pytest.mark.parametrize("name", ["se3.inverse", "se3.between", "se3.compose", "se3.apply"])
@pytest.mark.parametrize("rows", [4, 3])
def test_whole_matrices_give_what_the_formula_does_on_bad_poses_too(name, rows):
    function, bad = FUNCTION[name].function, spoilt_poses()[:, :rows]
    good = [x[14].expand(len(bad), *x.shape[1:]) for x in FUNCTION[name].inputs()]
    for position in [i for i, x in enumerate(good) if x.dim() == 3]:
        inputs = [*good[:position], bad, *good[position + 1 :]]
        found, *gradients = passes(in_tensor_ops(function), inputs)
        expected, *expected_gradients = passes(function, inputs)
        assert took_a_kernel(expected) and expected.isnan().any()
        torch.testing.assert_close(found, expected, equal_nan=True)
        for a, b in zip(gradients, expected_gradients, strict=True):
            identical(a.flatten(1).sum(1).isfinite(), b.flatten(1).sum(1).isfinite())


@pytest.mark.parametrize("strided", [False, True])
def test_an_input_changed_in_place_before_the_backward_is_noticed(strided):
    pose = elements(6).requires_grad_() * 1
    pose = pose.mT.contiguous().mT if strided else pose
    loss = se3.log(pose).sum()
    pose.mul_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: setattr(x, "data", x.data[:10].clone()), "had the shape"),
        (lambda x: setattr(x, "data", x.data.repeat(2, 1)), "had the shape"),
        (lambda x: x.untyped_storage().resize_(0), "lost its storage"),
    ],
    ids=["fewer", "more", "freed"],
)
def test_an_input_replaced_before_the_backward_is_an_error(change, message):
    x = torch.randn(100_000, 3, dtype=F64, requires_grad=True)
    loss = so3.exp(x).sum()
    change(x)
    with pytest.raises(RuntimeError, match=message):
        loss.backward()


def test_the_result_may_be_changed_in_place():
    x = vectors(6).requires_grad_()
    se3.exp(x).mul_(2).sum().backward()
    close(x.grad, passes(lambda v: 2 * exponential(v).sum(), [x])[1])


def unrolled(loss, start, lr, retraction, side, steps=6, momentum=0.8):
    """Nesterov's method, as the manual writes it."""
    rotation, x, z = start, None, None
    for _ in range(steps):
        (grad,) = torch.autograd.grad(loss(rotation), rotation, create_graph=True)
        y = -lr * so3.skew(grad @ rotation.mT if side == "right" else rotation.mT @ grad)
        x, z = y if x is None else y + momentum * (x + y - z), y
        turn = so3.reconstruct(x, retraction)
        rotation = turn @ rotation if side == "right" else rotation @ turn
    return rotation


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("side", SIDES)
def test_an_unrolled_step_follows_the_optimizer_and_can_be_differentiated(retraction, side):
    start = so3.random(2, dtype=F64).requires_grad_()
    data = torch.randn(2, 3, 3, dtype=F64, requires_grad=True)
    lr = torch.tensor(0.05, dtype=F64, requires_grad=True)

    def solve(data, lr):
        return unrolled(lambda r: (r - data).pow(4).sum() / 9, start, lr, retraction, side)

    r = start.detach().clone().requires_grad_()
    opt = tlm.LieMomentum(
        [r], 0.05, 0.8, manifold="so3", retraction=retraction, trivialization=side
    )
    descend(opt, lambda: (r - data.detach()).pow(4).sum() / 9, 6)
    close(solve(data, lr), r)
    assert torch.autograd.gradcheck(solve, (data, lr), fast_mode=True)


def test_a_saturated_skew_step_has_a_gradient():
    x = vectors(3, [1.31, 5]).requires_grad_()
    close(so3.log(so3.reconstruct(x, "skew")).norm(dim=-1), torch.full([2], math.pi / 3, dtype=F64))
    assert torch.autograd.gradcheck(lambda x: so3.reconstruct(x, "skew"), x)
    with pytest.raises(ValueError, match="'qr'"):
        so3.reconstruct(x, "qr")


@pytest.mark.slow
def test_a_small_call_with_no_gradient_loads_no_compiler():
    program("""
        import sys, torch
        from torch_lie_momentum import se3, sim3, so3
        x = torch.randn(1000, 7, requires_grad=True)
        se3.apply(se3.exp(x.detach()[:, :6]), so3.log(so3.random(1000)))
        with torch.no_grad():
            sim3.log(sim3.exp(x))
        assert "llvmlite" not in sys.modules
        sim3.exp(x)
        assert "llvmlite" in sys.modules
    """)
