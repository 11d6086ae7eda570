"""opt.solution where a problem has no proper minimum, and what it refuses."""

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import F64, close
from tests.support.scenes import of_one, scans, weights
from torch_lie_momentum import se3
from torch_lie_momentum.optim.levenberg_marquardt import run


def test_a_problem_that_has_not_converged_gives_the_gradient_where_it_stands_and_warns_once():
    x, target = weights(1), weights(2)
    opt = of_one(lambda x: x.square() - target, x)
    with pytest.warns(UserWarning, match="have not converged") as caught:
        (opt.solution(x) + opt.solution(x)).backward()
    assert len(caught) == 1 and caught[0].filename == __file__
    # The loss's slope is 2x (x² − t), whose derivatives here are 2 by x, and −2 by t.
    close(target.grad, weights(2), 1e-12)


def test_it_warns_if_the_data_have_changed_since_the_step():
    scene = scans()
    opt = scene.optimizer()
    opt.step()
    scene.targets = (scene.targets + 0.1).requires_grad_()
    with pytest.warns(UserWarning, match="have not converged"):
        opt.solution(scene.poses)


def shared_gradients(spoil):
    """Of a loss on all scans but the first. Everything that they share needs a gradient."""
    torch.manual_seed(0)
    scene, network = scans(), torch.nn.Linear(3, 1).double()
    mount, focal, scale = torch.eye(4, dtype=F64).requires_grad_(), weights(1), weights(0.3)
    depths, offsets = torch.ones_like(scene.points), torch.eye(4).double().repeat(30, 1, 1)
    own = scene.scan_of == 0
    spoilt = {"target": scene.targets, "point": scene.points, "offset": offsets}
    if spoil in spoilt:
        spoilt[spoil][own] = torch.nan if spoil != "target" else torch.inf
    depths[own] = float(spoil != "depth")
    scene.poses.data[0] *= torch.nan if spoil == "pose" else 1

    def errors(pose):
        moved = se3.apply(se3.compose(pose, se3.compose(offsets, mount)), scene.points)
        return network(scene.points).sigmoid() * (focal * moved / depths - scene.targets)

    robust = tlm.robust.cauchy(scale)
    residuals = tlm.Residuals(errors, (scene.poses, scene.scan_of), robust=robust)
    opt = tlm.LieLeastSquares([scene.poses], residuals, manifold="se3")
    opt.step()
    found = opt.solution(scene.poses)
    loss = (found if spoil else found[1:]).sin().sum()
    return torch.autograd.grad(loss, [mount, focal, scale, *network.parameters()])


@pytest.mark.parametrize("spoil", ["target", "point", "offset", "depth", "pose"])
def test_a_problem_that_is_not_finite_gives_zero_and_spoils_nothing_that_is_shared(spoil):
    with pytest.warns(UserWarning, match="not finite"):
        found = shared_gradients(spoil)
    for a, b in zip(found, shared_gradients(None), strict=True):
        close(a, b, 1e-9)


@pytest.mark.filterwarnings("ignore:.*not finite")
@pytest.mark.parametrize(("other", "expected"), [(1.0, 1.0), (torch.nan, 0.0)])
@pytest.mark.falls_back
def test_a_whole_term_that_is_not_finite_gives_zero(other, expected):
    x, factor = weights([0], [0]), weights(2)
    terms = [
        tlm.Residuals(lambda x: x - factor * torch.tensor([other]), (x, [0])),
        tlm.Residuals(lambda x: (x - factor) / 0, (x, [1])),
    ]
    opt = tlm.LieLeastSquares([x], terms)
    opt.step()
    opt.solution(x).sum().backward()
    close(factor.grad, weights(expected), 1e-12)


@pytest.mark.filterwarnings("ignore:.*not finite")
def test_a_sum_that_is_already_spoilt_is_not_passed_off_as_zero():
    x, factor = weights([1], [0]), weights(2)
    opt = tlm.LieLeastSquares([x], tlm.Residuals(lambda x: factor / x - 1, (x, [0, 1])))
    opt.step()
    opt.solution(x).sum().backward()
    assert factor.grad.isnan()


def test_a_fixed_row_that_is_not_finite_spoils_nothing():
    x, factor, data = weights([0], [0]), weights(2), torch.tensor([[3], [torch.nan]])
    errors = tlm.Residuals(lambda x: x - factor * data, (x, [0, 1]), fixed={x: [False, True]})
    opt = tlm.LieLeastSquares([x], errors)
    opt.step()
    opt.solution(x).sum().backward()
    close(factor.grad, weights(3), 1e-12)


