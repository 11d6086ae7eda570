"""The kernel's machine code, threads, cache, and its absence."""

import os
import platform
import re
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from llvmlite.binding import parse_assembly

import torch_lie_momentum as tlm
from tests.support.helpers import (
    CASE,
    F32,
    OPTIMIZERS,
    close,
    feed,
    identical,
    program,
    rotations,
)
from torch_lie_momentum.compiler import cache, code, host
from torch_lie_momentum.kernels.cpu import compile_step
from torch_lie_momentum.kernels.variants import Variant

ONE_STEP = """
    import sys, warnings, torch, torch_lie_momentum as tlm
    p = torch.nn.Parameter(torch.eye(3))
    p.grad = tlm.so3.hat(torch.tensor([0.0, 0, -1]))
    def step(**options):
        p.data = torch.eye(3)
        tlm.LieMomentum([p], 0.5, manifold="so3", **options).step()
        assert torch.allclose(tlm.so3.log(p), torch.tensor([0, 0, 0.5]))
"""


@pytest.fixture
def thread_count():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def large_run(kind="nag", name="so3", **options):
    generator = torch.Generator().manual_seed(0)
    shapes = [(n, *CASE[name].shape) for n in (30011, 1, 4097)]
    start = [CASE[name].manifold.projx(torch.randn(s, generator=generator)) for s in shapes]
    params = [CASE[name].parameter(values.contiguous()) for values in start]
    opt = OPTIMIZERS[kind](params, **{"fused": True} | options)
    for _ in range(5):
        for p in params:
            p.grad = torch.randn(p.shape, generator=generator)
            p.grad.view(-1)[1::997] = torch.nan
        opt.step()
    return params, opt.state_dict()["state"]


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_the_arithmetic_is_in_vector_instructions(monkeypatch):
    modules = []
    monkeypatch.setattr(code, "Function", lambda module, _: modules.append(str(module)))
    compile_step(Variant("momentum", "rotation3", "float32", "exp", False))
    target, options = code._host()
    assembly = target.create_target_machine(**options).emit_assembly(parse_assembly(modules[0]))
    packed, single = (re.findall(rf"(?:mul|add|sub|sqrt)\d*{k}s\b", assembly) for k in "ps")
    assert len(packed) > 100 and not single
    assert not re.search(r"\b(fast|nnan|ninf)\b", modules[0])


@pytest.mark.parametrize("kind", ["adaptive", "adam"])
@pytest.mark.slow
def test_the_result_does_not_depend_on_the_threads(kind, thread_count, monkeypatch):
    thread_count(1)
    expected = large_run(kind)
    for count in (2, 5):
        thread_count(count)
        identical(large_run(kind), expected)
    monkeypatch.setattr(host, "_openmp", lambda: None)
    monkeypatch.setattr(host, "_COST_OF_A_NEW_THREAD", 1)
    identical(large_run(kind), expected)


def test_without_openmp_only_a_large_call_starts_a_thread(thread_count, monkeypatch):
    thread_count(2)
    monkeypatch.setattr(host, "_openmp", lambda: None)
    with mock.patch.object(threading, "Thread", wraps=threading.Thread) as started:
        tlm.so3.exp(torch.zeros(8192, 3))
        assert not started.called
        tlm.so3.exp(torch.zeros(200_000, 3))
        assert started.call_count == 1


@pytest.mark.skipif(sys.platform != "linux", reason="torch has GNU's OpenMP there")
def test_a_process_that_is_no_fork_uses_torchs_own_team():
    assert host.numbering()


def test_uses_as_many_threads_as_torch_and_one_for_small_steps(thread_count, monkeypatch):
    """The large step is enough for three even where they must be started, as on Windows."""
    teams, run, params = [], host.run, [rotations(n, dtype=F32) for n in (100, 400_000)]
    monkeypatch.setattr(host, "run", lambda *a: (teams.append(a[2]), run(*a)))
    thread_count(3)
    for r in params:
        feed(tlm.LieMomentum([r], 0.1), r, [torch.ones_like(r)])
    assert teams == [1, 3]


