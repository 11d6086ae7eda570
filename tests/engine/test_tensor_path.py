"""The path that a GPU takes: no syncs, few launches, one graph."""

import contextlib
import copy

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch._subclasses import FakeTensorMode
from torch.utils._pytree import tree_leaves

import torch_lie_momentum as tlm
from tests.support.helpers import (
    CASE,
    F32,
    FIXED,
    OPTIMIZERS,
    Recorder,
    basis,
    close,
    closure_of,
    feed,
    rotations,
)

TRACEABLE = {
    "so3": (3, 3),
    "se3": (4, 4),
    "quat_wxyz": (4,),
    "se2": (3, 3),
    "sim3": (3, 4),
    "euclidean": (5,),
}


WITH_A_ROW = TRACEABLE | {"3*quat_xyzw": (12,)}


def blank_optimizer(kind, device, batches, manifolds=WITH_A_ROW, **options):
    groups = []
    for name, shape in manifolds.items():
        params = [torch.empty(*b, *shape, device=device, requires_grad=True) for b in batches]
        for p in params:
            p.grad = torch.empty_like(p)
        groups.append({"params": params, "manifold": name})
    return OPTIMIZERS[kind](groups, weight_decay=0.1, translation_scale=2, **options)


@pytest.mark.parametrize(
    ("kind", "retraction"),
    [("adaptive", "exp"), ("nag", "cayley"), ("adam", "skew"), ("muon", "exp"), ("pose", "exp")],
)
@pytest.mark.parametrize("tensor_lr", [True, False])
@pytest.mark.slow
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


@pytest.mark.parametrize("device", ["cuda", "cpu"])
@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.slow
def test_fake_tensors_take_the_tensor_path_and_stay_on_their_device(device, kind):
    with FakeTensorMode():
        opt = blank_optimizer(kind, device, [(2,), (3,), (33000,)])
        opt.step()
        with Recorder() as recorder:
            for _ in range(4):
                opt.step()
    assert "linalg_cross.default" in recorder.ops and recorder.devices == {device}


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.slow
def test_the_number_of_ops_does_not_grow_with_the_parameters(kind):
    counts = []
    for n in (2, 60):
        opt = blank_optimizer(kind, "meta", [()] * n + [(i + 1,) for i in range(n)], TRACEABLE)
        opt.step()
        with Recorder() as recorder:
            opt.step()
        counts.append(len(recorder.ops))
    assert counts[0] == counts[1]


def model(kind):
    torch.manual_seed(0)
    params = [
        CASE[name].parameter(CASE[name].points(n, dtype=F32))
        for name in ("so3", "se3_4x4", "xyzw", "sim3_3x4", "se2_3x3", "euclidean")
        for n in ((2, 3) if name == "so3" else (2,))
    ]
    opt = OPTIMIZERS[kind](params, torch.tensor(0.05))
    return params, opt, torch.optim.lr_scheduler.ExponentialLR(opt, 0.9)


def train(params, step, schedule):
    torch.manual_seed(1)
    for _ in range(6):
        for p in params:
            p.grad = torch.randn(p.shape)
            p.grad[0] = torch.nan
        step()
        schedule.step()
    return torch.cat([p.detach().flatten() for p in params])


@pytest.mark.parametrize(
    ("kind", "backend"),
    [
        *((kind, "aot_eager") for kind in OPTIMIZERS),
        ("adaptive", "inductor"),
        ("adam", "inductor"),
        pytest.param("pose", "inductor", marks=pytest.mark.exhaustive),  # it takes most of a minute
        # Their graphs are parts of those two.
        pytest.param("nag", "inductor", marks=pytest.mark.exhaustive),
        pytest.param("muon", "inductor", marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.slow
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
@pytest.mark.slow
def test_a_compiled_step_also_serves_what_is_not_traced(name, dtype):
    torch._dynamo.reset()
    p = CASE[name].parameter(CASE[name].points(2, dtype=dtype))
    twin, grads = copy.deepcopy(p), torch.randn(3, *p.shape)
    opt = tlm.LieMomentum([p], 0.1)
    opt.step = torch.compile(opt.step, backend="eager")
    close(feed(opt, p, grads), feed(tlm.LieMomentum([twin], 0.1, fused=False), twin, grads), 1e-6)


@pytest.mark.parametrize("name", ["LieMomentum", "LieAdam", "LieMuon", "PoseAdam", "LieLBFGS"])
@pytest.mark.slow
def test_compiled_code_may_build_an_optimizer(name):
    def fit(target):
        p = torch.zeros(3).requires_grad_()
        opt = getattr(tlm, name)([p], **({} if name == "LieLBFGS" else {"lr": 0.1}))
        opt.step(closure_of(opt, lambda: (p - target).square().sum()))
        return p

    torch._dynamo.reset()
    close(torch.compile(fit, backend="eager")(torch.ones(3)), fit(torch.ones(3)), 1e-6)


@pytest.mark.parametrize("batches", [[(2**15 + 1,)], [(3, 1000)], [(2,), (3,)], [(), ()]], ids=str)
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.slow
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


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("device", ["cuda", "meta"])
@pytest.mark.parametrize("tensor_lr", [False, True])
@pytest.mark.slow
def test_every_input_of_the_graph_is_on_the_parameters_device(kind, device, tensor_lr):
    with FakeTensorMode() if device == "cuda" else contextlib.nullcontext():
        opt = blank_optimizer(kind, device, [(2,), (3,)], lr=torch.ones(1) if tensor_lr else 0.1)
        inputs = [t for t in tree_leaves(opt._before_graph()) if torch.is_tensor(t)]
    assert len(inputs) > 50 and {t.device.type for t in inputs} == {device}
    assert {t.dtype for t in inputs} == {F32, torch.int64}  # MPS has no float64


@pytest.mark.parametrize("kind", [*OPTIMIZERS, "lbfgs"])
def test_capture_in_a_cuda_graph_is_refused_with_nothing_changed(kind, monkeypatch):
    r = rotations()
    opt = tlm.LieLBFGS([r]) if kind == "lbfgs" else OPTIMIZERS[kind]([r])
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match=r"CUDA graph.*freeze"):
        feed(opt, r, torch.ones(1, 3, 3))
    assert not opt.state


def test_what_needs_float64_is_refused_on_mps_at_the_first_step():
    manifold = tlm.MatrixLieGroup(basis("se3"))  # of its own, so that nothing of it is cached
    with FakeTensorMode():
        p = torch.empty(4, 4, device="mps")
        p.manifold, p.grad = manifold, torch.empty(4, 4, device="mps")
        opt = tlm.LieMomentum([p], 0.1)
        with pytest.raises(ValueError, match="float64, which MPS lacks"):
            opt.step()
    assert not opt.state


@pytest.mark.parametrize("kind", FIXED)
def test_large_ordinary_weights_skip_as_the_kernel_does(kind):
    start, grads = torch.randn(20_000), torch.randn(3, 20_000)
    grads[1, 5] = torch.inf
    p, twin = (torch.nn.Parameter(start.clone()) for _ in "ab")
    opt = OPTIMIZERS[kind]([p], fused=False)
    close(feed(opt, p, grads), feed(OPTIMIZERS[kind]([twin]), twin, grads), 1e-5)
    assert opt.state[p]["skipped"] == 1
