import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import CASE, F64, RETRACTIONS, SIDES, close, descend, feed, rotations
from torch_lie_momentum import so3


@pytest.mark.parametrize("decoupled", [False, True])
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("dtype", [F64, torch.complex128])
def test_on_ordinary_weights_it_is_torchs(decoupled, maximize, dtype, fused):
    start, grads = torch.randn(2, 7, 5, dtype=dtype), torch.randn(40, 2, 7, 5, dtype=dtype)
    options = {"betas": (0.8, 0.99), "eps": 1e-3, "weight_decay": 0.1, "maximize": maximize}

    def run(optimizer, **extra):
        params = [torch.nn.Parameter(values.clone()) for values in start]
        opt = optimizer(params, **options, **extra)
        for step, grad in enumerate(grads):
            opt.param_groups[0]["lr"] = step / 400
            params[0].grad, params[1].grad = grad[0], grad[1] if step % 3 else None
            opt.step()
        return torch.stack(params)

    ours = run(tlm.LieAdam, decoupled_weight_decay=decoupled, fused=fused)
    close(ours, run(torch.optim.AdamW if decoupled else torch.optim.Adam))


def test_on_rotations_it_follows_its_equations(fused):
    r, grads = rotations(3), torch.randn(9, 3, 3, 3, dtype=F64)
    expected, first, second = r.detach().clone(), 0, 0
    for t, grad in enumerate(grads, 1):
        pull = (grad @ expected.mT - expected @ grad.mT) / 2
        first = 0.9 * first + 0.1 * pull
        second = 0.999 * second + 0.001 * pull.square().sum((1, 2), keepdim=True)
        step = -0.1 * first / (1 - 0.9**t) / ((second / (1 - 0.999**t)).sqrt() + 1e-8)
        expected = torch.linalg.matrix_exp(step) @ expected
    opt = tlm.LieAdam([r], 0.1, fused=fused)
    close(feed(opt, r, grads), expected)
    assert opt.state[r]["exp_avg"].shape == (3, 3) and opt.state[r]["exp_avg_sq"].shape == (3,)


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("name", ["so3", "se3_3x4"])
def test_turning_the_world_turns_the_trajectory(retraction, side, name, fused):
    start, target = CASE[name].points(2, 4)

    def run(world):
        p = CASE[name].parameter(world @ start)
        opt = tlm.LieAdam([p], 0.05, retraction=retraction, trivialization=side, fused=fused)
        descend(opt, lambda: (world.T @ p - target).pow(4).sum(), 20)
        return world.T @ p

    close(run(so3.random(dtype=F64)), run(torch.eye(3, dtype=F64)), 1e-11)


@pytest.mark.parametrize("options", [{"betas": (0.9, 1)}, {"betas": 0.9}, {"eps": -1}, {"lr": -1}])
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        tlm.LieAdam([rotations()], **options)
