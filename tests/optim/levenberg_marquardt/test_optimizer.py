"""LieLeastSquares as a torch optimizer: steps, state, edits between steps, and bad input."""

import copy
import io
import pickle

import geoopt
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

import torch_lie_momentum as tlm
from tests.support.helpers import F32, F64, ROOT, close, identical, scalars
from tests.support.scenes import of_one, scans, weights
from torch_lie_momentum import se3


def hard_scans(dtype=F64):
    """Some steps fail, and the problems end at different times."""
    torch.manual_seed(0)
    scene = scans(8, noise=0.5, dtype=dtype)
    scene.poses.data[::2] = se3.exp(2 * torch.randn(4, 6, dtype=dtype))
    scene.errors = lambda pose, plain=scene.errors: plain(pose).sinh()
    return scene


@pytest.mark.parametrize("count", [10, pytest.param(150, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-7), (F32, 2e-3)], ids=["f64", "f32"])
def test_many_steps_of_one_iteration_are_one_step_of_many(dtype, tolerance, count):
    at_once, stepwise = hard_scans(dtype), hard_scans(dtype)
    (whole := at_once.optimizer(max_iter=count)).step()
    opt = stepwise.optimizer(max_iter=1)
    for _ in range(count):
        opt.step()
    close(stepwise.poses, at_once.poses, tolerance * (1e-3 if count == 10 else 1))
    assert opt.status == whole.status == ("max_iter" if count == 10 else "converged")


@pytest.mark.parametrize("tolerance", [0, 1e-3])
def test_a_step_after_the_end_changes_nothing(tolerance):
    scene = hard_scans()
    opt = scene.optimizer(tolerance=tolerance, max_iter=300)
    opt.step()
    before, opt.param_groups[0]["max_iter"] = scene.poses.detach().clone(), 1
    opt.step()
    assert opt.status == "converged"
    identical(scene.poses, before)


def test_new_data_new_residuals_and_a_new_param_group_just_work():
    scene, other = scans(), scans(3)
    opt = scene.optimizer()
    opt.step()
    scene.targets[scene.scan_of == 1] *= 1.5
    opt.step()
    close(scene.poses, scene.best(), 1e-8)
    opt.add_param_group({"params": [other.poses]})
    opt.residuals, before = [other.residuals()], scene.poses.detach().clone()
    opt.step()
    assert opt.status == "converged"
    close(other.poses, other.best(), 1e-8)
    identical(scene.poses, before)


def test_a_stalled_problem_starts_anew_on_data_with_the_same_loss():
    w = weights(0)
    opt = of_one(lambda x: 2 * x.detach() - x - 1, w)
    opt.step()
    assert opt.status == "stalled"
    opt.residuals = tlm.Residuals(lambda x: (1e6 * x - 1)[None], w)
    opt.step()
    assert opt.status == "converged"
    close(1e6 * w, [1.0])


def test_it_reads_and_writes_no_grad():
    scene, factor = scans(), weights(2)
    scene.poses.grad = stale = torch.full_like(scene.poses, torch.nan)
    errors = tlm.Residuals(lambda p: factor * scene.errors(p), (scene.poses, scene.scan_of))
    loss = tlm.LieLeastSquares([scene.poses], errors, manifold="se3").step()
    assert scene.poses.grad is stale and factor.grad is None and not loss.requires_grad
    close(scene.poses, scene.best(), 1e-9)


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_it_works_in_a_validation_loop(mode):
    with mode():
        scene = scans(dtype=F32)
        inputs = (scene.poses, scene.scan_of), scene.points, scene.targets
        errors = tlm.Residuals(lambda pose, x, y: se3.apply(pose, x) - y, *inputs)
        opt = tlm.LieLeastSquares([scene.poses], errors, manifold="se3")
        opt.step()
    close(scene.poses, scene.best(), 2e-5)


@pytest.mark.parametrize("hold", ["frozen", "lr"])
def test_a_parameter_that_is_held_still_is_a_constant(hold):
    a, b = weights(0), weights(2)
    groups = [
        {"params": [a]},
        {"params": [b.requires_grad_(hold == "lr")], "lr": int(hold != "lr")},
    ]
    opt = tlm.LieLeastSquares(groups, tlm.Residuals(lambda x, y: (x + y - 5)[None], a, b))
    opt.step()
    close(torch.cat([a, b]), torch.tensor([3, 2]))
    assert opt.converged(b)


