import copy
import functools
import inspect
import math

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support import reference, stored
from tests.support.helpers import (
    CASE,
    F32,
    F64,
    ROOT,
    close,
    descend,
    feed,
    identical,
    scalars,
)
from tests.support.literal import KERNEL_CASES
from torch_lie_momentum import se3, so3
from torch_lie_momentum.kernels import whitening

GROUPS = [case for case in KERNEL_CASES if case.name != "euclidean"]
TURN, SHIFT, GROWTH = ("turn", 3), ("shift", 3), ("growth", 1)


def table(*shape, dtype=F64):
    return torch.nn.Parameter(torch.zeros(shape, dtype=dtype))


def changes(before, after):
    """From one matrix to the next: the turn in the world's frame, the shift and the growth."""
    n = 2 if len(before) == 2 or before[2].tolist() == [0, 0, 1] else 3
    ratio = after[:n, :n] @ before[:n, :n].inverse()
    scale = ratio.det() ** (1 / n)
    turn = so3.log(ratio / scale) if n == 3 else ratio[1, :1].atan2(ratio[0, :1])
    return turn, (after - before)[:n, n:].flatten(), scale.log()[None]


def moved(matrix, turn, shift, growth):
    """To first order, which is all that a gradient needs."""
    n = 2 if len(turn) == 1 else 3
    spin = so3.hat(turn) if n == 3 else turn * torch.tensor([[0, -1], [1, 0]])
    linear = matrix[:n, :n] + (spin + growth * torch.eye(n)) @ matrix[:n, :n]
    return torch.cat([linear, matrix[:n, n:] + shift.view(n, -1)], -1)


def follows_the_reference(p, opt, matrices, blocks):
    """A narrow valley of noise, for long enough that the damping has gone."""
    count, entries = len(matrices(p)), sum(size for _, size in blocks)
    poles = whitening.poles(count * entries, count)
    expected = reference.pose_adam(blocks * count, opt.defaults["lr"], poles)
    next(expected)
    mixing = torch.randn(count * entries, count * entries + 2, dtype=F64)
    mixing *= torch.logspace(0, -1, mixing.shape[1])
    for step in range(1, 301):
        wanted = mixing @ (torch.randn(mixing.shape[1], dtype=F64) + 5 * (step < 20))
        checked = step < 22 or step % 70 == 0
        before = matrices(p).detach().clone()
        p.grad = gradient_by_numbers(p, matrices, wanted.view(count, entries))
        opt.step()
        reference_step = torch.from_numpy(expected.send(wanted.numpy()))
        if checked:
            pairs = zip(before, matrices(p).detach(), strict=True)
            found = torch.cat([torch.cat(changes(*pair))[:entries] for pair in pairs])
            assert (found - reference_step).norm() < 1e-8 * reference_step.norm()


def gradient_by_numbers(p, matrices, by_coordinates):
    """Of a loss on the matrices that has these derivatives by their coordinates."""
    total = 0
    for matrix, wanted in zip(matrices(p), by_coordinates, strict=True):
        fixed = matrix.detach()
        turn, shift, growth = map(torch.zeros_like, changes(fixed, fixed))
        basis = torch.eye(len(turn) + len(shift) + 1, dtype=F64)[: len(wanted)]
        start = moved(fixed, turn, shift, growth)
        sizes = len(turn), len(shift), 1
        tangents = torch.stack([moved(fixed, *each.split(sizes)) - start for each in basis])
        weights = wanted / tangents.square().sum((1, 2))  # as the tangents are orthogonal
        total = total + (matrix[: len(start)] * torch.einsum("k,kij", weights, tangents)).sum()
    return torch.autograd.grad(total, p)[0]


@pytest.mark.parametrize("case", GROUPS, ids=str)
@pytest.mark.slow
def test_each_group_follows_the_reference(case, fused):
    blocks = {
        "so3": [TURN],
        "so2": [("turn", 1)],
        "se2": [("turn", 1), ("shift", 2)],
        "se3": [TURN, SHIFT],
        "sim": [TURN, SHIFT, GROWTH],
    }[case.twin.name[:3]]
    p = case.parameter(case.points(1))
    opt = tlm.PoseAdam([p], 0.01, eps=0, fused=fused)
    follows_the_reference(p, opt, case.matrices, blocks)


