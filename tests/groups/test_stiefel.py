"""Orthogonal weights of any shape."""

import copy
import math

import geoopt
import numpy as np
import pytest
import torch
from scipy.linalg import hadamard

import torch_lie_momentum as tlm
from tests.support import reference
from tests.support.helpers import (
    F32,
    F64,
    OPTIMIZERS,
    RETRACTIONS,
    Recorder,
    close,
    feed,
    identical,
    orthogonality,
    python_calls,
    scalars,
)

every_kind = pytest.mark.parametrize("kind", OPTIMIZERS)


def weight(*shape, dtype=F64):
    return torch.nn.Parameter(torch.nn.init.orthogonal_(torch.empty(shape, dtype=dtype)))


def error(matrix):
    return orthogonality(matrix if matrix.shape[-2] >= matrix.shape[-1] else matrix.mT)


@pytest.mark.parametrize("shape", [(9, 4), (5, 1), (40, 39)], ids=str)
@pytest.mark.parametrize("lr", [0.02, 1e-5, 0.3, 30])
@pytest.mark.parametrize("nesterov", [True, False])
def test_momentum_is_carried_by_projection_and_retracted_by_the_polar_factor(shape, lr, nesterov):
    p, grads = weight(*shape), torch.randn(6, *shape, dtype=F64)
    point, x, z = p.detach().numpy().copy(), np.zeros(shape), None
    for grad in grads.numpy():
        y = -lr * reference.on_tangent(point, grad)
        x = y + 0.9 * (x + nesterov * y - (nesterov * y if z is None else z))
        point = reference.polar(point + x)
        x, z = (reference.on_tangent(point, vector) for vector in (x, nesterov * y))
    opt = tlm.LieMomentum([p], lr, nesterov=nesterov, manifold="stiefel")
    close(feed(opt, p, grads), point, 1e-11)


@every_kind
@pytest.mark.parametrize(
    "shape", [(4, 2, 3, 3), (9, 1, 2, 2), (4, 4, 1, 1), (3, 1, 3, 1), (2, 2, 1, 1)], ids=str
)
@pytest.mark.parametrize("dtype", [F64, torch.bfloat16], ids=str)
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last], ids=str)
def test_a_convolution_is_its_matrix(kind, shape, dtype, layout, tmp_path):
    start, grads = weight(*shape).detach().to(dtype), torch.randn(5, *shape)
    grads[1, 0, 0, 0, 0] = torch.nan
    conv = torch.nn.Parameter(start.clone(memory_format=layout))
    matrix = torch.nn.Parameter(start.flatten(1).clone())
    opt = OPTIMIZERS[kind]([conv], manifold="stiefel_conv")
    feed(opt, conv, grads[:2])
    resumed = OPTIMIZERS[kind]([conv], manifold="stiefel_conv")
    resumed.load_state_dict(opt.state_dict())
    with torch.autocast("cpu"), tlm.TensorBoardLogger(resumed, tmp_path) as log:
        feed(resumed, conv, grads[2:])
        log(0)
    expected = feed(OPTIMIZERS[kind]([matrix], manifold="stiefel"), matrix, grads.flatten(2))
    close(conv.flatten(1), expected, 1e-12 if dtype == F64 else 8e-3)
    logged = scalars(tmp_path)
    assert logged["group0/skipped"] == {0: 1} and logged["group0/step_angle"][0] > 0


@every_kind
@pytest.mark.parametrize("batch", [(), (3,), (2, 3)], ids=str)
def test_a_wide_matrix_is_a_tall_one_transposed(kind, batch):
    start = geoopt.EuclideanStiefel().random(*batch, 7, 3, dtype=F64).detach()
    grads = torch.randn(5, *batch, 7, 3)
    tall = geoopt.ManifoldParameter(start.clone(), geoopt.EuclideanStiefel())
    wide = torch.nn.Parameter(start.mT.contiguous())
    feed(OPTIMIZERS[kind]([wide], manifold="stiefel"), wide, grads.mT)
    close(wide.mT, feed(OPTIMIZERS[kind]([tall]), tall, grads))