@pytest.mark.parametrize("last", [0, 1, 4])
def test_ctrl_c_leaves_the_best_point_so_far_and_the_run_can_go_on(last):
    scene, twin, calls = hard_scans(), hard_scans(), []
    opt, errors = scene.optimizer(), scene.residuals()

    def interrupted(pose):
        if len(calls) == last:
            raise KeyboardInterrupt
        calls.append(1)
        return scene.errors(pose)

    opt.residuals = tlm.Residuals(interrupted, (scene.poses, scene.scan_of), fused=False)
    with pytest.raises(KeyboardInterrupt):
        opt.step()
    assert opt.status is None
    opt.residuals, opt.param_groups[0]["max_iter"] = errors, 8 - max(0, last - 1)
    opt.step()
    twin.optimizer(max_iter=8).step()
    close(scene.poses, twin.poses, 1e-10)


def stopped_run():
    model = torch.nn.ParameterDict(
        {"w": torch.tensor([[3.0, -2], [0.1, 9]]), "spare": torch.ones(2)}
    )
    errors = tlm.Residuals(torch.sinh, (model["w"], [0, 1, 1]), robust=tlm.robust.huber(1))
    return model, tlm.LieLeastSquares(model.parameters(), errors, max_iter=2)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("way", ["file", "pickle", "copy", "distributed", "flattened"])
def test_a_resumed_run_is_bit_identical(way, tmp_path):
    stopped, resumed = stopped_run(), stopped_run()
    stopped[1].step()
    if way == "file":
        torch.save([part.state_dict() for part in stopped], file := io.BytesIO())
        states = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        for part, state in zip(resumed, states, strict=True):
            part.load_state_dict(state)
    elif way in ("pickle", "copy"):
        resumed = copy.deepcopy(stopped) if way == "copy" else pickle.loads(pickle.dumps(stopped))
    else:
        options = StateDictOptions(flatten_optimizer_state_dict=way == "flattened")
        saved, state = (
            dict(zip("mo", get_state_dict(*run, options=options), strict=True))
            for run in (stopped, resumed)
        )
        identical(resumed[0]["w"], stopped_run()[0]["w"])
        dcp.save(saved, checkpoint_id=tmp_path)
        dcp.load(state, checkpoint_id=tmp_path)
        set_state_dict(
            *resumed, model_state_dict=state["m"], optim_state_dict=state["o"], options=options
        )
    for _, opt in (stopped, resumed):
        opt.step()
    identical([part.state_dict() for part in resumed], [part.state_dict() for part in stopped])


def test_format_1_still_opens():
    """Never regenerate this file: it stands for what users have stored."""
    saved = torch.load(ROOT / "tests/data/format_1_least_squares.pt", weights_only=False)
    pickled = saved["optimizer"]
    groups = [{"params": g["params"], "manifold": g["manifold"]} for g in pickled.param_groups]
    opt = tlm.LieLeastSquares(groups, pickled.residuals)
    opt.load_state_dict(saved["state_dict"])
    identical(opt.state_dict()["state"], pickled.state_dict()["state"])
    params = [param for group in groups for param in group["params"]]
    identical([*map(opt.converged, params)], saved["converged"])
    opt.param_groups[0]["max_iter"] = opt.param_groups[1]["max_iter"] = 100
    opt.step()
    for param, expected in zip(params, saved["optimum"], strict=True):
        close(param, expected, 1e-6)


@pytest.mark.falls_back
def test_bounds_and_held_parts_still_open():
    """Never regenerate this file either."""
    saved = torch.load(ROOT / "tests/data/format_1_bounds.pt", weights_only=False)
    opt = saved["optimizer"]
    opt.residuals[0]._fused = None  # some runs of this test have no kernels
    opt.param_groups[0]["max_iter"] = opt.param_groups[1]["max_iter"] = 100
    opt.step()
    for group, expected in zip(opt.param_groups, saved["optimum"], strict=True):
        close(group["params"][0], expected, 1e-7)


@pytest.mark.falls_back
def test_a_swing_still_opens():
    """Nor this one. Its rotations are part of the way, and each has one axis held."""
    saved = torch.load(ROOT / "tests/data/format_1_swing.pt", weights_only=False)
    opt = saved["optimizer"]
    opt.param_groups[0]["max_iter"] = 100
    opt.step()
    close(opt.param_groups[0]["params"][0], saved["optimum"], 1e-7)


def test_it_is_logged(tmp_path):
    scene = scans()
    scene.poses.data[0] = scene.best()[0]
    opt, before = scene.optimizer(max_iter=1), scene.poses.detach().clone()
    with tlm.TensorBoardLogger(opt, tmp_path) as log:
        log(opt.step())
    found = {tag: values[0] for tag, values in scalars(tmp_path).items()}
    angles = se3.log(se3.between(before, scene.poses))[:, :3].norm(dim=1)
    (gradient,) = torch.autograd.grad(scene.residuals()(), scene.poses)
    norm = tlm.SE3().norm(scene.poses, tlm.SE3().egrad2rgrad(scene.poses, gradient)).norm()
    assert found["group0/converged"] == 0.25 and 1e-7 < found["group0/damping"] < 1e-5
    assert found["group0/step_angle"] == pytest.approx(angles.max().item())
    assert found["group0/grad_norm"] == pytest.approx(norm.item()) and "group0/lr" not in found


