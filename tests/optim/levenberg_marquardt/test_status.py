"""Whether the status of LieLeastSquares can be believed."""

import itertools

import numpy as np
import pytest
import torch

import torch_lie_momentum as tlm
from tests.support import known_optima
from tests.support.helpers import F32, F64, close
from tests.support.scenes import arm_tip, of_one, scans, weights
from torch_lie_momentum import se3, so3

every_dtype = pytest.mark.parametrize("dtype", [F32, F64], ids=["f32", "f64"])


def solved(problem, max_iter=100):
    opt = tlm.LieLeastSquares(problem.param_groups, problem.residuals, max_iter=max_iter)
    opt.step()
    return opt


def iterations(opt):
    return max(state["step"] for state in opt.state.values())


def marked(family):
    """Rectangular orthogonal weights have no kernel."""
    marks = [pytest.mark.falls_back] if family is known_optima.eigenvectors else []
    return pytest.param(family, marks=marks, id=family.__name__)


@pytest.mark.parametrize("family", [*map(marked, known_optima.FAMILIES)])
@pytest.mark.parametrize(
    ("dtype", "seeds"),
    [
        (F32, range(6, 10)),
        pytest.param(F32, range(10, 50), marks=pytest.mark.slow),
        pytest.param(F64, range(26, 50), marks=pytest.mark.slow),
    ],
    ids=["f32", "f32 more", "f64"],
)
def test_never_converged_far_from_a_known_optimum_and_never_stalled_at_it(family, dtype, seeds):
    statuses = known_optima.verdicts(family, dtype, seeds, lambda problem: solved(problem).status)
    # As a sum of squares, JᵀJ says next to nothing of the curvature of an eigenproblem.
    share = 0.25 if family is known_optima.eigenvectors else 0.9
    assert statuses.count("converged") >= share * len(seeds)


@pytest.mark.parametrize("prior", [0, 1e3, 1e6, 1e8])
@pytest.mark.parametrize(("dtype", "offset"), [(F32, 0), (F64, 5e6), (F32, 300)], ids=str)
@pytest.mark.parametrize("misfit", [0.01, 0])
def test_a_ring_converges_soon_under_any_gauge(prior, dtype, offset, misfit):
    ring = known_optima.ring(dtype, prior=prior, offset=offset, misfit=misfit)
    opt = solved(ring)
    assert opt.status == "converged" and iterations(opt) < 25
    assert ring.gap() < 300 * ring.resolution
    assert (ring.param_groups[0]["params"][0][:, :3, 3] - offset).abs().max() < 7


@pytest.mark.slow
def test_a_long_chain_in_float32_is_straightened():
    """Its bending is far softer than the least usual damping."""
    step = se3.exp(torch.tensor([0, 0, 0, 1.0, 0, 0]))
    bent = se3.exp(torch.arange(300.0)[:, None] * torch.tensor([0, 0, 1e-3, 1, 0, 0]))
    poses, index = bent.requires_grad_(), torch.arange(299)
    errors = tlm.Residuals(
        lambda a, b: se3.log(se3.between(step, se3.between(a, b))),
        (poses, index),
        (poses, index + 1),
        fixed={poses: torch.arange(300) == 0},
    )
    opt = tlm.LieLeastSquares([poses], errors, manifold="se3")
    opt.step()
    assert opt.status == "converged"
    # This slack is 4e-5 at each edge, which is its rounding.
    close(poses[-1, :3, 3], torch.tensor([299, 0, 0]), 3)


def test_a_turn_far_from_the_origin_is_found():
    problem = known_optima.fit(F64, offset=4e7)
    assert solved(problem).status == "converged" and problem.gap() < 300 * problem.resolution


@pytest.mark.parametrize(("dtype", "distance", "angle"), [(F32, 5e5, 0.05), (F64, 1e11, 0.25)])
def test_a_turn_of_a_few_roundings_is_found_on_a_map(dtype, distance, angle):
    local, centre = torch.randn(200, 3, dtype=F64), distance * torch.tensor([0.1, 1, 0], dtype=F64)
    turn = so3.exp(torch.tensor([0, 0, angle], dtype=F64))
    points, seen = (local + centre).to(dtype), (local @ turn.T + centre).to(dtype)
    pose = torch.eye(4, dtype=dtype, requires_grad=True)
    opt = of_one(lambda pose: se3.apply(pose, points) - seen, pose, manifold="se3")
    opt.step()
    assert opt.status == "converged"
    close(pose[:3, :3], turn, angle / 10)


