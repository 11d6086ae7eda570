"""The compiled loop, against the same iterations on tensors."""

import os
import signal
import sys
import threading

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import CASES, F32, F64, close, identical
from tests.support.scenes import scans
from torch_lie_momentum import se3
from torch_lie_momentum.least_squares.batched import Batched
from torch_lie_momentum.least_squares.loop import launch


@pytest.fixture(autouse=True)
def _only_the_loop_takes_a_kernel(monkeypatch):
    iterate = Batched.following

    def checked(self, *args):
        assert not any(self._linearizer.fused)
        return iterate(self, *args)

    monkeypatch.setattr(Batched, "following", checked)


@pytest.mark.parametrize("case", [case for case in CASES if case.kernel], ids=str)
@pytest.mark.parametrize("dtype", [F64, F32], ids=str)
@pytest.mark.every_group
def test_its_iterations_are_those_on_tensors(case, dtype):
    """On SO(2) two unknowns stand for one angle, which costs both paths half their digits."""
    start, targets = case.points(6, dtype=dtype), case.points(12, dtype=dtype)
    weights, results = 1 + 200 * (torch.rand_like(targets) > 0.8), []
    for fused in True, False:
        param = case.parameter(start)
        errors = tlm.Residuals(
            lambda x: ((x - targets) * weights).flatten(1),
            (param, torch.arange(12) % 5),
            fixed={param: torch.arange(6) == 1},
            fused=fused,
        )
        opt = tlm.LieLeastSquares([param], errors, max_iter=2)
        opt.step()
        results.append([param, opt.state[param]["scale"] / 200])
    identical(results[0][0][[1, 5]], start[[1, 5]])
    torch.testing.assert_close(*results, rtol=0, atol=1e-7 if dtype == F64 else 1e-2)


@pytest.mark.parametrize("poses", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (5, 10))])
def test_problems_of_several_nodes_and_terms(poses):
    truth, results = se3.exp(torch.randn(3 * poses, 6, dtype=F64) / 2), []
    first = torch.arange(3 * poses).flip(0)
    second = first - first % poses + (first + 1) % poses
    seen = se3.between(truth[first], truth[second]) + 0.05 * torch.randn_like(truth)
    for fused in True, False:
        x = torch.eye(4, dtype=F64).repeat(3 * poses, 1, 1).requires_grad_()
        terms = [
            tlm.Residuals(
                lambda a, b: (se3.between(a, b) - seen)[:, :3], (x, first), (x, second), fused=fused
            ),
            tlm.Residuals(lambda a: a - truth[::poses], (x, first.flip(0)[::poses]), fused=fused),
        ]
        tlm.LieLeastSquares([x], terms, manifold="se3", max_iter=4).step()
        results.append(x)
    close(*results, 1e-9)


@pytest.mark.parametrize("max_iter", [1, 3, 100])
@pytest.mark.parametrize("dtype", [F64, F32], ids=str)
def test_one_sparse_problem_with_held_parts_shared_weights_and_outliers(max_iter, dtype):
    """It has more edges than a chunk has tiles, and a term with several tiles in a row."""
    truth, results = se3.exp(torch.randn(40, 6, dtype=dtype) / 4), []
    first = torch.arange(150) % 40
    second = (first + torch.randint(1, 5, first.shape)) % 40
    noise, points = torch.randn(150, 6, dtype=dtype) ** 3 / 100, torch.randn(7, 3, dtype=dtype)
    seen = se3.log(se3.between(truth[first], truth[second])) + noise
    for fused in True, False:
        x, bias = torch.eye(4, dtype=dtype).repeat(41, 1, 1), torch.zeros(6, dtype=dtype)
        terms = [
            tlm.Residuals(
                lambda a, b, bias: se3.log(se3.between(a, b)) + bias - seen,
                (x.requires_grad_(), first),
                (x, second),
                bias.requires_grad_(),
                robust=tlm.robust.huber(0.1),
                fixed={x: {"translation": torch.arange(41)[:, None] == torch.tensor([3, 3, 9])}},
                fused=fused,
            ),
            tlm.Residuals(
                lambda a: se3.apply(a[:, None], points) - se3.apply(truth[:3, None], points),
                (x, [0, 1, 2]),
                fixed={x: torch.arange(41) == 5},
                fused=fused,
            ),
            tlm.Residuals(lambda bias: 3 * bias, bias, fused=fused),
        ]
        groups = [{"params": [x], "manifold": "se3"}, {"params": [bias]}]
        opt = tlm.LieLeastSquares(groups, terms, max_iter=max_iter)
        opt.step()
        assert opt.status == ("converged" if max_iter == 100 else "max_iter")
        results.append([x, bias])
    torch.testing.assert_close(*results, rtol=0, atol=1e-7 if dtype == F64 else 2e-3)


