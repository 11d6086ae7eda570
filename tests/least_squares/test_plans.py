"""What is kept from step to step is found again, and never goes stale."""

import copy
import gc
import random
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import F32, F64, close, identical
from tests.support.scenes import weights
from torch_lie_momentum import se2, se3
from torch_lie_momentum.compiler import loading
from torch_lie_momentum.least_squares import plan


class Chain:
    """Weights under priors and links, of which a user may change anything between steps."""

    def __init__(self, rows, fused, seed):
        self.fused, self.random, self.rows = fused, random.Random(seed), rows
        self.generator = torch.Generator().manual_seed(seed)
        self.w, self.seen = self.noise(rows, 2).requires_grad_(), self.noise(6, 2)
        self.first, self.second = torch.arange(6), torch.arange(6) + 1
        self.is_fixed, self.high = torch.zeros(rows, dtype=torch.bool), self.noise(2) + 9
        self.gain, self.wave, self.scale = 0.3, torch.sin, 4.0
        self.new_optimizer()

    def noise(self, *shape):
        return torch.randn(shape, generator=self.generator, dtype=F64)

    def errors(self, a, b):
        return torch.cat([a + self.gain * self.wave(a - b) - self.seen, b], 1)

    def new_residuals(self):
        self.opt.residuals = tlm.Residuals(
            self.errors,
            (self.w, self.first),
            (self.w, self.second),
            robust=lambda squares: tlm.robust.huber(self.scale)(squares),
            fixed={self.w: self.is_fixed},
            bounds={self.w: (-9, self.high)},
            fused=self.fused,
        )

    def new_optimizer(self):
        self.opt = tlm.LieLeastSquares([self.w], [])
        self.new_residuals()

    def new_parameter(self):
        state = self.opt.state.pop(self.w, {})
        self.w = self.opt.param_groups[0]["params"][0] = self.w.detach().neg().requires_grad_()
        self.opt.state[self.w] = state
        self.new_residuals()

    def new_storage(self):
        self.w.data = self.w.detach() / 2

    def new_data(self):
        self.seen = self.noise(6, 2)

    def data_in_place(self):
        self.seen.numpy()[:] = self.noise(6, 2)  # which torch does not count as an edit

    def index_in_place(self):
        self.second.numpy()[self.random.randrange(6)] = self.random.randrange(self.rows)

    def mask_in_place(self):
        self.is_fixed.numpy()[self.random.randrange(7)] ^= True

    def bounds_in_place(self):
        self.is_fixed[:] = False
        self.high.numpy()[:] = self.noise(2).abs()
        self.w.data.clamp_(max=0)

    def new_number(self):
        self.gain = self.random.uniform(-0.3, 0.3)

    def new_op(self):
        self.wave = torch.tanh if self.wave is torch.sin else torch.sin

    def new_scale(self):
        self.scale = self.random.uniform(1, 4)

    def reload(self):
        self.opt.load_state_dict(copy.deepcopy(self.opt.state_dict()))

    def change(self):
        names = [name for name in vars(Chain) if name.startswith("new") or "place" in name]
        getattr(self, self.random.choice([*names, "reload"]))()
        self.w.data.copy_(self.w.detach().minimum(self.high))


@pytest.mark.parametrize(("rows", "seed"), [(8, 0), (40, 1)])
def test_every_change_is_noticed(rows, seed):
    ours, plain = Chain(rows, True, seed), Chain(rows, False, seed)
    for _ in range(60):
        ours.change()
        ours.opt.step()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(plan, "kept", {})
            plain.change()
            plain.new_optimizer()
            plain.opt.step()
        close(ours.w, plain.w, 1e-6)
        assert ours.opt.status == "converged" and ours.opt.converged(ours.w).all()


@pytest.fixture
def plans(monkeypatch):
    """Gets an entry for each plan that is made."""
    made, layout = [], plan.layout_of
    monkeypatch.setattr(plan, "layout_of", lambda *args: made.append(1) or layout(*args))
    return made


def window(poses, oldest, length=5):
    edges, move = torch.arange(oldest, oldest + length), se2.exp(poses.new_tensor([0.1, 1, 0]))
    return tlm.Residuals(
        lambda a, b: se2.log(se2.between(se2.compose(a, move), b)),
        (poses, edges),
        (poses, edges + 1),
        fixed={poses: torch.arange(len(poses)) == oldest},
    )


def test_a_window_finds_its_plan_under_each_new_optimizer_and_leaves_other_rows_alone(plans):
    poses = torch.eye(3, dtype=F64).repeat(1000, 1, 1)
    poses[500:] = torch.nan
    poses.requires_grad_()
    for oldest in range(4):
        opt = tlm.LieLeastSquares([poses], window(poses, oldest), manifold="se2")
        opt.step()
    close(poses[8], poses[1].matrix_power(8), 1e-9)
    assert len(plans) == 1 and [each.layout.size for each in plan.kept.values()] == [18]
    assert opt.converged(poses).all() and poses[500:].isnan().all()


def test_rows_that_leave_a_window_come_to_rest():
    poses = torch.eye(3, dtype=F64).repeat(50, 1, 1).requires_grad_()
    opt = tlm.LieLeastSquares([poses], window(poses, 0), manifold="se2", max_iter=1)
    opt.step()
    assert not opt.converged(poses)[1:6].any() and opt.state[poses]["x"][1:6].any()
    opt.residuals = window(poses, 20)
    opt.step()
    assert (~opt.converged(poses)).nonzero().flatten().tolist() == [21, 22, 23, 24, 25]
    assert not opt.state[poses]["x"][:21].any()


