"""A weight under torch's parametrizations.orthogonal."""

import gc

import pytest
import torch
from torch.nn.utils import parametrize
from torch.nn.utils.parametrizations import orthogonal, spectral_norm

import torch_lie_momentum as tlm
from tests.support.helpers import closure_of, descend, identical, orthogonality

ADVICE = r"parametrizations\.orthogonal.*remove_parametrizations"


def with_no_base(weight):
    layer = torch.nn.Linear(*weight.mT.shape, bias=False)
    layer.weight.data = weight
    return orthogonal(layer, use_trivialization=False)


HOUSEHOLDER = {
    "tall": lambda: orthogonal(torch.nn.Linear(4, 64, bias=False)),
    "wide": lambda: orthogonal(torch.nn.Linear(9, 3, bias=False)),
    "one row": lambda: orthogonal(torch.nn.Linear(9, 1, bias=False)),
    "no base": lambda: with_no_base(torch.randn(9, 4)),
    "no base, no minus": lambda: with_no_base(-torch.ones(9, 1)),
    "square": lambda: orthogonal(torch.nn.Linear(5, 5, bias=False), orthogonal_map="householder"),
}
OTHERS = {"matrix_exp": lambda: orthogonal(torch.nn.Linear(5, 5, bias=False))}
MAKERS = {"adam": tlm.LieAdam, "lbfgs": tlm.LieLBFGS}


def loss_of(layer):
    weights = torch.randn_like(layer.weight)
    return lambda: (layer.weight * weights).sum()


def step(layer, make=tlm.LieAdam, **options):
    opt = make(layer.parameters(), **options)
    opt.step(closure_of(opt, loss_of(layer)))


def error(layer):
    return min(orthogonality(layer.weight), orthogonality(layer.weight.mT))


@pytest.mark.parametrize("name", HOUSEHOLDER | OTHERS)
@pytest.mark.parametrize("kind", MAKERS)
def test_undeclared_it_gets_one_warning_which_is_true(name, kind):
    layer = (HOUSEHOLDER | OTHERS)[name]()
    with pytest.warns(UserWarning, match=ADVICE) as caught:
        step(layer, MAKERS[kind])
    assert len(caught) == 1 and "will leave" not in str(caught[0].message)
    assert error(layer) < 1e-5


@pytest.mark.parametrize("name", HOUSEHOLDER)
@pytest.mark.parametrize("trained", [False, True])
def test_a_declaration_that_would_zero_the_weight_is_refused(name, trained):
    layer = HOUSEHOLDER[name]()
    descend(torch.optim.SGD(layer.parameters(), 0.1), loss_of(layer), 3 * trained)
    before = layer.weight.detach().clone()
    with pytest.raises(ValueError, match=ADVICE):
        step(layer, manifold="stiefel")
    with pytest.raises(ValueError, match=ADVICE):
        tlm.project_(layer.parameters(), "stiefel")
    identical(layer.weight, before)


@pytest.mark.parametrize("name", ["tall", "wide", "no base"])
def test_it_is_refused_where_python_hides_its_module(name):
    layer = HOUSEHOLDER[name]()
    gc.freeze()
    try:
        with pytest.raises(ValueError, match=ADVICE):
            step(layer, manifold="stiefel")
    finally:
        gc.unfreeze()


def test_a_declaration_that_does_no_harm_gets_the_warning_until_it_would_be_projected():
    layer = OTHERS["matrix_exp"]()
    with pytest.warns(UserWarning, match=ADVICE):
        step(layer, manifold="stiefel")
    assert error(layer) < 1e-5
    trained = OTHERS["matrix_exp"]()
    descend(torch.optim.SGD(trained.parameters(), 0.1), loss_of(trained), 3)
    with pytest.raises(ValueError, match=ADVICE):
        step(trained, manifold="stiefel")


@pytest.mark.parametrize("name", ["tall", "matrix_exp"])
def test_both_pieces_of_advice_work(name):
    layer = (HOUSEHOLDER | OTHERS)[name]()
    step(layer, manifold="euclidean")
    before = layer.weight.detach().clone()
    parametrize.remove_parametrizations(layer, "weight")
    step(layer, manifold="stiefel")
    assert error(layer) < 1e-5 and 0 < (layer.weight - before).abs().max() < 0.01


def test_minus_the_identity_is_stepped_under_no_parametrization_or_another():
    for wrap in (spectral_norm, lambda layer: layer):
        layer = torch.nn.Linear(3, 6, bias=False)
        layer.weight.data = -torch.eye(6, 3)
        step(wrap(layer), manifold="stiefel")
        assert error(layer) < 1e-4


def test_usual_weights_cost_no_search(monkeypatch):
    monkeypatch.setattr(gc, "get_objects", lambda: pytest.fail("it has searched"))
    rotation = torch.tensor([1.0, -1, -1]).diag()
    others = [torch.eye(5), torch.zeros(5, 3), torch.randn(4, 4), torch.randn(1, 9)]
    params = [torch.nn.Parameter(values) for values in (rotation, *others)]
    opt = tlm.LieAdam([{"params": params[:1], "manifold": "so3"}, {"params": params[1:]}])
    descend(opt, lambda: sum(p.sum() for p in params), 1)
    assert all(opt.state[p]["step"] == 1 for p in params)


def test_nor_do_phases_or_a_turn_by_nearly_half_a_circle(monkeypatch):
    monkeypatch.setattr(gc, "get_objects", lambda: pytest.fail("it has searched"))
    phases = (1j * torch.tensor([2, 3.1, -3.1])).exp().view(3, 1, 1)
    turn = tlm.so3.exp(torch.tensor([0, 0, 3.1]))[:2, :2]
    params = [torch.nn.Parameter(values.clone()) for values in (*phases, turn)]
    opt = tlm.LieAdam(params, manifold="stiefel", fused=False)
    descend(opt, lambda: sum(p.real.sum() for p in params), 1)
    assert all(opt.state[p]["step"] == 1 for p in params)


def test_a_complex_one_is_noticed_after_its_diagonal_has_been_trained():
    layer = orthogonal(torch.nn.Linear(4, 4, bias=False, dtype=torch.complex64))
    descend(torch.optim.SGD(layer.parameters(), 1), lambda: layer.weight.real.sum(), 3)
    assert layer.parametrizations.weight.original.diagonal().abs().max() > 1.1
    with pytest.raises(ValueError, match=ADVICE):
        tlm.project_(layer.parameters(), "unitary")