@pytest.mark.parametrize(
    ("count", "fields", "blocks"),
    [(2, "rotvec", [TURN]), (4, "quat_wxyz", [TURN]), (2, "xyz+rotvec", [TURN, SHIFT])],
)
@pytest.mark.slow
def test_a_row_of_several_follows_the_reference(count, fields, blocks, fused):
    p = torch.nn.Parameter(stored.rows_of(fields, torch.randn(count, 3, dtype=F64) / 2).flatten())
    opt = tlm.PoseAdam([p], 0.01, eps=0, manifold=f"{count}*{fields}", fused=fused)
    follows_the_reference(p, opt, lambda p: stored.matrices_of(fields, p.view(count, -1)), blocks)


@pytest.mark.parametrize(("entries", "elements", "error"), [(7, 1, 0.06), (255, 85, 0.12)])
def test_the_poles_give_the_inverse_root(entries, elements, error):
    x = torch.logspace(math.log10(1e-4 / elements), math.log10(entries), 500, dtype=F64)
    found = sum(weight / (x + shift) for shift, weight in whitening.poles(entries, elements))
    close(found * x.sqrt(), torch.ones(500), error)


@pytest.mark.parametrize("case", [CASE["se3_3x4"], *GROUPS], ids=str)
@pytest.mark.parametrize("options", [{}, {"decoupled_weight_decay": True, "maximize": True}])
@pytest.mark.filterwarnings("ignore:weight_decay acts only")
def test_the_kernel_gives_the_tensor_paths_result(case, options):
    start, grads = case.points(19), torch.randn(14, 19, *case.shape, dtype=F64) + 2
    grads[:, 0], grads[:9, 1], grads[3:, 2], grads[5, 3] = 0, 0, 0, math.nan
    params = [case.parameter(start) for _ in range(2)]
    opts = [
        tlm.PoseAdam([p], 0.01, weight_decay=0.1, fused=fused, **options)
        for p, fused in zip(params, (True, False), strict=True)
    ]
    close(*(feed(opt, p, grads) for opt, p in zip(opts, params, strict=True)), 1e-9)
    for key in ("exp_avg", "exp_avg_sq", "skipped"):
        close(*(opt.state[p][key] for opt, p in zip(opts, params, strict=True)), 1e-8)


@pytest.mark.parametrize(
    "manifold",
    [
        "rotvec, 23*rotvec, xyz",
        "xyz, 2*quat_xyzw+xyz+log_scale, 6d_offset",
        "3*quat_wxyz",
        "so3, xyz",
    ],
)
@pytest.mark.parametrize("options", [{}, {"decoupled_weight_decay": True, "maximize": True}])
@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-9), (F32, 1e-4)], ids=["f64", "f32"])
@pytest.mark.filterwarnings("ignore:weight_decay acts only")
def test_so_does_the_kernel_for_rows(manifold, options, dtype, tolerance):
    def start(part):
        count, _, fields = part.rpartition("*")
        vectors = torch.randn(5, int(count or 1), 3, dtype=F64)
        if fields in ("so3", "xyz"):
            return so3.exp(vectors[:, 0]) if fields == "so3" else vectors[:, 0]
        return 1.1 * stored.rows_of(fields, vectors).flatten(1)

    starts = [start(part).to(dtype) for part in manifold.split(", ")]
    runs = [[each.clone() for each in starts] for _ in range(2)]
    opts = [
        tlm.PoseAdam(params, 0.01, weight_decay=0.1, manifold=manifold, fused=fused, **options)
        for params, fused in zip(runs, (True, False), strict=True)
    ]
    for step in range(14):
        for ours, theirs in zip(*runs, strict=True):
            grad = ours.grad = theirs.grad = torch.randn_like(ours) + 2
            if options:  # decay alone would be a gradient of rank one, which magnifies rounding
                grad[0], grad[1], grad[2] = 0, grad[1] * (step > 8), grad[2] * (step < 3)
            grad[3].view(-1)[-1] *= math.nan if step == 5 else 1
        for opt in opts:
            opt.step()
    for ours, theirs in zip(*runs, strict=True):
        close(ours, theirs, tolerance)
    for key in ("exp_avg", "exp_avg_sq", "skipped"):
        found, expected = (opt.state[own[0]][key] for opt, own in zip(opts, runs, strict=True))
        close(found, expected, 10 * tolerance)


