"""Parts of a pose that `fixed` holds, against the same problem in its free numbers alone."""

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import CASE, F64, close, closure_of, identical, stored_case
from tests.support.scenes import scans
from torch_lie_momentum import se2, se3, sim3, so3

COUNT = 3
CAR = {"rotation": [True, True, False], "translation": [False, False, True]}
YAW = {"rotation": [False, False, True]}
POSES = ["se3_4x4", "se3_3x4", "packed_se3", "quat_xyzw+xyz", "sim3_4x4", "packed_sim3"]
HELD = [
    *((name, CAR) for name in POSES),
    *((name, {"translation": True}) for name in POSES),
    *((name, {"rotation": True}) for name in [*POSES, "se2_3x3"]),
    *((name, {"scale": True}) for name in ["sim3_4x4", "sim3_3x4", "packed_sim3"]),
    *((name, {"translation": [False, True]}) for name in ["se2_3x3", "se2_2x3"]),
    *((name, {"rotation": [False, True, True]}) for name in ["so3", "xyzw", "wxyz", "rotvec"]),
    *((name, YAW) for name in [*POSES, "so3", "xyzw", "rotvec"]),
    *((name, {"rotation": [True, False, False], "translation": True}) for name in POSES[::2]),
]


class Form:
    """A form of storage, as matrices [s R | t] with no bottom row, and as changes of those."""

    def __init__(self, name):
        self.case = CASE.get(name) or stored_case(name, name)
        self.kind = self.case.twin.name.split("_")[0]
        self.axes = 2 if self.kind == "se2" else 3
        self.parts = {"rotation": 1 if self.kind == "se2" else 3}
        self.parts |= {} if self.kind == "so3" else {"translation": self.axes}
        self.parts |= {"scale": 1} if self.kind == "sim3" else {}

    def matrices(self, values):
        return self.case.matrices(values)[..., : self.axes, :]

    def changed(self, start, changes):
        """Turned, shifted and scaled along the world's axes."""
        parts = dict(zip(self.parts, changes.split([*self.parts.values()], -1), strict=True))
        turn = torch.nn.functional.pad(parts["rotation"], (3 - self.parts["rotation"], 0))
        linear = so3.exp(turn)[..., : self.axes, : self.axes] @ start[..., : self.axes]
        if "scale" in parts:
            linear = linear * parts["scale"].exp()[..., None]
        if "translation" not in parts:
            return linear
        return torch.cat([linear, (start[..., -1] + parts["translation"])[..., None]], -1)

    def difference(self, estimate, truth):
        """What `covariance` is that of."""
        if self.kind == "so3":
            return so3.log(estimate.mT @ truth)
        module = {"se2": se2, "se3": se3, "sim3": sim3}[self.kind]
        return module.log(module.between(estimate, truth))

    def is_free(self, held):
        masks = [torch.tensor(held.get(part, False)).expand(n) for part, n in self.parts.items()]
        return ~torch.cat(masks)


@pytest.mark.parametrize(("name", "held"), HELD, ids=[f"{n}-{h}" for n, h in HELD])
def test_it_is_the_problem_in_its_free_numbers(name, held):
    form, rows = Form(name), torch.arange(COUNT)
    poses = form.case.parameter(form.case.points(COUNT))
    start, is_free = form.matrices(poses).detach().clone(), form.is_free(held)
    points = torch.randn(COUNT, start.shape[-1], 8, dtype=F64)
    truth = form.changed(start, 0.2 * torch.randn(COUNT, len(is_free), dtype=F64))
    seen = (truth @ points).requires_grad_()

    def of_free(numbers):
        return form.changed(start, numbers @ torch.eye(len(is_free), dtype=F64)[is_free])

    def solved(param, matrices, **options):
        errors = tlm.Residuals(lambda x: (matrices(x) @ points - seen).mT, (param, rows), **options)
        opt = tlm.LieLeastSquares([param], errors)
        opt.step()
        assert opt.status == "converged"
        solution = matrices(opt.solution(param))
        return solution, *torch.autograd.grad(solution.sin().sum(), seen), opt.covariance(param)

    numbers = torch.zeros(COUNT, int(is_free.sum()), dtype=F64, requires_grad=True)
    *expected, of_numbers = solved(numbers, of_free)
    *found, covariance = solved(poses, form.matrices, fixed={poses: held})
    torch.testing.assert_close(found, expected, atol=1e-7, rtol=0)

    estimate = expected[0].detach()
    maps = torch.autograd.functional.jacobian(
        lambda x: form.difference(estimate, of_free(x)).sum(0), numbers.detach()
    ).transpose(0, 1)
    close(covariance, maps @ of_numbers @ maps.mT, 1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, F64], ids=str)
