"""Complex matrices, held to their real embeddings, and to all that real ones promise."""

import copy
import io
import math

import geoopt
import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import (
    OPTIMIZERS,
    RETRACTIONS,
    ROOT,
    SIDES,
    VECTOR,
    close,
    closure_of,
    descend,
    feed,
    identical,
    scalars,
    solve,
)

C64, C128 = torch.complex64, torch.complex128
EVERY = OPTIMIZERS | {
    "lbfgs": lambda params, **options: tlm.LieLBFGS(params, max_iter=2, **options)
}
FORMS = {
    "u4": ("unitary", (3, 4, 4)),
    "u1": ("unitary", (5, 1, 1)),
    "u2": ("unitary", (2, 3, 2, 2)),
    "u3": ("stiefel", (3, 3)),
    "tall": ("stiefel", (3, 5, 2)),
    "wide": ("stiefel", (3, 7)),
    "conv": ("stiefel_conv", (3, 2, 2, 2)),
    "square conv": ("stiefel_conv", (4, 2, 2, 1)),
}
every_form = pytest.mark.parametrize("form", FORMS)
every_kind = pytest.mark.parametrize("kind", OPTIMIZERS)
with_lbfgs = pytest.mark.parametrize("kind", EVERY)


def matrices(form, values):
    return values.flatten(1) if "conv" in form else values


def point(form, dtype=C128):
    shape = FORMS[form][1]
    u, _, vh = torch.linalg.svd(matrices(form, torch.randn(shape, dtype=C128)), False)
    return torch.nn.Parameter((u @ vh).reshape(shape).to(dtype).contiguous())


def error(matrix):
    matrix = matrix.detach().to(C128)
    gram = matrix.mH @ matrix if matrix.shape[-2] > matrix.shape[-1] else matrix @ matrix.mH
    return (gram - torch.eye(gram.shape[-1])).abs().max().item()


def embedded(matrix):
    a, b = matrix.real, matrix.imag
    return torch.cat([torch.cat([a, -b], -1), torch.cat([b, a], -1)], -2)


def optimizer(kind, form, p, **options):
    return EVERY[kind]([p], manifold=FORMS[form][0], **options)


def train(opt, p, steps):
    """On a loss that depends on the shape alone."""
    phases = torch.arange(p.numel(), dtype=torch.float64).view(p.shape).square()
    target = torch.polar(phases.cos(), phases).to(p.dtype)
    for _ in range(steps):
        opt.step(closure_of(opt, lambda: (p - target).abs().pow(3).sum()))
    return p.detach()


@every_form
@every_kind
@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(C128, 1e-11), (C64, 2e-5)], ids=["128", "64"])
def test_follows_its_real_embedding_step_for_step(form, kind, retraction, side, dtype, tolerance):
    p, options = point(form, dtype), {"retraction": retraction, "trivialization": side}
    twin = torch.nn.Parameter(embedded(matrices(form, p.detach())))
    opt = optimizer(kind, form, p, **options)
    if kind in ("adam", "pose"):  # the embedding holds each number twice, so norms are √2 as large
        options |= {"lr": 0.05 * math.sqrt(2), "eps": 1e-8 * math.sqrt(2)}
    other = OPTIMIZERS[kind]([twin], manifold="stiefel", **options)
    for grad in torch.randn(6, *p.shape, dtype=dtype):
        expected = feed(other, twin, [embedded(matrices(form, grad))])
        close(embedded(matrices(form, feed(opt, p, [grad]))), expected, tolerance)
    assert error(matrices(form, p)) < tolerance and opt.state[p][VECTOR[kind]].dtype == dtype


