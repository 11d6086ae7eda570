import copy
import io
import pickle

import geoopt
import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

import torch_lie_momentum as tlm
from tests.support.helpers import (
    CASE,
    CASES,
    F32,
    F64,
    OPTIMIZERS,
    ROOT,
    VECTOR,
    basis,
    close,
    closure_of,
    feed,
    identical,
    rotations,
    solve,
)

# A model has every group, so each further optimizer or dtype compiles a dozen kernels.
RUNS = [("nag", F64)] + [
    pytest.param(kind, dtype, marks=pytest.mark.slow)
    for kind in OPTIMIZERS
    for dtype in (F32, torch.bfloat16, torch.float16)
]


def build(kind, dtype=F32, seed=0, **options):
    """A model with a parameter on every group."""
    torch.manual_seed(seed)
    model = torch.nn.ParameterDict(
        {case.name: case.parameter(case.points(3)) for case in CASES}
    ).to(dtype)
    return model, OPTIMIZERS[kind](model.named_parameters(), **options)


def train(model, opt, steps):
    for step in steps:
        torch.manual_seed(step)
        for p in model.values():
            p.grad = (torch.randn(p.shape) + p.detach()).to(p.dtype)
        model["so3"].grad[0] *= torch.nan if step == 1 else 1
        opt.step()
    opt.zero_grad()
    return model.state_dict(), opt.state_dict()


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize(("kind", "dtype"), RUNS, ids=str)
def test_a_resumed_run_is_bit_identical(kind, dtype, fused):
    options = {"fused": fused and None, "lr": np.float64(0.05), "stabilize": np.int64(3)}
    expected = train(*build(kind, dtype, **options), range(9))
    weights, state = through_a_file(train(*build(kind, dtype, **options), range(5)))
    model, opt = build(kind, dtype, seed=1, lr=9)
    model.load_state_dict(weights)
    opt.load_state_dict(state)
    kept = copy.deepcopy(state)
    identical(train(model, opt, range(5, 9)), expected)
    identical(state, kept)
    assert opt.state[model["so3"]][VECTOR[kind]].dtype == torch.promote_types(dtype, F32)


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("dtype", [F64, torch.bfloat16])
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))]
)
@pytest.mark.slow
def test_a_copy_of_a_model_with_its_optimizer_goes_on_alike(kind, dtype, duplicate):
    pair = build(kind, dtype)
    train(*pair, range(3))
    twin = duplicate(pair)
    identical(train(*twin, range(3, 6)), train(*pair, range(3, 6)))
    type(twin[1])([rotations()], **twin[1].defaults)


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("dtype", [F64, torch.bfloat16])
@pytest.mark.slow
def test_the_model_may_change_dtype_before_the_first_step(kind, dtype):
    model, opt = build(kind)
    twin = copy.deepcopy(model).to(dtype)
    expected = train(twin, OPTIMIZERS[kind](twin.named_parameters()), range(3))
    identical(train(model.to(dtype), opt, range(3)), expected)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize(("dtype", "flatten"), [(F32, False), (torch.bfloat16, True)])
@pytest.mark.slow
def test_distributed_checkpoints_resume_and_their_dummy_step_changes_nothing(
    kind, dtype, flatten, tmp_path
):
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)

    def state(model, opt):
        return dict(zip("mo", get_state_dict(model, opt, options=options), strict=True))

    expected = train(*build(kind, dtype, weight_decay=0.1), range(8))
    model, opt = build(kind, dtype, weight_decay=0.1)
    before = copy.deepcopy(model.state_dict())
    state(model, opt)
    identical(model.state_dict(), before)
    train(model, opt, range(5))
    dcp.save(state(model, opt), checkpoint_id=tmp_path)

    model, opt = build(kind, dtype)
    for p in model.values():
        p.data.zero_()  # as after to_empty()
    loaded = state(model, opt)
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_state_dict(
        model, opt, model_state_dict=loaded["m"], optim_state_dict=loaded["o"], options=options
    )
    found = train(model, opt, range(5, 8))
    identical([found[0], found[1]["state"]], [expected[0], expected[1]["state"]])


def stepped(optimizer, param, **options):
    opt = optimizer([("w", param)], 0.1, **options)
    feed(opt, param, [torch.ones_like(param)])
    return opt


