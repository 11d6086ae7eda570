"""Small stand-ins for other people's models, with their names, shapes and arguments.

Each is trained under torch's Adam, and then with only the optimizer's line changed.
"""

import copy
import functools
import math
from collections import UserList
from types import MappingProxyType

import pytest
import torch
from torch import nn
from torch.nn.functional import normalize

import torch_lie_momentum as tlm
from tests.support.helpers import CASES, F64, close, descend, feed, identical
from tests.support.stored import IDENTITY, from_6d
from torch_lie_momentum import so3

# nerfstudio and gsplat set a weight_decay, which only PoseAdam can apply to a pose.
pytestmark = pytest.mark.filterwarnings("ignore:weight_decay acts only")
CAMERAS = 5


class Model(nn.Module):
    """Cameras see known points from afar, and start a few degrees off."""

    manifold, options = None, MappingProxyType({})

    def __init__(self):
        super().__init__()
        self.field = nn.Linear(2, 2)
        nn.init.eye_(self.field.weight)
        self.points = torch.randn(CAMERAS, 40, 3) / 2 + torch.tensor([0, 0, 4])
        self.turns, shifts = 0.03 * torch.randn(2, CAMERAS, 3)
        self.seen = self.pixels(so3.exp(self.turns), 4 * shifts)

    def pixels(self, rotations, shifts):
        moved = self.points @ rotations.mT + shifts[:, None]
        return moved[..., :2] / moved[..., 2:]

    def forward(self):
        return (self.pixels(*self.poses()) - self.seen).square().sum()

    def degrees(self):
        return so3.log(self.poses()[0] @ so3.exp(-self.turns)).norm(dim=-1).mean().rad2deg().item()

    def trained(self):
        return [(name, p) for name, p in self.named_parameters() if "field" not in name]


def of_quaternions(q, order):
    return so3.from_quaternion(normalize(q, dim=-1), order)


class Nerfstudio(Model):
    manifold = MappingProxyType({"*.pose_adjustment": "xyz+rotvec"})
    options = MappingProxyType({"eps": 1e-15, "weight_decay": 1e-6})

    def __init__(self):
        super().__init__()
        self.camera_optimizer = nn.ParameterDict({"pose_adjustment": torch.zeros(CAMERAS, 6)})

    def poses(self):
        table = self.camera_optimizer["pose_adjustment"]
        return so3.exp(table[:, 3:]), table[:, :3]

    def trained(self):
        return self.named_parameters()


class Gsplat(Model):
    manifold, options = "xyz+6d_offset", MappingProxyType({"weight_decay": 1e-6})

    def __init__(self):
        super().__init__()
        self.embeds = nn.Embedding.from_pretrained(torch.zeros(CAMERAS, 9), freeze=False)

    def poses(self):
        deltas = self.embeds(torch.arange(CAMERAS))
        return from_6d(deltas[:, 3:] + IDENTITY), deltas[:, :3]


class Dust3r(Model):
    manifold = MappingProxyType(
        {"im_poses": "quat_xyzw+xyz", "pw_poses": "quat_xyzw+xyz+log_scale"}
    )
    options = MappingProxyType({"betas": UserList([0.9, 0.9])})

    def __init__(self):
        super().__init__()
        self.im_poses = nn.Parameter(torch.tensor([0, 0, 0, 1.7, 0, 0, 0]).repeat(CAMERAS, 1))
        self.pw_poses = nn.Parameter(torch.randn(3, 8))
        self.pw_adaptors = nn.Parameter(torch.zeros(3, 2), requires_grad=False)

    def poses(self):
        shifts = self.im_poses[:, 4:]
        return of_quaternions(self.im_poses[:, :4], "xyzw"), shifts.sinh()

    def forward(self):
        return super().forward() + 1e-6 * self.pw_poses[:, 4:].square().sum()

    def trained(self):
        return self.named_parameters()


class NerfMinusMinus(Model):
    manifold = "rotvec, xyz"

    def __init__(self):
        super().__init__()
        self.init_c2w = nn.Parameter(torch.eye(4).repeat(CAMERAS, 1, 1), requires_grad=False)
        self.r, self.t = (nn.Parameter(torch.zeros(CAMERAS, 3)) for _ in range(2))

    def poses(self):
        return so3.exp(self.r), self.t