@pytest.mark.parametrize("name", ["so3", "se3_4x4", "wxyz"])
@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.slow
def test_large_batches_agree_with_the_tensor_path(name, kind, side):
    options = {"trivialization": side, "retraction": "skew" if side == "left" else "exp", "lr": 0.3}
    (ours, a), (theirs, b) = (large_run(kind, name, fused=f, **options) for f in (True, False))
    for i in range(3):
        close(ours[i], theirs[i], 2e-3 if side == "left" else 2e-5)  # skew has a double root
        assert a[i]["skipped"] == b[i]["skipped"] > 0


@pytest.mark.slow
def test_two_python_threads_each_with_an_optimizer():
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda _: large_run(), range(4)))
    identical(results, [large_run()] * 4)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.slow
def test_works_beside_and_within_forked_workers():
    program("""
        import multiprocessing, torch, torch_lie_momentum as tlm
        torch.set_num_threads(2)
        p = torch.nn.Parameter(tlm.so3.random(50000)); p.grad = torch.ones_like(p)
        opt = tlm.LieMomentum([p], 0.1, manifold="so3", fused=True)
        opt.step()
        for epoch in range(2):
            options = {"num_workers": 2, "multiprocessing_context": "fork"}
            loader = torch.utils.data.DataLoader(range(8), **options)
            assert sum(opt.step() or int(batch) for batch in loader) == 28
        child = multiprocessing.get_context("fork").Process(target=opt.step, daemon=True)
        child.start(); child.join(30)
        assert child.exitcode == 0
    """)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork, and GNU OpenMP to hang")
@pytest.mark.parametrize("in_the_parent", ["import torch_lie_momentum", ""], ids=["known", "new"])
@pytest.mark.slow
def test_works_when_first_used_in_a_forked_child(in_the_parent):
    """Each tensor is too small for torch's own threads, and together they are enough for ours."""
    program(f"""
        import multiprocessing, torch
        {in_the_parent}
        torch.set_num_threads(2)
        torch.ones(10**6).sin()
        def step():
            import torch_lie_momentum as tlm
            params = [torch.zeros(10_000) for _ in range(20)]
            for p in params:
                p.grad = torch.ones_like(p)
            tlm.LieAdam(params, 1.0, fused=True).step()
            assert all(p[-1] < -0.99 for p in params)
        child = multiprocessing.get_context("fork").Process(target=step, daemon=True)
        child.start(); child.join(40)
        assert child.exitcode == 0
    """)


@pytest.mark.slow
def test_a_broken_llvmlite_gives_one_warning_and_the_tensor_path(tmp_path):
    (tmp_path / "llvmlite.py").write_text("raise OSError('no libLLVM')")
    source = """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        step(); step(retraction="exp", trivialization="left")
    ours = [w for w in caught if "llvmlite" in str(w.message)]
    assert len(ours) == 1 and "no libLLVM" in str(ours[0].message)
    try:
        step(fused=True)
    except ValueError as error:
        print(error)
    """
    done = program(ONE_STEP + source, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert "fused=True needs the kernel" in done.stdout


def stored_number(number):
    """By a function that is compiled anew."""
    body, found = code.Body(1), torch.zeros((), dtype=torch.int64)
    code.integers(body.arguments[0])[0] = number
    function = body.compiled()
    function.ctypes(found.data_ptr())
    return found.item()


def test_the_disk_cache_is_used_and_may_be_damaged_or_impossible(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "write", written := mock.Mock(wraps=cache.write))
    assert [*map(stored_number, [1, 2, 1, 2])] == [1, 2, 1, 2] and written.call_count == 2
    for entry in tmp_path.rglob("*.o"):
        os.truncate(entry, entry.stat().st_size // 2)
    assert [*map(stored_number, [1, 2, 1, 2])] == [1, 2, 1, 2] and written.call_count == 4
    # A file where a folder should be cannot be written to, even by root.
    monkeypatch.setenv("XDG_CACHE_HOME", str(entry))
    assert stored_number(1) == 1


def test_the_disk_cache_stays_small(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "_MOST_FILES", 4)
    assert [*map(stored_number, range(9))] == [*range(9)]
    assert 0 < len([*tmp_path.rglob("*.o")]) <= 4
