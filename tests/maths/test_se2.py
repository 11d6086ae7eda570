"""What is particular to the module se2. `maths_cases` has its values and gradients."""

import math

import pytest
import torch

from tests.support.helpers import F64, close, identical
from tests.support.maths_cases import planar, planar_twists
from torch_lie_momentum import se2


@pytest.mark.parametrize("on_the_kernel", [False, True])
def test_every_quadrant_and_the_half_turn(on_the_kernel):
    angles = torch.arange(-8, 9, dtype=F64) * (math.pi / 8)
    poses = planar(torch.stack([angles, angles.cos(), angles.sin() + 2], 1))
    found = se2.log(poses.requires_grad_(on_the_kernel))
    close(found[1:-1, 0], angles[1:-1])
    close(planar(found), poses)


@pytest.mark.parametrize("on_the_kernel", [False, True])
def test_a_matrix_that_is_no_pose_gives_nan_for_that_element(on_the_kernel):
    poses = planar(planar_twists())[-4:]
    stretch, mirror = torch.tensor([2, 1, 1]), torch.tensor([-1, 1, 1])
    bad = torch.stack([poses[0].mT, poses[1] * stretch, poses[2] * mirror, poses[3]])
    bad.requires_grad_(on_the_kernel)
    assert se2.log(bad).isnan().all(1).tolist() == [True, True, True, False]
    assert se2.inverse(bad).isnan().all(2).all(1).tolist() == [True, True, False, False]
    assert se2.apply(bad, poses[0, 0, :2]).isnan().all(1).tolist() == [True, False, False, False]


def test_from_parts_broadcasts():
    poses = planar(planar_twists())
    identical(se2.from_parts(poses[:, :2, :2], poses[:, :2, 2])[:, :2], poses[:, :2])
    close(se2.from_parts(poses[5, :2, :2], poses[:, :2, 2])[5], poses[5])


def test_a_pose_in_space_is_refused():
    with pytest.raises(ValueError, match=r"\(\.\.\., 3, 3\), got \(4, 4\)"):
        se2.log(torch.eye(4))