def newer(state):
    state["param_groups"][0]["format_version"] += 1
    return state


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (
            lambda: stepped(tlm.LieMomentum, rotations(5)).state_dict(),
            r"'w'.*\(5, 3\), not \(2, 3\)",
        ),
        (
            lambda: stepped(
                tlm.LieMomentum, CASE["xyzw"].parameter(CASE["xyzw"].points(2))
            ).state_dict(),
            "'w'.*group 'quat_xyzw'.*declared as 'so3'",
        ),
        (lambda: newer(stepped(tlm.LieMomentum, rotations(2)).state_dict()), "version 2.*upgrade"),
        (lambda: stepped(tlm.LieAdam, rotations(2)).state_dict(), "another optimizer: LieAdam"),
        (
            lambda: stepped(torch.optim.SGD, rotations(2), momentum=0.9).state_dict(),
            "another optimizer",
        ),
        (
            lambda: tlm.LieMomentum([rotations(2), rotations(2)], 1).state_dict(),
            r"\[2\], not \[1\]",
        ),
        (lambda: torch.nn.Linear(1, 1).state_dict(), "no optimizer's state dict"),
    ],
    ids=["shape", "group", "format", "adam", "sgd", "count", "model"],
)
def test_foreign_state_is_refused_by_name_with_nothing_changed(saved, message):
    opt = stepped(tlm.LieMomentum, rotations(2), momentum=0.3)
    before = copy.deepcopy(opt.state_dict())
    with pytest.raises(ValueError, match=message):
        opt.load_state_dict(saved())
    identical(opt.state_dict(), before)


def test_state_for_another_basis_is_refused():
    ours, theirs = (
        geoopt.ManifoldParameter(torch.eye(3), tlm.MatrixLieGroup(basis(n))) for n in ("so3", "se2")
    )
    with pytest.raises(ValueError, match="another manifold"):
        stepped(tlm.LieMomentum, ours).load_state_dict(
            stepped(tlm.LieMomentum, theirs).state_dict()
        )


def test_a_plain_parameter_takes_over_from_a_manifold_parameter_and_load_hooks_run():
    r, calls = rotations(2), []
    opt = stepped(tlm.LieMomentum, r)
    plain = torch.nn.Parameter(r.detach().clone())
    other = tlm.LieMomentum([("w", plain)], 5, manifold="so3")
    other.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    other.register_load_state_dict_post_hook(lambda o: calls.append(len(o.state)))
    other.load_state_dict({"wrapped": opt.state_dict()})
    grads = torch.randn(2, 2, 3, 3)
    assert torch.equal(feed(other, plain, grads), feed(opt, r, grads)) and calls == [1]


@pytest.mark.parametrize("kind", ["nag", "adaptive", "adam"])
@pytest.mark.slow
def test_format_1_still_opens(kind):
    """Never regenerate this file: it stands for what users have stored."""
    saved = torch.load(ROOT / "tests/data/format_1.pt", weights_only=False)[kind]
    model = saved["model"]
    assert model["wxyz"].manifold.order == "wxyz"
    assert torch.equal(model["matrix_se3"].manifold.basis, basis("se3"))
    opt = OPTIMIZERS[kind](model.named_parameters(), 9)
    schedule = tlm.LagrangianSchedule.exponential(opt) if saved["schedule"] else None
    opt.load_state_dict(saved["optimizer"])
    identical(opt.state_dict()["state"], saved["optimizer"]["state"])
    if schedule:
        schedule.load_state_dict(saved["schedule"])
    for name, p in model.items():
        p.grad = saved["grads"][name]
    opt.step()
    for name, p in model.items():
        close(p, saved["after"][name], 1e-5)


@pytest.mark.parametrize("kind", ["nag", "adaptive", "adam"])
def test_format_1_from_the_paths_that_were_replaced_still_opens(kind):
    """Written by the first release, where a tall EuclideanStiefel took geoopt's QR retraction."""
    saved = torch.load(ROOT / "tests/data/format_1_geoopt.pt", weights_only=False)[kind]
    model, opt = saved["pair"]
    fresh = OPTIMIZERS[kind](model.named_parameters(), 9)
    fresh.load_state_dict(opt.state_dict())
    identical(fresh.state_dict()["state"], saved["state"])
    for name, p in model.items():
        p.grad = saved["grads"][name]
    fresh.step()
    # The QR factor and the polar factor of one X + Δx span the same columns.
    tall, columns = model["tall"].detach(), saved["after"].pop("tall")
    close(tall @ tall.mT, columns @ columns.mT)
    close(tall, columns, 0.1)
    for name, after in saved["after"].items():
        close(model[name], after)


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_entries_of_the_users_own_survive_a_load(kind):
    r = rotations(2)
    opt = OPTIMIZERS[kind]([r])
    opt.state[r]["average"], opt.state["epoch"] = torch.ones(7), {"seen": [3]}
    feed(opt, r, torch.ones(2, 2, 3, 3))
    other = OPTIMIZERS[kind]([r])
    other.load_state_dict(through_a_file(opt.state_dict()))
    feed(other, r, torch.ones(1, 2, 3, 3))
    assert other.state["epoch"] == {"seen": [3]} and other.state[r]["average"].sum() == 7


