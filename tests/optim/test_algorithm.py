"""LieMomentum against the paper and against torch."""

import json
import math

import geoopt
import numpy as np
import pytest
import torch

import paper_experiments
import torch_lie_momentum as tlm
from tests.support import reference
from tests.support.helpers import (
    F32,
    F64,
    RETRACTIONS,
    ROOT,
    SIDES,
    close,
    descend,
    feed,
    rotations,
)
from torch_lie_momentum import so3

CURVES = json.loads((ROOT / "tests/data/paper_curves.json").read_text())


@pytest.mark.parametrize(("n", "fused"), [(3, True), (3, False), (2, False), (6, False)])
@pytest.mark.parametrize("method", ["gd", "phb", "nag"])
@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("side", SIDES)
def test_follows_the_literal_algorithm(n, fused, method, retraction, side):
    rng = np.random.default_rng(0)
    target, weights = rng.normal(size=(n, n)), rng.uniform(0.2, 1, size=(n, n))
    strategy = rng.uniform([0.02, 0.3], [0.1, 0.95], (40, 2)) * [1, method != "gd"]
    r = geoopt.ManifoldParameter(tlm.SOn().random(n, n, dtype=F64))
    expected = reference.on_rotations(
        lambda g: weights * (g - target),
        r.detach().numpy().copy(),
        strategy,
        method != "phb",
        retraction,
        side,
    )
    options = {"retraction": retraction, "trivialization": side, "fused": fused}
    opt = tlm.LieMomentum([r], 1, nesterov=method != "phb", **options)
    for (lr, momentum), g in zip(strategy, expected, strict=True):
        opt.param_groups[0].update(lr=lr, momentum=momentum)
        close(feed(opt, r, [torch.from_numpy(weights * (r.detach().numpy() - target))]), g, 1e-10)


@pytest.mark.parametrize(
    "expected",
    [pytest.param(e, marks=[pytest.mark.slow] * (e["steps"] > 250)) for e in CURVES],
    ids=lambda e: f"experiment{e['experiment']}",
)
def test_meets_the_papers_curves(expected, fused):
    experiment = paper_experiments.EXPERIMENTS[expected["experiment"] - 1]
    close(experiment.start, np.array(expected["start"]), 1e-15)
    assert len(expected["loss_after_step"]) == 9
    for name, losses in expected["loss_after_step"].items():
        curve = paper_experiments.run(experiment, *name.split("/"), fused=fused)
        for step, loss in losses.items():
            assert curve[int(step)] == (
                pytest.approx(loss, rel=1e-6, abs=0 if loss > 1e-12 else 1e-12)
            )


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(F32, 5e-7), (F64, 2e-14)])
def test_one_step_is_accurate_at_every_angle(retraction, dtype, tolerance, fused):
    lengths = [*np.geomspace(1e-25, 1, 26), *np.linspace(0.05, 1.25, 25), *np.linspace(1.3, 13, 60)]
    lengths += [] if retraction == "exp" else list(np.geomspace(20, 1e30, 20))
    directions = torch.nn.functional.normalize(torch.randn(len(lengths), 3, dtype=F64), dim=-1)
    steps = (directions * torch.tensor(lengths)[:, None]).to(dtype)
    r = torch.nn.Parameter(torch.eye(3, dtype=dtype).repeat(len(steps), 1, 1))
    opt = tlm.LieMomentum([r], 1, retraction=retraction, manifold="so3", fused=fused)
    for d, step, found in zip(
        lengths, steps.double(), feed(opt, r, [-so3.hat(steps)]), strict=True
    ):
        if retraction == "cayley" and d > 13:  # where SciPy's linear solve loses digits
            w = reference.root(lambda w, d=d: w**3 + w - 2 * d, 0, 2 * (2 * d) ** (1 / 3))
            expected = so3.exp(step / step.norm() * 2 * math.atan(w))
        else:
            expected = torch.from_numpy(reference.solve(so3.hat(step).numpy(), retraction))
        close(found, expected, tolerance * (1 + min(d, 13)) * (1 if dtype == F32 else 5))
        close(so3.skew(found), so3.skew(expected), 5 * tolerance * d)


