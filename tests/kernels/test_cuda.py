"""For a machine with a GPU, beside test_triton.py, which runs on one too."""

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import CASE, CASES, F32, OPTIMIZERS, close, feed, identical

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def model(kind, device="cuda", **options):
    torch.manual_seed(0)
    cases = [CASE[name] for name in ("so3", "so3", "se3_4x4", "xyzw", "euclidean")]
    params = [case.parameter(case.points(999, dtype=F32).to(device)) for case in cases]
    for p in params:
        p.grad = torch.randn(p.shape).to(device)
    return params, OPTIMIZERS[kind](params, torch.tensor(0.05, device=device), **options)


def stepped(params, step):
    for _ in range(5):
        step()
    return torch.cat([p.detach().flatten().cpu() for p in params])


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_agrees_with_the_cpu(case, kind, fused):
    start, grads = case.points(9), torch.randn(6, 9, *case.shape)
    for retraction in case.retractions:
        here, there = case.parameter(start), case.parameter(start.cuda())
        feed(
            OPTIMIZERS[kind]([there], retraction=retraction, fused=fused and None),
            there,
            grads.cuda(),
        )
        close(there.cpu(), feed(OPTIMIZERS[kind]([here], retraction=retraction), here, grads), 1e-9)


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_never_synchronizes_after_the_first_step(kind, fused):
    params, opt = model(kind, fused=fused)
    opt.step()
    torch.cuda.set_sync_debug_mode("error")
    try:
        for _ in range(4):
            for p in params:
                p.grad = torch.full_like(p, torch.nan)
            opt.step()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert opt.state[params[0]]["skipped"] == 4 * 999


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_any_stream_and_any_device_give_the_same_bits(kind):
    params, opt = model(kind, fused=True)
    expected, last = stepped(params, opt.step), f"cuda:{torch.cuda.device_count() - 1}"
    with torch.cuda.stream(torch.cuda.Stream()):
        params, opt = model(kind, fused=True)
        identical(stepped(params, opt.step), expected)
    params, opt = model(kind, last, fused=True)
    identical(stepped(params, opt.step), expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_a_compiled_step_is_the_eager_one(kind):
    torch._dynamo.reset()
    (params, opt), (twins, other) = model(kind), model(kind)
    close(stepped(params, torch.compile(opt.step)), stepped(twins, other.step), 1e-4)


def test_capture_is_refused_unless_it_is_capturable():
    _, opt = model("adam")
    opt.step()
    with pytest.raises(RuntimeError, match="CUDA graph"), torch.cuda.graph(torch.cuda.CUDAGraph()):
        opt.step()


@pytest.mark.slow
def test_takes_more_than_two_to_the_31_numbers():
    if torch.cuda.mem_get_info()[0] < 40e9:
        pytest.skip("needs 40 GB")
    p = torch.zeros(2**31 + 9, device="cuda")
    p.grad = torch.ones_like(p)
    tlm.LieAdam([p], 1, fused=True).step()
    close(torch.stack(p.aminmax()).cpu(), -torch.ones(2), 1e-5)