@pytest.mark.parametrize("kind", ["nag", "adam", "muon", "lbfgs"])
@pytest.mark.slow
def test_format_1_of_the_later_optimizers_and_groups_still_opens(kind):
    """Never regenerate this file either."""
    saved = torch.load(ROOT / "tests/data/format_1_later.pt", weights_only=False)[kind]
    model, pickled = saved["pair"]
    assert [type(model[name].manifold) for name in ("se2", "sim3")] == [tlm.SE2, tlm.Sim3]
    groups = [{"params": g["params"], "manifold": g["manifold"]} for g in pickled.param_groups]
    opt = tlm.LieLBFGS(groups) if kind == "lbfgs" else OPTIMIZERS[kind](groups, 9)
    opt.load_state_dict(saved["optimizer"])
    identical(opt.state_dict()["state"], saved["optimizer"]["state"])
    identical(pickled.state_dict()["state"], saved["optimizer"]["state"])

    def loss(params=model):
        return sum((p - 0.5).pow(4).sum() for p in params.values())

    before = loss().item()
    opt.step(closure_of(opt, loss))
    if kind == "lbfgs":  # whose directions have improved: the same history must serve as well
        assert before - loss() > 0.9 * (before - loss(saved["after"])) > 0
        taken, state = opt.param_groups[0]["max_iter"], opt.state[model["se2"]]
        identical(state["s"][:, :-taken], pickled.state[model["se2"]]["s"][:, taken:])
        return
    for name, p in model.items():
        close(p, saved["after"][name], 1e-8)


def test_format_1_of_a_pickled_lbfgs_with_residuals_still_opens():
    """Never regenerate this file either: it holds the first module path of Residuals."""
    opt = torch.load(ROOT / "tests/data/format_1_residuals.pt", weights_only=False)
    solve(opt, opt.preconditioner)
    close(opt.param_groups[0]["params"][0], torch.tensor([[5, 6], [0, 0], [1, 2]]), 1e-6)


@pytest.mark.parametrize("kind", [*OPTIMIZERS, "lbfgs"])
def test_the_live_state_and_param_groups_load_with_weights_only(kind):
    r = torch.nn.Parameter(tlm.so3.random(2, dtype=F64))
    opt = (tlm.LieLBFGS if kind == "lbfgs" else OPTIMIZERS[kind])([r], manifold="so3")
    opt.step(closure_of(opt, r.sum))
    for value in (opt.state[r], dict(opt.state[r]), opt.param_groups[0]):
        loaded = through_a_file(value)
        identical(loaded, value)
        assert {*map(type, loaded)} == {str}


@pytest.mark.parametrize("kind", ["pose", "adam"])
@pytest.mark.slow
def test_format_1_of_names_commas_dimensions_and_the_6d_forms_still_opens(kind):
    """Never regenerate this file either."""
    saved = torch.load(ROOT / "tests/data/format_1_declarations.pt", weights_only=False)[kind]
    model, opt = saved["pair"]
    identical(opt.state_dict()["state"], saved["optimizer"]["state"])
    opt.state.clear()
    opt.load_state_dict(saved["optimizer"])
    identical(opt.state_dict()["state"], saved["optimizer"]["state"])
    opt.step(closure_of(opt, lambda: sum((p - 0.5).pow(4).sum() for p in model.values())))
    for name, p in model.items():
        close(p, saved["after"][name], 1e-8)


@pytest.mark.parametrize("kind", ["nag", "adam", "muon", "lbfgs", "least_squares"])
@pytest.mark.slow
def test_format_1_of_rotation_vectors_and_packed_poses_still_opens(kind):
    """Never regenerate this file either."""
    saved = torch.load(ROOT / "tests/data/format_1_rows.pt", weights_only=False)[kind]
    params, opt = saved["params"], saved["pickled"]
    identical(opt.state_dict()["state"], saved["optimizer"]["state"])
    opt.state.clear()
    opt.load_state_dict(saved["optimizer"])
    identical(opt.state_dict()["state"], saved["optimizer"]["state"])

    def loss():
        return sum(p.sin().square().sum() for p in params.values()) / 2

    before = loss()
    if kind == "least_squares":  # whose steps may improve
        opt.step()
        assert loss() < before
        return
    opt.step(closure_of(opt, loss))
    if (
        kind == "lbfgs"
    ):  # whose search tries long vectors, which that release replaced by short ones
        assert loss() < 0.9 * before
        return
    for name, p in params.items():
        close(p, saved["after"][name], 1e-8)