def test_a_sparse_problem_goes_on_from_a_pause_with_the_same_bits(monkeypatch):
    def solved_chain():
        w, links = torch.zeros(300, dtype=F64, requires_grad=True), torch.arange(299)
        errors = tlm.Residuals(
            lambda a, b: torch.stack([10 * (b - a.square()), 1 - a], 1), (w, links), (w, links + 1)
        )
        opt = tlm.LieLeastSquares([w], errors, max_iter=2000)
        opt.step()
        assert opt.status == "converged" and opt.state[w]["step"] > 20
        return w

    close(expected := solved_chain(), torch.ones(300, dtype=F64))
    monkeypatch.setattr(launch, "_FIRST_BUDGET", 1)
    monkeypatch.setattr(launch, "_PAUSE_AFTER", 0)
    identical(solved_chain(), expected)


def solved(scene, rows=slice(None)):
    poses = scene.poses.detach().clone().requires_grad_()
    points = scene.points[rows]
    targets = scene.targets[rows]
    errors = tlm.Residuals(
        lambda pose: se3.apply(pose, points) - targets,
        (poses, scene.scan_of[rows]),
        robust=tlm.robust.cauchy(0.2),
    )
    opt = tlm.LieLeastSquares([poses], errors, manifold="se3")
    opt.step()
    return poses, opt.state[poses]["search"]


def test_an_answer_depends_on_neither_neighbours_nor_threads_nor_pauses(monkeypatch):
    scene, threads = scans(600), torch.get_num_threads()
    expected = solved(scene)
    identical(
        [each[7] for each in solved(scene, scene.scan_of == 7)], [each[7] for each in expected]
    )
    try:
        for count in 1, 3:
            torch.set_num_threads(count)
            identical(solved(scene), expected)
    finally:
        torch.set_num_threads(threads)
    monkeypatch.setattr(launch, "_FIRST_BUDGET", 1e5)
    monkeypatch.setattr(launch, "_PAUSE_AFTER", 0)
    identical(solved(scene), expected)


def test_the_function_is_called_at_the_start_and_the_end():
    scene, calls = scans(), []
    errors = tlm.Residuals(
        lambda pose: calls.append(1) or scene.errors(pose), (scene.poses, scene.scan_of)
    )
    opt = tlm.LieLeastSquares([scene.poses], errors, manifold="se3")
    opt.step()
    assert len(calls) == 2 and opt.state[scene.poses]["step"] > 4


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends itself a signal")
def test_ctrl_c_leaves_the_loop_with_its_progress():
    """Left alone, each of these problems crawls along its valley for thousands of iterations."""
    w = torch.tensor([-1.2, 1], dtype=F64).repeat(1000, 1).requires_grad_()

    def valley(x):
        return torch.stack([1e4 * (x[:, 1] - (2000 * x[:, 0]).sin()), 9 - x[:, 0]], 1)

    errors = tlm.Residuals(valley, (w, torch.arange(len(w))), fused=True)
    opt = tlm.LieLeastSquares([w], errors, max_iter=1)
    opt.step()
    before, opt.param_groups[0]["max_iter"] = errors().item(), 10**6
    timer = threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT])
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # it may be ignored
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            opt.step()
    finally:
        signal.signal(signal.SIGINT, inherited)
    assert errors() < before and opt.status is None
    assert 0 < opt.converged(w).sum() < len(w)
