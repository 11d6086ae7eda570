"""What every group must do, with every retraction, side, dtype and batch shape."""

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import CASES, F32, F64, OPTIMIZERS, SIDES, close, descend, feed

BATCHES = [(), (1,), (19,), (2, 3)]
TOLERANCE = {F32: 1e-5, F64: 1e-12}

pytestmark = [
    pytest.mark.parametrize(
        ("case", "retraction"), [(c, r) for c in CASES for r in c.retractions], ids=str
    ),
    pytest.mark.parametrize("side", SIDES),
    pytest.mark.parametrize("dtype", [F32, F64], ids=["f32", "f64"]),
]


def run(case, start, grads, kind="nag", **options):
    p = case.parameter(start)
    return feed(OPTIMIZERS[kind]([p], **options), p, grads)


def test_the_result_stays_on_the_group(case, retraction, side, dtype):
    for batch in BATCHES:
        start, grads = case.points(*batch, dtype=dtype), torch.randn(6, *batch, *case.shape)
        result = run(case, start, grads, retraction=retraction, trivialization=side)
        assert case.error(result) < TOLERANCE[dtype]
        assert result.shape == start.shape and (result - start).abs().max() > 1e-3


def test_a_small_step_lowers_the_loss_as_the_gradient_predicts(case, retraction, side, dtype):
    for batch in BATCHES:
        p = case.parameter(case.points(*batch, dtype=dtype))
        start = case.matrices(p.detach().clone())
        weights, twin = torch.randn_like(start), case.twin
        opt = tlm.LieMomentum([p], 1e-3, retraction=retraction, trivialization=side)
        descend(opt, lambda p=p, weights=weights: (case.matrices(p) * weights).sum(), 1)
        fall = ((start - case.matrices(p)) * weights).sum().item()
        assert fall > 0
        # The paper's right form on a general group descends in the left-invariant metric.
        if side == "left" or case.name != "matrix_se3":
            slopes = twin.manifold.egrad2rgrad(start, weights) * weights
            gain = torch.full(twin.shape, {"exp": 1, "cayley": 4, "skew": 0.5}[retraction])
            if twin.name.startswith(("se", "sim")):
                gain[:, -1] = 1
            expected = (gain * slopes).sum()
            if twin.name.startswith("sim"):  # the scale takes one step under every retraction
                growing = (start * weights)[..., :3, :3].sum((-2, -1)).square().sum() / 3
                expected += (1 - gain[0, 0]) * growing
            assert fall == pytest.approx(1e-3 * expected.item(), rel=0.05, abs=1e-6)


@pytest.mark.slow
def test_a_batch_equals_its_elements_stepped_alone(case, retraction, side, dtype):
    start = case.points(2, 2, dtype=dtype)
    grads = torch.randn(3, *start.shape) * torch.tensor([0.01, 3]).view(2, *[1] * len(case.shape))
    options = {"retraction": retraction, "trivialization": side}
    whole = run(case, start, grads, **options).flatten(0, 1)
    for i, element in enumerate(start.flatten(0, 1)):
        alone = run(case, element, grads.flatten(1, 2)[:, i], **options)
        close(alone, whole[i], TOLERANCE[dtype])


def test_the_paths_agree_on_separate_parameters(case, retraction, side, dtype):
    starts = [case.points(*batch, dtype=dtype) for batch in [(), (), (3,), (19,), (2, 3)]]
    grads = [torch.randn(3, *start.shape, dtype=dtype) for start in starts]
    options = {"retraction": retraction, "trivialization": side, "translation_scale": 3}
    params = [case.parameter(start) for start in starts]
    opt = tlm.LieMomentum(params, 0.05, fused=False, **options)
    for step in range(3):
        for p, grad in zip(params, grads, strict=True):
            p.grad = grad[step]
        opt.step()
    for p, start, grad in zip(params, starts, grads, strict=True):
        close(p, run(case, start, grad, fused=case.kernel, **options), TOLERANCE[dtype])