@pytest.mark.parametrize(
    ("function", "robust"),
    [
        (lambda x, a: torch.cat([x - a, x.square() - 4], 1), None),
        (lambda x, a: x - a + torch.tensor([[-1], [1]]), lambda s: s.sqrt() + 1e-14 * s),
        (lambda x, a: torch.cat([x - a, 1 + x.abs() ** 1.5], 1), None),
    ],
    ids=["a maximum", "a plateau", "an infinite curvature"],
)
def test_a_hessian_of_no_use_gives_zero_and_a_warning(function, robust, monkeypatch):
    monkeypatch.setattr(run, "_MOST_NUDGES", 0)  # which would lead away from the maximum
    x, shared = weights([0], [5]), weights(0)
    terms = [
        tlm.Residuals(lambda x: function(x, shared), (x, [0, 0]), robust=robust),
        tlm.Residuals(lambda x: x - 2 * shared, (x, [1])),
    ]
    opt = tlm.LieLeastSquares([x], terms)
    opt.step()
    with pytest.warns(UserWarning, match="their Hessian"):
        opt.solution(x).sum().backward()
    close(shared.grad, weights(2), 1e-12)


def test_an_overflow_is_passed_on_for_a_grad_scaler_to_find():
    scene = scans()
    scene.targets.requires_grad_()
    opt, seed = scene.optimizer(), torch.ones_like(scene.poses)
    opt.step()
    seed[0] = torch.inf
    opt.solution(scene.poses).backward(seed)
    assert torch.equal(scene.targets.grad.isnan().all(1), scene.scan_of == 0)


def sine_with(slope, marked=lambda function: function):
    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x.sin()

        @staticmethod
        @marked
        def backward(ctx, seed):
            return slope(seed, *ctx.saved_tensors)

    return Sine.apply


def fit_through(function, dtype=F64):
    x, data = weights([0.5], dtype=dtype), weights([0.2, 2], dtype=dtype)
    errors = tlm.Residuals(lambda x: torch.cat([function(x), x], 1) - data, (x, [0]))
    opt = tlm.LieLeastSquares([x], errors)
    opt.step()
    return opt, x, data


@pytest.mark.parametrize("dtype", [F64, torch.float32], ids=str)
@pytest.mark.parametrize(
    ("function", "name"),
    [
        (sine_with(lambda s, x: s * x.cos(), torch.autograd.function.once_differentiable), "Sine"),
        (sine_with(lambda s, x: (s * x.cos()).detach()), "Sine"),
        (sine_with(lambda s, x: s * x.detach().cos()), "Sine"),
        (torch.nn.functional.hardsigmoid, "hardsigmoid"),
    ],
    ids=["marked", "detached", "half detached", "torch's own"],
)
@pytest.mark.falls_back
def test_a_function_with_no_second_derivatives_is_refused_by_name(function, name, dtype):
    opt, x, _ = fit_through(function, dtype)
    with pytest.raises(TypeError, match=f"second derivatives.*{name}"):
        opt.solution(x)


@pytest.mark.parametrize("dtype", [F64, torch.float32], ids=str)
def test_a_function_of_the_users_with_second_derivatives_is_taken(dtype):
    gradients = []
    for function in (torch.sin, sine_with(lambda seed, x: seed * x.cos())):
        opt, x, data = fit_through(function, dtype)
        gradients += torch.autograd.grad(opt.solution(x), data)
    close(*gradients, 1e-6)


@pytest.mark.falls_back
def test_one_that_is_marked_so_is_refused_however_little_it_does():
    sine = sine_with(lambda seed, x: seed * x.cos(), torch.autograd.function.once_differentiable)
    opt, x, _ = fit_through(lambda x: 1e-5 * sine(x))
    with pytest.raises(TypeError, match="the backward of Sine has no derivative"):
        opt.solution(x)


def test_a_network_needs_no_second_derivatives():
    x, data = weights(0), weights(1)
    target = sine_with(lambda seed, x: (seed * x.cos()).detach())(data)
    opt = of_one(lambda x: x - target, x)
    opt.step()
    close(torch.autograd.grad(opt.solution(x), data)[0], data.cos(), 1e-12)


def test_differentiating_twice_is_refused():
    opt, x, data = fit_through(torch.sin)
    (gradient,) = torch.autograd.grad(opt.solution(x), data, create_graph=True)
    with pytest.raises(RuntimeError, match="cannot be differentiated twice"):
        torch.autograd.grad(gradient.sum(), data)


def test_the_optimizers_own_parameters_must_come_as_they_are():
    x, data = weights(1, 2), weights(3)
    opt = tlm.LieLeastSquares([x], tlm.Residuals(lambda a, b: (a + b - data)[None], x, x[:1]))
    with pytest.raises(ValueError, match="is a slice or a copy"):
        opt.solution(x)
    opt.residuals = tlm.Residuals(lambda a: (a - data)[None], x, robust=tlm.robust.cauchy(x[0]))
    with pytest.raises(ValueError, match="robust uses"):
        opt.solution(x)
    with pytest.raises(ValueError, match="no copy of one"):
        opt.solution(x.clone())