@pytest.mark.parametrize("name", POSES)
@pytest.mark.falls_back
def test_a_held_translation_and_a_held_rotation_keep_their_bits(name, dtype):
    form = Form(name)
    poses = form.case.parameter(form.case.points(COUNT, dtype=dtype))
    before, target = poses.detach().clone(), form.matrices(form.case.points(COUNT, dtype=dtype))
    masks = {
        "translation": torch.eye(3, dtype=torch.bool),
        "rotation": [[True], [False], [False]],
        **({"scale": [True, False, False]} if "scale" in form.parts else {}),
    }
    errors = tlm.Residuals(
        lambda x: form.matrices(x) - target, (poses, torch.arange(COUNT)), fixed={poses: masks}
    )
    tlm.LieLeastSquares([poses], errors).step()
    is_same = form.matrices(poses) == form.matrices(before)
    identical(is_same[..., 3], masks["translation"])
    assert is_same[0, :, :3].all() and not is_same[1:, :, :3].any()


def tilted(max_iter):
    """Three rotations, each with another axis held, whose targets are far off and twisted."""
    torch.manual_seed(0)
    start, target = so3.random(3, dtype=F64), so3.exp(torch.randn(3, 3, dtype=F64) * 0.7)
    rotations, target = start.clone().requires_grad_(), target @ start
    held = {rotations: {"rotation": torch.eye(3, dtype=torch.bool)}}
    errors = tlm.Residuals(lambda x: x - target, (rotations, [0, 1, 2]), fixed=held)
    return rotations, tlm.LieLeastSquares([rotations], errors, manifold="so3", max_iter=max_iter)


def twists(rotations, start):
    return so3.log(rotations.detach() @ start.mT).diagonal()


@pytest.mark.falls_back
def test_a_held_axis_gets_no_twist_over_many_steps_and_a_checkpoint():
    rotations, opt = tilted(max_iter=1)
    start = rotations.detach().clone()
    while opt.status != "converged":
        saved, values = opt.state_dict(), rotations.detach()
        rotations, opt = tilted(max_iter=1)
        opt.load_state_dict(saved)
        rotations.data.copy_(values)
        opt.step()
    close(twists(rotations, start), torch.zeros(3), 1e-14)
    at_once, opt = tilted(max_iter=100)
    opt.step()
    close(rotations, at_once, 1e-7)
    assert (so3.log(at_once @ start.mT).norm(dim=1) > 0.2).all()


@pytest.mark.falls_back
def test_a_rotation_that_the_user_has_turned_swings_from_there():
    rotations, opt = tilted(max_iter=100)
    opt.step()
    start = so3.exp(torch.randn(3, 3, dtype=F64) / 2) @ rotations.detach()
    rotations.data.copy_(start)
    opt.step()
    close(twists(rotations, start), torch.zeros(3), 1e-14)
    assert not torch.allclose(rotations, start, atol=0.05)


@pytest.mark.parametrize("name", ["rotvec", "xyz+rotvec"])
@pytest.mark.parametrize("held", [[True, False, False], [True, True, False]], ids=str)
@pytest.mark.parametrize("length", [4.5, 5.5, 8])
@pytest.mark.falls_back
def test_a_long_axis_angle_vector_holds_its_axes_as_its_matrix_does(name, held, length):
    vector = length * torch.tensor([0.36, 0.48, 0.8], dtype=F64)
    target = so3.exp(torch.tensor([0.1, 0.2, 0.5], dtype=F64)) @ so3.exp(vector)

    def fitted(start, matrix, manifold):
        x = start.clone().requires_grad_()
        errors = tlm.Residuals(lambda x: matrix(x) - target, x, fixed={x: {"rotation": held}})
        opt = tlm.LieLeastSquares([x], errors, manifold=manifold)
        opt.step()
        assert opt.status == "converged"
        return x

    row = torch.nn.functional.pad(vector, (3 * ("xyz" in name), 0))
    found = fitted(row, lambda x: so3.exp(x[-3:]), name)[-3:]
    close(so3.exp(found), fitted(so3.exp(vector), lambda x: x, "so3"), 1e-7)
    assert found.norm() > 1.5 * torch.pi