@pytest.mark.parametrize("n", [1, 2, 7, pytest.param(256, marks=pytest.mark.slow)])
@pytest.mark.parametrize("retraction", RETRACTIONS)
def test_so_does_a_step_of_any_size(n, retraction):
    for length in [1e-6, 0.3, 1, 1.29, 1.31, 3, 7, 300] if n < 256 else [0.3, 1.2]:
        step = torch.randn(n, n, dtype=C128)
        step = (step - step.mH) + 1j * torch.eye(n)  # so that its spectrum is lopsided
        step *= length / torch.linalg.matrix_norm(step, 2)
        p, twin = torch.eye(n, dtype=C128), torch.eye(2 * n, dtype=torch.float64)
        opt = tlm.LieMomentum([p], 1, retraction=retraction, manifold="unitary")
        other = tlm.LieMomentum([twin], 1, retraction=retraction, manifold="so")
        close(embedded(feed(opt, p, [step])), feed(other, twin, [embedded(step)]), 1e-11)
        assert opt.state[p]["saturated"] == other.state[twin]["saturated"]


@pytest.mark.parametrize("form", ["u4", "u1", "tall"])
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.slow
def test_so_does_lbfgs(form, side):
    p, weights = point(form), torch.randn(FORMS[form][1], dtype=C128)
    twin, (n, m) = torch.nn.Parameter(embedded(p.detach())), p.shape[-2:]

    def loss(u):
        return (u - weights).abs().pow(3).sum()

    def read_out():
        a, b, c, d = twin[:, :n, :m], twin[:, :n, m:], twin[:, n:, :m], twin[:, n:, m:]
        return torch.complex(a + d, c - b) / 2

    options = {"manifold": "stiefel", "trivialization": side, "max_iter": 4}
    found = solve(tlm.LieLBFGS([p], **options), lambda: loss(p), 1)
    assert found == pytest.approx(
        solve(tlm.LieLBFGS([twin], **options), lambda: loss(read_out()), 1)
    )
    close(embedded(p), twin, 1e-9)


@pytest.mark.parametrize("shape", [(6, 2), (6, 6)], ids=str)
@pytest.mark.parametrize(("dtype", "tolerance"), [(C128, 1e-11), (C64, 1e-4)], ids=["128", "64"])
def test_lbfgs_solves_a_hermitian_eigenproblem(shape, dtype, tolerance):
    matrix, weights = torch.randn(6, 6, dtype=dtype), torch.arange(shape[1], 0, -1)
    matrix, w = matrix + matrix.mH, torch.eye(*shape, dtype=dtype, requires_grad=True)
    odd = torch.ones(3, dtype=dtype.to_real(), requires_grad=True)  # which shifts the flat vectors
    opt = tlm.LieLBFGS([{"params": [odd]}, {"params": [w], "manifold": "stiefel"}])

    def loss():
        return (w.conj() * (matrix @ w) * weights).real.sum() + odd.square().sum()

    solve(opt, loss)
    assert opt.status == "converged"
    close(loss(), (torch.linalg.eigvalsh(matrix)[: shape[1]] * weights).sum(), tolerance)


@pytest.mark.parametrize("form", ["u4", "u1", "tall"])
@pytest.mark.parametrize("whole", [False, True], ids=["indexed", "whole"])
@pytest.mark.slow
def test_residuals_take_a_few_evaluations(form, whole):
    p = point(form)
    target = p.detach() + 0.05 * torch.randn_like(p)
    tlm.project_([target], FORMS[form][0])
    scales = torch.logspace(-1, 1, target[0].numel())[:, None]
    errors = tlm.Residuals(
        lambda u: (torch.view_as_real(u - target).flatten(1, 2) * scales).flatten(1),
        p if whole else (p, torch.arange(len(p))),
    )
    opt = tlm.LieLBFGS([p], preconditioner=errors, manifold=FORMS[form][0])
    assert min(solve(opt, errors)[:8]) < 1e-20 and opt.status == "converged"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "kind", "lr"),
    [
        ((32, 32), "nag", 1e-3),
        ((8, 48), "adam", 0.1),
        pytest.param((64, 1, 1), "muon", 0.1, marks=pytest.mark.exhaustive),
    ],
    ids=str,
)
def test_10000_complex64_steps_stay_on_the_group(shape, kind, lr):
    p, grads = torch.randn(shape, dtype=C64), 0.1 * torch.randn(41, *shape, dtype=C64)
    name = "unitary" if shape[-1] == shape[-2] else "stiefel"
    tlm.project_([p], name)
    opt = OPTIMIZERS[kind]([p], lr, manifold=name)
    assert max(error(feed(opt, p, grads)) for _ in range(244)) < 2e-5


