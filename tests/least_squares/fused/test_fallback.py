"""What is left to autograd, and what may change between steps."""

import itertools

import pytest
import torch

import torch_lie_momentum as tlm
from tests.least_squares.fused.helpers import by_rows, linearized
from tests.support.helpers import CASE, F64, close, identical, solve
from tests.support.scenes import scans, weights
from torch_lie_momentum import se3
from torch_lie_momentum.compiler import loading
from torch_lie_momentum.least_squares.fused import term
from torch_lie_momentum.least_squares.fused.program import Program


class Doubled(torch.autograd.Function):
    """Its backward pass is not that of its forward pass."""

    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(lambda ctx, seed: 2 * seed)


def hooked(x):
    x.register_hook(lambda seed: 2 * seed)
    return x


def through_a_view(x):
    x[:, 0].mul_(2)
    return x


def without_gradient(x):
    with torch.no_grad():
        factor = x.exp()
    return factor * x


def out_of_sight(x):
    with torch._C.DisableTorchFunction():
        hidden = x.exp()
    return x + hidden


def long(x):
    for _ in range(4000):
        x = x + 1e-4 * x.sin()
    return x


def solved(function, **options):
    torch.manual_seed(0)
    w = weights([0.5, 0.2], [0.1, 0.3], [0.4, 0.6])
    errors = tlm.Residuals(lambda x: function(x) - 0.7, (w, [0, 1, 2]), **options)
    opt = tlm.LieLeastSquares([w], errors, max_iter=3)
    opt.step()
    return w, opt.status


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (torch.erf, "it calls torch.erf"),
        (Doubled.apply, "within an autograd Function"),
        (hooked, "register_hook"),
        (through_a_view, "through a view"),
        (without_gradient, "under no_grad"),
        (out_of_sight, "an op that cannot be recorded"),
        (lambda x: x * (1 + 0 * x[0, 0].item()), "Tensor.item"),
        (lambda x: x if (x < 9).all() else -x, "__bool__"),
        (lambda x: x + 0 * torch.from_numpy(x.detach().numpy()), "Tensor.numpy"),
        (lambda x: x[x < 9].view(3, 2), "__getitem__ with such arguments"),
        (lambda x: x.half().double(), "Tensor.half"),
        (lambda x: x.to(torch.float16).double(), "gives torch.float16"),
        (lambda x: x.div(1, rounding_mode="floor") + x, "div with such arguments"),
        (lambda x: x + x.max(1, True).values, "gives torch.int64"),
        (lambda x: torch.cat([x[:1], 2 * x[1:]]), "rows do not all take their own numbers"),
        pytest.param(long, "too long", marks=pytest.mark.slow),
    ],
)
def test_it_is_left_to_autograd_in_silence_or_named(function, cause):
    identical(solved(function), solved(function, fused=False))
    with pytest.raises(ValueError, match=f"fused=True, but .*{cause}"):
        solved(function, fused=True)


def test_a_robust_loss_that_cannot_be_compiled_is_named_too():
    with pytest.raises(ValueError, match="median"):
        solved(torch.exp, robust=lambda s: s / s.detach().median(), fused=True)


def test_a_group_with_no_kernel_is_named():
    param = CASE["so5"].parameter(CASE["so5"].points())
    with pytest.raises(ValueError, match="the group 'so' has no kernel"):
        linearized(torch.sin, param, fused=True)


def test_a_wide_row_is_named():
    with pytest.raises(ValueError, match="more than 100 unknowns"):
        linearized(lambda x: x.sum(1), *by_rows(torch.ones(2, 101)), fused=True)


def test_fused_is_a_truth_value():
    with pytest.raises(TypeError, match="fused must be True, False or None"):
        solved(torch.exp, fused="yes")


@pytest.mark.parametrize("kind", ["random", "state"])
def test_a_function_that_changes_from_call_to_call_is_not_frozen(kind):
    counts, calls = itertools.count(1), []

    def function(x):
        calls.append(1)
        return x + (torch.rand(2, dtype=F64) if kind == "random" else 1 / next(counts))

    solved(function)
    assert len(calls) > 4
    with pytest.raises(ValueError, match="from call to call"):
        solved(function, fused=True)


def test_a_kernel_does_not_lead_where_float32_overflows():
    w = weights(80, dtype=torch.float32)
    errors = tlm.Residuals(lambda x: x.exp().log() - 100, w)
    tlm.LieLeastSquares([w], errors).step()
    assert errors().isfinite() and w > 85


def test_a_wrong_kernel_is_not_trusted(monkeypatch):
    right = Program.by_unknowns
    monkeypatch.setattr(Program, "by_unknowns", lambda *args: [x * 1.01 for x in right(*args)])
    term.kernel_of.cache_clear()
    try:
        identical(solved(torch.exp), solved(torch.exp, fused=False))
        with pytest.raises(ValueError, match="differs from autograd"):
            solved(torch.exp, fused=True)
    finally:
        term.kernel_of.cache_clear()


