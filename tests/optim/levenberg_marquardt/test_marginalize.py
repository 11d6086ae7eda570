"""opt.marginalize, against the full problem and GTSAM's fixed-lag smoother."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
import torch

import torch_lie_momentum as tlm
from tests.optim.levenberg_marquardt.test_solution import agrees_with_differences
from tests.support.helpers import CASE, F32, F64, ROOT, close, identical
from tests.support.scenes import weights
from torch_lie_momentum import se2, se3


def slide(opt, param, terms_on, frames, lag, prior=(), start=lambda newest: None):
    """`terms_on` gives the errors on some rows. It yields the newest row after each step."""
    for newest in range(1, frames):
        oldest = max(0, newest - lag)
        start(newest)
        opt.residuals = [*terms_on(oldest, newest), *prior]
        opt.step()
        assert opt.status == "converged"
        yield newest
        if newest >= lag:
            prior = [opt.marginalize({param: [oldest]})]


def pairs(oldest, newest):
    """Each row is measured from the two before it."""
    edges = [(i, i + gap) for gap in (1, 2) for i in range(oldest, newest - gap + 1)]
    return torch.tensor(edges).T


def linear_track(seen, gains):
    """With a bias that all its errors share."""
    x = torch.zeros(len(seen), 2, dtype=seen.dtype, requires_grad=True)
    bias = weights(0, 0, dtype=seen.dtype)

    def terms_on(oldest, newest):
        (i, j), rows = pairs(oldest, newest), torch.arange(oldest, newest + 1)
        moves = seen[j, j - i]
        return [
            tlm.Residuals(
                lambda a, b, c: gains * (b - a.flip(1) / 2 + c - moves), (x, i), (x, j), bias
            ),
            tlm.Residuals(lambda a: a - seen[rows, 0], (x, rows)),
        ]

    return x, bias, terms_on, tlm.LieLeastSquares([x, bias], [])


@pytest.mark.parametrize(
    ("dtype", "gain", "tolerance"), [(F64, 2, 1e-11), (F64, 1e3, 1e-7), (F32, 2, 2e-4)], ids=str
)
def test_a_linear_window_has_the_full_problems_estimate_and_covariance(dtype, gain, tolerance):
    seen = torch.randn(12, 3, 2, dtype=dtype)
    x, bias, terms_on, opt = linear_track(seen, torch.tensor([1, gain], dtype=dtype))
    assert [*slide(opt, x, terms_on, 11, lag=3)]
    found = x[10].clone(), bias.clone(), opt.joint_covariance((x, [9, 10]), bias)
    opt.residuals = terms_on(0, 10)
    opt.step()
    expected = x[10], bias, opt.joint_covariance((x, [9, 10]), bias)
    for a, b in zip(found, expected, strict=True):
        close(a, b, tolerance)


class Drive:
    """Poses whose odometry spans one and two frames."""

    def __init__(self, frames, module=se2, dtype=F64, noise=0.05):
        size = 3 if module is se2 else 6
        moves, poses = module.exp(0.3 * torch.randn(frames, size, dtype=dtype)), []
        for move in moves:
            poses.append(module.compose(poses[-1], move) if poses else move)
        self.module, self.truth = module, torch.stack(poses)
        self.noise = noise * torch.randn(frames, 3, size, dtype=dtype)
        self.gains = torch.ones(size, dtype=dtype) / noise

    def seen(self, i, j):
        move = self.module.between(self.truth[i], self.truth[j])
        return self.module.compose(move, self.module.exp(self.noise[j, j - i]))

    def run(self, lag, is_held=True):
        m, poses = self.module, self.truth.clone().requires_grad_()
        opt = tlm.LieLeastSquares([poses], [], manifold=m.__name__[-3:])

        def terms_on(oldest, newest):
            i, j = pairs(oldest, newest)
            seen = self.seen(i, j)
            return [
                tlm.Residuals(
                    lambda a, b: self.gains * m.log(m.between(m.compose(a, seen), b)),
                    (poses, i),
                    (poses, j),
                )
            ]

        def start(newest):
            poses.data[newest] = m.compose(poses[newest - 1], self.seen(newest - 1, newest))

        first = tlm.Residuals(lambda x: 100 * m.log(m.between(self.truth[0], x)), (poses, [0]))
        assert [*slide(opt, poses, terms_on, len(poses), lag, [first] * is_held, start)]
        return opt, poses


@pytest.mark.slow
def test_it_agrees_with_gtsams_fixed_lag_smoother():
    gtsam = pytest.importorskip("gtsam")
    drive, options = Drive(30, se3, noise=0.01), gtsam.LevenbergMarquardtParams()
    opt, poses = drive.run(lag=4)
    options.setRelativeErrorTol(1e-14), options.setAbsoluteErrorTol(0)
    smoother, noise = (
        gtsam.BatchFixedLagSmoother(3.5, options),
        gtsam.noiseModel.Isotropic.Sigma(6, 0.01),
    )
    for j in range(30):
        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        if not j:
            graph.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(drive.truth[0].numpy()), noise))
        for i in range(max(0, j - 2), j):
            graph.add(gtsam.BetweenFactorPose3(i, j, gtsam.Pose3(drive.seen(i, j).numpy()), noise))
        values.insert(j, gtsam.Pose3(drive.truth[j].numpy()))
        times = gtsam.FixedLagSmootherKeyTimestampMap()
        times.insert((j, float(j)))
        smoother.update(graph, values, times)
    estimate = smoother.calculateEstimate()
    expected = gtsam.Marginals(smoother.getFactors(), estimate).marginalCovariance(29)
    close(poses[29], estimate.atPose3(29).matrix(), 1e-3)
    close(opt.joint_covariance((poses, 29)), expected, 3e-3 * np.abs(expected).max())
    assert (poses[29] - drive.truth[29]).abs().max() > 0.03


@pytest.mark.parametrize("dtype", [F64, pytest.param(F32, marks=pytest.mark.slow)], ids=str)
def test_under_odometry_alone_the_whole_scene_stays_free(dtype):
    drive = Drive(12, dtype=dtype)
    (opt, poses), (_, held) = drive.run(lag=3, is_held=False), drive.run(lag=3)
    close(se2.between(poses[9], poses[11]), se2.between(held[9], held[11]), 2e-3)
    close(poses[11], held[11], 0.3)
    with pytest.warns(UserWarning, match="3 of its 3"):
        opt.joint_covariance((poses, 11))
    prior = opt.residuals[-1]
    poses.data[8:] = poses[8:] @ se2.exp(0.1 * torch.randn(4, 3, dtype=dtype))
    before = prior()
    poses.data.copy_(se2.exp(torch.tensor([2, -30, 7], dtype=dtype)) @ poses)
    assert prior().item() == pytest.approx(before.item(), rel=1e-9 if dtype == F64 else 1e-3)


@pytest.mark.slow
def test_landmarks_move_for_free_with_the_poses_and_a_bias_does_not():
    poses = se2.exp(torch.randn(2, 3, dtype=F64)).requires_grad_()
    places, bias = torch.randn(3, 2, dtype=F64, requires_grad=True), weights(0, 0)
    terms = [
        tlm.Residuals(lambda a, b: se2.log(se2.between(a, b)), (poses, [0]), (poses, [1])),
        tlm.Residuals(
            lambda x, place, bias: se2.apply(se2.inverse(x), place) + bias - 1,
            (poses, [0] * 3),
            (places, [0, 1, 2]),
            bias,
        ),
    ]
    groups = [{"params": [poses], "manifold": "se2"}, {"params": [places, bias]}]
    prior = tlm.LieLeastSquares(groups, terms).marginalize({poses: [0]})
    places.data += 0.3
    before, motion = prior(), se2.exp(torch.tensor([2, -3, 7], dtype=F64))
    poses.data.copy_(motion @ poses), places.data.copy_(se2.apply(motion, places))
    close(prior(), before, 1e-9)
    bias.data += 1
    assert abs(prior() - before) > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["so3", "se3_3x4", "sim3_4x4", "wxyz", "packed_se3", "rotvec"])
@pytest.mark.parametrize(
    "held",
    [{}, pytest.param({"rotation": [False, False, True]}, marks=pytest.mark.falls_back)],
    ids=["free", "held"],
)
def test_on_each_group_the_rest_keeps_its_minimum_and_its_covariance(name, held):
    case = CASE[name]
    start = case.points(3)
    x, seen = case.parameter(start.clone()), start + 0.05 * torch.randn_like(start)

    def terms(i, j):
        gaps = seen[i] - 2 * seen[j]
        return [
            tlm.Residuals(
                lambda a, b: (a - 2 * b - gaps).flatten(1), (x, i), (x, j), fixed={x: held}
            ),
            tlm.Residuals(
                lambda a: (a - seen[j]).flatten(1), (x, j), robust=tlm.robust.cauchy(0.1)
            ),
        ]

    opt = tlm.LieLeastSquares([x], terms([0, 1], [1, 2]))
    opt.step()
    minimum, expected = x.detach().clone(), opt.joint_covariance((x, [1, 2]))
    prior = opt.marginalize({x: 0})
    opt.residuals = [*terms([1], [2]), terms([0], [1])[1], prior]
    close(opt.joint_covariance((x, [1, 2])), expected, 1e-9)
    opt.step()
    close(x, minimum, 1e-7)


def test_what_is_fixed_or_at_a_bound_counts_as_a_constant_and_a_neighbour_may_leave_its_bound():
    x, seen = weights(0, 0, 0), torch.tensor([3.0, 3], dtype=F64)
    errors = tlm.Residuals(
        lambda a, b: b - a - seen,
        (x, [0, 1]),
        (x, [1, 2]),
        fixed={x: torch.arange(3) == 0},
        bounds={x: (-1, torch.tensor([9, 0.5, 2]))},
    )
    opt = tlm.LieLeastSquares([x], errors)
    opt.step()
    opt.residuals = opt.marginalize({x: [0, 1]})
    opt.step()
    close(x, [0, 0.5, 3.5], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("is_held", [True, False], ids=["held", "free"])
def test_a_gradient_flows_back_through_the_priors(is_held):
    drive = Drive(7, noise=0.1)
    log_gains = drive.gains.log().requires_grad_()
    drive.noise.requires_grad_()

    def loss():
        drive.gains = log_gains.exp()
        opt, poses = drive.run(lag=3, is_held=is_held)
        found = opt.solution(poses)
        if not is_held:
            return 10 * se2.log(se2.between(found[3], found[6])).sin().sum()
        return 10 * se2.log(found[6]).sin().sum() + opt.joint_covariance((poses, 6)).logdet()

    agrees_with_differences(loss, drive.noise, log_gains)
    assert torch.autograd.grad(loss(), drive.noise)[0][2].abs().max() > 1e-4


def test_under_no_grad_a_prior_has_no_graph_and_keeps_no_earlier_one():
    seen = torch.randn(9, 3, 2, dtype=F64, requires_grad=True)
    x, _, terms_on, opt = linear_track(seen, 1)
    with torch.no_grad():
        priors = [weakref.ref(opt.residuals[-1]._function) for _ in slide(opt, x, terms_on, 9, 3)]
    gc.collect()
    assert sum(each() is not None for each in priors) == 1
    opt.residuals = [*terms_on(5, 8), opt.residuals[-1]]
    (gradient,) = torch.autograd.grad(opt.solution(x)[8].sum(), seen)
    assert gradient[5:].any() and not gradient[:5].any()


def window_with_a_prior():
    x, bias, terms_on, opt = linear_track(torch.randn(6, 3, 2, dtype=F64).requires_grad_(), 1)
    opt.residuals = terms_on(0, 3)
    opt.step()
    return x, bias, terms_on, opt, opt.marginalize({x: [0]})


def test_it_changes_nothing_and_can_be_copied_with_its_parameters():
    x, bias, _, opt, prior = window_with_a_prior()
    before = copy.deepcopy((x, opt.state_dict()))
    opt.marginalize({x: [0, 1], bias: None})
    identical([x, opt.state_dict()], [*before])
    for y, other, twin in (
        pickle.loads(pickle.dumps((x, bias, prior))),
        copy.deepcopy((x, bias, prior)),
    ):
        y.data += 1
        assert twin() != prior()
        tlm.LieLeastSquares([y, other], twin).step()
        assert twin() < 1e-20
        with pytest.raises(ValueError, match="does not hold"):
            tlm.LieLeastSquares([x, bias], twin).step()


def test_a_row_that_has_gone_is_refused_until_it_gets_a_new_start():
    x, _, terms_on, opt, prior = window_with_a_prior()
    opt.residuals = [*terms_on(1, 4), prior]
    opt.step()
    later = opt.marginalize({x: [1]})
    closure = tlm.Residuals(lambda a, b: a - b, (x, [0]), (x, [4]))
    before = x.detach().clone()
    for mistake, row in (terms_on(1, 4), 1), ([prior], 1), ([closure], 0):
        opt.residuals = [*terms_on(2, 4), later, *mistake]
        with pytest.raises(ValueError, match=f"row {row} .* has been marginalized"):
            opt.step()
    identical(x, before)
    x.data[0] = x[4]
    opt.step()
    close(x[0], x[4], 1e-9)


@pytest.mark.parametrize("are_alike", [True, False], ids=["alike", "unlike"])
def test_a_batch_of_windows_keeps_its_minima_and_stays_apart_if_it_can(are_alike):
    """Three tracks take turns in one table. One has an error more, and one has no prior of old."""
    poses = se2.exp(torch.randn(9, 3, dtype=F64) / 3).requires_grad_()
    old = [(0, 3), (1, 4), (2, 5), (0, 6), (1, 7), (2, 5), (2, 8 if are_alike else 5)]
    seen = se2.exp(torch.randn(9, 9, 3, dtype=F64) / 9)

    def edges(pairs):
        i, j = torch.tensor(pairs).T
        return tlm.Residuals(
            lambda a, b: se2.log(se2.between(a @ seen[i, j], b)), (poses, i), (poses, j)
        )

    rest = [edges([(3, 6), (4, 7), (5, 8)]), tlm.Residuals(se2.log, (poses, [6, 7, 8]))]
    first = tlm.Residuals(se2.log, (poses, [0, 2]))
    opt = tlm.LieLeastSquares([poses], [*rest, edges(old), first], manifold="se2")
    opt.step()
    minimum, expected = poses.detach().clone(), opt.joint_covariance((poses, [3, 7, 8]))
    opt.residuals = [*rest, opt.marginalize({poses: [2, 0, 1]})]
    close(opt.joint_covariance((poses, [3, 7, 8])), expected, 1e-9)
    opt.step()
    close(poses, minimum, 1e-7)
    poses.data[4] = torch.nan
    with pytest.warns(UserWarning, match="1 of the 3" if are_alike else "1 of the 1"):
        opt.step()


def test_rows_with_no_neighbour_leave_an_empty_prior():
    x = weights(0, 0)
    opt = tlm.LieLeastSquares([x], tlm.Residuals(lambda x: x - 1, (x, [0, 1])))
    opt.residuals = [tlm.Residuals(lambda x: x - 1, (x, [1])), opt.marginalize({x: [0]})]
    opt.step()
    assert opt.status == "converged" and x.tolist() == pytest.approx([0, 1])


def test_what_cannot_be_marginalized_is_refused():
    x, bias, _, opt, _ = window_with_a_prior()
    for rows, error, message in [
        ([0], TypeError, "needs a dict"),
        ({x: [5]}, ValueError, "no error uses its row 5"),
        ({x: [6]}, ValueError, "out of range"),
        ({x.detach(): [0]}, ValueError, "one of this optimizer's"),
        ({bias: [0]}, ValueError, "only whole"),
    ]:
        with pytest.raises(error, match=message):
            opt.marginalize(rows)
    x.data[1] = torch.nan
    with pytest.raises(ValueError, match="not finite"):
        opt.marginalize({x: [0]})


def test_a_stored_prior_still_opens():
    """Never write this file again. Its poses hold quaternions, and carry a landmark for free."""
    saved = torch.load(ROOT / "tests/data/format_1_prior.pt", weights_only=False)
    close(saved["prior"](), saved["loss"], 1e-12)
    opt = tlm.LieLeastSquares(saved["param_groups"], saved["prior"])
    opt.step()
    assert saved["prior"]() < 1e-20
    opt.residuals = [
        saved["prior"],
        tlm.Residuals(torch.sin, (opt.param_groups[0]["params"][0], [0])),
    ]
    with pytest.raises(ValueError, match="has been marginalized"):
        opt.step()