@every_form
@with_lbfgs
@pytest.mark.slow
def test_a_resumed_run_is_bit_identical_and_is_logged(form, kind, tmp_path):
    p, file = point(form, C64), io.BytesIO()
    opt = optimizer(kind, form, p)
    train(opt, p, 3)
    torch.save(opt.state_dict(), file)
    twin = copy.deepcopy(p)
    resumed = optimizer(kind, form, twin)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    with torch.autocast("cpu"), tlm.TensorBoardLogger(resumed, tmp_path) as log:
        train(resumed, twin, 3)
        log(0)
    identical(twin, train(opt, p, 3))
    logged = {tag: values[0] for tag, values in scalars(tmp_path).items()}
    assert logged["group0/step_angle"] > 0 < logged["group0/grad_norm"]
    assert logged["group0/distance"] < 1e-5


@pytest.mark.parametrize("kind", ["nag", "adaptive", "adam", "muon", "lbfgs"])
def test_format_1_still_opens(kind):
    """Never regenerate this file: it stands for what users have stored."""
    saved = torch.load(ROOT / "tests/data/format_1_unitary.pt", weights_only=False)[kind]
    params, names = saved["params"], [None, "stiefel", "stiefel_conv"]
    assert type(params[0].manifold) is tlm.Unitary
    opt = EVERY[kind]([{"params": [p], "manifold": m} for p, m in zip(params, names, strict=True)])
    opt.load_state_dict(saved["optimizer"])
    identical(opt.state_dict()["state"], saved["optimizer"]["state"])
    opt.step(closure_of(opt, lambda: sum((p - 0.5j).abs().pow(3).sum() for p in params)))
    for p, expected in zip(params, saved["after"], strict=True):
        close(p, expected, 1e-8)


@pytest.mark.parametrize("form", ["u4", "u1", "tall"])
@every_kind
def test_a_bad_gradient_is_skipped_and_any_finite_one_is_taken(form, kind):
    p = point(form, C64)
    opt, before, grad = optimizer(kind, form, p), p.detach().clone(), torch.randn_like(p)
    grad.imag[1, 0, 0] = torch.nan
    identical(feed(opt, p, [grad])[1], before[1])
    assert opt.state[p]["skipped"] == 1 and not torch.equal(p[0], before[0])
    for size in torch.logspace(-30, 30, 7):
        assert error(feed(opt, p, [size * torch.randn_like(p)])) < 2e-5


@pytest.mark.parametrize("form", ["u4", "tall"])
@every_kind
@pytest.mark.parametrize("way", ["sparse", "views", "separate", "tensor lr", "cast", "compiled"])
@pytest.mark.slow
def test_the_form_of_the_tensors_makes_no_difference(form, kind, way):
    p = point(form)
    twin, grads = copy.deepcopy(p), torch.randn(3, *p.shape, dtype=C128)
    if way == "views":
        p.data = p.data.mH.contiguous().mH
    params = [each.detach() for each in p] if way == "separate" else [p]
    lr = torch.tensor(0.0625) if way == "tensor lr" else 0.0625
    opt = OPTIMIZERS[kind](params, lr, manifold=FORMS[form][0])
    step = torch.compile(opt.step, backend="eager") if way == "compiled" else opt.step
    torch._dynamo.reset()
    for grad in grads:
        if way == "cast":
            p.data = p.data.to(C64 if p.dtype == C128 else C128)
        given = {"sparse": grad.to_sparse(1), "views": grad.mH.contiguous().mH}.get(way, grad)
        for param, part in zip(params, given if way == "separate" else [given], strict=True):
            param.grad = part.to(param.dtype)
        step()
    expected = feed(optimizer(kind, form, twin, lr=0.0625), twin, grads)
    close(p.resolve_conj(), expected, 1e-5 if way == "cast" else 1e-11)


