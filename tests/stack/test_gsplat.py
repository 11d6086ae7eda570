"""gsplat's densification, which edits every entry of the state but "step"."""

import copy

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import OPTIMIZERS, VECTOR, feed, identical, norm_error, rotations

SHAPES = {"means": (3,), "scales": (3,), "quats": (4,), "opacities": ()}


@pytest.mark.slow
@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("name", ["duplicate", "split", "remove", "reset_opa"])
@pytest.mark.parametrize("resumed", [False, True])
def test_gsplats_operations_work_unchanged(kind, name, resumed, fused):
    operation = getattr(pytest.importorskip("gsplat.strategy.ops"), name)
    splats = torch.nn.ParameterDict({key: torch.rand(6, *shape) for key, shape in SHAPES.items()})
    tlm.project_([splats["quats"]], "quat_wxyz")
    optimizers = {
        key: OPTIMIZERS[kind]([p], fused=fused, manifold="quat_wxyz" if key == "quats" else None)
        for key, p in splats.items()
    }

    def train():
        for key, p in splats.items():
            grads = torch.randn(2, *p.shape)
            grads[0].view(-1)[0] = torch.nan
            feed(optimizers[key], p, grads)

    train()
    for opt in optimizers.values() if resumed else ():
        opt.load_state_dict(opt.state_dict())
    kept, mask = optimizers["quats"].state[splats["quats"]][VECTOR[kind]][:4], torch.arange(6) > 3
    operation(splats, optimizers, {}, 0.01 if name == "reset_opa" else mask)
    identical(optimizers["quats"].state[splats["quats"]][VECTOR[kind]][:4], kept)
    train()
    assert len(splats["quats"]) == {"remove": 4, "reset_opa": 6}.get(name, 8)
    assert norm_error(splats["quats"]) < 1e-5
    for key, p in splats.items():
        assert optimizers[key].state[p]["skipped"] == 2 and optimizers[key].state[p]["step"] == 4


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("duplicate", [lambda pair: pair, copy.deepcopy], ids=["itself", "copy"])
def test_every_key_is_listed_and_only_those_with_rows_differ_from_step(kind, duplicate):
    r = rotations(2)
    opt = OPTIMIZERS[kind]([r])
    feed(opt, r, torch.ones(1, 2, 3, 3))
    r, opt = duplicate((r, opt))
    state = opt.state[r]
    assert type(state) is dict and {"step", "group", "skipped", "saturated"} <= set(state)
    assert {len(state[key]) for key in state if key != "step"} == {2}
    assert {type(key) for key in opt.state_dict()["state"][0]} == {str}
