"""`interpolate` and `so3.angle`."""

import math

import pytest
import torch
from scipy.spatial.transform import Rotation, Slerp

from tests.support.helpers import F32, F64, close
from torch_lie_momentum import se2, se3, sim3, so3

SIZES = {so3: 3, se2: 3, se3: 6, sim3: 7}


@pytest.mark.parametrize("module", SIZES, ids=lambda module: module.__name__)
def test_it_follows_a_steady_motion_with_any_shape_of_share(module):
    start, motion = torch.randn(2, 4, SIZES[module], dtype=F64) / 2
    a, t = module.exp(start), torch.tensor([0, 0.3, 1, 1.5, -1], dtype=F64)[:, None]
    b = a @ module.exp(motion)
    expected = a @ module.exp(t[..., None] * motion)
    close(module.interpolate(a, b, t), expected)
    close(module.interpolate(a, b, 0.3), expected[1])
    close(module.interpolate(a[0], b[0], t[1, 0]), expected[1, 0])


def test_rotations_are_scipys():
    ends, t = so3.random(2, dtype=F64), torch.linspace(0, 1, 7, dtype=F64)
    expected = Slerp([0, 1], Rotation.from_matrix(ends))(t.numpy()).as_matrix()
    close(so3.interpolate(*ends, t), expected)


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-14), (F32, 1e-6)], ids=["f64", "f32"])
def test_an_angle_keeps_its_digits_at_both_ends(dtype, tolerance):
    angles = torch.tensor([0, 1e-5, 1, math.pi - 1e-5, math.pi], dtype=F64)
    a = so3.random(dtype=F64)
    b = a @ so3.exp(angles[:, None] * torch.tensor([0.6, 0, 0.8], dtype=F64))
    close(so3.angle(a.to(dtype), b.to(dtype)), angles, tolerance)


def test_an_angle_of_zero_has_a_gradient_of_zero_and_a_reflection_has_none():
    a = torch.eye(3, requires_grad=True)
    so3.angle(a, torch.eye(3)).backward()
    assert not a.grad.any() and so3.angle(a, -torch.eye(3)).isnan()