def test_a_line_in_small_units_is_fitted():
    seconds, line = torch.linspace(0, 100e-9, 40), weights(0, 0, dtype=F32)
    opt = of_one(lambda w: w[0] * seconds + w[1] - (2e7 * seconds + 1), line)
    opt.step()
    assert opt.status == "converged" and line.tolist() == pytest.approx([2e7, 1], rel=1e-5)


def test_a_line_over_unix_times_is_fitted():
    seconds, line = torch.arange(20, dtype=F64), weights(0, 0)
    opt = of_one(lambda w: w[0] * (seconds + 1.8e9) + w[1] - 3 * seconds, line)
    opt.step()
    assert opt.status == "converged" and line.tolist() == pytest.approx([3, -5.4e9], rel=1e-6)


@pytest.mark.parametrize(("dtype", "weight"), [(F32, 3e4), (F64, 3e4), (F64, 1e6)], ids=str)
def test_a_stiff_circle_is_followed(dtype, weight):
    point, wanted = weights(1, 0, dtype=dtype), torch.tensor([-1, 2], dtype=dtype)
    near = tlm.Residuals(lambda x: x - wanted, point)
    on_it = tlm.Residuals(lambda x: weight * (x.norm(dim=0, keepdim=True) - 1), point)
    opt = tlm.LieLeastSquares([point], [near, on_it])
    opt.step()
    assert opt.status == "converged"
    close(point, wanted / wanted.norm(), 3e-3)


@pytest.mark.parametrize(("dtype", "start"), [(F32, 0), (F64, 0.3)], ids=str)
def test_a_goal_that_is_reached_to_rounding_has_converged(dtype, start):
    goals = arm_tip(start + torch.rand(200, 7, dtype=dtype) - 0.5)
    angles = torch.full((200, 7), start, dtype=dtype, requires_grad=True)
    errors = tlm.Residuals(lambda x: arm_tip(x) - goals, (angles, torch.arange(200)))
    opt = tlm.LieLeastSquares([angles], errors)
    opt.step()
    is_reached = (arm_tip(angles) - goals).abs().amax(1) < 10 * torch.finfo(dtype).eps
    assert is_reached.sum() > 150 and opt.converged(angles)[is_reached].all()


def test_a_tolerance_ends_a_run_whose_errors_vanish():
    counts = []
    for tolerance in 0, 1e-3:
        w = weights(3)
        opt = of_one(lambda x: x * x - 2, w, tolerance=tolerance)
        opt.step()
        assert opt.status == "converged" and w.item() == pytest.approx(2**0.5, rel=1e-6)
        counts.append(iterations(opt))
    assert counts[1] < counts[0]


@every_dtype
@pytest.mark.parametrize(
    "loss", [tlm.robust.tukey(1), lambda s: 1 - (-s).exp()], ids=["tukey", "welsch"]
)
def test_a_start_where_no_error_has_weight_has_not_converged(dtype, loss):
    seen = torch.tensor([[0.3, 0.5, 30], [20, 21, 30]], dtype=dtype)[..., None]
    means = torch.zeros(2, 1, 1, dtype=dtype, requires_grad=True)
    errors = tlm.Residuals(lambda x: x - seen, (means, [0, 1]), robust=loss)
    opt = tlm.LieLeastSquares([means], errors)
    opt.step()
    assert opt.status == "stalled" and opt.converged(means).tolist() == [True, False]
    close(means[0], [[0.4]], 1e-3)


def test_a_similarity_to_a_far_copy_is_umeyamas():
    for far, spread in itertools.product((1e4, 5e6), (0.5, 10)):
        problem = known_optima.fit(F64, "sim3", shift=far, noise=0.01, spread=spread)
        assert solved(problem, 40).status == "converged"
        assert problem.gap() < 300 * problem.resolution