def test_skew_turns_by_sixty_degrees_past_its_limit_and_counts_it(fused):
    lengths = torch.tensor([1.0, reference.SKEW_LIMIT - 1e-9, 1.3, 50, 1e30], dtype=F64)
    r = torch.nn.Parameter(torch.eye(3, dtype=F64).repeat(5, 1, 1))
    opt = tlm.LieMomentum([r], 1, retraction="skew", manifold="so3", fused=fused)
    angles = so3.log(feed(opt, r, [-so3.hat(lengths[:, None] * torch.eye(3)[0])]))[:, 0]
    close(angles[2:], torch.full([3], math.pi / 3, dtype=F64))
    assert 0 < math.pi / 3 - angles[1] < 1e-4
    assert opt.state[r]["saturated"] == 3 and opt.state[r]["skipped"] == 0


@pytest.mark.parametrize("nesterov", [True, False])
def test_state_holds_x_y_and_z_in_the_algebra(nesterov, fused):
    r, grad = rotations(2, 4), torch.randn(2, 4, 3, 3, dtype=F64)
    y = -0.1 * so3.skew(grad @ r.detach().mT)
    opt = tlm.LieMomentum([r], 0.1, nesterov=nesterov, fused=fused)
    feed(opt, r, [grad])
    for key, expected in {"x": y, "y": y, "z": y * nesterov}.items():
        close(opt.state[r][key], expected)


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("dtype", [F64, torch.complex128])
def test_heavy_ball_on_ordinary_weights_is_torch_sgd(maximize, dtype, fused):
    start, grads = torch.randn(7, 5, dtype=dtype), torch.randn(20, 7, 5, dtype=dtype)
    ours, theirs = (torch.nn.Parameter(start.clone()) for _ in "ab")
    options = {"lr": 0.1, "momentum": 0.8, "weight_decay": 0.03, "maximize": maximize}
    feed(tlm.LieMomentum([ours], nesterov=False, fused=fused, **options), ours, grads)
    close(ours, feed(torch.optim.SGD([theirs], **options), theirs, grads))


def test_nesterov_on_ordinary_weights_is_the_literal_algorithm(fused):
    w = torch.nn.Parameter(torch.randn(6, dtype=F64))
    start, strategy = w.detach().numpy().copy(), [(0.05, 0.9)] * 20
    *_, expected = reference.algorithm(np.sin, np.add, start, strategy, 1)
    descend(tlm.LieMomentum([w], 0.05, fused=fused), lambda: -w.cos().sum(), 20)
    close(w, expected)


def test_weight_decay_leaves_rotations_alone_and_maximize_ascends(fused):
    r, grads = rotations(3), torch.randn(4, 3, 3, 3, dtype=F64)
    twin = geoopt.ManifoldParameter(r.detach().clone(), manifold=tlm.SO3())
    with pytest.warns(UserWarning, match="nothing decays") as caught:
        feed(tlm.LieMomentum([r], 0.1, weight_decay=0.5, maximize=True, fused=fused), r, grads)
    assert len(caught) == 1
    close(r, feed(tlm.LieMomentum([twin], 0.1, fused=fused), twin, -grads))


def test_weight_decay_does_not_warn_if_any_parameter_can_decay(recwarn):
    r, bias = rotations(3), torch.nn.Parameter(torch.ones(2))
    opt = tlm.LieAdam([r], weight_decay=0.5)
    opt.add_param_group({"params": [bias]})
    feed(opt, r, torch.ones(2, 3, 3, 3))
    assert not recwarn


def test_an_element_at_rest_starts_with_a_plain_gradient_step(fused):
    r, grads = rotations(2), torch.randn(3, 2, 3, 3, dtype=F64)
    grads[:2, 1] = 0
    start = r.detach()[1].clone()
    feed(tlm.LieMomentum([r], 0.1, fused=fused), r, grads)
    close(r[1], so3.exp(-0.1 * so3.skew(grads[2, 1] @ start.T)) @ start)


def test_rotations_and_weights_learn_together(fused):
    r, w = rotations(), torch.nn.Parameter(torch.zeros(3, dtype=F64))
    truth = so3.exp(torch.tensor([0.4, 0, -0.7], dtype=F64)) @ r.detach()
    points = torch.randn(50, 3).double()
    opt = tlm.LieMomentum([r, w], 0.2, 0.7, fused=fused)
    descend(opt, lambda: (points @ (r - truth).T + w - 2).square().mean(), 300)
    close(r, truth, 1e-9)
    close(w, torch.full([3], 2.0), 1e-9)
