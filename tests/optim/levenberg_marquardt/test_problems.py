"""Each problem is solved as if it were alone."""

import math

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import CASES, F32, F64, Recorder, close, identical
from tests.support.scenes import scans, weights
from torch_lie_momentum import se3
from torch_lie_momentum.linear import products


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-10), (F32, 2e-5)], ids=["f64", "f32"])
def test_a_batch_of_rigid_fits_is_kabschs(dtype, tolerance):
    scene = scans(30, dtype=dtype)
    opt, before = scene.optimizer(), scene.residuals()()
    assert not opt.converged(scene.poses).any()
    close(opt.step(), before, tolerance * 100)
    assert opt.status == "converged" and opt.converged(scene.poses).tolist() == [True] * 30
    close(scene.poses, scene.best(), tolerance)


@pytest.mark.parametrize("case", [case for case in CASES if case.name != "sphere"], ids=str)
@pytest.mark.parametrize("whole", [False, True], ids=["indexed", "whole"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-12), (F32, 2e-5)], ids=["f64", "f32"])
@pytest.mark.whole_product
def test_it_converges_on_every_group(case, whole, dtype, tolerance):
    start = case.points(3)
    target = case.manifold.retr(start, case.manifold.proju(start, torch.randn_like(start) / 3))
    p, factors = case.parameter(start.to(dtype)), torch.rand_like(start).to(dtype) + 0.2
    errors = tlm.Residuals(
        lambda x: (factors * (x - target.to(dtype))).flatten(1), p if whole else (p, [0, 1, 2])
    )
    opt = tlm.LieLeastSquares([p], errors)
    opt.step()
    assert opt.status == "converged" and opt.converged(p).shape == (() if whole else (3,))
    close(p, target, tolerance)
    assert case.error(p) < tolerance


@pytest.mark.parametrize(
    ("manifold", "shape"), [("unitary", (3, 3)), ("stiefel", (4, 2)), ("euclidean", (4, 2))]
)
@pytest.mark.falls_back
def test_it_converges_on_complex_numbers(manifold, shape):
    start = torch.linalg.qr(torch.randn(2, *shape, dtype=torch.complex128)).Q.contiguous()
    u, _, vh = torch.linalg.svd(start + torch.randn_like(start) / 5, full_matrices=False)
    p = start.requires_grad_()
    errors = tlm.Residuals(lambda x: (x - u @ vh).flatten(1), (p, [0, 1]))
    opt = tlm.LieLeastSquares([p], errors, manifold=manifold, max_iter=1)
    for _ in range(10):
        opt.step()
    assert opt.converged(p).all()
    close(p, u @ vh)


class Mixture:
    """Poses with points, with edges between some, and with a gain that joins some others."""

    def __init__(self):
        self.scene = scans(12, noise=0.3)
        self.scene.targets[::7] += 3  # outliers
        self.scene.poses.data[5] = se3.exp(torch.tensor([2.5, 0, 0, 9, 9, 9], dtype=F64))
        self.edges = torch.tensor([[0, 1], [1, 2], [3, 4]])
        self.measured = se3.exp(torch.randn(3, 6, dtype=F64) / 2)
        self.gain_of = torch.tensor([0, 0, 0, 0, 0, 0, 1, 1, 2, 3, 3, 3])
        #: The poses of each problem. The first gain is fixed, so it joins none.
        self.problems = [[0, 1, 2], [3, 4], [5], [6, 7], [8], [9, 10, 11]]

    def solved(self, chosen, max_iter):
        scene, chosen = self.scene, torch.tensor(chosen)
        poses, gains = scene.poses.detach().clone().requires_grad_(), weights(1, 1, 1, 1)
        seen, joined = torch.isin(scene.scan_of, chosen), torch.isin(self.edges[:, 0], chosen)
        fits = tlm.Residuals(
            lambda p, g: se3.apply(p, g[:, None] * scene.points[seen]) - scene.targets[seen],
            (poses, scene.scan_of[seen]),
            (gains, self.gain_of[scene.scan_of[seen]]),
            robust=tlm.robust.huber(0.5),
            fixed={gains: [True, False, False, False]},
        )
        edges = tlm.Residuals(
            lambda p: se3.log(se3.between(p[:, 0] @ self.measured[joined], p[:, 1])),
            (poses, self.edges[joined]),
        )
        groups = [{"params": [poses], "manifold": "se3"}, {"params": [gains]}]
        opt = tlm.LieLeastSquares(groups, [fits, edges], max_iter=max_iter)
        opt.step()
        return poses[chosen], opt.converged(poses)[chosen]


@pytest.mark.parametrize("max_iter", [4, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(i, marks=pytest.mark.slow) for i in range(1, 6))]
)
def test_an_answer_does_not_depend_on_the_neighbours(seed, max_iter):
    """Nor does the way to it. At the end, rounding decides which of the last steps are taken."""
    torch.manual_seed(seed)
    mixture = Mixture()
    together, converged = mixture.solved(list(range(12)), max_iter)
    for own in mixture.problems:
        alone, converged_alone = mixture.solved(own, max_iter)
        close(together[own], alone, 1e-11 if max_iter == 4 else 1e-6)
        identical(converged[own], converged_alone)


