"""opt.solution's gradient, against closed forms and finite differences of whole solves."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import CASES, F32, F64, close, identical
from tests.support.scenes import of_one, scans, weights
from torch_lie_momentum import se2, se3


def agrees_with_differences(loss_of, *leaves, tolerance=2e-5):
    """Along a random direction for each leaf. `loss_of` solves afresh."""
    gradients = torch.autograd.grad(loss_of(), leaves)
    for leaf, gradient in zip(leaves, gradients, strict=True):
        direction, start, ends = torch.randn_like(leaf), leaf.detach().clone(), []
        with torch.no_grad():
            for length in (1e-3, -1e-3, 2e-3, -2e-3):
                leaf.copy_(start + length * direction)
                ends.append(loss_of())
            leaf.copy_(start)
        expected = (8 * (ends[0] - ends[1]) - (ends[2] - ends[3])) / 12e-3
        assert gradient.norm() > 1e-3
        found = (gradient.conj() * direction).real.sum()
        assert abs(found - expected) < tolerance * gradient.norm()


def solved(opt, param):
    opt.step()
    assert opt.status == "converged"
    return opt.solution(param)


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-6), (F32, 1e-4)], ids=["f64", "f32"])
@pytest.mark.parametrize("given", ["captured", "as inputs"])
def test_it_is_the_derivative_of_kabschs_closed_form(dtype, tolerance, given):
    scene = scans(noise=0.5 if dtype == F64 else 0.2, dtype=dtype)
    roots = (0.5 + torch.rand_like(scene.points[:, :1])).requires_grad_()
    leaves = [roots, scene.points.requires_grad_(), scene.targets.requires_grad_()]
    inputs = [(scene.poses, scene.scan_of)]
    if given == "captured":
        errors = tlm.Residuals(lambda pose: roots * scene.errors(pose), *inputs)
    else:
        rows = torch.arange(len(roots))
        inputs += [roots * 1, (scene.points, rows), (scene.targets * 1, rows)]
        errors = tlm.Residuals(lambda pose, w, x, y: w * (se3.apply(pose, x) - y), *inputs)
    found = solved(tlm.LieLeastSquares([scene.poses], errors, manifold="se3"), scene.poses)
    identical(found, scene.poses)

    seed = torch.randn_like(found)
    expected = torch.autograd.grad(scene.best(roots[:, 0].square()), leaves, seed)
    found.backward(seed)
    for leaf, gradient in zip(leaves, expected, strict=True):
        close(leaf.grad, gradient, tolerance)
    assert scene.poses.grad is None


@pytest.mark.parametrize("case", [case for case in CASES if case.name != "sphere"], ids=str)
@pytest.mark.parametrize("whole", [False, True], ids=["indexed", "whole"])
def test_it_is_the_derivative_of_the_solve_on_every_group(case, whole):
    p, index = case.parameter(case.points(2)), torch.tensor([0, 1, 1])
    targets = (p.detach()[index] + 0.1 * torch.randn_like(p[index])).requires_grad_()
    scales = (0.5 + torch.rand(targets.shape, dtype=F64)).requires_grad_()
    seed = torch.randn_like(p)

    def errors(x):
        return (scales * ((x[index] if whole else x) - targets)).flatten(1)

    opt = tlm.LieLeastSquares([p], tlm.Residuals(errors, p if whole else (p, index)))
    agrees_with_differences(lambda: (seed * solved(opt, p)).real.sum(), targets, scales)


@pytest.mark.parametrize(
    ("manifold", "shape"), [("unitary", (3, 3)), ("stiefel", (4, 2)), ("euclidean", (4, 2))]
)
@pytest.mark.falls_back
def test_it_is_the_derivative_of_the_solve_on_complex_numbers(manifold, shape):
    p = torch.linalg.qr(torch.randn(2, *shape, dtype=torch.complex128)).Q.contiguous()
    targets, seed = (p + 0.2 * torch.randn_like(p)).requires_grad_(), torch.randn_like(p)
    errors = tlm.Residuals(lambda x: (x - targets).flatten(1), (p.requires_grad_(), [0, 1]))
    opt = tlm.LieLeastSquares([p], errors, manifold=manifold)
    agrees_with_differences(lambda: (seed * solved(opt, p)).real.sum(), targets)


@pytest.mark.parametrize(
    "name",
    [
        "geman_mcclure",
        pytest.param("huber", marks=pytest.mark.slow),
        pytest.param("cauchy", marks=pytest.mark.slow),
    ],
)
def test_it_reaches_a_network_and_the_scale_of_a_robust_loss(name):
    scene, scale = scans(2), weights(0.7)
    start = scene.best()
    scene.targets[::4] += 2
    network, seed = torch.nn.Linear(3, 1).double(), torch.randn(2, 4, 4)

    def loss():
        scene.poses.data.copy_(start)
        trust = 1 + network(scene.points).tanh() / 4
        errors = tlm.Residuals(
            lambda pose: trust * scene.errors(pose),
            (scene.poses, scene.scan_of),
            robust=getattr(tlm.robust, name)(scale),
        )
        opt = tlm.LieLeastSquares([scene.poses], errors, manifold="se3")
        return (seed * solved(opt, scene.poses)).sum()

    agrees_with_differences(loss, scale, *network.parameters())


class Mapping:
    """Three poses see the same points, with large errors. The points are eliminated."""

    def __init__(self, dtype=F64, holds_the_first=True):
        truth, points = se3.exp(torch.randn(3, 6, dtype=dtype) / 2), torch.randn(70, 3, dtype=dtype)
        pose_of, point_of = torch.cartesian_prod(torch.arange(3), torch.arange(70)).T
        seen = se3.apply(truth[pose_of], points[point_of])
        self.seen = (seen + 0.3 * torch.randn_like(seen)).requires_grad_()
        self.poses, self.points = truth.requires_grad_(), points.requires_grad_()
        self.sightings = tlm.Residuals(
            lambda pose, point: se3.apply(pose, point) - self.seen,
            (self.poses, pose_of),
            (self.points, point_of),
            fixed={self.poses: [holds_the_first, False, False]},
        )
        groups = [{"params": [self.poses], "manifold": "se3"}, {"params": [self.points]}]
        self.opt = tlm.LieLeastSquares(groups, self.sightings)


def test_several_terms_fixed_rows_and_several_calls_in_one_loss():
    scene, pull, frozen = Mapping(), weights(0.5), weights(1, 2, 3)
    prior = tlm.Residuals(lambda x, mean: pull * (x - mean), (scene.points, [0, 5]), frozen)
    scene.opt.residuals = [scene.sightings, prior]
    scene.opt.add_param_group({"params": [frozen], "lr": 0})

    def loss():
        poses = solved(scene.opt, scene.poses)
        points, again = map(scene.opt.solution, (scene.points, scene.poses))
        moved = se3.apply(poses[1] @ again[0], points[:6])
        return moved.sin().sum() + scene.opt.solution(frozen)[0]

    agrees_with_differences(loss, scene.seen, pull, frozen)


def test_one_solution_may_feed_another():
    data, first, second = weights(1, 2), weights(0), weights(0)

    def loss():
        middle = solved(of_one(lambda x: x.exp() - data, first), first)
        return solved(of_one(lambda x: x.sinh() - middle * data, second), second).sum()

    agrees_with_differences(loss, data)


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-6), (F32, 3e-3)], ids=["f64", "f32"])
def test_a_free_gauge_changes_nothing_for_a_loss_that_does_not_depend_on_it(dtype, tolerance):
    gradients = []
    for holds_the_first in (True, False):
        torch.manual_seed(0)
        scene = Mapping(dtype, holds_the_first)
        poses = solved(scene.opt, scene.poses)
        (poses[1] @ se3.inverse(poses[2])).sin().sum().backward()
        gradients.append(scene.seen.grad / scene.seen.grad.abs().max())
    close(*gradients, tolerance)


@pytest.mark.parametrize("dtype", [F64, F32], ids=["f64", "f32"])
def test_a_loss_that_depends_on_a_free_gauge_gives_zero_and_a_warning(dtype):
    scene = Mapping(dtype, holds_the_first=False)
    loss = solved(scene.opt, scene.poses)[1].sum()
    with pytest.warns(UserWarning, match="do not determine"):
        loss.backward()
    assert not scene.seen.grad.any()


@pytest.mark.parametrize("robust", [None, lambda squares: squares / 9], ids=["plain", "robust"])
def test_in_float32_the_rounding_of_a_stiff_chain_does_not_swamp_it(robust):
    odometry, steps = se2.exp(torch.tensor([0.1, 1, 0], dtype=F64)), torch.arange(9)
    start = torch.stack([odometry.matrix_power(count) for count in range(10)])
    start[:, :2, 2] += 100
    stiffness = torch.tensor([10, 2e4, 2e4])

    def gradient(dtype):
        poses, end = start.to(dtype).clone().requires_grad_(), (start[-1, :2, 2] + 0.1).to(dtype)

        def errors(a, b):
            return stiffness * se2.log(se2.between(se2.compose(a, odometry.to(dtype)), b))

        first = {poses: torch.arange(10) == 0}
        terms = [
            tlm.Residuals(errors, (poses, steps), (poses, steps + 1), robust=robust, fixed=first),
            tlm.Residuals(lambda pose: pose[:, :2, 2] - end.requires_grad_(), (poses, [9])),
        ]
        found = solved(tlm.LieLeastSquares([poses], terms, manifold="se2"), poses)
        return torch.autograd.grad(found[5].sum(), end)[0].double()

    close(gradient(F32), gradient(F64), 0.01)


@pytest.mark.parametrize("dtype", [F64, F32], ids=["f64", "f32"])
def test_a_minimum_where_the_jacobian_all_but_vanishes_has_it_too(dtype):
    x, centre = weights(1, dtype=dtype), weights(0.3, dtype=dtype)
    solved(of_one(lambda x: x.square() - 2 * centre * x + 2, x), x).backward()
    close(centre.grad, torch.ones_like(x), 1e-3)


@pytest.mark.falls_back
def test_residuals_that_are_too_large_to_factor_have_it_too():
    w, targets = torch.zeros(4200, dtype=F64, requires_grad=True), weights(1, 2)
    found = solved(of_one(lambda x: x.view(2, -1).sum(1).sinh() - targets, w), w)
    found.sum().backward()
    close(targets.grad, (1 + targets.detach().square()).rsqrt(), 1e-6)


def test_a_later_step_does_not_change_a_gradient_that_is_still_to_be_taken():
    scene = scans(noise=0.5)
    targets, opt = scene.targets.requires_grad_(), scene.optimizer()
    found = solved(opt, scene.poses)
    (expected,) = torch.autograd.grad(found.sum(), targets, retain_graph=True)
    scene.targets = targets.detach() + 0.1 * torch.randn_like(targets)
    solved(opt, scene.poses)
    identical(torch.autograd.grad(found.sum(), targets)[0], expected)


@pytest.mark.filterwarnings("ignore:opt.solution was called")
def test_what_it_saves_does_not_grow_with_the_iterations():
    def saved_after(iterations):
        scene, sizes = scans(), []
        scene.targets.requires_grad_()
        opt = scene.optimizer(max_iter=iterations)
        opt.step()

        def counted(tensor):
            sizes.append(tensor.numel())
            return tensor.detach()

        with torch.autograd.graph.saved_tensors_hooks(counted, lambda saved: saved):
            opt.solution(scene.poses)
        return sum(sizes)

    assert saved_after(1) == saved_after(2) >= saved_after(50) > 0


def test_with_nothing_to_learn_it_is_a_plain_copy():
    scene = scans()
    opt = scene.optimizer()
    found = [opt.solution(scene.poses)]
    scene.targets.requires_grad_()
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            found.append(opt.solution(scene.poses))
    for each in found:
        identical(each, scene.poses)
        assert not each.requires_grad and each.data_ptr() != scene.poses.data_ptr()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
def test_compiled_code_may_solve_in_its_forward_pass():
    def forward(data):
        x = torch.zeros_like(data).requires_grad_()
        errors = tlm.Residuals(lambda x: (x.exp() - data)[None], x)
        opt = tlm.LieLeastSquares([x], errors)
        opt.step()
        return opt.solution(x)

    torch._dynamo.reset()
    data = weights(4)
    torch.compile(forward, backend="aot_eager")(data).backward()
    close(data.grad, weights(0.25), 1e-9)


def test_two_solutions_may_be_differentiated_by_two_threads_at_once():
    """As autograd does, if they are on two devices."""
    scene = scans(count=40)
    targets, opt = scene.targets.requires_grad_(), scene.optimizer()
    opt.step()
    first = opt.solution(scene.poses).sin().sum()
    scene.points = 3 * scene.points
    opt.step()
    losses = [first, opt.solution(scene.poses).sin().sum()]

    def gradient(loss):
        return torch.autograd.grad(loss, targets, retain_graph=True)[0]

    expected = [*map(gradient, losses)]
    with ThreadPoolExecutor(2) as pool:
        for _ in range(10):
            identical([*pool.map(gradient, losses)], expected)
