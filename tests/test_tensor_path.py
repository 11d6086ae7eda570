"""The path that a GPU takes: no syncs, few launches, one graph."""

import copy

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_lie_momentum as tlm
from helpers import CASE, CASES, F32, OPTIMIZERS, RETRACTIONS, close, feed, rotations

TRACEABLE = {"so3": (3, 3), "se3": (4, 4), "quat_wxyz": (4,), "euclidean": (5,)}
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.ops, self.devices = [], set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        if op.namespace == "aten":
            self.ops.append(op.__name__)
            leaves = tree_leaves([args, result])
            self.devices |= {t.device.type for t in leaves if torch.is_tensor(t)}
        return result


def blank_optimizer(kind, device, batches, **options):
    groups = []
    for name, shape in TRACEABLE.items():
        params = [torch.empty(*b, *shape, device=device, requires_grad=True) for b in batches]
        for p in params:
            p.grad = torch.empty_like(p)
        groups.append({"params": params, "manifold": name})
    return OPTIMIZERS[kind](groups, weight_decay=0.1, translation_scale=2, **options)


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("tensor_lr", [False, True])
def test_nothing_is_read_from_or_copied_to_the_device(kind, retraction, tensor_lr):
    """A meta tensor has no values, so any read would raise."""
    lr = torch.empty((), device="meta") if tensor_lr else 0.1
    opt = blank_optimizer(
        kind, "meta", [(), (), (2,), (3,), (99999,)], lr=lr, retraction=retraction
    )
    opt.step()
    with Recorder() as recorder:
        for _ in range(4):
            opt.step()
    assert recorder.devices == {"meta"}


@pytest.mark.parametrize("device", ["cpu", "cuda"])
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_fake_tensors_take_the_tensor_path_and_stay_on_their_device(device, kind):
    with FakeTensorMode():
        opt = blank_optimizer(kind, device, [(2,), (3,), (99999,)])
        opt.step()
        with Recorder() as recorder:
            for _ in range(4):
                opt.step()
    assert "linalg_cross.default" in recorder.ops and recorder.devices == {device}


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_the_number_of_ops_does_not_grow_with_the_parameters(kind):
    counts = []
    for n in (2, 60):
        opt = blank_optimizer(kind, "meta", [()] * n + [(i + 1,) for i in range(n)])
        opt.step()
        with Recorder() as recorder:
            opt.step()
        counts.append(len(recorder.ops))
    assert counts[0] == counts[1]


def model(kind, device="cpu", **options):
    torch.manual_seed(0)
    params = [
        CASE[name].parameter(CASE[name].points(n, dtype=F32).to(device))
        for name in ("so3", "se3_4x4", "xyzw", "euclidean")
        for n in ((2, 3) if name == "so3" else (2,))
    ]
    opt = OPTIMIZERS[kind](params, torch.tensor(0.05, device=device), **options)
    return params, opt, torch.optim.lr_scheduler.ExponentialLR(opt, 0.9)


def train(params, step, schedule):
    torch.manual_seed(1)
    for _ in range(6):
        for p in params:
            p.grad = torch.randn(p.shape).to(p.device)
            p.grad[0] = torch.nan
        step()
        schedule.step()
    return torch.cat([p.detach().flatten().cpu() for p in params])


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_compiles_to_one_graph_with_the_eager_result(kind, backend):
    torch._dynamo.reset()
    params, opt, schedule = model(kind)
    expected = train(params, opt.step, schedule)
    params, opt, schedule = model(kind)
    counter = CompileCounterWithBackend(backend)
    with torch._dynamo.config.patch(error_on_recompile=True):
        found = train(params, torch.compile(opt.step, backend=counter), schedule)
    close(found, expected, 2e-6)
    assert counter.frame_count == 1 and counter.op_count > 50
    assert opt.state[params[0]]["skipped"] == 6


@pytest.mark.parametrize("name", ["so5", "sphere", "matrix_se3", "so3"])
@pytest.mark.parametrize("dtype", [F32, torch.bfloat16])
def test_a_compiled_step_also_serves_what_is_not_traced(name, dtype):
    torch._dynamo.reset()
    p = CASE[name].parameter(CASE[name].points(2, dtype=dtype))
    twin, grads = copy.deepcopy(p), torch.randn(3, *p.shape)
    opt = tlm.LieMomentum([p], 0.1)
    opt.step = torch.compile(opt.step, backend="eager")
    close(feed(opt, p, grads), feed(tlm.LieMomentum([twin], 0.1, fused=False), twin, grads), 1e-6)


@pytest.mark.parametrize("batches", [[(2**15 + 1,)], [(3, 1000)], [(2,), (3,)], [(), ()]], ids=str)
@pytest.mark.parametrize("compiled", [False, True])
def test_blocks_and_joins_give_the_kernels_result_and_autograd_notices(batches, compiled):
    torch._dynamo.reset()
    params = [rotations(*batch) for batch in batches]
    params += [torch.nn.Parameter(torch.randn(batch, dtype=torch.float64)) for batch in batches]
    twins = copy.deepcopy(params)
    opt, kernel = tlm.LieMomentum(params, 0.1, fused=False), tlm.LieMomentum(twins, 0.1)
    step = torch.compile(opt.step, backend="aot_eager") if compiled else opt.step
    for _ in range(2):
        for p, twin in zip(params, twins, strict=True):
            p.grad = twin.grad = torch.randn_like(p)
        losses = [p.square().sum() for p in params]
        step(), kernel.step()
    for p, twin, loss in zip(params, twins, losses, strict=True):
        close(p, twin)
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            loss.backward()


@needs_cuda
@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_cuda_agrees_with_the_cpu(case, kind):
    start, grads = case.points(9), torch.randn(6, 9, *case.shape)
    for retraction in case.retractions:
        here, there = case.parameter(start), case.parameter(start.cuda())
        feed(OPTIMIZERS[kind]([there], retraction=retraction), there, grads.cuda())
        close(there.cpu(), feed(OPTIMIZERS[kind]([here], retraction=retraction), here, grads), 1e-9)


@needs_cuda
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_cuda_never_synchronizes(kind):
    params, opt, schedule = model(kind, "cuda")
    train(params, opt.step, schedule)
    torch.cuda.set_sync_debug_mode("error")
    try:
        for _ in range(4):
            opt.step()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert opt.state[params[0]]["skipped"] == 10


@needs_cuda
def test_cuda_has_no_kernel_to_insist_on():
    r = CASE["so3"].parameter(rotations().cuda())
    with pytest.raises(ValueError, match="no kernel"):
        feed(tlm.LieMomentum([r], 0.1, fused=True), r, [torch.ones_like(r)])