class Cameras:
    """They look at a ball of points from afar, and start a little off."""

    def __init__(self, unit=1.0, world=None, loss_scale=1.0, dtype=F64, count=6):
        generator = torch.Generator().manual_seed(0)
        self.generator, self.loss_scale = generator, loss_scale
        world = torch.eye(3, dtype=dtype) if world is None else world

        def draw(*shape):
            return torch.randn(shape, generator=generator, dtype=dtype)

        self.points = unit * draw(200, 3) @ world.T / 2
        rotations = world @ so3.exp(draw(count, 3))
        self.truth = se3.from_parts(rotations, -8 * unit * rotations[..., 2])
        self.seen = self.pixels(self.truth) + 2e-4 * draw(count, 200, 2)
        off = 0.02 * draw(count, 6) * torch.tensor([1, 1, 1] + [8 * unit] * 3, dtype=dtype)
        self.start = self.truth @ se3.from_parts(so3.exp(off[:, :3]), off[:, 3:])

    def pixels(self, poses):
        local = (self.points - poses[:, None, :3, 3]) @ poses[:, :3, :3]
        return local[..., :2] / local[..., 2:]

    def loss(self, poses):
        chosen = torch.randint(200, (20,), generator=self.generator)
        return self.loss_scale * (self.pixels(poses) - self.seen)[:, chosen].square().sum()

    def fitted(self, steps, **options):
        poses = torch.nn.Parameter(self.start.clone())
        opt = tlm.PoseAdam([poses], manifold="se3", **options)
        descend(opt, lambda: self.loss(poses), steps)
        return poses.detach()


@pytest.mark.parametrize("unit", [1e-6, 30, 1e6])
def test_the_steps_do_not_depend_on_the_unit_of_length(unit, fused):
    expected, found = (Cameras(each).fitted(30, eps=0, fused=fused) for each in (1, unit))
    found[:, :3, 3] /= unit
    close(found, expected, 1e-9)
    assert (expected - Cameras().start)[:, :3].abs().amax(0).min() > 1e-3


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_nor_on_the_scale_of_the_loss(scale, fused):
    close(*(Cameras(loss_scale=s).fitted(30, eps=0, fused=fused) for s in (1, scale)), 1e-9)


def test_nor_on_a_turn_of_the_world(fused):
    world = so3.random(dtype=F64)
    found, expected = (Cameras(world=each).fitted(30, fused=fused) for each in (world, None))
    close(world.T @ found[:, :3], expected[:, :3], 1e-9)


def test_it_finds_the_valley_that_adam_crawls_along():
    def degrees(make):
        cameras, corrections = Cameras(dtype=F32), table(6, 6, dtype=F32)

        def poses():
            return cameras.start @ se3.from_parts(so3.exp(corrections[:, 3:]), corrections[:, :3])

        opt = make([corrections], 3e-3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 600)
        for _ in range(600):
            descend(opt, lambda: cameras.loss(poses()), 1)
            schedule.step()
        return se3.log(se3.between(poses(), cameras.truth))[:, :3].norm(dim=-1).mean().rad2deg()

    ours = functools.partial(tlm.PoseAdam, manifold="xyz+rotvec")
    assert degrees(ours) < degrees(torch.optim.Adam) / 10


@pytest.mark.parametrize("case", GROUPS, ids=str)
def test_a_row_that_never_gets_a_gradient_keeps_its_bits(case, fused):
    start = case.points(3, dtype=F32) * 1.0001
    p, grads = case.parameter(start), torch.randn(9, *start.shape)
    grads[:, 1] = 0
    opt = tlm.PoseAdam([p], eps=0, fused=fused)
    feed(opt, p, grads)
    assert torch.equal(p[1], start[1]) and opt.state[p]["skipped"] == 0
    assert case.error(p[::2]) < 1e-6 and (p != start).flatten(1).any(1)[::2].all()


