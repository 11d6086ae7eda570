"""Parameters and gradients whose numbers lie in another order."""

import numpy as np
import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import (
    CASES,
    F32,
    F64,
    OPTIMIZERS,
    VECTOR,
    Recorder,
    close,
    feed,
)

every_case = pytest.mark.parametrize("case", CASES, ids=str)
every_kind = pytest.mark.parametrize("kind", OPTIMIZERS)


@every_case
@every_kind
@pytest.mark.parametrize("layout", ["transposed", "sliced", "gradient"])
def test_strides_make_no_difference(case, kind, layout, fused):
    start, grads = case.points(4), torch.randn(3, 4, *case.shape, dtype=F64)
    storage = torch.zeros(8, *case.shape[:-1], case.shape[-1] + 1, dtype=F64)
    views = {
        "transposed": start.mT.contiguous().mT,
        "sliced": storage[::2, ..., 1:],
        "gradient": start.clone(),
    }
    p, twin = case.parameter(start), case.parameter(start)
    p.data = views[layout].copy_(start)
    strides = p.stride()
    feed(OPTIMIZERS[kind]([p], fused=fused and None), p, grads.mT.contiguous().mT)
    close(views[layout], feed(OPTIMIZERS[kind]([twin]), twin, grads))
    assert p.stride() == strides and not storage[1::2].any() and not storage[..., 0].any()


def assert_stepped_in_place(make, parameter, reordered, start, grads, tolerance):
    p, twin = parameter(reordered(start)), parameter(start.clone())
    opt, other = make([p]), make([twin])
    feed(opt, p, [reordered(grads[0]), grads[1]])  # a gradient in another order is still right
    feed(other, twin, grads[:2])
    opt.load_state_dict(other.state_dict())
    feed(opt, p, [reordered(grads[2])])
    p.grad = reordered(grads[3])
    with Recorder() as recorder:
        opt.step()
    assert recorder.largest <= 1 and not p.is_contiguous()
    close(p, feed(other, twin, grads[2:]), tolerance)


@every_kind
@pytest.mark.parametrize("dtype", [F32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("order", [(0, 2, 3, 1), (3, 2, 1, 0)], ids=["channels_last", "reversed"])
def test_weights_in_another_order_are_stepped_where_they_lie(kind, dtype, order):
    def reordered(values):
        return values.permute(order).contiguous().permute(np.argsort(order).tolist())

    start, grads = torch.randn(4, 3, 1, 5).to(dtype), torch.randn(4, 4, 3, 1, 5).to(dtype)
    assert_stepped_in_place(OPTIMIZERS[kind], torch.nn.Parameter, reordered, start, grads, 1e-6)


def by_columns(values):
    return values.mT.contiguous().mT


@pytest.mark.parametrize("case", [c for c in CASES if c.kernel and len(c.shape) == 2], ids=str)
@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("nag", F64),
        pytest.param("adaptive", F32, marks=pytest.mark.slow),
        pytest.param("adam", torch.bfloat16, marks=pytest.mark.slow),
    ],
)
def test_a_kernel_steps_transposed_matrices_where_they_lie(case, kind, dtype):
    start, grads = case.points(19, dtype=dtype), torch.randn(4, 19, *case.shape).to(dtype)
    assert_stepped_in_place(OPTIMIZERS[kind], case.parameter, by_columns, start, grads, 1e-5)


@pytest.mark.parametrize("shape", [(9, 4), (4, 9), (3, 9, 4), (2, 3, 4, 9)], ids=str)
@every_kind
def test_transposed_frames_are_not_copied(shape, kind):
    start = torch.randn(shape, dtype=F64)
    tlm.project_([start], "stiefel")
    p, twin = by_columns(start), start.clone()
    copies = []
    for each in (p, twin):
        opt = OPTIMIZERS[kind]([each], manifold="stiefel")
        feed(opt, each, [each.square()] * 2)
        with Recorder() as recorder:
            opt.step()
        assert opt.state[each][VECTOR[kind]].stride() == each.stride()
        copies.append(sum(op.startswith(("copy_", "clone", "contiguous")) for op in recorder.ops))
    close(p, twin)
    assert copies[0] <= copies[1]


@every_kind
def test_complex_weights_are_stepped_where_they_lie_as_pairs(kind):
    pairs, grads = torch.randn(5, 2), torch.randn(3, 5, dtype=torch.complex64)
    p = torch.view_as_complex(pairs.clone())
    opt = OPTIMIZERS[kind]([p])
    feed(opt, p, grads[:2])
    p.grad = grads[2]
    with Recorder() as recorder:
        opt.step()
    assert recorder.largest <= 1
    close(torch.view_as_real(p), feed(OPTIMIZERS[kind]([pairs]), pairs, torch.view_as_real(grads)))