@every_form
def test_values_are_checked_and_projected(form):
    name, exact = FORMS[form][0], point(form).detach()
    p = 1.5 * exact
    with pytest.raises(ValueError, match=r"distance 1\.25.*project_"):
        feed(tlm.LieAdam([p], manifold=name), p, [exact])
    tlm.project_([p], name)
    close(p, exact)


def test_bad_declarations_are_named():
    for values, name, message in [
        (torch.eye(3), "unitary", 'complex dtype.*"so"'),
        (torch.eye(4, dtype=C64), "so", 'real floating-point.*"unitary"'),
        (torch.ones(4, dtype=C64), "unitary", r"phases is \(\.\.\., 1, 1\)"),
        (torch.eye(4, 2, dtype=C64), "unitary", r"needs the shape \(\.\.\., n, n\)"),
    ]:
        with pytest.raises((TypeError, ValueError), match=f"parameter 0.*{message}"):
            tlm.LieAdam([values], manifold=name)
    weight = torch.randn(8, 4, 1, 1, dtype=C64)
    with pytest.raises(ValueError, match='"stiefel_conv"'):
        tlm.project_([weight], "stiefel")
    for call in (tlm.Unitary().projx, lambda x: tlm.Unitary().dist(x, x)):
        with pytest.raises(TypeError, match="complex dtype"):
            call(torch.eye(3))


def test_state_of_real_matrices_is_refused():
    real, p = torch.eye(5, 2), torch.eye(5, 2, dtype=C64)
    opt = tlm.LieAdam([real], manifold="stiefel")
    feed(opt, real, [torch.ones(5, 2)])
    with pytest.raises(ValueError, match=r"'exp_avg' is torch\.float32"):
        tlm.LieAdam([p], manifold="stiefel").load_state_dict(opt.state_dict())


@pytest.mark.parametrize("form", ["u4", "wide", "conv"])
def test_one_that_has_lost_its_manifold_gets_a_warning(form):
    p = point(form)
    with pytest.warns(UserWarning, match=f'manifold="{FORMS[form][0]}"'):
        feed(tlm.LieAdam([p]), p, [torch.ones_like(p)])


@pytest.mark.parametrize("n", [1, 4])
def test_it_is_a_geoopt_manifold_like_its_embedding(n):
    m, real = tlm.Unitary(), tlm.SOn()
    x, y = m.random(2, 3, n, n, dtype=C128).detach()
    ambient = torch.randn_like(x)
    u = m.proju(x, ambient)
    assert error(x) < 1e-13 and m.check_point_on_manifold(x) and m.check_vector_on_tangent(x, u)
    assert m.origin(n, n).dtype == C64 and not m.check_point_on_manifold(ambient)
    for name, arguments in [
        ("egrad2rgrad", (x, ambient)),
        ("expmap", (x, u)),
        ("logmap", (x, y)),
        ("transp", (x, y, u)),
        ("projx", (ambient,)),
    ]:
        expected = getattr(real, name)(*map(embedded, arguments))
        close(embedded(getattr(m, name)(*arguments)), expected, 1e-10)
    close(m.dist(x, y) * math.sqrt(2), real.dist(embedded(x), embedded(y)))
    close(m.inner(x, u), u.abs().square().sum((1, 2)))
    assert torch.autograd.gradcheck(lambda a: m.dist(m.projx(a), y[0]), x[0].requires_grad_())


@pytest.mark.parametrize("peer", [geoopt.optim.RiemannianSGD, tlm.LieMomentum])
def test_a_manifold_parameter_converges(peer):
    p, target = geoopt.ManifoldParameter(tlm.Unitary().origin(3, 3)), tlm.Unitary().random(3, 3)
    descend(peer([p], 0.2, 0.5), lambda: (p - target).abs().square().sum(), 80)
    close(p, target, 1e-5)


@every_form
def test_autograd_notices_a_step(form):
    p = point(form)
    opt, loss = optimizer("nag", form, p), (p * p).abs().sum()
    feed(opt, p, [torch.ones_like(p)])
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()
