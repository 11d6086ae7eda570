"""The steps of LieLeastSquares are as long as the problem needs, and no longer."""

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import CASE, F32, F64, close
from tests.support.scenes import arm_tip, of_one, weights
from torch_lie_momentum import se3, sim3, so3

every_dtype = pytest.mark.parametrize("dtype", [F32, F64], ids=["f32", "f64"])


@every_dtype
def test_a_joint_that_barely_moves_the_tip_barely_turns(dtype):
    start = torch.randn(50, 7, dtype=dtype)
    start[:, 3], start[:, 5] = -1.2, torch.logspace(0, -4, 50)  # the wrist is almost straight
    goals = arm_tip(start + 0.02 * torch.randn_like(start))
    joints = start.clone().requires_grad_()
    errors = tlm.Residuals(lambda angles: arm_tip(angles) - goals, (joints, torch.arange(50)))
    tlm.LieLeastSquares([joints], errors).step()
    close(arm_tip(joints), goals, 1e-5)
    assert (joints - start).abs().max() < 0.3


@every_dtype
def test_a_far_start_does_not_end_on_a_plateau(dtype):
    """BoxBOD, of NIST's Statistical Reference Datasets, with its certified values."""
    days, demand = torch.tensor([1, 2, 3, 5, 7, 10]), torch.tensor([109, 149, 149, 191, 213, 224])
    b = weights(1, 1, dtype=dtype)
    opt = of_one(lambda b: b[0] * (1 - (-b[1] * days).exp()) - demand, b)
    opt.step()
    assert opt.status == "converged"
    assert b.tolist() == pytest.approx([213.80940889, 0.54723748542], rel=1e-3)


@every_dtype
def test_a_curve_a_million_times_too_low_is_fitted(dtype):
    times, w = torch.linspace(0, 1, 30, dtype=dtype), weights(1, 1, dtype=dtype)
    of_one(lambda w: w[0] * (-w[1] * times).exp() - 1e6 * (-2 * times).exp(), w).step()
    assert w.tolist() == pytest.approx([1e6, 2], rel=1e-4)


@pytest.mark.parametrize("distance", [1e6, 1e12])
def test_a_linear_problem_takes_one_step_however_far_it_is(distance):
    maps, w = torch.randn(20, 3, dtype=F64), weights(0, 0, 0)
    of_one(lambda w: maps @ (w - distance), w, max_iter=1).step()
    close(w / distance, torch.ones(3), 1e-9)


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_the_units_of_one_weight_do_not_hold_up_the_others(unit):
    times, w = torch.linspace(0, 1, 30, dtype=F64), weights(unit, 1)
    opt = of_one(lambda w: w[0] / unit * (-w[1] * times).exp() - 3 * (-2 * times).exp(), w)
    opt.step()
    assert opt.status == "converged" and opt.state[w]["step"] < 40
    assert w.tolist() == pytest.approx([3 * unit, 2], rel=1e-9)


@every_dtype
@pytest.mark.parametrize("roughness", [0.01, 0.3])
def test_a_free_direction_stays(dtype, roughness):
    """Scans of a tilted floor are levelled from about 0.05 rad off. Their yaw is free."""
    frames = so3.random(20, dtype=F64)
    floor = torch.randn(20, 300, 3, dtype=F64) * torch.tensor([3, 3, roughness]) @ frames.mT
    points = se3.apply(se3.exp(0.03 * torch.randn(20, 1, 6, dtype=F64)), floor).to(dtype)
    normals = frames[:, None, :, 2].to(dtype)
    poses = torch.eye(4, dtype=dtype).repeat(20, 1, 1).requires_grad_()
    heights = tlm.Residuals(
        lambda pose: (se3.apply(pose[:, None], points) * normals).sum(2), (poses, torch.arange(20))
    )
    opt = tlm.LieLeastSquares([poses], heights, manifold="se3")
    opt.step()
    assert opt.status == "converged" and se3.log(poses).abs().max() < 0.15


@pytest.mark.parametrize(("dtype", "weight"), [(F32, 1e8), (F32, 1e4), (F64, 1e10)], ids=str)
@pytest.mark.parametrize("height", [0, 1.5])
@pytest.mark.parametrize("case", [CASE["se3_3x4"], CASE["packed_se3"], CASE["sim3_3x4"]], ids=str)
@pytest.mark.falls_back
def test_a_tight_prior_on_the_height_leaves_the_rest_of_a_pose_free(dtype, weight, height, case):
    points, truth = torch.randn(50, 3, dtype=dtype), se3.exp(torch.randn(6, dtype=dtype) / 3)[:3]
    truth[2, 3] = height
    pose = case.parameter(
        torch.zeros(6, dtype=dtype) if case.fields else torch.eye(4)[:3].to(dtype)
    )
    terms = [
        tlm.Residuals(lambda x: sim3.apply(case.matrices(x) - truth, points), pose),
        tlm.Residuals(lambda x: weight * (case.matrices(x)[2:, 3:] - height), pose),
    ]
    opt = tlm.LieLeastSquares([pose], terms)
    opt.step()
    assert opt.status == "converged" and opt.state[pose]["step"] < 30
    close(case.matrices(pose), truth, 1e-5)
