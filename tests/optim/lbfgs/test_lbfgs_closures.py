"""Closures and param groups as people write them for LieLBFGS."""

import pytest
import torch

import torch_lie_momentum as tlm
from tests.optim.lbfgs.test_lbfgs import problem
from tests.support import helpers
from tests.support.helpers import CASE, F64, close, closure_of, identical, solve


@pytest.mark.parametrize("stale", [False, True])
@pytest.mark.parametrize("name", ["so3", "euclidean"])
def test_a_closure_needs_no_zero_grad(name, stale):
    p, target, loss = problem(CASE[name])
    p.grad = torch.ones_like(p) if stale else None
    opt = tlm.LieLBFGS([p], max_iter=100)
    for _ in range(2):
        opt.step(lambda: (value := loss()).backward() or value)
        assert opt.status == "converged"
    close(p, target, 1e-9)


def test_gradients_that_are_views_of_a_buffer_stay_so():
    w, buffer = torch.zeros(3, requires_grad=True), torch.zeros(5)
    w.grad = buffer[2:]

    def closure():
        buffer[2:] = 2 * (w.detach() - 1)
        return (w.detach() - 1).square().sum()

    tlm.LieLBFGS([w]).step(closure)
    close(w, torch.ones(3), 1e-6)
    assert w.grad.data_ptr() == buffer[2:].data_ptr()


def test_a_constant_that_the_closure_gives_as_the_gradient_is_left_alone():
    r, constant = torch.eye(3, dtype=F64, requires_grad=True), -tlm.so3.random(dtype=F64)
    opt, before = tlm.LieLBFGS([r], manifold="so3"), constant.clone()

    def closure():
        r.grad = constant
        return (r.detach() * constant).sum()

    for _ in range(2):
        opt.step(closure)
    identical(constant, before)
    close(r, -constant, 1e-7)


@pytest.mark.parametrize("cause", ["no backward", "replaced", "frozen"])
@pytest.mark.parametrize("stale", [False, True])
def test_with_no_gradient_it_warns_and_stalls(cause, stale):
    model = torch.nn.Linear(3, 1)
    opt, weight = tlm.LieLBFGS(model.parameters()), model.weight
    before = weight.detach().clone()
    if stale:
        model(torch.ones(3)).sum().backward()
    if cause == "replaced":
        model.load_state_dict(torch.nn.Linear(3, 1).state_dict(), assign=True)
    model.requires_grad_(cause != "frozen")

    def closure():
        loss = model(torch.ones(3, requires_grad=True)).square().sum()
        if cause != "no backward":
            loss.backward()
        return loss

    with pytest.warns(UserWarning, match=r"backward\(\).*replaced"):
        opt.step(closure)
    assert opt.status == "stalled" and not opt.state
    identical(weight, before)


@pytest.mark.parametrize("stale", [False, True])
def test_a_gradient_that_is_exactly_zero_is_converged(stale):
    w = torch.ones(3, requires_grad=True)
    w.grad = torch.ones(3) if stale else None
    opt = tlm.LieLBFGS([w])
    opt.step(lambda: (value := (-w).relu().sum()).backward() or value)
    assert opt.status == "converged"


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("name", ["so3", "euclidean"])
def test_a_parameter_whose_gradient_appears_later_takes_part(name, frozen):
    late, target, late_loss = problem(CASE[name])
    w, weight = torch.zeros((), dtype=F64, requires_grad=True), 1e-3 / late_loss().item()
    opt = tlm.LieLBFGS([w, late.requires_grad_(not frozen)], max_iter=200)

    def loss():
        if w < 0.5:
            return (w - 1).square()
        late.requires_grad_(True)
        return (w - 1).square() + weight * late_loss()

    first = opt.step(closure_of(opt, loss))
    assert first == 1 and opt.status == "converged"
    close(late, target, 1e-7)


def test_a_gradient_that_turns_sparse_is_refused_at_the_best_point():
    w, calls = torch.zeros(3, requires_grad=True), []
    opt = tlm.LieLBFGS([w])

    def loss():
        return (w.gather(0, torch.arange(3), sparse_grad=len(calls) > 1) - 1).square().sum()

    with pytest.raises(ValueError, match=r"parameter 0.*sparse"):
        opt.step(closure_of(opt, loss, calls))
    assert loss() == calls[1] < calls[0]


VIEWS = {
    "transposed": (lambda t: t.T, lambda t: t.T),
    "one transposed": (lambda t: t, lambda t: t.T),
    "crossing": (lambda t: t[:, 1], lambda t: t.diagonal()),
    "interleaved": (lambda t: t[:, ::2], lambda t: t[:, 1::2]),
    "in a gap": (lambda t: t[::2], lambda t: t[1]),
}


@pytest.mark.parametrize("name", VIEWS)
def test_views_of_one_storage_are_refused_only_if_they_share_a_number(name):
    storage = torch.zeros(4, 4, dtype=F64)
    a, b = (torch.nn.Parameter(view(storage)) for view in VIEWS[name])
    opt = tlm.LieLBFGS([a, b])

    def loss():
        return (a - 1).square().sum() + (b - 2).square().sum()

    if name in ("interleaved", "in a gap"):
        solve(opt, loss)
        assert loss() < 1e-20
    else:
        with pytest.raises(ValueError, match=r"parameter 1.*shares memory"):
            solve(opt, loss)
        assert not storage.any()


def test_maximize_is_refused():
    p, _, loss = problem(CASE["so3"])
    with pytest.raises(ValueError, match="cannot maximize"):
        tlm.LieLBFGS([{"params": [p], "maximize": True}])
    opt = tlm.LieLBFGS([{"params": [p], "maximize": False}])
    opt.param_groups[0]["maximize"] = True
    with pytest.raises(ValueError, match="cannot maximize"):
        solve(opt, loss)


def test_a_param_group_with_an_lr_of_zero_stays():
    (p, target, loss), (still, _, other) = problem(CASE["so3"]), problem(CASE["so3"])
    opt, before = tlm.LieLBFGS([{"params": [p]}, {"params": [still], "lr": 0}]), still.clone()
    solve(opt, lambda: loss() + other())
    assert opt.status == "converged"
    identical(still, before)
    close(p, target, 1e-6)


@pytest.mark.parametrize("name", ["lr", "weight_decay", "translation_scale"])
def test_an_option_that_is_set_later_and_ignored_gets_one_warning(name):
    p, _, loss = problem(CASE["so3"])
    opt = tlm.LieLBFGS([p], max_iter=2)
    opt.param_groups[0][name] = 0.1
    with pytest.warns(UserWarning, match=f"no option {name}") as caught:
        solve(opt, loss)
    assert [warning.filename for warning in caught] == [helpers.__file__]


@pytest.mark.parametrize(("with_closure", "torch_asks"), [(0, True), (1, True), (0, False)])
def test_a_grad_scaler_is_refused_by_name(with_closure, torch_asks):
    p, target, loss = problem(CASE["so3"])
    opt, scaler, before = tlm.LieLBFGS([p]), torch.amp.GradScaler("cpu"), p.detach().clone()
    opt._step_supports_amp_scaling &= torch_asks
    scaler.scale(loss()).backward()
    with pytest.raises(TypeError, match="GradScaler"):
        scaler.step(opt, *[closure_of(opt, lambda: scaler.scale(loss()))] * with_closure)
    identical(p, before)
    solve(opt, loss)
    close(p, target, 1e-9)