@pytest.mark.parametrize("manifold", ["rotvec", "2*rotvec"])
def test_so_do_a_long_vector_and_a_negative_zero(manifold, fused):
    start = torch.tensor([[5.0, -0.0, 1, -0.0, -0.0, -0.0]]).view(
        -1, 3 if manifold[0] == "r" else 6
    )
    p = start.clone()
    feed(tlm.PoseAdam([p], manifold=manifold, fused=fused and None), p, torch.zeros(2, *p.shape))
    assert torch.equal(p.view(torch.int32), start.view(torch.int32))


@pytest.mark.parametrize("round_off", [0, 1e-7])
def test_a_pose_whose_turn_has_no_gradient_shifts_as_under_adam(round_off, fused):
    p, target = table(6, dtype=F32), torch.tensor([1.0, -1, 0.5])
    opt = tlm.PoseAdam([p], 0.02, manifold="xyz+rotvec", fused=fused)
    for step in range(300):
        error = p.detach()[:3] - target
        feed(opt, p, [torch.cat([error, round_off * error.norm() * torch.randn(3)])])
        assert step or p[:3].norm() > 0.02
    close(p, torch.cat([target, torch.zeros(3)]), 0.01)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_shift_with_only_round_off_for_a_gradient_does_not_fly_off(dtype, fused):
    p, points = table(8, 6, dtype=dtype), torch.randn(8, 50, 3, dtype=dtype)
    seen = points @ so3.exp(torch.randn(8, 3, dtype=dtype) / 3).mT + torch.randn_like(points) / 50

    def loss():
        moved = points @ so3.exp(p[:, 3:]).mT + p[:, None, :3]
        return 1000 * (moved - moved.mean(1, keepdim=True) - seen).square().sum()

    opt = tlm.PoseAdam([p], 0.01, manifold="xyz+rotvec", fused=fused)
    descend(opt, loss, 150)
    assert p.grad[:, :3].any() and p[:, :3].abs().max() < 0.01 < p[:, 3:].norm(dim=-1).min()


@pytest.mark.parametrize("dtype", [F32, F64])
def test_nor_does_a_shift_that_is_nearly_right_beside_a_turn_that_is_not(dtype, fused):
    p, points = table(14, 6, dtype=dtype), torch.randn(50, 3, dtype=dtype)
    points -= points.mean(0)
    seen = points @ so3.exp(torch.tensor([0.5, 0.3, 0], dtype=dtype)).T
    seen = seen + torch.logspace(-15, -2, 14, dtype=dtype)[:, None, None]
    opt = tlm.PoseAdam([p], 0.01, manifold="xyz+rotvec", fused=fused)
    for _ in range(30):
        descend(
            opt, lambda: (points @ so3.exp(p[:, 3:]).mT + p[:, None, :3] - seen).square().sum(), 1
        )
        assert p[:, :3].norm(dim=-1).max() < 0.2


def test_a_shift_that_is_far_off_beside_a_turn_that_is_right_gets_there(fused):
    p, points = table(6, dtype=F32), torch.randn(50, 3)
    points -= points.mean(0)
    seen = points @ so3.exp(torch.tensor([0.05, 0, 0])).T + 1
    opt = tlm.PoseAdam([p], 0.01, manifold="xyz+rotvec", fused=fused)
    descend(opt, lambda: (points @ so3.exp(p[3:]).T + p[:3] - seen).square().mean(), 200)
    close(p[:3], torch.ones(3), 0.02)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_row_that_is_first_seen_late_does_not_fly_off(sparse, fused):
    cameras = Cameras(dtype=F32)
    poses = torch.nn.Parameter(cameras.start.clone())
    opt = tlm.PoseAdam([poses], manifold="se3", fused=fused)
    feed(opt, poses, torch.zeros(1, *poses.shape))
    opt.state[poses]["step"] = 20_000
    for _ in range(200):
        before = poses.detach().clone()
        (grad,) = torch.autograd.grad(cameras.loss(poses), poses)
        feed(opt, poses, [grad.to_sparse(1) if sparse else grad])
        assert so3.log(poses[:, :3, :3] @ before[:, :3, :3].mT).norm(dim=-1).max() < 1.8e-3
        errors = (poses - cameras.truth)[:, :3, 3].norm(dim=-1)
        assert errors.max() < 0.7  # they start up to 0.43 off, at a distance of 8
    assert errors.max() < 0.02


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e30])
@pytest.mark.parametrize(("manifold", "width"), [("xyz+rotvec", 6), ("5*rotvec", 15)])
def test_a_nan_skips_its_whole_row_and_no_other(manifold, width, bad, fused):
    p, twin, grads = (
        table(3, width, dtype=F32),
        table(3, width, dtype=F32),
        torch.randn(3, 3, width),
    )
    options = {"weight_decay": 0.1, "decoupled_weight_decay": True, "fused": fused and None}
    opt, other = (tlm.PoseAdam([each], manifold=manifold, **options) for each in (p, twin))
    feed(other, twin, grads)
    feed(opt, p, grads[:2])
    before = copy.deepcopy(opt.state[p]) | {"p": p.detach().clone()}
    grads[2, 1, 4] = bad
    after = opt.state[p] | {"p": feed(opt, p, grads[2:])}
    for key in ("p", "exp_avg", "exp_avg_sq"):
        identical(after[key][1], before[key][1])
    identical(p[::2], twin[::2])
    assert after["skipped"] == (5 if width == 15 else 1)


