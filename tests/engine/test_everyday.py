"""The rest of torch.optim's interface, and sparse gradients."""

import copy

import numpy as np
import pytest
import torch
from torch.optim import lr_scheduler
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_lie_momentum as tlm
from tests.support.helpers import (
    CASE,
    CASES,
    F32,
    F64,
    FIXED,
    OPTIMIZERS,
    VECTOR,
    close,
    feed,
    identical,
    python_calls,
    rotations,
)

every_case = pytest.mark.parametrize("case", CASES, ids=str)
every_kind = pytest.mark.parametrize("kind", OPTIMIZERS)


def gather(table, rows):
    index = rows.view(-1, *[1] * (table.dim() - 1)).expand(-1, *table.shape[1:])
    return torch.gather(table, 0, index, sparse_grad=True)


@every_case
@every_kind
@pytest.mark.parametrize("source", ["gather", "rows"])
def test_a_sparse_gradient_moves_only_its_rows(case, kind, source, fused):
    start, rows, others = case.points(6), torch.tensor([4, 1, 4]), [0, 2, 3, 5]
    table, dense = case.parameter(start), case.parameter(start[[1, 4]])
    opt = OPTIMIZERS[kind]([table], fused=fused and None)
    weights = torch.randn(3, 3, *case.shape).double()
    for weight in weights:
        opt.zero_grad()
        if source == "gather":
            (gather(table, rows) * weight).sum().backward()
        else:
            table.grad = torch.sparse_coo_tensor(
                rows[None], weight, table.shape, check_invariants=True
            )
        entries = table.grad._nnz()
        opt.step()
        assert table.grad._nnz() == entries
    summed = torch.stack([weights[:, 1], weights[:, 0] + weights[:, 2]], 1)
    close(table[[1, 4]], feed(OPTIMIZERS[kind]([dense]), dense, summed))
    assert torch.equal(table[others], start[others])
    assert not opt.state[table][VECTOR[kind]][others].any()


@every_kind
@pytest.mark.parametrize("dtype", [F32, torch.bfloat16])
def test_a_sparse_step_never_visits_the_whole_table(kind, dtype, fused):
    table = torch.nn.Embedding.from_pretrained(
        CASE["xyzw"].points(5000, dtype=dtype), False, sparse=True
    )
    opt, sizes = OPTIMIZERS[kind](table.parameters(), manifold="quat_xyzw", fused=fused), []

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **(kwargs or {}))
            if op.__name__.startswith("index_put_"):
                sizes.append(args[2].numel())
            elif not op.is_view:
                seen = tree_leaves([result] if op.__name__.startswith("index") else [args, result])
                sizes.extend(t.numel() for t in seen if torch.is_tensor(t) and not t.is_sparse)
            return result

    def step(rows, mode):
        opt.zero_grad()
        table(torch.tensor(rows, dtype=torch.int64)).sum().backward()
        with mode:
            opt.step()
        return table.weight.detach().clone()

    before = step([1, 2], torch.no_grad())
    step([], Sizes())
    moved = (step([7, 9, 9], Sizes()) != before).any(-1)
    assert moved.nonzero().flatten().tolist() == [7, 9] and 0 < max(sizes) < 100


@every_kind
def test_a_closure_is_called_once_with_gradients_on(kind):
    r, calls = rotations(), []
    opt, before = OPTIMIZERS[kind]([r]), r.detach().sum()

    def closure():
        calls.append(r.sum())
        calls[-1].backward()
        return calls[-1]

    with torch.no_grad():
        assert opt.step(closure) is calls[0]
    assert len(calls) == 1 and r.sum() < before


@every_kind
@pytest.mark.parametrize("hook", ["pre", "post", "global pre", "global post"])
def test_each_step_hook_runs_once_on_its_side_of_the_step(kind, hook):
    r, seen = rotations(), []
    opt, before = OPTIMIZERS[kind]([r]), r.detach().clone()
    register = {
        "pre": opt.register_step_pre_hook,
        "post": opt.register_step_post_hook,
        "global pre": register_optimizer_step_pre_hook,
        "global post": register_optimizer_step_post_hook,
    }[hook]
    with register(lambda *_: seen.append(torch.equal(r, before))):
        feed(opt, r, torch.ones(1, 3, 3))
    assert seen == [hook.endswith("pre")]


def test_the_profiler_sees_the_step():
    opt = tlm.LieMomentum([rotations()], 0.1)
    with torch.profiler.profile() as profiler:
        opt.step()
    assert "Optimizer.step#LieMomentum.step" in {event.name for event in profiler.events()}


