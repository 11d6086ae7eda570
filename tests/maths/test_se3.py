"""The module se3, and the conversions of quaternions."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import torch_lie_momentum as tlm
from tests.support.helpers import F32, F64, close, identical
from torch_lie_momentum import se3, so3

ANGLES = [0, 1e-9, 1e-4, 0.01, 0.1, 0.2, 1, 3, math.pi - 1e-7]
ORDERS = ["xyzw", "wxyz"]


def twists(angles=ANGLES):
    axes = torch.nn.functional.normalize(torch.randn(len(angles), 3, dtype=F64), dim=-1)
    turns = axes * torch.tensor(angles, dtype=F64)[:, None]
    return torch.cat([turns, torch.randn_like(turns)], -1)


def test_hat_puts_the_rotation_first_and_vee_undoes_it():
    twist = torch.arange(1.0, 7)
    assert se3.hat(twist).tolist() == [[0, -3, 2, 4], [3, 0, -1, 5], [-2, 1, 0, 6], [0, 0, 0, 0]]
    identical(se3.vee(se3.hat(twist)), twist)


@pytest.mark.parametrize(("dtype", "tolerance"), [(F32, 3e-6), (F64, 1e-13)])
def test_exp_is_scipys_and_log_undoes_it(dtype, tolerance):
    twist = twists([*ANGLES[:-1], math.pi - 1e-3])
    poses = torch.from_numpy(expm(se3.hat(twist).numpy()))
    close(se3.exp(twist.to(dtype)), poses, tolerance)
    close(se3.log(poses.to(dtype)), twist, tolerance)
    close(se3.log(poses[:, :3].to(dtype)), twist, tolerance)


def test_log_is_right_at_a_half_turn():
    exact = se3.from_parts(torch.diag(torch.tensor([1.0, -1, -1])).double(), torch.ones(3).double())
    poses = torch.cat([se3.exp(twists([math.pi] * 9)), exact[None]])
    close(expm(se3.hat(se3.log(poses)).numpy()), poses, 1e-13)
    close(se3.log(poses)[:, :3].norm(dim=-1), torch.full([10], math.pi, dtype=F64))


@pytest.mark.parametrize("angle", [0, 1e-3, 1, 3.1])
def test_all_is_differentiable_twice(angle):
    twist = twists([angle])[0].requires_grad_()
    pose = se3.exp(twist).detach().requires_grad_()
    q = so3.to_quaternion(pose[:3, :3], "xyzw").detach().requires_grad_()
    for function, value in [
        (se3.exp, twist),
        (se3.log, pose),
        (se3.inverse, pose),
        (lambda pose: se3.apply(pose, pose[0, :3]), pose),
        (lambda pose: so3.to_quaternion(pose[:3, :3], "wxyz"), pose),
        (lambda q: so3.from_quaternion(q, "xyzw"), q),
    ]:
        assert torch.autograd.gradcheck(function, value, fast_mode=True)
        assert torch.autograd.gradgradcheck(function, value, fast_mode=True)


def test_inverse_from_parts_and_apply_broadcast():
    rotations = so3.random(4, dtype=F64)
    shift = torch.randn(3).double()
    points = torch.randn(5, 3).double()
    poses = se3.from_parts(rotations, shift)
    close(se3.inverse(poses), np.linalg.inv(poses.numpy()))
    identical(se3.inverse(poses[:, :3]), se3.inverse(poses)[:, :3])
    expected = [
        Rotation.from_matrix(r).apply(points.numpy()) + shift.numpy() for r in rotations.numpy()
    ]
    close(se3.apply(poses[:, None], points), np.array(expected))
    close(se3.apply(poses[0], points), expected[0])
    assert se3.log(se3.exp(torch.zeros(2, 0, 6))).shape == (2, 0, 6)


@pytest.mark.parametrize("order", ORDERS)
def test_quaternions_are_scipys(order):
    turns = Rotation.from_rotvec(twists()[:, :3].numpy())
    q = torch.from_numpy(turns.as_quat())
    q = (q * q[:, 3:].sign()).roll(int(order == "wxyz"), -1)
    close(so3.to_quaternion(torch.from_numpy(turns.as_matrix()), order), q)
    close(so3.from_quaternion(-3 * q, order), turns.as_matrix())
    half_turns = so3.exp(twists([math.pi] * 9)[:, :3])
    close(so3.from_quaternion(so3.to_quaternion(half_turns, order), order), half_turns)


def test_bad_input_is_named():
    for call, message in [
        (lambda: se3.exp(torch.zeros(3)), r"\(\.\.\., 6\)"),
        (lambda: se3.log(torch.eye(3)), "got \\(3, 3\\)"),
        (lambda: se3.apply(torch.eye(4), torch.zeros(3, 5)), r"\(\.\.\., 3\)"),
        (lambda: so3.from_quaternion(torch.ones(4), "wzyx"), "'xyzw' or 'wxyz'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="order"):
        so3.to_quaternion(torch.eye(3))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_is_the_float32_result_and_gradient_rounded(dtype):
    twist = twists([0, 1e-3, 0.3, 3.135, 3.14, 50]).float()
    turn, pose = twist[:, :3], se3.exp(twist)
    for function, value in [
        (se3.log, pose),
        (se3.exp, twist),
        (so3.log, pose[:, :3, :3]),
        (so3.dexp, turn),
        (so3.dlog, turn[:-1]),
        (so3.cay, 100 * turn),
        (lambda q: so3.from_quaternion(q, order="xyzw"), twist[:, :4] * 300),
        (lambda r: tlm.SO3().dist(r, r.mT), pose[:, :3, :3]),
    ]:
        half = value.to(dtype).requires_grad_()
        full = half.detach().float().requires_grad_()
        results = [function(each) for each in (half, full)]
        torch.autograd.backward([each.sum() for each in results])
        identical(results[0], results[1].to(dtype))
        close(half.grad, full.grad, 0.02 * full.grad.abs().max().item())


def with_scale(pose, scale):
    return se3.from_parts(scale * pose[:3, :3], pose[:3, 3])


SPOILT = {
    "transposed": lambda pose: pose.mT,
    "transposed, short": lambda pose: se3.from_parts(pose[:3, :3], 1e-3 * pose[:3, 3]).mT,
    "scale 2": lambda pose: with_scale(pose, 2),
    "scale 0.9": lambda pose: with_scale(pose, 0.9),
    "zeros": torch.zeros_like,
    "projective": lambda pose: pose + torch.eye(4)[3].outer(torch.eye(4)[0]),
}


@pytest.mark.parametrize("function", [se3.log, se3.inverse], ids=["log", "inverse"])
@pytest.mark.parametrize("name", SPOILT)
def test_a_matrix_that_is_no_pose_gives_nan_for_that_element(function, name):
    poses = se3.exp(twists([0.5, 1, 2]))
    spoilt = poses.clone()
    spoilt[1] = SPOILT[name](poses[1])
    found = function(spoilt)
    assert found[1].isnan().all()
    identical(found[::2], function(poses)[::2])


def test_the_other_functions_give_nan_for_what_they_would_misread():
    pose = se3.exp(twists([1]))[0]
    rotation, origin = pose[:3, :3], torch.eye(4, dtype=F64)
    sheared = torch.eye(5, dtype=F64) + torch.ones(5, 5).triu(1)
    planar = tlm.SE2().random(3, 3, dtype=F64)
    for found in (
        se3.apply(pose.mT, pose[0, :3]),
        so3.log(2 * rotation),
        so3.cay_inv(2 * rotation),
        so3.to_quaternion(2 * rotation, "xyzw"),
        tlm.SE3().dist(origin, pose.mT),
        tlm.Sim3().dist(pose.mT, origin),
        tlm.SE2().dist(planar, planar.mT),
        tlm.SE2().dist(planar, planar @ sheared[:3, :3]),
        tlm.SOn().dist(sheared, torch.eye(5, dtype=F64)),
    ):
        assert found.isnan().all()
    close(se3.apply(with_scale(pose, 2), pose[0, :3]), 2 * rotation @ pose[0, :3] + pose[:3, 3])


def test_poses_that_are_a_little_off_still_work():
    twist = twists([0.5] * 200)
    twist[:100, 3:] = 0
    poses = se3.exp(twist)
    no_corner = poses * (1 - torch.eye(4)[3].outer(torch.eye(4)[3]))
    for rough in (poses.bfloat16().double(), poses + 5e-3 * torch.randn_like(poses), no_corner):
        close(se3.log(rough), twist, 0.1)
        close(se3.inverse(rough), poses.inverse(), 0.1)