@pytest.mark.parametrize(("manifold", "width"), [("xyz+rotvec", 6), ("5*rotvec", 15)])
def test_a_matrix_that_rounding_has_left_indefinite_still_descends(manifold, width, fused):
    p, grad = table(width, dtype=F32), torch.randn(width)
    opt = tlm.PoseAdam([p], manifold=manifold, fused=fused and None)
    feed(opt, p, [grad] * 12)
    state = opt.state[p]
    state["step"], before = 10_000, p.detach().clone()
    state["exp_avg_sq"].copy_(torch.ones(width, width) - 5e-4 * torch.eye(width))
    assert (feed(opt, p, [grad]) - before) @ grad < 0 == state["skipped"]


@pytest.mark.parametrize(
    ("manifold", "width", "first", "second"),
    [
        ("xyz+rotvec", 6, (7,), (6, 6)),
        ("23*rotvec", 69, (69,), (69, 69)),
        ("2*xyz+rotvec", 12, (13,), (12, 12)),
        ("86*rotvec", 258, (86, 3), (86, 3, 3)),
    ],
)
@pytest.mark.parametrize("batch", [(), (2, 125)], ids=str)
def test_a_row_has_one_matrix_and_steps_as_it_would_alone(manifold, width, first, second, batch):
    params = [table(*batch, width), table(*batch, width), table(width)]
    opt, other = (
        tlm.PoseAdam(params[:2], manifold=manifold),
        tlm.PoseAdam(params[2:], manifold=manifold),
    )
    for _ in range(3):
        params[0].grad, params[1].grad = torch.randn(2, *batch, width, dtype=F64)
        opt.step()
        feed(other, params[2], [params[1].grad.view(-1, width)[-1]])
    close(params[1].view(-1, width)[-1], params[2])
    state = opt.state[params[0]]
    assert (state["exp_avg"].shape, state["exp_avg_sq"].shape) == (batch + first, batch + second)


@pytest.mark.parametrize(("manifold", "width"), [("xyz+rotvec", 6), ("3*rotvec", 9)])
def test_a_sparse_gradient_steps_its_rows_alone(manifold, width, fused):
    p, twin = table(5, width), table(2, width)
    opt, other = (tlm.PoseAdam([x], manifold=manifold, fused=fused and None) for x in (p, twin))
    for grad in torch.randn(12, 2, width, dtype=F64):
        feed(opt, p, [torch.zeros_like(p).index_copy(0, torch.tensor([1, 4]), grad).to_sparse(1)])
        feed(other, twin, [grad])
    close(p[1::3], twin)
    assert not p[[0, 2, 3]].any()


@pytest.mark.parametrize("decoupled", [False, True])
def test_ordinary_weights_take_torchs_step_and_other_groups_lie_adams(decoupled, fused):
    options = {"lr": 0.1, "betas": (0.8, 0.9), "eps": 0.01, "weight_decay": 0.3, "maximize": True}
    params = [torch.randn(7, dtype=F64)] + [
        CASE[name].parameter(CASE[name].points(2)) for name in ("so5", "tall", "stiefel3", "sphere")
    ]
    twins = copy.deepcopy(params)
    opts = [
        tlm.PoseAdam(params, fused=fused and None, decoupled_weight_decay=decoupled, **options),
        (torch.optim.AdamW if decoupled else torch.optim.Adam)(twins[:1], **options),
        tlm.LieAdam(twins[1:], **options | {"weight_decay": 0}),
    ]
    for _ in range(6):
        for p, twin in zip(params, twins, strict=True):
            p.grad = twin.grad = torch.randn_like(p)
        for opt in opts:
            opt.step()
    for p, twin in zip(params, twins, strict=True):
        close(p, twin)


