import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.transform import Rotation

from tests.support import reference
from tests.support.helpers import F32, F64, SIDES, close, orthogonality
from torch_lie_momentum import so3

CHARTS = {
    "exp": (so3.exp, so3.log, so3.dexp, so3.dlog),
    "cay": (so3.cay, so3.cay_inv, so3.dcay, so3.dcay_inv),
    "unskew": (so3.unskew, so3.skew, so3.dunskew, so3.dskew),
}
# Around the lengths where the series take over, in either dtype.
LENGTHS = [0, 1e-20, 1e-8, 1e-3, 0.0109, 0.0111, 0.023, 0.13, 0.14, 0.28, 0.9]


def vectors(lengths):
    directions = torch.nn.functional.normalize(torch.randn(len(lengths), 3, dtype=F64), dim=-1)
    return directions * torch.tensor(lengths, dtype=F64)[:, None]


def test_hat_is_the_cross_product_and_vee_undoes_it():
    x, y = torch.randn(2, 4, 5, 3, dtype=F64)
    close((so3.hat(x) @ y[..., None])[..., 0], torch.linalg.cross(x, y))
    assert torch.equal(so3.vee(so3.hat(x)), x)


@pytest.mark.parametrize(("dtype", "tolerance"), [(F32, 2e-6), (F64, 1e-14)])
def test_retractions_match_scipy(dtype, tolerance):
    x = vectors([*LENGTHS, 3, 7])
    close(so3.exp(x.to(dtype)), Rotation.from_rotvec(x.numpy()).as_matrix(), tolerance)
    close(so3.cay(x.to(dtype)), np.array([reference.cay(a) for a in so3.hat(x).numpy()]), tolerance)
    x = vectors(LENGTHS)
    turn = x / torch.sinc(x.norm(dim=-1, keepdim=True).asin() / math.pi)
    close(so3.unskew(x.to(dtype)), Rotation.from_rotvec(turn.numpy()).as_matrix(), tolerance)


@pytest.mark.parametrize("chart", CHARTS)
@pytest.mark.parametrize("dtype", [F32, F64])
def test_inverses_keep_the_digits_of_small_vectors(chart, dtype):
    forward, inverse, *_ = CHARTS[chart]
    x = vectors(LENGTHS).to(dtype)
    error = (inverse(forward(x)) - x).double().norm(dim=-1)
    assert (error <= 8 * torch.finfo(dtype).eps * x.double().norm(dim=-1)).all()


@pytest.mark.parametrize(("dtype", "tolerance"), [(F32, 2e-6), (F64, 1e-14)])
def test_log_is_accurate_up_to_and_at_a_half_turn(dtype, tolerance):
    x = vectors([math.pi - gap for gap in (1, 1e-2, 1e-4, 1e-6, 1e-9, 1e-13, 0)] * 20)
    x = torch.cat([x, math.pi * torch.eye(3, dtype=F64)])
    found = so3.log(torch.from_numpy(Rotation.from_rotvec(x.numpy()).as_matrix()).to(dtype))
    twin = x * (1 - 2 * math.pi / x.norm(dim=-1, keepdim=True))
    assert torch.minimum((found - x).norm(dim=-1), (found - twin).norm(dim=-1)).max() < tolerance


@pytest.mark.parametrize("chart", CHARTS)
@pytest.mark.parametrize("side", SIDES)
def test_tangent_maps_agree_with_autograd(chart, side):
    forward, _, tangent, inverse_tangent = CHARTS[chart]
    for x in vectors(LENGTHS + ([] if chart == "unskew" else [2, 3.1])):
        r, slopes = forward(x), torch.autograd.functional.jacobian(forward, x).permute(2, 0, 1)
        expected = so3.vee(slopes @ r.T if side == "right" else r.T @ slopes).T
        close(tangent(x, side), expected)
        close(inverse_tangent(x, side), expected.inverse())


@pytest.mark.parametrize(
    "function", [f for chart in CHARTS.values() for f in chart] + [so3.project]
)
@pytest.mark.slow
def test_gradients_are_right_at_the_identity_and_elsewhere(function):
    x = vectors([0, 1e-9, 0.5])
    if function in (so3.log, so3.cay_inv, so3.skew, so3.project):
        x = so3.exp(x)
    assert torch.autograd.gradcheck(function, x.requires_grad_())
    narrow = x.detach().float().requires_grad_()
    function(narrow).sum().backward()
    assert narrow.grad.isfinite().all()


def test_random_rotations_are_uniform_and_seeded():
    r = so3.random(20000, dtype=F64)
    assert orthogonality(r) < 1e-14
    angles = Rotation.from_matrix(r.numpy()).magnitude()
    assert stats.kstest(angles, lambda t: (t - np.sin(t)) / np.pi).pvalue > 1e-3
    assert r.mean(0).abs().max() < 0.02
    first, second = (so3.random((2, 5), generator=torch.Generator().manual_seed(1)) for _ in "ab")
    assert first.shape == (2, 5, 3, 3) and torch.equal(first, second)


def test_projection_finds_the_nearest_rotation_even_to_a_reflection():
    matrices = torch.randn(30, 3, 3, dtype=F64)
    assert (matrices.det() < 0).any()
    nearest = [Rotation.align_vectors(m.T, np.eye(3))[0].as_matrix() for m in matrices.numpy()]
    close(so3.project(matrices), np.array(nearest), 1e-10)
    assert torch.autograd.gradcheck(so3.project, matrices[:6].clone().requires_grad_())
    close(so3.project(torch.zeros(3, 3)).det(), 1.0, 1e-6)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"\(\.\.\., 3\), got \(4,\)"):
        so3.exp(torch.zeros(4))
    with pytest.raises(TypeError, match="int64"):
        so3.log(torch.eye(3, dtype=torch.int64))
    with pytest.raises(ValueError, match="'up'"):
        so3.dexp(torch.zeros(3), "up")
