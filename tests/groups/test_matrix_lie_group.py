import geoopt
import numpy as np
import pytest
import torch
from scipy.linalg import expm, expm_frechet, logm, orth
from scipy.optimize import fsolve

import torch_lie_momentum as tlm
from tests.support import reference
from tests.support.helpers import CASE, F32, F64, SIDES, basis, close, feed, pose_error, rotations

FITS = [(name, "exp") for name in ("se3", "se2", "sim3", "sl3")] + [
    ("se3", "cayley"),
    ("se2", "cayley"),
]


def mixed(name):
    """A basis that is far from orthonormal."""
    plain = basis(name)
    return torch.tensordot(torch.randn(len(plain), len(plain), dtype=F64), plain, 1)


def scipy_group(matrices, retraction):
    """The gradient, and the solution of ξ = dτᵗ(Adᵗ Δx), from their definitions."""
    n = matrices.shape[-1]
    frame = orth(matrices.reshape(-1, n * n).T).T.reshape(-1, n, n)

    def operator(function):
        return np.array([[np.vdot(a, function(b)) for b in frame] for a in frame])

    def tangent(xi):
        if retraction == "exp":
            return operator(lambda v: expm_frechet(xi, v)[1] @ expm(-xi))
        return operator(
            lambda v: 2 * np.linalg.inv(np.eye(n) - xi) @ v @ np.linalg.inv(np.eye(n) + xi)
        )

    def reconstruct(g, delta):
        eta = operator(lambda v: g @ v @ np.linalg.inv(g)).T @ delta
        xi, *_ = fsolve(
            lambda c: c - tangent(np.tensordot(c, frame, 1)).T @ eta,
            eta,
            xtol=1e-14,
            full_output=True,
        )
        return g @ (expm if retraction == "exp" else reference.cay)(np.tensordot(xi, frame, 1))

    return lambda g, grad: np.tensordot(frame, grad @ g.T, 2), reconstruct


@pytest.mark.parametrize(("name", "retraction"), FITS)
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.slow
def test_follows_scipys_solution_of_the_implicit_equation(name, retraction, side):
    matrices = mixed(name)
    p = geoopt.ManifoldParameter(
        tlm.MatrixLieGroup(matrices).random(*matrices.shape[1:], dtype=F64)
    )
    flip = (lambda a: a) if side == "right" else (lambda a: a.swapaxes(-1, -2))
    grad = torch.randn_like(p)
    gradient, reconstruct = scipy_group(flip(matrices.numpy()), retraction)
    start, strategy = flip(p.detach().numpy().copy()), [(0.01, 0.7)] * 6
    opt = tlm.LieMomentum([p], 0.01, 0.7, retraction=retraction, trivialization=side)
    for g in reference.algorithm(
        lambda g: gradient(g, flip(grad.numpy())), reconstruct, start, strategy, 1
    ):
        close(feed(opt, p, [grad]), flip(g), 1e-12)
    assert opt.state[p]["saturated"] == 0


@pytest.mark.parametrize("retraction", ["exp", "cayley"])
@pytest.mark.parametrize("side", SIDES)
def test_on_so3_it_is_the_explicit_solver(retraction, side):
    r, grads = rotations(5), torch.randn(6, 5, 3, 3) * torch.logspace(-3, 1.5, 5)[:, None, None]
    p = geoopt.ManifoldParameter(r.detach().clone(), tlm.MatrixLieGroup(mixed("so3")))
    results = [
        feed(tlm.LieMomentum([x], 0.1, retraction=retraction, trivialization=side), x, grads)
        for x in (p, r)
    ]
    close(*results, 1e-10)


@pytest.mark.parametrize(("name", "retraction"), FITS)
@pytest.mark.slow
def test_a_step_is_right_or_else_shorter_and_counted(name, retraction):
    matrices, counts = basis(name), []
    gradient, _ = scipy_group(matrices.numpy(), retraction)
    manifold, n = tlm.MatrixLieGroup(matrices), matrices.shape[-1]
    for size in (0.1, 1, 3, 10, 1e3, 1e30):
        p = geoopt.ManifoldParameter(manifold.origin(n, n, dtype=F64))
        opt = tlm.LieMomentum([p], 1, retraction=retraction)
        grad = size * torch.randn(n, n, dtype=F64)
        g = feed(opt, p, [grad])
        counts.append(opt.state[p]["saturated"].item())
        assert manifold.check_point_on_manifold(g, atol=1e-9, rtol=0) and not torch.equal(
            g, torch.eye(n)
        )
        if counts[-1] == 0 and size <= 1:
            _, reconstruct = scipy_group(matrices.numpy(), retraction)
            close(g, reconstruct(np.eye(n), -gradient(np.eye(n), grad.numpy())), 1e-9)
    assert counts[0] == 0 and counts[-1] == 1


@pytest.mark.parametrize("name", ["se3", "sim3", "sl3"])
@pytest.mark.slow
def test_drift_is_removed_in_float32(name):
    matrices = basis(name)
    p = geoopt.ManifoldParameter(tlm.MatrixLieGroup(matrices).origin(*matrices.shape[1:]))
    p.data += 1e-3 * torch.randn_like(p)
    g = feed(tlm.LieMomentum([p], 1e-3), p, torch.randn(200, *p.shape)).double()
    span, log = orth(matrices.flatten(1).T.numpy()), logm(g.numpy()).real.flatten()
    assert p.dtype == F32 and np.abs(log - span @ span.T @ log).max() < 1e-6


def test_true_se3_accepts_and_moves_a_pose_far_from_the_origin():
    start = tlm.SE3().random(4, 4).detach()
    start[:3, 3] = torch.tensor([300, -200, 50])
    p = CASE["matrix_se3"].parameter(start)
    feed(tlm.LieMomentum([p], 1e-3), p, torch.randn(9, 4, 4))
    assert p[3].tolist() == [0, 0, 0, 1]
    assert pose_error(p) < 1e-6 and 1e-3 < (p - start).abs().max() < 1


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        (basis("so3")[[0, 1, 2, 0]], "dependent"),
        (torch.cat([basis("so3"), torch.zeros(1, 3, 3)]), "dependent"),
        (torch.randn(5, 2, 2), "dependent"),
        (basis("so3")[:2], "not closed under the bracket"),
        (torch.eye(3), r"\(d, n, n\)"),
        (basis("so3") * torch.nan, "finite"),
        (basis("so3") * 1j, "real"),
    ],
)
def test_a_bad_basis_is_refused(matrices, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tlm.MatrixLieGroup(matrices)


@pytest.mark.parametrize(
    "form", [torch.Tensor.float, torch.Tensor.numpy, torch.Tensor.tolist, list]
)
def test_a_basis_may_come_in_any_form(form):
    assert tlm.MatrixLieGroup(form(mixed("se3"))).check_point_on_manifold(tlm.SE3().random(4, 4))


@pytest.mark.parametrize(
    ("name", "retraction"), [("sim3", "cayley"), ("sl3", "cayley"), ("so3", "skew")]
)
def test_a_retraction_that_does_not_fit_is_refused(name, retraction):
    p = geoopt.ManifoldParameter(tlm.MatrixLieGroup(basis(name)).origin(*basis(name).shape[1:]))
    with pytest.raises(ValueError, match=f"'{retraction}' does not fit.*'exp'"):
        tlm.LieMomentum([p], 0.1, retraction=retraction)