def test_nor_is_one_that_autograd_cannot_check():
    """The root's NaN, which is not used, reaches all of autograd's derivatives."""
    term.kernel_of.cache_clear()
    with pytest.raises(ValueError, match="no finite derivatives here"):
        solved(lambda x: torch.stack([x, -x]).sqrt()[0], fused=True)


def test_data_and_numbers_may_change_between_steps():
    w, data, numbers = weights(0, 0), torch.ones(2, dtype=F64), {"gain": 1.0}
    errors = tlm.Residuals(lambda x: numbers["gain"] * x - data, w, fused=True)
    opt = tlm.LieLeastSquares([w], errors)
    for gain, datum in (2.0, 1), (2.0, 5), (4.0, 5):
        numbers["gain"] = gain
        data.fill_(datum)
        opt.step()
        close(w, data / gain)


def test_data_that_the_function_edits_is_taken_as_it_was_at_each_op():
    def function(x):
        factor = torch.ones(2, dtype=F64)
        shifted = x + factor
        return shifted * factor.mul_(3)

    x = torch.randn(3, 2, dtype=F64)
    close(linearized(function, *by_rows(x), fused=True).residuals, 3 * (x + 1))


def test_a_network_in_the_function_is_no_obstacle():
    scene, network = scans(), torch.nn.Sequential(torch.nn.Linear(3, 3), torch.nn.GELU()).double()
    errors = tlm.Residuals(
        lambda pose: network(scene.points).softmax(-1) * scene.errors(pose),
        (scene.poses, scene.scan_of),
        fused=True,
    )
    opt = tlm.LieLeastSquares([scene.poses], errors, manifold="se3")
    opt.step()
    opt.solution(scene.poses).sum().backward()
    assert opt.status == "converged" and network[0].weight.grad.any()


def test_other_sizes_and_scales_compile_nothing_new():
    term.kernel_of.cache_clear()
    for count, each, scale in (2, 9, 1.0), (3, 3, 2.0), (16, 2, 0.5), (40, 16, 3):
        points = torch.randn(count, each, 3)
        poses = torch.eye(4).repeat(count, 1, 1).requires_grad_()
        errors = tlm.Residuals(
            lambda pose, points=points: (
                (se3.apply(pose[:, None], points) - 2 * points) / len(points)
            ),
            (poses, torch.arange(count)),
            robust=tlm.robust.huber(scale),
            fused=True,
        )
        tlm.LieLeastSquares([poses], errors, manifold="se3").step()
    assert term.kernel_of.cache_info().misses == 1


@pytest.mark.slow
def test_the_cache_of_kernels_is_bounded():
    for width in range(1, term._MOST_KERNELS + 10):
        linearized(lambda x: x.sum(1), *by_rows(torch.ones(2, width)), fused=True)
    assert term.kernel_of.cache_info().currsize == term._MOST_KERNELS


def test_lbfgs_takes_the_kernel_too():
    scene = scans()
    errors = scene.residuals(fused=True)
    opt = tlm.LieLBFGS([scene.poses], manifold="se3", preconditioner=errors)
    solve(opt, errors)
    close(scene.poses, scene.best(), 1e-6)
    opt.preconditioner = tlm.Residuals(torch.erf, scene.poses, fused=True)
    with pytest.raises(ValueError, match="erf"):
        solve(opt, opt.preconditioner)


def test_a_new_kernel_may_leave_an_argument_unused():
    term.kernel_of.cache_clear()
    used, unused = weights([0, 0]), weights([1, 2])
    errors = tlm.Residuals(lambda x, y: x.exp() - 2, (used, [0]), (unused, [0]), fused=True)
    tlm.LieLeastSquares([used, unused], errors).step()
    close(used.exp(), [[2, 2]], 1e-9)
    identical(unused, weights([1, 2]))


def test_a_compiler_that_fails_gets_one_warning(monkeypatch):
    def broken(*arguments):
        raise RuntimeError("this llvmlite is broken")

    monkeypatch.setattr(term, "CpuResidual", broken)
    monkeypatch.setattr(term, "kernel_of", term.kernel_of.__wrapped__)
    monkeypatch.setattr(loading, "_warned", set())
    with pytest.warns(RuntimeWarning, match="llvmlite is broken.*autograd") as caught:
        for target in (2, 3):
            w = weights(0)
            tlm.LieLeastSquares([w], tlm.Residuals(lambda x, y=target: x - y, w)).step()
            close(w, [target], 1e-6)
    assert len(caught) == 1