@every_case
@pytest.mark.parametrize("kind", FIXED)
def test_a_parameter_that_is_added_or_unfrozen_later_starts_afresh(case, kind):
    start, grads = case.points(2), torch.randn(3, 2, *case.shape, dtype=F64)
    first, frozen, added, alone = (case.parameter(start) for _ in range(4))
    opt = OPTIMIZERS[kind]([first, frozen.requires_grad_(False)])
    feed(opt, first, grads)
    assert torch.equal(frozen, start)
    frozen.requires_grad_(True)
    opt.add_param_group({"params": added})
    for grad in grads:
        frozen.grad = added.grad = grad
        opt.step()
    feed(OPTIMIZERS[kind]([alone]), alone, grads)
    close(frozen, alone), close(added, alone)


@pytest.mark.parametrize("kind", FIXED)
@pytest.mark.parametrize("grouped", [False, True])
def test_any_few_parameters_may_have_gradients(kind, grouped, fused):
    params = [rotations() for _ in range(5)]
    twins = copy.deepcopy(params)
    opt = OPTIMIZERS[kind]([{"params": [p]} for p in params] if grouped else params, fused=fused)
    others = [OPTIMIZERS[kind]([twin]) for twin in twins]
    for chosen in ([0, 1], [0, 1], [], [0, 1], [1, 2], [0, 1], [0, 1], [0, 1], [4], [0, 1, 4]):
        opt.zero_grad()
        for i in chosen:
            params[i].grad = torch.randn_like(params[i])
            feed(others[i], twins[i], [params[i].grad])
        opt.step()
    close(torch.stack(params), torch.stack(twins))


def test_a_param_group_with_no_gradient_costs_a_few_calls():
    def calls(idle):
        groups = [{"params": [torch.zeros(2)]} for _ in range(1 + idle)]
        opt, p = tlm.LieAdam(groups), groups[0]["params"][0]
        feed(opt, p, torch.ones(2, 2))
        return python_calls(lambda: feed(opt, p, torch.ones(1, 2)))

    assert calls(101) - calls(1) < 100 * 10


@pytest.mark.parametrize("case", [CASE["so3"], CASE["so5"], CASE["euclidean"]], ids=str)
@every_kind
@pytest.mark.parametrize(
    "form", [np.float32, np.float64, torch.tensor, lambda lr: torch.tensor([[lr]])]
)
def test_lr_may_be_a_numpy_scalar_or_a_tensor(case, kind, form, fused):
    start, grads = case.points(2), torch.randn(2, 2, *case.shape)
    p, twin = case.parameter(start), case.parameter(start)
    opt = OPTIMIZERS[kind]([p], form(1), fused=fused and None)
    opt.param_groups[0]["lr"] = form(0.0625)
    close(feed(opt, p, grads), feed(OPTIMIZERS[kind]([twin], 0.0625), twin, grads))


SCHEDULERS = {
    "one cycle": lambda opt: lr_scheduler.OneCycleLR(opt, 0.1, total_steps=9),
    "cyclic": lambda opt: lr_scheduler.CyclicLR(opt, 0.01, 0.1, step_size_up=2),
    "cosine": lambda opt: lr_scheduler.CosineAnnealingWarmRestarts(opt, 3),
    "warm-up": lambda opt: lr_scheduler.LambdaLR(opt, lambda k: np.float64(k) / 8),
}


@every_case
@pytest.mark.parametrize("kind", FIXED)
@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.slow
def test_each_step_uses_what_the_scheduler_set(case, kind, name):
    start, key, seen = case.points(2), "momentum" if kind == "nag" else "betas", set()
    p, twin = case.parameter(start), case.parameter(start)
    opt = OPTIMIZERS[kind]([p])
    schedule, state = SCHEDULERS[name](opt), {}
    for grad in torch.randn(5, 1, *p.shape):
        group = opt.param_groups[0]
        fresh = OPTIMIZERS[kind]([twin], group["lr"], **{key: group[key]})
        fresh.state[twin] = state
        identical(feed(opt, p, grad), feed(fresh, twin, grad))
        seen.add(group[key])
        schedule.step()
    assert (len(seen) > 1) == ("cycl" in name)
    assert type(opt.state_dict()["param_groups"][0]["lr"]) is float


@pytest.mark.parametrize("kind", FIXED)
@pytest.mark.parametrize("name", ["so3", "so5", "euclidean"])
@pytest.mark.parametrize("shape", [(), (1,)])
def test_betas_and_momentum_may_be_tensors(kind, name, shape, fused):
    start, grads = CASE[name].points(2), torch.randn(3, 2, *CASE[name].shape)

    def run(form):
        p = CASE[name].parameter(start)
        options = {"momentum": form(0.75)} if kind == "nag" else {"betas": (form(0.5), form(0.75))}
        return feed(OPTIMIZERS[kind]([p], fused=fused and None, **options), p, grads)

    close(run(lambda value: torch.full(shape, value)), run(float))