def tiny_matrices(shape):
    """Eight, five gradients of which one has NaN, and the copies that make a large batch."""
    start = torch.randn(8, *shape, dtype=F64).sign() if shape == (1, 1) else torch.randn(8, *shape)
    tlm.project_([start := start.double()], "stiefel")
    grads = torch.randn(5, 8, *shape)
    grads[2, 3] = torch.nan
    return start, grads, 2100 // math.prod(shape) + 128


tiny_shapes = pytest.mark.parametrize("shape", [(3, 2), (2, 8), (4, 1), (4, 4), (1, 1)], ids=str)


@every_kind
@tiny_shapes
@pytest.mark.parametrize("lr", [0.01, 0.4, 6])
@pytest.mark.slow
def test_a_large_batch_of_tiny_matrices_steps_as_small_ones_do(kind, shape, lr):
    start, grads, copies = tiny_matrices(shape)
    p = start.repeat(copies, 1, 1)
    opt = OPTIMIZERS[kind]([p], lr, manifold="stiefel")
    feed(opt, p, grads[:-1].repeat(1, copies, 1, 1))
    with Recorder() as recorder:
        feed(opt, p, grads[-1:].repeat(1, copies, 1, 1))
    expected = feed(OPTIMIZERS[kind]([start], lr, manifold="stiefel"), start, grads)
    close(p, expected.repeat(copies, 1, 1), 1e-9)
    assert opt.state[p]["skipped"] == copies
    assert lr > 0.01 or not [op for op in recorder.ops if "bmm" in op]


@every_kind
@tiny_shapes
@pytest.mark.slow
def test_a_large_batch_of_tiny_matrices_takes_very_long_steps_as_small_ones_do(kind, shape):
    """Each such step multiplies a difference in rounding, so each starts from the same point."""
    small, grads, copies = tiny_matrices(shape)
    large = small.repeat(copies, 1, 1)
    of_small, of_large = (OPTIMIZERS[kind]([p], 30, manifold="stiefel") for p in (small, large))
    for grad in grads:
        expected = feed(of_small, small, [grad]).repeat(copies, 1, 1)
        close(feed(of_large, large, [grad.repeat(copies, 1, 1)]), expected, 1e-9)
        large.copy_(expected)
    assert of_large.state[large]["skipped"] == copies


def test_python_does_no_work_for_each_matrix_of_a_batch():
    def calls(count):
        p = torch.eye(40, 2).repeat(count, 1, 1)
        opt, grads = tlm.LieMomentum([p], 0.01, manifold="stiefel"), torch.ones(1, *p.shape)
        feed(opt, p, grads)
        return python_calls(lambda: feed(opt, p, grads))

    calls(2)  # fits the polynomial
    assert calls(500) == calls(2)


@every_kind
def test_whatever_torch_or_hadamard_gives_is_a_start(kind):
    shapes = [(1, 1), (1, 6), (6, 1), (2, 2), (3, 3), (4, 9), (9, 4), *[(6, 6)] * 4]
    starts = [weight(*shape, dtype=F32).detach() for shape in shapes]
    starts += [
        torch.tensor(hadamard(n) / n**0.5, dtype=F32)[:rows] for n, rows in ((2, 2), (8, 8), (8, 3))
    ]
    for start in starts:
        p = torch.nn.Parameter(start.clone())
        feed(OPTIMIZERS[kind]([p], 1e-3, manifold="stiefel"), p, torch.randn(5, *p.shape))
        assert error(p) < 2e-6 and (p - start).abs().max() < 0.1


def test_a_gain_is_refused_and_not_dropped():
    p = torch.nn.Parameter(torch.nn.init.orthogonal_(torch.empty(4, 9), gain=2))
    with pytest.raises(ValueError, match="project_"):
        feed(tlm.LieMuon([p], 0.1, manifold="stiefel"), p, torch.ones(1, 4, 9))


