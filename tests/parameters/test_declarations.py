"""The option `manifold`: by name, over several parameters, and along any dimension."""

import copy
import math
import random
import warnings

import geoopt
import pytest
import torch
from torch import nn

import torch_lie_momentum as tlm
from tests.support.helpers import (
    F32,
    F64,
    OPTIMIZERS,
    Recorder,
    close,
    closure_of,
    descend,
    feed,
    identical,
    norm_error,
    orthogonality,
    scalars,
)
from tests.support.stored import matrices_of, rows_of

KINDS = ["nag", "pose", "adam", "lbfgs", "least_squares"]


def fit(kind, params, manifold, errors, steps=4, **options):
    """`errors` takes the tensors."""
    tensors = [each[1] if isinstance(each, tuple) else each for each in params]
    if kind == "least_squares":
        opt = tlm.LieLeastSquares(
            params, tlm.Residuals(errors, *tensors), manifold=manifold, max_iter=steps
        )
        opt.step()
    elif kind == "lbfgs":
        opt = tlm.LieLBFGS(params, manifold=manifold, max_iter=steps)
        opt.step(closure_of(opt, lambda: errors(*tensors).square().sum()))
    else:
        opt = OPTIMIZERS[kind](params, manifold=manifold, **options)
        descend(opt, lambda: errors(*tensors).square().sum(), steps)
    return opt


def model():
    inner = nn.ParameterDict({"quats": rows_of("quat_wxyz", torch.randn(3, 3, dtype=F64))})
    return nn.ModuleDict({"splats": inner, "head": nn.Linear(4, 4, dtype=F64)})


@pytest.mark.parametrize("kind", KINDS)
def test_names_declare_what_they_match_and_leave_the_rest_ordinary(kind):
    def errors(quats, weight, bias):
        return (quats @ weight.T + bias).sin().flatten() - 0.3

    named = model()
    twin = copy.deepcopy(named)
    fit(kind, [*named.named_parameters()], {"*.quats": "quat_wxyz"}, errors)
    twin["splats"]["quats"].manifold = tlm.UnitQuaternion("wxyz")
    fit(kind, [*twin.parameters()], None, errors)
    identical(named.state_dict(), twin.state_dict())
    assert norm_error(named["splats"]["quats"]) < 1e-12


def test_the_name_of_a_param_group_counts_too_and_the_first_pattern_wins():
    params = [nn.Parameter(torch.ones(2, 4)) for _ in range(3)]
    groups = [
        {"params": [p], "name": n} for p, n in zip(params, ["rotation", "rot", "xyz"], strict=True)
    ]
    manifold = {"rot": "euclidean", "rot*": "quat_wxyz"}
    tlm.project_(groups, manifold)
    descend(tlm.PoseAdam(groups, manifold=manifold), lambda: torch.stack(params).sum(), 1)
    close(torch.stack(params).norm(dim=-1).mean(1), [1, 1.998, 1.998], 1e-5)


@pytest.mark.parametrize("call", [tlm.PoseAdam, tlm.LieLBFGS, tlm.project_])
def test_a_pattern_that_matches_nothing_lists_the_names(call):
    with pytest.raises(ValueError, match=r"'quats'.*'splats.quats', 'head.weight', 'head.bias'"):
        call(model().named_parameters(), manifold={"*.quats": "quat_wxyz", "quats": "rotvec"})
    with pytest.raises(ValueError, match=r"named_parameters\(\)"):
        call(model().parameters(), manifold={"*.quats": "quat_wxyz"})
    with pytest.raises(ValueError, match="'poses'"):
        call([{"params": model().named_parameters(), "manifold": {"poses": "se3"}}])


def test_a_checkpoint_with_other_names_does_not_change_the_declaration():
    first, second = nn.Parameter(torch.zeros(3)), nn.Parameter(torch.zeros(3))
    old = tlm.PoseAdam([("module.turn", first)], manifold={"module.*": "rotvec"})
    feed(old, first, [torch.ones(3)])
    opt = tlm.PoseAdam([("turn", second)], manifold={"turn": "rotvec"})
    opt.load_state_dict(old.state_dict())
    feed(opt, second, [torch.ones(3)])
    assert opt.state[second]["exp_avg_sq"].shape == (3, 3) and opt.state[second]["step"] == 2