@pytest.mark.parametrize("spoil", ["target", "wild target", "pose", "derivative"])
def test_a_problem_that_is_not_finite_stays_with_one_warning_and_stops_no_other(spoil):
    scene = scans()
    best, is_own = scene.best(), scene.scan_of == 2
    opt = scene.optimizer(max_iter=1)
    if spoil == "pose":
        scene.poses.data[2, 0, 0] = math.nan
    elif spoil == "derivative":
        offsets = (~is_own)[:, None].double()

        def errors(pose):
            return scene.errors(pose) + 0 * (pose[:, :3, 3].square() + offsets).sqrt()

        opt.residuals = tlm.Residuals(errors, (scene.poses, scene.scan_of))
    else:
        scene.targets[is_own.nonzero()[0]] = math.nan if spoil == "target" else 1e200
    before = scene.poses.detach().clone()
    with pytest.warns(UserWarning, match="1 of the 4 problems are not finite") as caught:
        for _ in range(20):
            opt.step()
    assert len(caught) == 1 and opt.status == "stalled"
    assert opt.converged(scene.poses).tolist() == [True, True, False, True]
    assert opt.state[scene.poses]["skipped"] == 20
    identical(scene.poses[2], before[2])
    close(scene.poses[[0, 1, 3]], best[[0, 1, 3]], 1e-9)


def test_a_problem_that_turns_bad_later_gets_a_warning_of_its_own():
    scene = scans()
    opt = scene.optimizer()
    for count in (1, 2):
        scene.targets[scene.scan_of == count] = math.nan
        with pytest.warns(UserWarning, match=f"{count} of the 4 problems.*the residual"):
            opt.step()


@pytest.mark.parametrize("beyond", ["residual", "derivative"])
def test_a_trial_that_is_not_finite_is_only_a_failed_step(beyond):
    def errors(x):
        if beyond == "residual":
            return (1 - x).log() + 5
        return torch.where(x < 1, (1 - x).sqrt(), 0) - math.exp(-2.5)

    w = weights([0])
    opt = tlm.LieLeastSquares([w], tlm.Residuals(errors, (w, [0])))
    opt.step()
    assert opt.status == "converged"
    close(w, torch.tensor([[1 - math.exp(-5)]], dtype=F64))


def test_what_is_fixed_or_unused_stays_to_the_bit_and_counts_as_converged():
    scene = scans(6)
    scene.poses.data.copy_(se3.exp(torch.randn(6, 6, dtype=F64) / 9) * (1 + 1e-10))
    scene.scan_of[scene.scan_of == 4] = 3
    opt, before = scene.optimizer(fixed={scene.poses: torch.arange(6) == 1}), scene.poses.clone()
    opt.step()
    identical(scene.poses[[1, 4]], before[[1, 4]])
    assert opt.converged(scene.poses).all()


def test_single_numbers_of_a_row_may_be_fixed():
    w = torch.zeros(2, 2, dtype=F64, requires_grad=True)
    mask = torch.tensor([[True, False], [False, False]])
    errors = tlm.Residuals(lambda x: x.cumsum(1) - 3, (w, [0, 1]), fixed={w: mask})
    tlm.LieLeastSquares([w], errors).step()
    close(w, torch.tensor([[0, 3], [3, 0]]), 1e-10)


def test_a_parameter_may_be_both_indexed_and_passed_whole():
    w, targets = weights(0, 0, 0), torch.tensor([1, 2, 6], dtype=F64)
    errors = tlm.Residuals(lambda x, all_: (x + all_.mean() - targets)[:, None], (w, [0, 1, 2]), w)
    tlm.LieLeastSquares([w], errors).step()
    close(w, targets - 1.5)


@pytest.mark.falls_back
def test_an_iteration_on_a_batch_reads_back_once(monkeypatch):
    """As on a GPU, so without the shortcuts of the CPU, where reading costs nothing."""
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    monkeypatch.setattr(products, "kernel_for", lambda *_: None)
    calls = []
    for name in ("tolist", "numpy"):
        method = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda x, m=method: calls.append(m) or m(x))

    def reads(iterations):
        torch.manual_seed(0)
        opt = scans(40, noise=1).optimizer(tlm.robust.cauchy(0.3), max_iter=iterations)
        calls.clear()
        with Recorder() as recorder:
            opt.step()
        assert opt.status == "max_iter"
        waits = ("_local_scalar", "nonzero", "equal", "masked_select", "_linalg_check", "bincount")
        return sum(op.startswith(waits) for op in recorder.ops) + len(calls)

    reads(1)  # which makes the plan
    assert reads(7) - reads(2) == 5
