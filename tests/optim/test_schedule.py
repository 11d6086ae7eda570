import copy
import io
import math
from fractions import Fraction

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import rotations
from torch_lie_momentum import LagrangianSchedule

MAKERS = {
    "own": lambda opt: LagrangianSchedule(opt, lambda k: k + 1, lambda k: 1, [0.5] * 99),
    "polynomial": LagrangianSchedule.polynomial,
    "exponential": lambda opt: LagrangianSchedule.exponential(opt, 0.2),
}


def optimizer(lr=0.25):
    return tlm.LieMomentum([rotations()], lr)


def strategy(opt, schedule, steps):
    found = []
    for _ in range(steps):
        found += [float(opt.param_groups[0]["lr"]), opt.param_groups[0]["momentum"]]
        opt.step()
        schedule.step()
    return found


def test_the_kth_step_uses_the_kth_coefficients():
    opt = optimizer()
    schedule = LagrangianSchedule(opt, [1, 2, 8], [9, 1, 1], [9, 0, 3])
    assert strategy(opt, schedule, 2) == [0.5, 0.5, 0.5, 0.25]
    with pytest.raises(ValueError, match="they end at 2"):
        strategy(opt, schedule, 1)


@pytest.mark.parametrize(
    ("preset", "weight"),
    [("polynomial", lambda k: k**3), ("exponential", lambda k: math.exp(k / 5))],
)
@pytest.mark.parametrize("lr", [0.25, torch.tensor(0.25, dtype=torch.float64)])
def test_a_preset_is_the_trapezoid_rule_on_its_lagrangian(preset, weight, lr):
    ours, theirs = optimizer(lr * 1), optimizer()
    a, b = lambda k: (weight(k) + weight(k + 1)) / 2 / 0.25, lambda k: weight(k) / 2
    expected = strategy(theirs, LagrangianSchedule(theirs, a, b, b), 30)
    assert strategy(ours, MAKERS[preset](ours), 30) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("preset", "momentum"), [("polynomial", 1 - 3e-6), ("exponential", math.exp(-0.2))]
)
@pytest.mark.slow
def test_nothing_overflows_in_a_million_steps(preset, momentum):
    opt = optimizer()
    schedule = MAKERS[preset](opt)
    opt.step()
    for _ in range(1_000_000):
        schedule.step()
    assert opt.param_groups[0]["momentum"] == pytest.approx(momentum, abs=1e-10)
    assert 0.2 < opt.param_groups[0]["lr"] < 0.25


def test_own_terms_may_exceed_a_float():
    opt = optimizer()
    a, b = lambda k: 2 ** (k + 5000), lambda k: Fraction(2 ** (k + 5000), 10)
    assert strategy(opt, LagrangianSchedule(opt, a, b, b), 2) == [0.2, 0.5] * 2


@pytest.mark.parametrize("maker", MAKERS.values(), ids=MAKERS)
def test_resumes_from_its_state_dict(maker):
    opt, file = optimizer(), io.BytesIO()
    schedule = maker(opt)
    strategy(opt, schedule, 7)
    torch.save(schedule.state_dict(), file)
    other = optimizer(9.0)
    resumed = maker(other)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert strategy(other, resumed, 5) == strategy(opt, schedule, 5)


def test_bad_input_is_named_and_changes_nothing():
    opt = optimizer()
    for a, message in [([2, 1], "momentum 2.0"), ([0, 0], "no ratio"), ([1], "end at 0")]:
        with pytest.raises(ValueError, match=message):
            LagrangianSchedule(opt, a, [1, 1], [1, 1])
    with pytest.raises(ValueError, match="rate"):
        LagrangianSchedule.exponential(opt, -1)
    assert opt.param_groups[0]["lr"] == 0.25 and "initial_lr" not in opt.param_groups[0]
    with pytest.raises(TypeError, match="LieAdam has no momentum"):
        LagrangianSchedule.polynomial(tlm.LieAdam([rotations()]))
    with pytest.raises(ValueError, match="another scheduler"):
        MAKERS["own"](opt).load_state_dict(torch.optim.lr_scheduler.StepLR(opt, 1).state_dict())


def sequence(maker):
    opt, torchs = tlm.LieMomentum([rotations()], 0.25, 0.6), torch.optim.lr_scheduler
    parts = [
        torchs.LinearLR(opt, 0.1, total_iters=3),
        maker(opt),
        LagrangianSchedule.exponential(opt, 0.5),
        torchs.ExponentialLR(opt, 0.9),
    ]
    return opt, torchs.SequentialLR(opt, parts, [3, 6, 8])


@pytest.mark.parametrize("maker", MAKERS.values(), ids=MAKERS)
def test_in_a_sequence_it_waits_for_its_turn(maker):
    alone = optimizer()
    found = strategy(*sequence(maker), 6)
    assert found[1:6:2] == [0.6] * 3 and found[6:] == strategy(alone, maker(alone), 3)


@pytest.mark.parametrize("maker", MAKERS.values(), ids=MAKERS)
@pytest.mark.parametrize("order", [(0, 1), (1, 0)], ids=["optimizer first", "schedule first"])
def test_a_sequence_resumes_at_any_step(maker, order):
    expected = strategy(*sequence(maker), 12)
    for stop in range(11):
        stopped, resumed = sequence(maker), sequence(maker)
        strategy(*stopped, stop)
        for i in order:
            resumed[i].load_state_dict(copy.deepcopy(stopped[i].state_dict()))
        assert strategy(*resumed, 12 - stop) == expected[2 * stop :]