def test_an_average_of_a_whole_model_is_projected_by_name():
    net = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))
    before = copy.deepcopy(net)
    tlm.project_(net.named_parameters(), {"0.weight": "stiefel"})
    assert orthogonality(net[0].weight) < 1e-5
    identical([net[0].bias, *net[1].parameters()], [before[0].bias, *before[1].parameters()])


@pytest.mark.parametrize("string", ["quat_wxyz", "xyz+rotvec", "2*6d"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dim", [1, 0, -3])
def test_another_dimension_is_stepped_as_the_last_would_be(string, kind, dim, tmp_path):
    count, _, fields = string.rpartition("*")
    start = rows_of(fields, torch.randn(2, 3, 2, int(count or 1), 3, dtype=F64) / 2).flatten(-2)
    p, twin = nn.Parameter(start.movedim(-1, dim).contiguous()), nn.Parameter(start.clone())
    target = torch.randn_like(
        matrices_of(fields, start.view(-1, start.shape[-1] // int(count or 1)))
    )

    def errors(rows):
        return (matrices_of(fields, rows.reshape(len(target), -1)) - target).flatten()

    opt = fit(kind, [p], f"{string}@{dim}", lambda x: errors(x.movedim(dim, -1)), steps=2)
    other = fit(kind, [twin], string, errors, steps=2)
    close(p.movedim(dim, -1), twin, 1e-8)
    for each, folder in ((opt, "a"), (other, "b")):
        with tlm.TensorBoardLogger(each, tmp_path / folder) as log:
            log(0)
    found, expected = ({k: v[0] for k, v in scalars(tmp_path / f).items()} for f in "ab")
    assert found == pytest.approx(expected, abs=1e-5)
    if kind == "least_squares":
        close(opt.covariance(p), other.covariance(twin), 1e-6)
    tlm.project_([rough := 1.1 * p.detach()], f"{string}@{dim}")
    tlm.project_([expected := 1.1 * twin.detach()], string)
    close(rough.movedim(dim, -1), expected, 1e-7)


def test_a_solution_along_another_dimension_has_the_gradient_of_its_minimum():
    target = (torch.randn(2, 3, 4, dtype=F64) / 2).requires_grad_()
    p, weights = nn.Parameter(torch.zeros(2, 3, 4, dtype=F64)), torch.randn(2, 3, 4, dtype=F64)
    errors = tlm.Residuals(lambda x: (x - 2 * target).flatten(1), (p, torch.arange(2)))
    opt = tlm.LieLeastSquares([p], errors, manifold="rotvec@1")
    opt.step()
    (opt.solution(p) * weights).sum().backward()
    close(target.grad, 2 * weights, 1e-8)


@pytest.mark.parametrize("dtype", [F64, torch.bfloat16])
def test_a_sparse_gradient_along_another_dimension(dtype):
    start, grad = torch.randn(4, 3, 5).to(dtype), torch.randn(4, 3, 5).to(dtype)
    grad[::2] = 0
    p, twin = start.clone(), start.mT.contiguous()
    feed(tlm.LieAdam([p], 0.1, manifold="rotvec@1"), p, [grad.to_sparse(1)] * 2)
    feed(tlm.LieAdam([twin], 0.1, manifold="rotvec", fused=False), twin, [grad.mT.to_sparse(1)] * 2)
    close(p.mT, twin)


def test_a_star_alone_counts_the_joints():
    params, grads = [torch.zeros(2, 12) for _ in range(2)], torch.randn(3, 2, 12)
    for p, manifold in zip(params, ("*rotvec", "4*rotvec"), strict=True):
        feed(tlm.PoseAdam([p], manifold=manifold), p, grads)
    identical(*params)
    with pytest.raises(ValueError, match="a multiple of 3"):
        tlm.PoseAdam([torch.zeros(4)], manifold="*rotvec")


@pytest.mark.parametrize("kind", ["nag", "adam", "lbfgs", "least_squares"])
def test_to_the_other_optimizers_a_comma_only_moves_on(kind):
    def errors(*tensors):
        return torch.cat(tensors).sin().flatten() - 0.5

    params = [nn.Parameter(torch.randn(2, 3, dtype=F64)) for _ in range(4)]
    twins = [
        (f"{name}{i}", nn.Parameter(p.detach().clone()))
        for i, (name, p) in enumerate(zip("rtrt", params, strict=True))
    ]
    fit(kind, params, "rotvec, xyz", errors)
    fit(kind, twins, {"r*": "rotvec"}, errors)
    identical(params, [p for _, p in twins])


#: A comma's parts, the string of one parameter that holds them all, and the widths of the parts.
JOINED = [
    ("rotvec, xyz", "rotvec+xyz", [3, 3]),
    ("xyz, quat_xyzw", "xyz+quat_xyzw", [3, 4]),
    ("rotvec, 2*rotvec", "3*rotvec", [3, 6]),
    ("xyz+rotvec, xyz, rotvec", "2*xyz+rotvec", [6, 3, 3]),
]


def joined_rows(string, *batch, dtype=F64):
    count, _, fields = string.rpartition("*")
    return rows_of(fields, torch.randn(*batch, int(count or 1), 3, dtype=F64)).flatten(-2).to(dtype)


def step_in_parts(opt, parts, widths, grad):
    for part, own in zip(parts, grad.split(widths, -1), strict=True):
        part.grad = own.contiguous()
    opt.step()


@pytest.mark.parametrize(("commas", "string", "widths"), JOINED)
@pytest.mark.parametrize("batch", [(3,), ()], ids=str)
@pytest.mark.parametrize("dtype", [F64, torch.bfloat16])
def test_to_pose_adam_it_makes_one_row(commas, string, widths, batch, dtype, tmp_path):
    whole = joined_rows(string, *batch, dtype=dtype)
    parts = [each.clone() for each in whole.split(widths, -1)]
    options = {"lr": 0.03, "weight_decay": 0.1}
    opt, other = (
        tlm.PoseAdam(parts, manifold=commas, **options),
        tlm.PoseAdam([whole], manifold=string, **options),
    )
    for step, grad in enumerate(torch.randn(12, *whole.shape).to(dtype)):
        grad.view(-1)[-1] *= math.nan if step == 3 else 1
        step_in_parts(opt, parts, widths, grad)
        feed(other, whole, [grad])
    close(torch.cat(parts, -1), whole, 1e-10 if dtype == F64 else 2e-2)
    close(opt.state[parts[0]]["exp_avg_sq"], other.state[whole]["exp_avg_sq"], 1e-5)
    assert all(opt.state[part]["exp_avg"].shape[:-1] == batch for part in parts)
    for each, folder in ((opt, "a"), (other, "b")):
        with tlm.TensorBoardLogger(each, tmp_path / folder) as log:
            log(0)
    found, expected = ({k: v[0] for k, v in scalars(tmp_path / f).items()} for f in "ab")
    assert found.pop("group0/skipped") > 0 < expected.pop("group0/skipped")
    assert found == pytest.approx(expected, rel=2e-2, abs=1e-6)


def test_a_matrix_and_a_translation_are_one_pose():
    pose = tlm.se3.exp(torch.randn(3, 6, dtype=F64))[:, :3].contiguous()
    parts = [pose[..., :3].mT.contiguous().mT, pose[..., 3].clone()]
    opt, other = (
        tlm.PoseAdam(parts, 0.03, manifold="so3, xyz"),
        tlm.PoseAdam([pose], 0.03, manifold="se3"),
    )
    for grad in torch.randn(12, *pose.shape, dtype=F64):
        parts[0].grad, parts[1].grad = grad[..., :3], grad[..., 3]
        opt.step()
        close(torch.cat([parts[0], parts[1][..., None]], -1), feed(other, pose, [grad]), 1e-10)


def test_the_list_repeats_and_only_rows_with_a_gradient_step():
    params = [nn.Parameter(torch.zeros(3)) for _ in range(6)]
    opt = tlm.PoseAdam(params, 0.1, manifold="rotvec, xyz")
    descend(opt, lambda: (torch.cat(params[2:5]) - torch.rand(9)).square().sum(), 12)
    assert [bool(p.any()) for p in params] == [False, False, True, True, True, False]
    assert [p in opt.state for p in params] == [False] * 2 + [True] * 4


def test_joined_parameters_may_be_edited_resized_and_have_sparse_gradients():
    widths, whole = [3, 3], torch.zeros(2, 6, dtype=F64)
    parts = [each.clone() for each in whole.split(widths, -1)]
    opt, other = (
        tlm.PoseAdam(parts, manifold="rotvec, xyz"),
        tlm.PoseAdam([whole], manifold="rotvec+xyz"),
    )
    for step in range(14):
        if step == 10:
            for each in (opt, other):
                for i, p in enumerate(each.param_groups[0]["params"]):
                    state = each.state.pop(p)
                    grown = each.param_groups[0]["params"][i] = torch.cat([p, 0 * p])
                    each.state[grown] = state | {
                        k: torch.cat([state[k], 0 * state[k]]) for k in ("exp_avg", "exp_avg_sq")
                    }
        parts, (whole,) = opt.param_groups[0]["params"], other.param_groups[0]["params"]
        parts[1][0], whole[0, 3:] = 0, 0  # as MonoGS clears its deltas
        grad = torch.randn_like(whole)
        parts[0].grad, parts[1].grad = grad[:, :3].to_sparse(1), grad[:, 3:].clone()
        opt.step()
        close(torch.cat(parts, -1), feed(other, whole, [grad]))


@pytest.mark.parametrize("commas", ["rotvec, xyz", "rotvec, 2*quat_wxyz, xyz"])
def test_a_joined_step_never_reads_from_the_device(commas):
    widths = [8 if "quat" in part else 3 for part in commas.split(",")]
    params = [torch.empty(5, width, device="meta") for width in widths]
    opt = tlm.PoseAdam(params, manifold=commas)
    with Recorder() as recorder:
        for _ in range(3):
            step_in_parts(opt, params, widths, torch.empty(5, sum(widths), device="meta"))
    assert recorder.devices == {"meta"} and opt.state[params[0]]["step"] == 3


@pytest.mark.slow
def test_a_joined_step_compiles():
    torch._dynamo.reset()
    widths, grads = [3, 9, 3], torch.randn(10, 2, 15)
    runs = [[torch.zeros(2, width) for width in widths] for _ in range(2)]
    for params, compiled in zip(runs, (True, False), strict=True):
        opt = tlm.PoseAdam(params, manifold="rotvec, 3*rotvec, xyz")
        opt.step = torch.compile(opt.step, backend="aot_eager") if compiled else opt.step
        for grad in grads:
            step_in_parts(opt, params, widths, grad)
    close(*(torch.cat(params, -1) for params in runs), 1e-6)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ([torch.zeros(2, 3)] * 1, "lists 2 parameters at a time, but is for 1"),
        ([torch.zeros(2, 3), torch.zeros(1, 3)], r"parameter 1.*batch shape \(1,\).*\(2,\)"),
        ([torch.zeros(2, 3), torch.zeros(2, 3, dtype=F64)], "float64.*float32"),
        ([torch.zeros(2, 3), torch.zeros(2, 4)], r"parameter 1.*needs the shape \(..., 3\)"),
    ],
)
def test_what_a_comma_cannot_join_is_refused(params, message):
    with pytest.raises(ValueError, match=message):
        tlm.PoseAdam(params, manifold="rotvec, xyz")


def test_a_frozen_parameter_of_another_shape_is_passed_over_until_it_thaws():
    frozen, rotation = nn.Parameter(torch.ones(7), False), nn.Parameter(torch.eye(3))
    opt = tlm.LieAdam([frozen, rotation], manifold="so3")
    descend(opt, lambda: rotation[0, 1] + frozen.sum(), 1)
    assert rotation[0, 1] < 0 and orthogonality(rotation) < 1e-6
    with pytest.raises(ValueError, match=r"parameter 0.*needs the shape"):
        descend(opt, lambda: frozen.requires_grad_().sum(), 1)


def test_any_string_is_a_declaration_or_gets_the_grammar():
    draw, outcomes = random.Random(0), set()
    tokens = ["rotvec", "xyz", "6d", "quat_wxyz", "so3", "log_scale", "+", "*", ",", "@", " ", "-"]
    tokens += ["1", "0", "2", "9" * 5000, "²", "٣", "\n", "\0", "_", "(", "rotvec" * 2000]
    params = [torch.zeros(2, 6), torch.zeros(2, 6)]
    for _ in range(3000):
        string = "".join(draw.choices(tokens, k=draw.randint(0, 5)))
        try:
            tlm.LieAdam(params, manifold=string)
            outcomes.add("accepted")
        except ValueError as error:
            message = str(error)
            shows_the_grammar = 'joined by "+"' in message and "A comma moves on" in message
            assert len(message) < 1500 and (shows_the_grammar or "param group 0" in message)
            outcomes.add("grammar" if shows_the_grammar else "shape")
    assert outcomes == {"accepted", "grammar", "shape"}


@pytest.mark.parametrize("manifold", [{}, {"a": None}, {1: "so3"}, {"a": "so4"}, ["so3"], 3])
def test_so_does_anything_else(manifold):
    with pytest.raises(ValueError, match="A dict declares by name"):
        tlm.LieAdam([("a", torch.eye(3))], manifold=manifold)


def test_advice_offers_only_what_the_values_bear_out():
    def advice(values, manifold):
        with pytest.raises(ValueError, match="needs the shape") as error:
            tlm.LieAdam([values], manifold=manifold)
        return str(error.value)

    along = advice(nn.functional.normalize(torch.randn(1, 4, 2000), dim=1), "quat_wxyz")
    assert '"quat_wxyz@1"' in along and "*" not in along
    bias = advice(torch.randn(12), "so3")
    assert "fits" not in bias and "ordinary weight" in bias
    poses = advice(rows_of("xyz+quat_xyzw", torch.randn(5, 3, dtype=F64)), "se3")
    assert '"xyz+quat_xyzw"' in poses and '"quat_xyzw+xyz"' not in poses


@pytest.mark.parametrize("optimizer", [tlm.PoseAdam, tlm.LieAdam, tlm.LieMuon])
def test_adam_with_nothing_declared_says_so(optimizer):
    p = torch.zeros(3, 6)
    with pytest.warns(UserWarning, match="only torch's Adam"):
        feed(optimizer([p], 0.1), p, [torch.ones(3, 6)])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        feed(optimizer([p], 0.1, manifold="euclidean"), p, [torch.ones(3, 6)])


def test_so_does_project():
    with pytest.warns(UserWarning, match="has done nothing"):
        tlm.project_([torch.ones(4)])


@pytest.mark.parametrize(
    ("manifold", "shape"),
    [(tlm.UnitQuaternion("wxyz"), (6, 4)), (geoopt.Stiefel(), (7, 3)), (geoopt.Sphere(), (2, 5))],
    ids=["quaternions", "stiefel", "sphere"],
)
def test_a_manifold_that_deepcopy_has_dropped_is_noticed(manifold, shape):
    original = nn.Parameter(manifold.random(*shape, dtype=F32).as_subclass(torch.Tensor).clone())
    original.manifold = manifold
    groups = [
        {"params": [copied := copy.deepcopy(original)]},
        {"params": [torch.eye(3)], "manifold": "so3"},
    ]
    with pytest.warns(UserWarning, match="deepcopy drops"):
        feed(tlm.LieAdam(groups), copied, [torch.ones(shape)])


@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_message_calls_a_square_weight_as_it_was_declared(size):
    weight = torch.ones(size, size, requires_grad=True)
    weight.grad = torch.ones_like(weight)
    with pytest.raises(ValueError, match="from the group 'stiefel'"):
        tlm.LieMomentum([weight], 0.1, manifold="stiefel").step()
