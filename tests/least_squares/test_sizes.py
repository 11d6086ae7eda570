"""Sizes at which a careless Jacobian, or JᵀJ, would be huge. Each is a linear fit."""

import re
import sys
from pathlib import Path

import pytest
import torch

import torch_lie_momentum as tlm
from tests.least_squares.test_residuals import zeros
from tests.support.helpers import F64, ROOT, program, solve


def one_long_row(whole):
    w, x = zeros(1, 2), torch.rand(100_000, dtype=F64)
    return w, tlm.Residuals(lambda p: p[:, :1] * x + p[:, 1:] - 2 * x - 1, w if whole else (w, [0]))


def wide_nodes():
    w, x = zeros(10, 128), torch.randn(100_000, 128, dtype=F64)
    index = torch.randint(10, (100_000,))
    return w, tlm.Residuals(lambda p: ((p - 1) * x).sum(1, True), (w, index))


def large_whole_input():
    w, targets = zeros(10_000), torch.randn(10_000, dtype=F64)
    return w, tlm.Residuals(lambda p: (3 * p + p.roll(1) - targets)[:, None], w)


def wide_index():
    w, index = zeros(20_000), torch.randint(20_000, (100, 1000))
    x = torch.randn(100, 1000, dtype=F64)
    return w, tlm.Residuals(lambda p: (p * x).sum(1, True) - 1, (w, index))


def random_graph():
    w, (i, j) = zeros(10_000, 6), torch.randint(10_000, (2, 50_000))
    truth = torch.randn(10_000, 6, dtype=F64)
    return w, tlm.Residuals(lambda a, b: b - a - (truth[j] - truth[i]), (w, i), (w, j))


def load_the_libraries():
    """Any optimizer imports torch's compiler, and 10,000 rows get a kernel from llvmlite."""
    w = zeros(10_000, 1)
    tlm.LieLeastSquares([w], tlm.Residuals(lambda p: p - 1, (w, torch.arange(len(w))))).step()


def peak():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e6


def gigabytes_to_solve(w, errors, with_lbfgs):
    load_the_libraries()
    before = peak()
    start = errors().item()
    if with_lbfgs:
        solve(tlm.LieLBFGS([w], preconditioner=errors, max_iter=3), errors, 1)
    else:
        tlm.LieLeastSquares([w], errors, max_iter=4).step()
    assert errors() < 1e-12 * start
    return peak() - before


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="measures memory as Linux reports it")
@pytest.mark.parametrize(
    ("case", "most"),
    [
        ("one_long_row(False)", 0.05),
        ("one_long_row(True)", 0.05),
        ("wide_nodes()", 0.44),  # the Jacobian takes 0.1, and the function itself 0.3
        ("wide_index()", 0.04),
        ("random_graph()", 0.23),
        pytest.param("large_whole_input()", 1.84, marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.parametrize("with_lbfgs", [True, False])
def test_it_is_solved_in_little_memory(case, most, with_lbfgs, tmp_path, monkeypatch):
    # If only the first kernels were cached, loading LLVM's compiler would count as the problem's.
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    source = f"from {__name__} import *; print(gigabytes_to_solve(*{case}, {with_lbfgs}))"
    assert float(program(source, cwd=ROOT).stdout) < most


def gigabytes_to_give_up():
    """On compiling a frozen network, beyond what autograd needs for it."""
    layers = [torch.nn.Linear(3, 256), torch.nn.Tanh(), torch.nn.Linear(256, 256), torch.nn.Tanh()]
    network = torch.nn.Sequential(*layers, torch.nn.Linear(256, 6)).requires_grad_(False)
    peaks = []
    for fused in False, None:
        codes = torch.zeros(1000, 3, requires_grad=True)
        errors = tlm.Residuals(lambda z: network(z) - 1, (codes, torch.arange(1000)), fused=fused)
        tlm.LieLeastSquares([codes], errors, max_iter=1).step()
        peaks.append(peak())
    return peaks[1] - peaks[0]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="measures memory as Linux reports it")
def test_giving_up_on_compiling_is_cheap():
    source = f"from {__name__} import *; print(gigabytes_to_give_up())"
    assert float(program(source, cwd=ROOT).stdout) < 0.05


def test_a_jacobian_that_cannot_fit_is_refused_with_its_size():
    w = zeros(10_000_000)
    errors = tlm.Residuals(lambda p: p[:, None] - 1, w)
    with pytest.raises(MemoryError, match=r"needs 800,000.0 GB.*Index the parameter"):
        solve(tlm.LieLBFGS([w], preconditioner=errors, history_size=1), errors)
    assert not w.any()
