"""A symmetric start must not end as "converged" at a saddle."""

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import F32, F64, close, identical
from torch_lie_momentum.optim.levenberg_marquardt import run

T = torch.linspace(0.1, 3, 40)
ANCHORS = torch.tensor([[1.0, 1, 0], [5, 0, 0], [0, 6, 0], [5, 5, 0]])


def tip(angles):
    headings = angles.cumsum(-1)
    return torch.stack([headings.cos().sum(-1), headings.sin().sum(-1)], -1)


def sine(w):
    return w[0] * (w[1] * T).sin()


def peaks(w):
    return w[0] * (-4 * (T - w[1]) ** 2).exp() + w[2] * (-4 * (T - w[3]) ** 2).exp()


def ranges(w):
    return (w - ANCHORS).norm(dim=1)


def fitted(model, start, seen, **options):
    w = start.clone().requires_grad_()
    errors = tlm.Residuals(lambda w: model(w) - seen, w)
    opt = tlm.LieLeastSquares([w], errors, **{"manifold": "euclidean"} | options)
    opt.step()
    return w, opt


@pytest.mark.parametrize("dtype", [F32, pytest.param(F64, marks=pytest.mark.slow)], ids=str)
@pytest.mark.parametrize(
    ("model", "start", "truth"),
    [
        pytest.param(sine, [0, 0], [2, 0.7], id="no unknown acts"),
        pytest.param(ranges, [0, 0, 0], [2, 3, 1.5], id="in the plane of the anchors"),
        pytest.param(peaks, [1, 1, 1, 1], [1, 1, 2, 2], id="two peaks in one place"),
        pytest.param(tip, [0, 0, 0], [1, -1, -1], id="a straight arm"),
    ],
)
def test_a_symmetric_start_finds_the_minimum(model, start, truth, dtype):
    seen = model(torch.tensor(truth, dtype=dtype))
    w, opt = fitted(model, torch.tensor(start, dtype=dtype), seen)
    assert opt.status == "converged"
    close(model(w), seen, 1e-5)


def test_a_rotation_that_is_half_a_turn_off():
    truth = torch.tensor([1.0, -1, -1]).diag()
    rotation, opt = fitted(lambda r: r, torch.eye(3), truth, manifold="so3")
    assert opt.status == "converged"
    close(rotation, truth, 1e-5)


def test_one_iteration_at_a_time():
    seen = sine(torch.tensor([2, 0.7]))
    w, opt = fitted(sine, torch.zeros(2), seen, max_iter=1)
    while opt.status == "max_iter":
        opt.step()
    close(sine(w), seen, 1e-5)


def reached(goals, **limits):
    angles = torch.zeros(len(goals), 3, requires_grad=True)
    limits = {key: {angles: each} for key, each in limits.items()}
    errors = tlm.Residuals(lambda x: tip(x) - goals, (angles, torch.arange(len(goals))), **limits)
    opt = tlm.LieLeastSquares([angles], errors)
    opt.step()
    assert opt.converged(angles).all() and opt.status == "converged"
    return angles.detach()


def test_each_problem_of_a_batch_gets_its_own_answer():
    goals = torch.tensor([[1.0, 2], [5, 0], [2, 0], [1.5, 0]])
    angles = reached(goals)
    close(tip(angles)[[0, 2, 3]], goals[[0, 2, 3]], 1e-5)
    identical(angles[1], torch.zeros(3))  # which is as near to its goal as it can get
    close(angles[2], reached(goals[2:])[0], 1e-5)


@pytest.mark.parametrize("bounds", [(-2, 0), (0, 2)], ids=str)
def test_a_nudge_leads_away_from_a_bound(bounds):
    goals = torch.tensor([[2.0, 0]])
    low, high = (torch.tensor([end, own, own]) for end, own in zip((-2, 2.0), bounds, strict=True))
    angles = reached(goals, bounds=(low, high))
    close(tip(angles), goals, 1e-5)
    assert ((low <= angles) & (angles <= high)).all()


def test_an_unknown_that_never_acts_stays_as_it_is():
    seen = sine(torch.tensor([2, 0.7])) + 0.01 * torch.randn(40)
    w, opt = fitted(sine, torch.tensor([0, 0, 0.5]), seen)
    assert opt.status == "converged" and w[2] == 0.5
    close(sine(w), seen, 0.05)


def test_a_free_gauge_is_not_moved_by_the_nudge(monkeypatch):
    seen = 3 * T + 0.01 * torch.randn(40)
    problem = lambda w: (w[0] + w[1]) * T, torch.zeros(2, dtype=F64), seen
    w, opt = fitted(*problem)
    assert opt.status == "converged"
    monkeypatch.setattr(run, "_MOST_NUDGES", 0)
    identical(w, fitted(*problem)[0])
