import math

import pytest
import torch
from torch.utils.tensorboard import SummaryWriter

import torch_lie_momentum as tlm
from tests.support.helpers import (
    CASE,
    CASES,
    OPTIMIZERS,
    RETRACTIONS,
    feed,
    orthogonality,
    rotations,
    scalars,
)
from torch_lie_momentum import so3

FIGURES = {"lr", "momentum", "grad_norm", "skipped"}


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_logs_what_the_step_did(tmp_path, retraction, kind, fused):
    r, w = rotations(5), torch.nn.Parameter(torch.zeros(4))
    groups = [{"params": [r]}, {"params": [w], "lr": 0.5, "name": "net"}]
    opt = OPTIMIZERS[kind](groups, retraction=retraction, fused=fused)
    w.grad, grad = torch.tensor([3, 4, math.nan, 0]), torch.randn(5, 3, 3).double()
    before = feed(opt, r, [grad]).clone()
    with tlm.TensorBoardLogger(opt, tmp_path) as log:
        feed(opt, r, [grad])
        r.data[0] *= 1.0001
        log(torch.tensor(2.0, requires_grad=True), accuracy=0.75)
    found = {tag: values[0] for tag, values in scalars(tmp_path).items()}
    of_rotations = (
        FIGURES | {"step_angle", "distance"} | ({"saturated"} if retraction == "skew" else set())
    )
    tags = {f"group0/{name}" for name in of_rotations} | {f"net/{name}" for name in FIGURES}
    assert set(found) == {"loss", "accuracy"} | tags
    expected = {
        "loss": 2,
        "accuracy": 0.75,
        "group0/lr": 0.05,
        "group0/momentum": 0.25 if kind == "adaptive" else 0.9,
        "group0/grad_norm": so3.hat(so3.skew(grad @ r.mT)).norm().item(),
        "group0/step_angle": so3.log(r @ before.mT).norm(dim=-1).max().item(),
        "group0/distance": orthogonality(r.mT),
        "group0/skipped": 0,
        "net/lr": 0.5,
        "net/grad_norm": 5,
        "net/skipped": 2,
    }
    assert {tag: found[tag] for tag in expected} == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("sparse", [False, True])
def test_measures_every_group(tmp_path, case, dtype, sparse):
    p = case.parameter(case.points(3, dtype=dtype))
    opt, grad = tlm.LieAdam([p]), torch.randn(p.shape)
    with tlm.TensorBoardLogger(opt, tmp_path) as log:
        log(1.0)
        feed(opt, p, [grad.to_sparse(1) if sparse else grad])
        log(1.0)
    found = scalars(tmp_path)
    assert found["group0/grad_norm"][1] > 0.1
    if case.name in ("euclidean", "rotvec", "packed_se3"):
        assert "group0/distance" not in found
    else:
        assert found["group0/distance"][1] < 1e-2
    assert ("group0/step_angle" in found) == (case.name not in ("euclidean", "sphere"))


@pytest.mark.parametrize("kind", ["nag", "adam", "pose"])
@pytest.mark.parametrize("lr", [float, torch.tensor])
@pytest.mark.parametrize("name", ["se3_3x4", "se2_2x3"])
def test_the_turn_and_the_shift_are_those_made_before_the_scheduler_stepped(
    tmp_path, kind, lr, name
):
    p = CASE[name].parameter(CASE[name].points(4))
    opt = OPTIMIZERS[kind]([p], lr(0.1), fused=False)
    schedule = torch.optim.lr_scheduler.StepLR(opt, 12, gamma=0.1)
    for grad in torch.randn(12, *p.shape):
        before = p.detach().clone()
        after = feed(opt, p, [grad])
        schedule.step()
    with tlm.TensorBoardLogger(opt, tmp_path) as log:
        log(0)
    found, change = scalars(tmp_path), after - before
    chord = change[..., :-1].norm(dim=(1, 2)).max() / 2**0.5
    assert found["group0/step_angle"][0] == pytest.approx(2 * math.asin(chord / 2), rel=1e-5)
    assert found["group0/step_shift"][0] == pytest.approx(
        change[..., -1].norm(dim=1).max().item(), rel=1e-5
    )


def test_counts_saturated_steps(tmp_path, fused):
    r = rotations(3)
    opt = tlm.LieMomentum([r], 1e3, retraction="skew", fused=fused)
    feed(opt, r, torch.randn(2, 3, 3, 3))
    with tlm.TensorBoardLogger(opt, tmp_path) as log:
        log(0)
    assert scalars(tmp_path)["group0/saturated"] == {0: 6}


def test_logs_every_nth_call_and_resumes(tmp_path):
    opt = tlm.LieMomentum([rotations()], 0.1)
    with tlm.TensorBoardLogger(opt, str(tmp_path), every=3) as log:
        for step in range(10):
            log(step)
    assert scalars(tmp_path)["loss"] == {0: 0, 3: 3, 6: 6, 9: 9}
    # Event files are read in the order of their names, which tell only the second.
    (first,) = tmp_path.iterdir()
    first.rename(tmp_path / "events.out.tfevents.0")
    with tlm.TensorBoardLogger(opt, tmp_path, start_step=5) as log:
        log(math.nan)
        log(-1)
    found = scalars(tmp_path)["loss"]
    assert math.isnan(found.pop(5)) and found == {0: 0, 3: 3, 6: -1}
    with pytest.raises(ValueError, match="closed"):
        log(1)


def test_leaves_the_users_writer_open(tmp_path, monkeypatch):
    with SummaryWriter(tmp_path) as writer, monkeypatch.context() as patch:
        patch.setattr(writer, "close", lambda: pytest.fail("it closed the user's writer"))
        with tlm.TensorBoardLogger(torch.optim.SGD([torch.zeros(1)], 0.5), writer) as log:
            log(1)
        assert scalars(tmp_path) == {"loss": {0: 1}, "group0/lr": {0: 0.5}}


def test_bad_arguments_are_named_and_write_nothing(tmp_path):
    opt = tlm.LieMomentum([rotations()], 0.1)
    with pytest.raises(ValueError, match="every"):
        tlm.TensorBoardLogger(opt, tmp_path, every=0)
    with pytest.raises(TypeError, match="writer"):
        tlm.TensorBoardLogger(opt, None)
    with tlm.TensorBoardLogger(opt, tmp_path) as log, pytest.raises(TypeError, match="errors"):
        log(1.0, errors=torch.ones(3))
    assert scalars(tmp_path) == {}