@every_kind
@pytest.mark.parametrize("form", ["radial", "rank one", "random"])
def test_any_finite_gradient_gives_a_point_on_the_manifold(kind, form):
    for size in np.geomspace(1e-30, 3e37, 35):
        p = weight(12, 5, dtype=F32)
        opt = OPTIMIZERS[kind]([p], 1, manifold="stiefel")
        for _ in range(3):
            grad = {
                "radial": p.detach(),
                "rank one": torch.randn(12, 1) * torch.rand(5),
                "random": torch.rand(12, 5),
            }
            assert error(feed(opt, p, [size * grad[form]])) < 2e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "lr"),
    [
        ("nag", 1e-3),
        pytest.param("adaptive", 0.1, marks=pytest.mark.exhaustive),
        pytest.param("adam", 1e-3, marks=pytest.mark.exhaustive),
        ("muon", 0.1),
    ],
)
def test_10000_float32_steps_stay_on_the_manifold(kind, lr):
    p, grads = weight(96, 32, dtype=F32), 0.1 * torch.randn(40, 96, 32)
    opt = OPTIMIZERS[kind]([p], lr, manifold="stiefel")
    assert max(error(feed(opt, p, grads)) for _ in range(250)) < 2e-5


@pytest.mark.parametrize(
    "shape", [(64, 64), (8, 8), (300, 300), (300, 8), (32, 96), (300, 280)], ids=str
)
@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("spectrum", ["flat", "random"])
def test_a_step_of_length_one_is_matmuls_and_one_read(shape, retraction, spectrum, monkeypatch):
    p, reads, listed = weight(*shape, dtype=F32), [], torch.Tensor.tolist
    opt = tlm.LieMomentum([p], 1e-9, 0, manifold="stiefel", retraction=retraction)
    start = feed(opt, p, [torch.zeros(shape)]).double().numpy()
    grad = np.random.default_rng(0).normal(size=shape)
    if shape[0] == shape[1]:
        step = reference.skew(reference.polar(reference.skew(grad)) if spectrum == "flat" else grad)
        step /= np.linalg.norm(step, 2)
        grad, expected = -step @ start, reference.solve(step, retraction) @ start
    else:
        step = (
            reference.on_tangent(start, grad)
            if shape[0] > shape[1]
            else reference.on_tangent(start.T, grad.T).T
        )
        grad = -step / np.linalg.norm(step, 2)
        expected = reference.polar(start - grad)
    p.grad, opt.param_groups[0]["lr"] = torch.from_numpy(grad).float(), 1
    monkeypatch.setattr(torch.Tensor, "tolist", lambda t: reads.append(t) or listed(t))
    with Recorder() as recorder:
        opt.step()
    close(p, expected, 3e-6)
    assert (
        len(reads)
        + sum(op.startswith(("_local_scalar", "item", "is_nonzero")) for op in recorder.ops)
        == 1
    )
    assert F64 not in recorder.dtypes and not [
        op for op in recorder.ops if "eig" in op or "svd" in op
    ]
    assert shape[0] == shape[1] or recorder.largest < max(shape) ** 2 or min(shape) > 100


@pytest.mark.parametrize("shape", [(1,), (3, 0)], ids=str)
@pytest.mark.parametrize("name", ["stiefel", "stiefel_conv"])
def test_a_shape_that_is_no_matrix_is_refused(shape, name):
    with pytest.raises(ValueError, match=f"{name} needs"):
        tlm.LieAdam([torch.zeros(shape)], manifold=name)


def test_state_moves_between_geoopts_manifold_and_the_string():
    p = geoopt.ManifoldParameter(weight(5, 2), geoopt.EuclideanStiefel())
    grads = torch.randn(2, 5, 2)
    opt = tlm.LieAdam([p])
    twin = torch.nn.Parameter(feed(opt, p, grads).clone())
    other = tlm.LieAdam([twin], manifold="stiefel")
    other.load_state_dict(copy.deepcopy(opt.state_dict()))
    identical(feed(other, twin, grads), feed(opt, p, grads))
