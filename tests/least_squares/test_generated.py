"""The status and the answers of LieLeastSquares on generated problems, against SciPy."""

from collections import Counter

import pytest

from tests.support import generated
from tests.support.generated import F32, F64, FAMILIES

# SciPy's first step from our answer is this short, so that it does not leap to another minimum.
NEAR = 1e-3


def tally(name, dtype, seed, count):
    batch, found = generated.batch(name, dtype, seed, count), Counter(problems=count)
    answers, by_autograd = generated.solved(batch), generated.solved(batch, fused=False)
    found["disagree"] = int((answers.have_converged != by_autograd.have_converged).sum())
    for i, (values, has_converged) in enumerate(zip(*answers[:2], strict=True)):
        problem = generated.Problem(batch, i)
        excess = problem.excess(values, problem.by_scipy(values, NEAR))
        is_a_minimum = excess <= 1 and problem.has_weight(values)
        lag = problem.excess(values, problem.by_scipy(batch.start[i]))
        found.update(
            {
                f"false in {dtype}": int(has_converged and not excess <= 1),
                "minima": int(is_a_minimum),
                "denied": int(is_a_minimum and not has_converged),
                "worse than SciPy": int(not lag <= 1),
                "better than SciPy": int(lag < -1),
            }
        )
    return found


def check(runs, count):
    found = sum((tally(*run, count) for run in runs), Counter())
    print(dict(found))
    # SciPy may drift off a plateau where some unknowns have ceased to act, as the place of a peak
    # does once its height is at a bound of zero. No slope shows that there is a way down.
    assert found[f"false in {F64}"] + found[f"false in {F32}"] <= found["problems"] // 2000
    assert found["denied"] < found["minima"] / 100
    assert found["disagree"] <= found["problems"] / 100
    return found


def test_a_few_hundred_problems():
    check([(name, (F32, F64)[i % 2], i) for i, name in enumerate(FAMILIES)], count=30)


@pytest.mark.slow
def test_a_stiff_problem_whose_bounds_leave_no_undamped_step_has_not_converged():
    assert tally("two decays", F64, 103, 50)[f"false in {F64}"] == 0


@pytest.mark.slow
@pytest.mark.exhaustive
def test_ten_thousand_problems():
    seeds = range(100, 110)
    runs = [(name, dtype, seed) for name in FAMILIES for dtype in (F32, F64) for seed in seeds]
    found = check(runs, count=50)
    assert found["worse than SciPy"] <= found["better than SciPy"]