def test_the_cost_of_each_residuals_is_logged_after_the_step_without_its_bad_rows(tmp_path):
    data = torch.tensor([[1.0, 3], [torch.nan, 0], [5, 9]], dtype=F64)
    means, centre = (torch.nn.Parameter(torch.zeros(n, 1, dtype=F64)) for n in (3, 1))
    seen = torch.tensor([[0.0], [0], [0], [100]], dtype=F64)
    errors = [
        tlm.Residuals(lambda mean: mean - data, (means, torch.arange(3))),
        tlm.Residuals(lambda x: x - seen, (centre, [0] * 4), robust=tlm.robust.huber(1.0)),
    ]
    opt = tlm.LieLeastSquares([means, centre], errors)
    with tlm.TensorBoardLogger(opt, tmp_path) as log, pytest.warns(match="not finite"):
        log(opt.step())
    found = {tag: x[0] for tag, x in scalars(tmp_path).items() if tag.startswith("residuals")}
    # The centre ends at 1/3, where three errors pull as hard as the outlier does.
    huber = (3 / 9 + 2 * (100 - 1 / 3) - 1) / 2
    expected = {"residuals0/cost": 1 + 4, "residuals1/cost": huber, "residuals1/outliers": 0.25}
    assert found == pytest.approx(expected)


def test_with_nothing_to_move_it_warns_and_stalls():
    w = weights(0)
    opt = tlm.LieLeastSquares([w], tlm.Residuals(lambda x: x[None] - 1, w.detach()))
    with pytest.warns(UserWarning, match="nothing moved"):
        assert opt.step() == 0.5
    assert opt.status == "stalled"


def test_an_empty_batch_is_converged():
    poses = torch.zeros(0, 4, 4, requires_grad=True)
    opt = tlm.LieLeastSquares([poses], tlm.Residuals(se3.log, (poses, [])), manifold="se3")
    assert opt.step() == 0 and opt.status == "converged" and opt.converged(poses).shape == (0,)


def rotation(dtype=F64, scale=1):
    return geoopt.ManifoldParameter(scale * torch.eye(3, dtype=dtype), manifold=tlm.SO3())


REFUSALS = {
    "half precision": (lambda: rotation(torch.bfloat16), lambda r: (torch.cos, r)),
    "project_": (lambda: rotation(scale=2), lambda r: (torch.cos, r)),
    "slice or a copy": (rotation, lambda r: (torch.add, r, r[:1])),
    "without getting it as an argument": (rotation, lambda r: (lambda x: x + r.square(), r)),
    "no gradient by any parameter": (rotation, lambda r: (torch.Tensor.detach, r)),
    "mixes its rows": (lambda: weights([1, 2], [3, 4]), lambda w: (torch.flipud, (w, [0, 1]))),
    "no Jacobians": (
        lambda: geoopt.ManifoldParameter(torch.eye(3), manifold=geoopt.Sphere()),
        lambda sphere: (torch.cos, sphere),
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_it_cannot_solve_is_refused_with_nothing_changed(message):
    make, arguments = REFUSALS[message]
    param = make()
    opt, before = tlm.LieLeastSquares([param], tlm.Residuals(*arguments(param))), param.clone()
    with pytest.raises((ValueError, TypeError), match=message):
        opt.step()
    identical(param, before)
    assert not opt.state and opt.status is None


def test_bad_options_and_calls_are_named():
    w, unused = weights([1]), weights(1)
    errors = tlm.Residuals(torch.cos, w)
    for options in ({"max_iter": 0}, {"tolerance": -1}, {"manifold": "SO3"}):
        with pytest.raises((ValueError, TypeError), match=f"{next(iter(options))} must be"):
            tlm.LieLeastSquares([w], errors, **options)
    with pytest.raises(TypeError, match=r"residuals must be.*LieLBFGS"):
        tlm.LieLeastSquares([w], torch.cos)
    opt = tlm.LieLeastSquares([{"params": [w]}, {"params": [unused]}], errors)
    with pytest.raises(TypeError, match=r"no closure.*LieLBFGS"):
        opt.step(errors)
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(errors()).backward()
    with pytest.raises(TypeError, match="GradScaler"):
        scaler.step(opt)
    for stranger, message in [(w.detach(), "one of this optimizer's"), (unused, "no input")]:
        with pytest.raises(ValueError, match=message):
            opt.converged(stranger)
    opt.param_groups[1]["max_iter"] = 3
    with pytest.raises(ValueError, match="max_iter must be the same"):
        opt.step()
