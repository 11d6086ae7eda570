"""The kernel's machine code, threads, cache, and its absence."""

import os
import platform
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torch_lie_momentum as tlm
from helpers import CASE, F32, OPTIMIZERS, ROOT, close, feed, identical, program, rotations
from torch_lie_momentum.kernels import compiler, job, threads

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
    for p in params:
        p.grad = torch.randn(p.shape, generator=generator)
        p.grad.view(-1)[1::997] = torch.nan
    for _ in range(5):
        opt.step()
    return params, opt.state_dict()["state"]


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_the_arithmetic_is_in_vector_instructions():
    kernel = compiler.compile_kernel(
        job.Variant("momentum", "matrix", 4, "exp", False), cache=False
    )
    assembly = kernel._library.get_asm_str()
    packed, single = (re.findall(rf"(?:mul|add|sub|sqrt)\d*{k}s\b", assembly) for k in "ps")
    assert len(packed) > 100 and not single
    assert not re.search(r"\b(fast|nnan|ninf)\b", kernel.inspect_llvm())


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_the_result_does_not_depend_on_the_threads(kind, thread_count, monkeypatch):
    thread_count(1)
    expected = large_run(kind)
    for count in (2, 5):
        thread_count(count)
        identical(large_run(kind), expected)
    monkeypatch.setattr(threads, "_openmp", lambda: None)
    identical(large_run(kind), expected)


def test_uses_as_many_threads_as_torch_and_one_for_small_steps(thread_count, monkeypatch):
    teams, run = [], threads.run
    monkeypatch.setattr(threads, "run", lambda *a: (teams.append(a[2]), run(*a)))
    thread_count(3)
    for n in (100, 100_000):
        r = rotations(n, dtype=F32)
        feed(tlm.LieMomentum([r], 0.1), r, [torch.ones_like(r)])
    assert teams == [1, 3]


@pytest.mark.parametrize("name", ["so3", "se3_4x4", "wxyz"])
@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("side", ["right", "left"])
def test_large_batches_agree_with_the_tensor_path(name, kind, side):
    options = {"trivialization": side, "retraction": "skew" if side == "left" else "exp", "lr": 0.3}
    (ours, a), (theirs, b) = (large_run(kind, name, fused=f, **options) for f in (True, False))
    for i in range(3):
        close(ours[i], theirs[i], 2e-3 if side == "left" else 2e-5)  # skew has a double root
        assert a[i]["skipped"] == b[i]["skipped"] > 0


def test_two_python_threads_each_with_an_optimizer():
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda _: large_run(), range(4)))
    identical(results, [large_run()] * 4)


def swap(change, opt, r):
    state = opt.state[r]
    buffer = state.get("z", state.get("exp_avg"))
    if change == "data":
        r.data = r.data.clone()
    elif change == "transposed":
        r.data = r.data.mT
    elif change == "double":
        r.data = r.data.double()
    elif change == "state":
        opt.state[r] = {k: v.clone() if torch.is_tensor(v) else v for k, v in state.items()}
    elif change == "state.data":
        buffer.data = torch.zeros_like(buffer)
    elif change == "shared":
        r.share_memory_(), buffer.share_memory_()
    elif change == "cleared":
        state.clear()
    elif change == "deleted":
        del opt.state[r]
    elif change == "removed":
        opt.param_groups[0]["params"].pop(0)
    elif change == "options":
        opt.param_groups[0].update(retraction="cayley", trivialization="left")


SWAPS = ["data", "transposed", "double", "state", "state.data", "shared", "cleared", "deleted"]
GRADIENTS = {
    "none": lambda grad: None,
    "sparse": lambda grad: grad.to_sparse(1),
    "strided": lambda grad: grad.mT,
    "negated": torch._neg_view,
    "nan": lambda grad: grad * torch.nan,
}


@pytest.mark.parametrize("change", [*SWAPS, "removed", "options", *GRADIENTS])
@pytest.mark.parametrize("count", [2, 12])
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_follows_what_the_user_changes_between_steps(change, count, kind):
    def run(fused, forget):
        torch.manual_seed(0)
        params = [rotations(5, dtype=F32) for _ in range(count)]
        opt = OPTIMIZERS[kind](params, fused=fused)
        for step in range(8):
            if step == 4:
                swap(change, opt, params[0])
            for p in params:
                p.grad = torch.randn(p.shape).to(p.dtype)
            if step == 4 and change in GRADIENTS:
                params[0].grad = GRADIENTS[change](params[0].grad)
            if forget:
                opt._plans.clear()
            opt.step()
        return torch.stack([p.double() for p in params]), opt.state[params[0]]["skipped"]

    expected, skipped = run(fused=False, forget=True)
    for fused in (True, False):
        found, counted = run(fused, forget=False)
        close(found, expected, 1e-5)
        assert counted == skipped


@pytest.mark.parametrize("lazy", ["zeros", "negation"])
def test_gradients_that_torch_has_not_written_out(lazy, fused):
    w = torch.nn.Parameter(torch.ones(1))
    opt = tlm.LieMomentum([w], 0.5, fused=fused)
    w.grad = torch._efficientzerotensor(1) if lazy == "zeros" else torch.tensor([2j]).conj().imag
    opt.step()
    assert w.item() == (1 if lazy == "zeros" else 2)


def test_a_parameter_may_grow_with_its_state(fused):
    r = rotations(2)
    opt = tlm.LieMomentum([r], 0.1, fused=fused)
    feed(opt, r, torch.randn(2, 2, 3, 3))
    grown = CASE["so3"].parameter(r.detach().repeat(2, 1, 1))
    opt.param_groups[0]["params"][0], opt.state[grown] = grown, opt.state.pop(r)
    with pytest.raises(ValueError, match="another shape"):
        feed(opt, grown, torch.ones(1, 4, 3, 3))
    opt.state[grown].update({key: opt.state[grown][key].repeat(2, 1) for key in "xyz"})
    feed(opt, grown, torch.ones(1, 4, 3, 3))
    assert torch.equal(grown[:2], grown[2:]) and not torch.equal(grown[:2], r)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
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


def test_a_broken_numba_gives_one_warning_and_the_tensor_path(tmp_path):
    (tmp_path / "numba.py").write_text("raise OSError('no libLLVM')")
    source = """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        step(); step(retraction="exp", trivialization="left")
    ours = [w for w in caught if "Numba" in str(w.message)]
    assert len(ours) == 1 and "no libLLVM" in str(ours[0].message)
    try:
        step(fused=True)
    except ValueError as error:
        print(error)
    """
    done = program(ONE_STEP + source, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert "fused=True needs the kernel" in done.stdout


@pytest.mark.slow
def test_the_disk_cache_is_used_and_may_be_damaged_or_impossible(tmp_path):
    shutil.copytree(
        ROOT / "torch_lie_momentum",
        tmp_path / "torch_lie_momentum",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    source = """
    step(fused=True)
    (kernel,) = tlm.kernels.launch._kernels.values()
    print(kernel.cache_hits)
    """
    # A file where a folder should be cannot be written to, even by root.
    (tmp_path / "torch_lie_momentum/kernels/__pycache__").touch()
    (tmp_path / "blocked").touch()

    def hits(cache):
        env = os.environ | dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(cache))
        return int(program(ONE_STEP + source, cwd=tmp_path, env=env).stdout)

    assert [hits(tmp_path / "cache"), hits(tmp_path / "cache")] == [0, 1]
    (entry,) = (tmp_path / "cache").rglob("*.nbc")
    entry.write_bytes(b"damaged")
    assert [hits(tmp_path / "cache"), hits(tmp_path / "blocked")] == [0, 0]