class SplaTam(Model):
    manifold = "quat_wxyz@1, xyz@1"

    def __init__(self):
        super().__init__()
        self.cam_unnorm_rots = nn.Parameter(torch.eye(4)[0, :, None].repeat(1, 1, CAMERAS))
        self.cam_trans = nn.Parameter(torch.zeros(1, 3, CAMERAS))

    def poses(self):
        return of_quaternions(self.cam_unnorm_rots[0].T, "wxyz"), self.cam_trans[0].T


class SplaTamInGroups(SplaTam):
    """As its own script has it: each parameter in a named param group, with an lr of its own."""

    manifold = MappingProxyType({"cam_unnorm_rots": "quat_wxyz@1"})

    def trained(self):
        lrs = {"cam_unnorm_rots": 4e-4, "cam_trans": 2e-3}
        return [{"params": [p], "name": name, "lr": lrs[name]} for name, p in super().trained()]


class Smplify(Model):
    manifold = "rotvec, 23*rotvec, xyz"

    def __init__(self):
        super().__init__()
        self.global_orient = nn.Parameter(torch.zeros(CAMERAS, 3))
        self.body_pose = nn.Parameter(torch.zeros(CAMERAS, 69))
        self.transl = nn.Parameter(torch.zeros(CAMERAS, 3))
        self.joints = 0.1 * torch.randn(CAMERAS, 69)

    def poses(self):
        return so3.exp(self.global_orient), self.transl

    def forward(self):
        return super().forward() + 1e-3 * (self.body_pose - self.joints).square().sum()


class PyTorch3D(Model):
    manifold = "so3, xyz"

    def __init__(self):
        super().__init__()
        self.R = nn.Parameter(torch.eye(3).repeat(CAMERAS, 1, 1))
        self.T = nn.Parameter(torch.zeros(CAMERAS, 3))

    def poses(self):
        return so3.project(self.R), self.T


MODELS = [Nerfstudio, Gsplat, Dust3r, NerfMinusMinus, SplaTam, Smplify, PyTorch3D]
# Adam takes a matrix off its group, and no model would undo that.
RESUMED = [*MODELS[:-1], SplaTamInGroups]


def build(model, kind=torch.optim.Adam, lr=3e-3, **options):
    options |= {} if kind.__module__.startswith("torch.") else {"manifold": model.manifold}
    return kind(model.trained(), lr=lr, **dict(model.options) | options)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
def test_one_changed_line_finds_the_cameras_far_better(kind):
    model = kind()
    twin = copy.deepcopy(model)
    for each, optimizer in ((model, tlm.PoseAdam), (twin, torch.optim.Adam)):
        opt = build(each, optimizer, amsgrad=False, foreach=None, capturable=False)
        schedule = torch.optim.lr_scheduler.OneCycleLR(opt, 2e-3, total_steps=500)
        for _ in range(500):
            descend(opt, each, 1)
            schedule.step()
    # With DUSt3R's short memory, Adam gets to the end too.
    assert model.degrees() < (1e-3 if kind is Dust3r else twin.degrees() / 5)


@pytest.mark.parametrize("kind", [*MODELS, SplaTamInGroups])
@pytest.mark.parametrize("optimizer", [tlm.PoseAdam, tlm.LieAdam])
def test_a_copy_and_a_checkpoint_go_on_to_the_bit(kind, optimizer):
    model = kind()
    opt = build(model, optimizer, fused=False)
    descend(opt, model, 10)
    copied, loaded = copy.deepcopy((model, opt)), copy.deepcopy(model)
    resumed = build(loaded, optimizer, lr=9)
    resumed.load_state_dict(copy.deepcopy(opt.state_dict()))
    for each, own in ((model, opt), copied, (loaded, resumed)):
        descend(own, each, 3)
    identical([copied[0].state_dict(), loaded.state_dict()], [model.state_dict()] * 2)


@pytest.mark.parametrize("kind", RESUMED)
@pytest.mark.parametrize("optimizer", [tlm.PoseAdam, tlm.LieAdam])
@pytest.mark.parametrize("steps", [60, 301])
@pytest.mark.slow
def test_it_goes_on_from_adams_checkpoint_without_a_spike(kind, optimizer, steps):
    model = kind()
    model.seen += 0.01 * torch.randn_like(model.seen)
    descend(adam := build(model), model, steps)
    opt, start = build(model, optimizer, lr=9), model().item()
    opt.load_state_dict(adam.state_dict())
    for _ in range(40):
        descend(opt, model, 1)
        assert model() < 1.1 * start
    assert model() < 1.01 * start