@pytest.mark.parametrize("held", [[True, False, False], [True, True, False]], ids=str)
def test_held_parts_of_a_few_rows_are_those_of_a_table_of_their_own(held):
    points, rows = torch.randn(2, 9, 3, dtype=F64), torch.tensor([7, 3])
    seen = se3.apply(se3.exp(torch.randn(2, 1, 6, dtype=F64) / 3), points)
    shifts, results = torch.rand(10, 3) > 0.5, []
    for own, index in (slice(None), rows), (rows, torch.arange(2)):
        poses = torch.eye(4, dtype=F64).repeat(10, 1, 1)[own].requires_grad_()
        errors = tlm.Residuals(
            lambda pose: se3.apply(pose[:, None], points) - seen,
            (poses, index),
            fixed={poses: {"rotation": held, "translation": shifts[own]}},
        )
        opt = tlm.LieLeastSquares([poses], errors, manifold="se3", max_iter=1)
        for _ in range(3):
            opt.step()
        results.append(poses[index])
    close(*results, 1e-12)


@pytest.mark.parametrize(("dtype", "calls_in_a_step"), [(F64, 1), (F32, 2)], ids=str)
def test_a_function_that_has_shown_no_state_is_called_less(dtype, calls_in_a_step):
    """In float32 it may overflow where its kernel does not."""
    w, seen, calls = weights(0, 0, dtype=dtype), torch.ones(2, dtype=dtype), []
    opt = tlm.LieLeastSquares([w], tlm.Residuals(lambda x: calls.append(1) or x.exp() - seen, w))
    for _ in range(3):
        calls.clear()
        seen += 1
        opt.step()
    close(w.exp(), seen, 1e-5)
    assert len(calls) == calls_in_a_step


@pytest.mark.parametrize("kind", ["new", "in place"])
def test_a_function_that_becomes_random_is_noticed(kind):
    w, noise, is_random = weights(0, 0), torch.ones(2, dtype=F64), False

    def function(x):
        if is_random and kind == "in place":
            noise.normal_()
        return x - (torch.randn_like(noise) if is_random and kind == "new" else noise)

    opt = tlm.LieLeastSquares([w], tlm.Residuals(function, w, fused=True))
    opt.step()
    opt.step()
    is_random = True
    with pytest.raises(ValueError, match="from call to call"):
        opt.step()


def test_a_later_step_checks_what_has_changed():
    w, other = weights(1, 1), weights(2, 2)
    opt = tlm.LieLeastSquares([w, other], tlm.Residuals(lambda x: x - 3, w))
    opt.step()
    opt.param_groups[0]["max_iter"] = 0
    with pytest.raises(ValueError, match="max_iter"):
        opt.step()
    opt.param_groups[0]["max_iter"] = 9
    opt.step()
    opt.residuals = tlm.Residuals(lambda x: x - other, w)
    with pytest.raises(ValueError, match="without getting it as an argument"):
        opt.step()
    opt.state[w]["scale"] = torch.zeros(3)
    with pytest.raises(ValueError, match="its state 'scale'"):
        opt.step()


def test_nothing_of_the_users_stays_alive():
    poses, data = torch.eye(3).repeat(6, 1, 1).requires_grad_(), torch.ones(5, 3)
    index = torch.arange(5)
    errors = tlm.Residuals(lambda x, data=data: se2.log(x) - data, (poses, index))
    opt = tlm.LieLeastSquares([poses], errors, manifold="se2")
    opt.step()
    references = [weakref.ref(each) for each in (poses, data, index, errors)]
    del poses, data, index, errors, opt
    gc.collect()
    assert plan.kept and not any(each() is not None for each in references)


def test_the_kept_plans_are_bounded(monkeypatch):
    def solve(rows):
        w = torch.zeros(rows, 1, requires_grad=True)
        errors = tlm.Residuals(lambda x: x - 1, (w, torch.arange(rows)), fused=False)
        tlm.LieLeastSquares([w], errors, max_iter=1).step()

    monkeypatch.setattr(plan, "_MOST_PLANS", 3)
    monkeypatch.setattr(plan, "_MOST_SIZE", 100)
    for rows in range(1, 6):
        solve(rows)
    assert [each.layout.size for each in plan.kept.values()] == [3, 4, 5]
    for rows in 44, 51:
        solve(rows)
    assert [each.layout.size for each in plan.kept.values()] == [5, 44]


@pytest.mark.parametrize("length", [5, pytest.param(100, marks=pytest.mark.slow)])
def test_threads_may_share_a_plan(length):
    def solved(seed):
        twists = torch.randn(length + 1, 3, generator=torch.Generator().manual_seed(seed))
        poses = se2.exp(twists.double() / 3).requires_grad_()
        tlm.LieLeastSquares([poses], window(poses, 0, length), manifold="se2").step()
        return poses

    expected = [*map(solved, range(12))]
    with ThreadPoolExecutor(3) as pool:
        identical([*pool.map(solved, range(12))], expected)


def test_a_graph_that_grows_compiles_one_loop(monkeypatch):
    loops, load = set(), loading.load_or_warn
    monkeypatch.setattr(
        loading, "load_or_warn", lambda key, *args: loops.add(key) or load(key, *args)
    )
    for length in 1, 3, 6, 12:
        poses = torch.eye(3, dtype=F64).repeat(length + 1, 1, 1).requires_grad_()
        tlm.LieLeastSquares([poses], window(poses, 0, length), manifold="se2").step()
    assert len([key for key in loops if str(key[0]).endswith("compile_loop")]) == 1
