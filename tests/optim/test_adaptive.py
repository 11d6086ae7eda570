import pytest
import torch

import rotation_averaging
import torch_lie_momentum as tlm
from support import g2o
from tests.support.helpers import CASES, F64, close, descend, rotations
from torch_lie_momentum import so3


def test_follows_its_definition_with_one_counter_for_the_group(fused):
    def problem(momentum):
        torch.manual_seed(0)
        r = rotations(3)
        w = torch.nn.Parameter(torch.randn(4, dtype=F64))
        target = so3.random(3, dtype=F64)
        opt = tlm.LieMomentum([r, w], 0.05, momentum, fused=fused)
        return r, w, opt, lambda: (r - target).square().sum() + w.square().sum()

    r, w, opt, loss = problem(0.0)
    k, restarts = 0, 0
    for step in range(60):
        opt.zero_grad()
        loss().backward()
        if step:
            uphill = (so3.hat(opt.state[r]["x"]) * (r.grad @ r.mT)).sum() + opt.state[w][
                "x"
            ] @ w.grad
            k, restarts = (0, restarts + 1) if uphill >= 0 else (k, restarts)
        opt.param_groups[0]["momentum"], k = k / (k + 3), k + 1
        opt.step()
    ours, weights, opt, loss = problem("adaptive")
    descend(opt, loss, 60)
    close(ours, r), close(weights, w)
    assert restarts >= 2 and opt.state[ours]["k"] == k


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.slow
def test_beats_gradient_descent_on_every_group(case, fused):
    start = case.points(2)
    target = case.manifold.retr(start, case.manifold.proju(start, torch.randn_like(start) / 9))

    def error(momentum):
        p = case.parameter(start)
        opt = tlm.LieMomentum([p], 0.01, momentum, fused=fused and None)
        descend(opt, lambda: (p - target).square().sum(), 100)
        return (p - target).norm()

    assert error("adaptive") < error(0) / 5


def test_may_be_switched_on_and_shared_between_paths():
    r, q = rotations(2), torch.nn.Parameter(torch.eye(5, dtype=F64))
    opt = tlm.LieMomentum([r, q], 1e-3, manifold="so")
    descend(opt, lambda: r.sum() + q[0, 1], 2)
    opt.param_groups[0]["momentum"] = "adaptive"
    descend(opt, lambda: r.sum() + q[0, 1], 3)
    assert opt.state[r]["k"] == opt.state[q]["k"] == 3


@pytest.mark.parametrize(
    ("name", "lr", "optimum", "steps"),
    [
        ("smallGrid3D.g2o", 1 / 12, 19.39904290716987, 50),
        ("sphere2500.g2o", 1 / 8, 4.432857614675038, 350),
        ("parking-garage.g2o", 1 / 48, 0.0012918389818774509, 1000),
    ],
)
@pytest.mark.slow
def test_solves_public_graphs_in_few_steps(public_graph, name, lr, optimum, steps):
    graph = g2o.read(public_graph(name))
    r = torch.nn.Parameter(graph.poses[:, :3, :3].clone())
    gap = rotation_averaging.cost(r, graph) - optimum
    assert rotation_averaging.safe_lr(graph) == lr
    opt = tlm.LieMomentum([r], lr, "adaptive", manifold="so3")
    descend(opt, lambda: rotation_averaging.cost(r, graph), steps)
    assert abs(rotation_averaging.cost(r, graph) - optimum) < 1e-6 * gap