def test_one_coordinate_fixes_the_scale_of_a_bundle():
    truth = se3.exp(torch.randn(4, 6, dtype=F64) / 5)
    cloud = torch.randn(20, 3, dtype=F64) + torch.tensor([0, 0, 8])
    pose_of, point_of = torch.cartesian_prod(torch.arange(4), torch.arange(20)).T

    def pixels(pose, point):
        x = se3.apply(pose, point)
        return x[:, :2] / x[:, 2:]

    seen = pixels(truth[pose_of], cloud[point_of])
    poses, points = truth.clone(), (1.1 * cloud).requires_grad_()
    poses[2:, :3, 3] *= 1.1
    is_first, is_held = torch.arange(4) == 0, torch.zeros(4, 3, dtype=torch.bool)
    is_held[1, 0] = True
    errors = tlm.Residuals(
        lambda pose, point: pixels(pose, point) - seen,
        (poses.requires_grad_(), pose_of),
        (points, point_of),
        fixed={poses: {"rotation": is_first[:, None], "translation": is_first[:, None] | is_held}},
    )
    opt = tlm.LieLeastSquares([{"params": poses, "manifold": "se3"}, {"params": points}], errors)
    opt.step()
    close(points, cloud, 1e-8)
    covariance = opt.covariance(poses)  # which warns of a free gauge
    assert not covariance[0].any()
    assert torch.linalg.matrix_rank(covariance).tolist() == [0, 5, 6, 6]


@pytest.mark.falls_back
def test_each_joint_of_a_row_has_its_own_axes():
    joints, target = torch.zeros(2, 6, dtype=F64, requires_grad=True), torch.rand(2, 6, dtype=F64)
    is_held = torch.tensor([[True, True, False], [False, True, False]])
    errors = tlm.Residuals(
        lambda x: x - target, (joints, [0, 1]), fixed={joints: {"rotation": is_held}}
    )
    tlm.LieLeastSquares([joints], errors, manifold="2*rotvec").step()
    close(joints, target * ~is_held.flatten(), 1e-8)


@pytest.mark.parametrize("mask", [[True, False], [[True], [False]]], ids=["plain", "with_its_axis"])
def test_a_rotation_of_the_plane_has_one_axis(mask):
    case = CASE["so2"]
    rotations, target = case.parameter(case.points(2)), case.points(2)
    expected = torch.stack([rotations.detach()[0], target[1]])
    errors = tlm.Residuals(
        lambda x: x - target, (rotations, [0, 1]), fixed={rotations: {"rotation": mask}}
    )
    tlm.LieLeastSquares([rotations], errors).step()
    close(rotations, expected, 1e-7)


def test_the_parts_of_several_terms_add_up():
    scene = scans()
    terms = [scene.residuals(fixed={scene.poses: {part: mask}}) for part, mask in CAR.items()]
    tlm.LieLeastSquares([scene.poses], terms, manifold="se3").step()
    close(scene.poses[:, 2], torch.eye(4)[2].expand(4, 4), 1e-15)
    assert scene.poses[:, 0, 1].all() and scene.poses[:, 0, 3].all()


@pytest.mark.parametrize(
    ("held", "error", "message"),
    [
        ({"position": True}, ValueError, "'rotation', 'translation', 'scale', and not 'position'"),
        ({"rotation": [1, 1, 0]}, TypeError, "True and False"),
        ({"scale": True}, ValueError, "its 'scale', but the group 'se3' has no such part"),
        ({"rotation": [True] * 4}, ValueError, r"shape \(4,\).* axes, \(4, 3\)"),
    ],
)
def test_a_wrong_part_is_named(held, error, message):
    scene = scans()
    with pytest.raises(error, match=message):
        scene.optimizer(fixed={scene.poses: held}).step()
    identical(scene.poses, scans().poses)


def test_ordinary_weights_have_no_parts():
    w = torch.zeros(3, requires_grad=True)
    errors = tlm.Residuals(torch.cos, w, fixed={w: {"translation": True}})
    with pytest.raises(ValueError, match="'euclidean' has no such part"):
        tlm.LieLeastSquares([w], errors).step()


@pytest.mark.parametrize("name", ["LieLBFGS", "preconditioned", "LieMomentum", "PoseAdam"])
def test_the_other_optimizers_refuse_them(name):
    scene = scans()
    errors = scene.residuals(fixed={scene.poses: CAR})
    if name == "preconditioned":
        opt = tlm.LieLBFGS([scene.poses], manifold="se3", preconditioner=errors)
    else:
        options = {} if name == "LieLBFGS" else {"lr": 0.1}
        opt = getattr(tlm, name)([scene.poses], manifold="se3", **options)
    with pytest.raises(ValueError, match=f"{type(opt).__name__} cannot hold a part"):
        opt.step(closure_of(opt, errors))
    identical(scene.poses, scans().poses)