DECAYING = [CASE[name] for name in ("packed_se3", "packed_sim3", "se3_4x4", "sim3_3x4", "se2_3x3")]


@pytest.mark.parametrize("case", DECAYING, ids=str)
def test_weight_decay_is_a_penalty_on_the_stored_numbers(case, fused):
    p, twin = (case.parameter(start) for start in [case.points(3)] * 2)
    opt, other = tlm.PoseAdam([p], weight_decay=0.5, fused=fused), tlm.PoseAdam([twin])
    for grad in torch.randn(12, *p.shape, dtype=F64):
        close(feed(opt, p, [grad]), feed(other, twin, [grad + 0.5 * twin.detach()]), 1e-9)


def test_decoupled_decay_shrinks_what_can_shrink(fused):
    starts = {
        "rotvec+xyz": torch.randn(6),
        "xyz+quat_xyzw": torch.tensor([1, 2, 3, 0, 0.6, 0, 0.8]),
    }
    for manifold, start in starts.items():
        p = start.clone()
        options = {"weight_decay": 2, "decoupled_weight_decay": True, "fused": fused}
        feed(tlm.PoseAdam([p], 0.1, manifold=manifold, **options), p, [torch.zeros_like(p)])
        shrinks = torch.arange(len(p)) < (6 if "rotvec" in manifold else 3)
        close(p, torch.where(shrinks, 0.8 * start, start), 1e-6)


def test_decay_that_can_do_nothing_warns():
    q = torch.tensor([1.0, 0, 0, 0])
    with pytest.warns(match="nothing decays"):
        feed(tlm.PoseAdam([q], weight_decay=0.1, manifold="quat_wxyz"), q, [torch.ones(4)])


def test_it_takes_adams_arguments_in_their_order():
    ours, theirs = (inspect.signature(each).parameters for each in (tlm.PoseAdam, torch.optim.Adam))
    assert [*ours][: len(theirs)] == [*theirs] and [*ours][-1] == "manifold"
    assert all((ours[k].kind, ours[k].default) == (v.kind, v.default) for k, v in theirs.items())
    for name in ("amsgrad", "differentiable"):
        with pytest.raises(ValueError, match=f"{name}=True"):
            tlm.PoseAdam([table(3)], **{name: True})
    with pytest.warns(match="no option translation_scale"):
        tlm.PoseAdam([{"params": [table(6)], "translation_scale": 2}], manifold="xyz+rotvec")


def test_the_logger_shows_the_last_turn_of_a_row_of_joints(tmp_path):
    p = table(2, 9)
    opt = tlm.PoseAdam([p], 0.1, manifold="3*rotvec")
    before = feed(opt, p, torch.randn(5, 2, 9)).clone()
    with tlm.TensorBoardLogger(opt, tmp_path) as log:
        turns = so3.exp(feed(opt, p, torch.randn(1, 2, 9)).view(6, 3)) @ so3.exp(-before.view(6, 3))
        log(0)
    expected = so3.log(turns).norm(dim=-1).max().item()
    assert scalars(tmp_path)["group0/step_angle"][0] == pytest.approx(expected)


@pytest.mark.slow
def test_format_1_still_opens():
    """Never regenerate this file: it stands for what users have stored."""
    saved = torch.load(ROOT / "tests/data/format_1_pose_adam.pt", weights_only=False)
    params, opt = saved["params"], saved["pickled"]
    identical(opt.state_dict()["state"], saved["optimizer"]["state"])
    opt.state.clear()
    opt.load_state_dict(saved["optimizer"])
    identical(opt.state_dict()["state"], saved["optimizer"]["state"])
    descend(opt, lambda: sum((p - 0.5).pow(4).sum() for p in params.values()), 1)
    for name, p in params.items():
        close(p, saved["after"][name], 1e-8)
