"""A residual's Triton kernel: on a GPU where there is one, and otherwise in the interpreter."""

import importlib.util
import os
from unittest import mock

import pytest
import torch
from torch.nn.functional import grid_sample

import torch_lie_momentum as tlm
from tests.kernels.test_triton import DEVICE, by_default, targets  # noqa: F401
from tests.least_squares.fused import test_ops
from tests.least_squares.fused.helpers import assert_as_by_autograd, by_rows
from tests.support.helpers import F32, F64, ROOT, close, program
from tests.support.scenes import scans
from torch_lie_momentum import se3
from torch_lie_momentum.compiler import printer
from torch_lie_momentum.least_squares.fused import launch, term

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton"),
    pytest.mark.usefixtures("by_default"),
]


@pytest.fixture(autouse=True)
def launches(monkeypatch):
    seen, run = [], launch.TritonResidual.run
    monkeypatch.setattr(launch.TritonResidual, "run", lambda *args: seen.append(args) or run(*args))
    term.kernel_of.cache_clear()
    yield seen
    term.kernel_of.cache_clear()


def on_the_device(*tensors):
    return by_rows(*(each.to(DEVICE) for each in tensors))


@pytest.mark.parametrize("name", test_ops.OF_ONE)
def test_a_function_of_one_number(name, launches):
    numbers = test_ops.NUMBERS[test_ops.NUMBERS.isfinite() & (test_ops.NUMBERS.abs() != 1e-9)]
    assert_as_by_autograd(test_ops.named(name), *on_the_device(numbers), atol=1e-15)
    assert launches


@pytest.mark.parametrize("name", test_ops.OF_TWO)
def test_a_function_of_two_numbers(name):
    numbers = test_ops.NUMBERS[test_ops.NUMBERS.abs() < 100]
    assert_as_by_autograd(
        test_ops.named(name), *on_the_device(*torch.cartesian_prod(numbers, numbers).T)
    )


@pytest.mark.parametrize("dtype", [F64, F32], ids=str)
def test_a_solve_past_one_block_with_an_index_and_a_whole_input(dtype, launches):
    scene, results = scans(20, dtype=dtype), []
    points, seen = scene.points.to(DEVICE), scene.targets.to(DEVICE)
    for fused in True, False:
        poses = scene.poses.detach().clone().to(DEVICE).requires_grad_()
        gain = points.new_ones(3, requires_grad=True)
        errors = tlm.Residuals(
            lambda pose, gain: se3.apply(pose, gain * points) - seen,
            (poses, scene.scan_of),
            gain,
            robust=tlm.robust.huber(0.2),
            fused=fused,
        )
        groups = [{"params": [poses], "manifold": "se3"}, {"params": [gain]}]
        tlm.LieLeastSquares(groups, errors, max_iter=3).step()
        results.append(poses)
    close(*results, 1e-9 if dtype == F64 else 1e-3)
    assert len(launches) >= 4


def test_the_gradients_of_a_solution_and_of_its_covariance(launches):
    scene, results = scans(20), []
    points, seen = scene.points.to(DEVICE), scene.targets.to(DEVICE).requires_grad_()
    for fused in True, False:
        poses = scene.best().detach().to(DEVICE).requires_grad_()
        errors = tlm.Residuals(
            lambda pose: (se3.apply(pose, points) - seen).sinh(),
            (poses, scene.scan_of),
            fused=fused,
        )
        opt = tlm.LieLeastSquares([poses], errors, manifold="se3")
        opt.step()
        loss = opt.solution(poses).sum() + opt.covariance(poses).sum()
        results += torch.autograd.grad(loss, seen)
    close(*results, 1e-7)
    assert len({launch[0] for launch in launches}) == 3


def test_an_image_is_sampled(launches):
    image = torch.randn(1, 2, 5, 7, dtype=F64, device=DEVICE)
    assert_as_by_autograd(
        lambda x: grid_sample(image, x[None, None], align_corners=False)[0, :, 0].T,
        *on_the_device(3 * torch.rand(150, 2, dtype=F64) - 1.5),
    )
    assert launches


def test_a_kernel_that_is_wrong_on_the_device_is_not_trusted(monkeypatch):
    monkeypatch.setitem(printer._OPERATIONS, "native_cos", "tl.sin({})")
    w = torch.ones(3, device=DEVICE, requires_grad=True)
    with pytest.raises(ValueError, match="differs from autograd"):
        tlm.LieLeastSquares([w], tlm.Residuals(torch.sin, w, fused=True)).step()


def test_where_triton_cannot_build_it_warns_once_and_takes_autograd(monkeypatch):
    from triton.runtime import JITFunction, interpreter

    for kind in JITFunction, interpreter.InterpretedFunction:
        monkeypatch.setattr(kind, "run", mock.Mock(side_effect=RuntimeError("no C compiler")))
    w = torch.zeros(3, device=DEVICE, requires_grad=True)
    opt = tlm.LieLeastSquares([w], tlm.Residuals(lambda w: w * w + w - 2, w))
    with pytest.warns(RuntimeWarning, match=r"no C compiler.*left to autograd") as caught:
        opt.step(), opt.step()
    assert len(caught) == 1
    close(w.cpu(), torch.ones(3), 1e-5)


def test_what_would_take_triton_too_long_is_left_to_autograd_at_once(launches):
    def errors(x):
        for _ in range(40):
            x = x.tanh() + x.flip(1)
        return x

    w = torch.rand(2, 3, device=DEVICE, requires_grad=True)
    with pytest.raises(ValueError, match="too long"):
        tlm.LieLeastSquares([w], tlm.Residuals(errors, (w, [0, 1]), fused=True)).step()
    assert not launches


def test_it_compiles_for_each_target():
    """In a process without the interpreter."""
    env = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    source = f"""
        import torch, triton, torch_lie_momentum as tlm
        from gpu_resources import TARGETS, ASTSource, printer
        from torch_lie_momentum.least_squares.fused import launch
        pose, points = torch.eye(4)[None].requires_grad_(), torch.randn(9, 3)
        volume = torch.randn(1, 1, 4, 4, 4)
        def errors(x):
            grid = tlm.se3.apply(x, points).sin().abs()[None, None, None] ** 1.5
            return torch.nn.functional.grid_sample(volume, grid, align_corners=True).flatten()
        errors = tlm.Residuals(errors, (pose, [0] * 9), robust=tlm.robust.cauchy(1))
        opt = tlm.LieLeastSquares([pose], errors, manifold="se3")
        opt.step()
        program = opt._earlier[0].tiling.program
        function = launch.residual_function(program, program.code())
        signature = dict(streams="*i64", count="i64", columns="i64")
        for target in {targets()!r}:
            options = printer.options(amd=target.startswith("gfx"))
            assert triton.compile(ASTSource(function, signature), TARGETS[target], options).kernel
    """
    program(source, env=env | {"PYTHONPATH": str(ROOT / "benchmarks")}, timeout=900)
