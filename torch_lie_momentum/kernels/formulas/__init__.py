"""The Lie maths of `so3`, `se2`, `se3` and `sim3`, for one element, in `lanes`.

A formula takes each input as the list of its numbers in memory order, and returns such a list.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from ...common import matrices
from . import planar_poses, poses, projection, rotations, similarities


class Formula(NamedTuple):
    function: Callable[..., Sequence[Any]]  # an entry of its result may be a float
    input_dims: tuple[int, ...]  # of one element of each input
    shape: tuple[int, ...] | None  # of one element of the result. None for that of the input
    #: Stands in on tensors, where `function` has no second derivatives.
    on_tensors: Callable[..., Tensor] | None = None
    #: Whether it takes only vectors shorter than about one.
    needs_short_vectors: bool = False
    #: The formula that makes the poses which it takes, and the length of that one's vector.
    poses_from: tuple[str, int] = ("se3_exp", 6)


_MATRIX, _POSE = (3, 3), (4, 4)
_PLANAR, _SCALED = ("se2_exp", 3), ("sim3_exp", 7)

FORMULAS = {
    "so3_exp": Formula(partial(rotations.reconstruct, retraction="exp"), (1,), _MATRIX),
    "so3_cayley": Formula(partial(rotations.reconstruct, retraction="cayley"), (1,), _MATRIX),
    "so3_skew": Formula(
        partial(rotations.reconstruct, retraction="skew"), (1,), _MATRIX, needs_short_vectors=True
    ),
    "so3_cay": Formula(rotations.cay, (1,), _MATRIX),
    "so3_cay_inv": Formula(rotations.cay_inv, (2,), (3,)),
    "so3_unskew": Formula(rotations.unskew, (1,), _MATRIX, needs_short_vectors=True),
    "so3_log": Formula(rotations.log, (2,), (3,)),
    "so3_compose": Formula(rotations.compose, (2, 2), _MATRIX),
    "so3_between": Formula(rotations.between, (2, 2), _MATRIX),
    "so3_from_xyzw": Formula(partial(rotations.from_quaternion, order="xyzw"), (1,), _MATRIX),
    "so3_from_wxyz": Formula(partial(rotations.from_quaternion, order="wxyz"), (1,), _MATRIX),
    "so3_to_xyzw": Formula(partial(rotations.to_quaternion, order="xyzw"), (2,), (4,)),
    "so3_to_wxyz": Formula(partial(rotations.to_quaternion, order="wxyz"), (2,), (4,)),
    "so3_project": Formula(projection.nearest_rotation, (2,), _MATRIX, matrices.nearest_rotation),
    "se3_exp": Formula(poses.exp, (1,), _POSE),
    "se3_log": Formula(poses.log, (2,), (6,)),
    "se3_inverse": Formula(poses.inverse, (2,), None),
    "se3_between": Formula(poses.between, (2, 2), _POSE),
    "se3_adjoint": Formula(poses.adjoint, (2,), (6, 6)),
    "compose": Formula(poses.compose, (2, 2), _POSE),
    "apply": Formula(poses.apply, (2, 1), (3,)),
    "se2_exp": Formula(planar_poses.exp, (1,), _MATRIX),
    "se2_log": Formula(planar_poses.log, (2,), (3,), poses_from=_PLANAR),
    "se2_inverse": Formula(poses.inverse, (2,), None, poses_from=_PLANAR),
    "se2_between": Formula(poses.between, (2, 2), _MATRIX, poses_from=_PLANAR),
    "se2_adjoint": Formula(planar_poses.adjoint, (2,), _MATRIX, poses_from=_PLANAR),
    "se2_compose": Formula(poses.compose, (2, 2), _MATRIX, poses_from=_PLANAR),
    "se2_apply": Formula(poses.apply, (2, 1), (2,), poses_from=_PLANAR),
    "sim3_exp": Formula(similarities.exp, (1,), _POSE),
    "sim3_log": Formula(similarities.log, (2,), (7,), poses_from=_SCALED),
    "sim3_inverse": Formula(similarities.inverse, (2,), None, poses_from=_SCALED),
    "sim3_between": Formula(similarities.between, (2, 2), _POSE, poses_from=_SCALED),
    "sim3_adjoint": Formula(similarities.adjoint, (2,), (7, 7), poses_from=_SCALED),
    "sim3_scale": Formula(similarities.scale, (2,), (), poses_from=_SCALED),
}