@pytest.mark.parametrize("theirs", [torch.optim.Adam, torch.optim.AdamW])
@pytest.mark.parametrize("ours", [tlm.PoseAdam, tlm.LieAdam, tlm.LieMuon])
def test_ordinary_weights_go_on_exactly(theirs, ours):
    params = [torch.randn(4, dtype=F64), torch.randn(2, 3, dtype=torch.complex128), torch.ones(1)]
    adam = theirs(params, 0.1, (0.8, 0.9), 0.01, 0.3, maximize=True)
    schedule = torch.optim.lr_scheduler.ExponentialLR(adam, 0.9)
    for param in params[:2]:
        feed(adam, param, torch.randn(3, *param.shape, dtype=param.dtype))
    schedule.step()
    twins = copy.deepcopy(params)
    decoupled = theirs is torch.optim.AdamW  # which older releases of torch do not save
    opt = ours(twins, 5, manifold="euclidean", decoupled_weight_decay=decoupled, fused=False)
    opt.load_state_dict(adam.state_dict())
    for _ in range(3):
        for param, twin in zip(params[:2], twins, strict=False):
            param.grad = twin.grad = torch.randn_like(param)
        adam.step(), opt.step()
    close(torch.cat([p.flatten() for p in twins]), torch.cat([p.flatten() for p in params]))
    assert opt.param_groups[0]["initial_lr"] == 0.1 and twins[2] not in opt.state


@pytest.mark.parametrize("case", [c for c in CASES if c.name != "euclidean"], ids=str)
@pytest.mark.parametrize("ours", [tlm.LieAdam, tlm.PoseAdam])
def test_adams_second_moment_becomes_the_one_that_ours_would_have(case, ours):
    p = case.parameter(case.points(20))
    grads = torch.randn(400, *p.shape, dtype=F64) * torch.logspace(-2, 2, 20).view(
        -1, *[1] * len(case.shape)
    )
    plain = p.detach().as_subclass(torch.Tensor).clone()
    feed(adam := torch.optim.Adam([plain], 0), plain, grads)
    opt, expected = ours([p], 1e-9, fused=False), ours([p], 1e-9)
    opt.load_state_dict(adam.state_dict())
    feed(expected, p, grads)
    found, wanted = (each.state[p]["exp_avg_sq"] for each in (opt, expected))
    if found.dim() == 3:
        found, wanted = found.diagonal(0, 1, 2), wanted.diagonal(0, 1, 2)
    assert (found / wanted).median() == pytest.approx(1, rel=0.25)
    entries = (
        math.prod(expected.state[p]["exp_avg"].shape[1:]) if wanted.dim() == 1 else len(wanted[0])
    )
    close(*(each.state[p]["exp_avg"].flatten(1)[:, :entries] for each in (opt, expected)), 1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (functools.partial(torch.optim.Adam, amsgrad=True), "amsgrad=True"),
        (torch.optim.RAdam, "another optimizer"),
        (lambda params: torch.optim.Adam([*params, torch.ones(1)]), r"sizes \[2\], not \[1\]"),
    ],
)
def test_what_cannot_go_on_is_refused_with_nothing_changed(make, message):
    p = torch.zeros(6)
    feed(theirs := make([p]), p, [torch.ones(6)])
    feed(opt := tlm.PoseAdam([p], manifold="xyz+rotvec"), p, [torch.ones(6)])
    before = copy.deepcopy(opt.state_dict())
    with pytest.raises(ValueError, match=message):
        opt.load_state_dict(theirs.state_dict())
    identical(opt.state_dict(), before)


def test_adams_state_of_another_shape_is_refused():
    p = torch.zeros(2, 6)
    feed(adam := torch.optim.Adam([p]), p, [torch.ones(2, 6)])
    with pytest.raises(ValueError, match=r"parameter 0.*'exp_avg' has the shape \(2, 6\)"):
        tlm.PoseAdam([torch.zeros(3, 6)], manifold="xyz+rotvec").load_state_dict(adam.state_dict())
