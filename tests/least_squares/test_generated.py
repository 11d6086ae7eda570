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
    assert found[f"false in {F64}"] + found[f"false in {F32}"] == 0
    assert found["denied"] < found["minima"] / 100
    assert found["disagree"] <= found["problems"] / 100
    return found


def test_a_few_hundred_problems():
    check([(name, (F32, F64)[i % 2], i) for i, name in enumerate(FAMILIES)], count=30)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype", "seed"),
    [
        pytest.param("two decays", F64, 103, id="bounds leave no undamped step"),
        pytest.param("two decays", F64, 109, id="the undamped step leads uphill"),
        pytest.param("peak", F64, 107, id="the undamped step is only rounding"),
        pytest.param("peak", F64, 101, id="a peak's height is at its bound of zero"),
        pytest.param("decay", F32, 109, id="a decay is over before the first sample"),
        pytest.param("peak", F32, 103, id="a curved valley is too narrow to follow"),
    ],
)
def test_an_end_that_is_no_minimum_has_not_converged(name, dtype, seed):
    batch = generated.batch(name, dtype, seed, 50)
    answers = generated.solved(batch)
    for i in answers.have_converged.nonzero()[0]:
        problem, values = generated.Problem(batch, i), answers.values[i]
        assert problem.excess(values, problem.by_scipy(values, NEAR)) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype", "seed", "number"), [("arm", F32, 102, 42), ("free gauge", F64, 107, 14)]
)
def test_bounds_that_are_hard_to_sort_out_do_not_hide_a_minimum(name, dtype, seed, number):
    assert generated.solved(generated.batch(name, dtype, seed, 50)).have_converged[number]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_ten_thousand_problems():
    seeds = range(100, 110)
    runs = [(name, dtype, seed) for name in FAMILIES for dtype in (F32, F64) for seed in seeds]
    found = check(runs, count=50)
    assert found["worse than SciPy"] <= found["better than SciPy"]
