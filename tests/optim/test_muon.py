import numpy as np
import pytest
import torch
from scipy.linalg import expm

import torch_lie_momentum as tlm
from tests.support import reference
from tests.support.helpers import CASE, CASES, F32, F64, close, feed, identical

ORTHOGONAL = ["so5", "so2", "tall"]


def quintic(matrix):
    """Muon's iterations, on the singular values."""
    u, s, vh = np.linalg.svd(matrix / np.linalg.norm(matrix), full_matrices=False)
    for _ in range(5):
        s = 3.4445 * s - 4.7750 * s**3 + 2.0315 * s**5
    return u * s @ vh


@pytest.mark.parametrize("name", ORTHOGONAL)
def test_follows_its_equations(name):
    p = CASE[name].parameter(CASE[name].points())
    grads = torch.randn(6, *CASE[name].shape, dtype=F64)
    point, average = p.detach().numpy().copy(), 0
    for grad in grads.numpy():
        if name == "tall":
            average = reference.on_tangent(point, 0.8 * average + 0.2 * grad)
            point = reference.polar(point - 0.1 * reference.on_tangent(point, quintic(average)))
        else:
            average = 0.8 * average + 0.2 * reference.skew(grad @ point.T)
            point = expm(-0.1 * reference.skew(quintic(average))) @ point
    close(feed(tlm.LieMuon([p], 0.1, (0.8, 0.5)), p, grads), point, 1e-11)


@pytest.mark.parametrize("size", [1e-5, 1, 1e30])
def test_every_plane_turns_by_about_lr(size):
    """Five iterations cannot lift a plane that is hundreds of times weaker than the rest."""
    p, frame = torch.nn.Parameter(torch.eye(16)), tlm.SOn().random(16, 16).detach()
    planes = torch.kron(torch.logspace(-2, 0, 8).diag(), torch.tensor([[0.0, -1], [1, 0]]))
    feed(tlm.LieMuon([p], 0.05, manifold="so"), p, [size * frame @ planes @ frame.T])
    angles = torch.linalg.eigvals(p.detach()).angle().abs()
    assert angles.min() > 0.03 and angles.max() < 0.061


@pytest.mark.parametrize("case", [case for case in CASES if case.name not in ORTHOGONAL], ids=str)
@pytest.mark.filterwarnings("ignore:weight_decay acts only on ordinary weights")
def test_every_other_parameter_takes_exactly_adams_step(case, fused):
    start, grads = case.points(3, dtype=F32), torch.randn(5, 3, *case.shape)
    p, twin = case.parameter(start), case.parameter(start)
    options = {"lr": 0.1, "weight_decay": 0.1, "fused": fused and None}
    identical(
        feed(tlm.LieMuon([p], **options), p, grads),
        feed(tlm.LieAdam([twin], **options), twin, grads),
    )


@pytest.mark.parametrize("name", ORTHOGONAL)
@pytest.mark.parametrize("eps", [1e-8, 0])
def test_a_zero_gradient_moves_nothing(name, eps):
    start = CASE[name].points()
    p = CASE[name].parameter(start)
    opt = tlm.LieMuon([p], 0.1, eps=eps)
    close(feed(opt, p, [torch.zeros_like(p)]), start)
    assert opt.state[p]["skipped"] == 0


@pytest.mark.parametrize("name", ORTHOGONAL)
def test_an_average_shorter_than_eps_takes_a_shorter_step(name):
    start, grad = CASE[name].points(), torch.randn(CASE[name].shape, dtype=F64)
    p, twin = CASE[name].parameter(start), CASE[name].parameter(start)
    feed(tlm.LieMuon([p], 0.1, (0, 0), eps=1e7), p, [grad])
    # Near zero, each of the five iterations multiplies by its first coefficient.
    feed(tlm.LieMomentum([twin], 0.1 * 3.4445**5 / 1e7, 0), twin, [grad])
    close((p - start) * 1e4, (twin - start) * 1e4, 1e-5)


def test_adams_state_is_refused():
    p = CASE["so5"].parameter(CASE["so5"].points())
    with pytest.raises(ValueError, match="another optimizer: LieAdam"):
        tlm.LieMuon([p], 0.1).load_state_dict(tlm.LieAdam([p]).state_dict())