TIMES = torch.arange(1, 11)
# Each has its start, and its least sum of squares. The first three are from Moré, Garbow and
# Hillstrom (1981).
MINIMA = {
    "rosenbrock": (lambda x: torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]]), (-1.2, 1), 0),
    "freudenstein": (
        lambda x: (
            x[0]
            + torch.stack([(5 - x[1]) * x[1] - 2, (x[1] + 1) * x[1] - 14]) * x[1]
            - torch.tensor([13, 29])
        ),
        (0.5, -2),
        48.9842,
    ),
    "jennrich": (lambda x: 2 + 2 * TIMES - (TIMES * x[:, None]).exp().sum(0), (0.3, 0.4), 124.362),
    "no curvature in the Jacobian": (lambda x: x * x + 1, (1e-3,), 1),
    "a start with huge slopes": (lambda x: x.exp() - 20, (40,), 0),
    "an unknown that barely acts": (
        lambda x: x / x.norm() - torch.tensor([3, 4]) / 5,
        (1, 1e-9),
        0,
    ),
    "hidden rounding": (lambda x: (x[0] * TIMES + x[1] + 1e3) - (1e3 + 0.7 * TIMES), (0, 0), 0),
}


@pytest.mark.parametrize("name", MINIMA)
@every_dtype
def test_an_awkward_minimum_is_converged(name, dtype):
    function, start, least = MINIMA[name]
    opt = of_one(function, weights(*start, dtype=dtype))
    opt.step()
    assert opt.status == "converged"
    assert 2 * opt.residuals().item() == pytest.approx(least, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize(("dtype", "duration"), [(F32, 10), (F64, 1000)], ids=["f32", "f64"])
def test_rounding_inside_the_function_is_no_stall(dtype, duration):
    """A time offset is added to times that are far larger."""
    times, offsets = duration * torch.rand(1000, 100, dtype=dtype), torch.randn(1000, 1) / 50
    seen = (3 * (times + offsets)).sin() + 0.01 * torch.randn_like(times)
    x = torch.zeros(1000, 1, dtype=dtype, requires_grad=True)
    errors = tlm.Residuals(lambda x: (3 * (times + x)).sin() - seen, (x, torch.arange(1000)))
    opt = tlm.LieLeastSquares([x], errors)
    opt.step()
    assert opt.status == "converged"
    close(x, offsets, 3e-3)


STALLS = {
    "a wrong gradient": lambda x: 2 * x.detach() - x - 1,
    "a wrong gradient under hidden rounding": lambda x: (2 * x.detach() - x + 1e3) - 1001,
    "a wall": lambda x: torch.where(x > 0.4, torch.nan, x - 1),
    "noise": lambda x: x - 1 + torch.randn(20) / 9,
}


@pytest.mark.parametrize("name", STALLS)
@every_dtype
def test_a_predicted_reduction_that_does_not_come_stalls(name, dtype):
    w = weights(0, dtype=dtype)
    opt = of_one(STALLS[name], w, max_iter=400)
    opt.step()
    assert opt.status == "stalled" and not opt.converged(w)


def test_a_problem_that_could_go_on_outweighs_one_that_has_stalled():
    w = torch.full([2, 1], 30.0, requires_grad=True)
    errors = tlm.Residuals(lambda x: x.exp() - torch.tensor([[1], [torch.nan]]), (w, [0, 1]))
    opt = tlm.LieLeastSquares([w], errors, max_iter=3)
    with pytest.warns(UserWarning, match="not finite"):
        opt.step()
    assert opt.status == "max_iter"


def test_a_tolerance_ends_a_run_sooner_and_a_tighter_one_goes_on():
    scene = scans(noise=1)
    opt = scene.optimizer(tolerance=1e-3)
    opt.step()
    rough = (scene.poses - scene.best()).abs().max()
    assert opt.status == "converged" and 1e-4 < rough < 0.3
    opt.param_groups[0]["tolerance"] = 0
    opt.step()
    close(scene.poses, scene.best(), 1e-6)


def test_damping_hides_no_flat_valley_from_the_tolerance():
    w, maps = weights([0, 0]), torch.tensor([[1, 1], [1, 1 + 1e-5], [0, 0]], dtype=F64)
    targets = torch.tensor([1, 1.1, 1], dtype=F64)
    errors = tlm.Residuals(lambda x: ((x * maps).sum(1) - targets)[:, None], (w, [0] * 3))
    opt = tlm.LieLeastSquares([w], errors, tolerance=1e-4)
    opt.step()
    assert opt.status == "converged" and errors() < 0.5 * (1 + 2e-4)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_a_tolerance_ends_the_chase_of_points_whose_rays_diverge(tolerance):
    cameras = torch.tensor([[-1, 0], [0, 0.3], [1, -0.2]], dtype=F64)
    seen = 0.3 * torch.randn(20, 1, dtype=F64) + 0.03 * cameras[:, 0]
    points = torch.tensor([0, 5], dtype=F64).repeat(20, 1).requires_grad_()

    def errors(point):
        rays = point[:, None] - cameras
        return rays[..., 0] / rays[..., 1] - seen

    residuals = tlm.Residuals(errors, (points, range(20)))
    opt = tlm.LieLeastSquares([points], residuals, tolerance=tolerance, max_iter=300)
    opt.step()
    at_infinity = (seen - seen.mean(1, True)).square().sum() / 2
    assert opt.status == "converged" and residuals() < at_infinity * (1 + 10 * tolerance)


@pytest.mark.parametrize(
    "errors",
    [
        lambda x, y: [x + 2 * y - 3, x - 5, 1 + 9 * (x - y).abs()],
        lambda x, y: [x + 2 * y - 9, x - 1, 0 * (x - y).sqrt()],
        lambda x, y: [x - 3, 2 * y.detach() - y - 3, x - 4],
    ],
    ids=["kink", "edge", "wrong gradient"],
)
def test_a_tolerance_excuses_no_stall(errors):
    w = weights([1, 0])
    residuals = tlm.Residuals(lambda w: torch.stack(errors(*w.unbind(1)), 1), (w, [0]))
    opt = tlm.LieLeastSquares([w], residuals, tolerance=1e-6, max_iter=300)
    opt.step()
    assert opt.status == "stalled"


def camera_track(path):
    """Blender's binary format, as Ceres ships it."""
    data, tables, offset = path.read_bytes(), [], 34
    for fields in (
        [("id", "<i4"), ("rotation", "<f4", (3, 3)), ("shift", "<f4", 3)],
        [("id", "<i4"), ("place", "<f4", 3)],
        [("camera", "<i4"), ("point", "<i4"), ("pixel", "<f4", 2)],
    ):
        tables.append(
            np.frombuffer(data, fields, np.frombuffer(data, "<i4", 1, offset)[0], offset + 4)
        )
        offset += 4 + tables[-1].nbytes
    return torch.from_numpy(np.frombuffer(data, "<f4", 5, 2).astype(float)), *tables


@pytest.mark.slow
@pytest.mark.parametrize(("tolerance", "focal_error"), [(0, 1e-4), (1e-6, 3e-3)])
def test_a_real_camera_track_is_followed_down_its_valley(public_graph, tolerance, focal_error):
    lens, cameras, points, markers = camera_track(public_graph("tears_of_steel_01.bin"))
    rotations, shifts, places, pixels = (
        torch.from_numpy(array.astype(float))
        for array in (cameras["rotation"], cameras["shift"], points["place"], markers["pixel"])
    )
    poses = se3.from_parts(so3.project(rotations.mT), shifts).requires_grad_()
    pixels, lens = pixels - lens[1:3], lens[[0, 3, 4]].requires_grad_()

    def errors(pose, place, lens):
        seen = se3.apply(pose, place)
        on_the_plane = seen[:, :2] / seen[:, 2:]
        radius = on_the_plane.square().sum(1, True)
        return lens[0] * (1 + radius * (lens[1] + radius * lens[2])) * on_the_plane - pixels

    residuals = tlm.Residuals(
        errors,
        (poses, cameras["id"].searchsorted(markers["camera"])),
        (places.requires_grad_(), points["id"].searchsorted(markers["point"])),
        lens,
    )
    groups = [{"params": [poses], "manifold": "se3"}, {"params": [places, lens]}]
    opt = tlm.LieLeastSquares(groups, residuals, max_iter=110, tolerance=tolerance)
    assert opt.step().item() == pytest.approx(4607.59, abs=0.01) and opt.status == "converged"
    assert lens[0].item() == pytest.approx(8107, rel=focal_error)
    assert residuals().item() == pytest.approx(4530.465, abs=0.01)
