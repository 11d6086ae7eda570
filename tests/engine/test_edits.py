"""What users do to parameters, gradients and state between steps."""

import copy
import random
import weakref

import geoopt
import pytest
import torch
from torch.testing._internal.two_tensor import TwoTensor

import torch_lie_momentum as tlm
from tests.support.helpers import (
    CASE,
    CASES,
    F32,
    FIXED,
    OPTIMIZERS,
    VECTOR,
    close,
    feed,
    identical,
    rotations,
)
from tests.support.literal import guarded

every_case = pytest.mark.parametrize("case", CASES, ids=str)
every_kind = pytest.mark.parametrize("kind", OPTIMIZERS)


def restrided(t):
    """The same values, with the first dimension innermost."""
    return t.movedim(0, -1).contiguous().movedim(-1, 0) if t.dim() else t.clone()


def negated(t):
    return (-t)._neg_view()


def wrapped(t):
    return TwoTensor(t.clone(), t.clone())


def emptied(t):
    t = t.clone()
    t.untyped_storage().resize_(0)
    return t


#: These keep the values, at least to half precision.
HARMLESS = [torch.clone, restrided, negated, torch.Tensor.double, torch.Tensor.float]
HARMLESS += [torch.Tensor.half, torch.Tensor.bfloat16, torch.Tensor.share_memory_]
HARMFUL = [
    lambda t: t[:2],
    lambda t: torch.cat([t, t]),
    lambda t: t[:1].expand_as(t),
    lambda t: t[None],
]
HARMFUL += [lambda t: t.mT if t.dim() > 1 else t, lambda t: t * torch.nan]


def edit(draw, opt, params, fences):
    """One edit at random. Those to gradients last for one step."""
    p, other = draw.choice(params), draw.choice(params)
    state = opt.state[p]
    keys = [key for key, value in state.items() if torch.is_tensor(value) and value.dim()]
    change, key = draw.choice(3 * HARMLESS + HARMFUL), draw.choice(keys or [None])
    target = draw.choice(["param", "grad", "state", "state.data", "other"])
    if target == "param":
        p.data = change(p.data)
        p.grad = None
        p.grad = torch.randn(p.shape).to(p.dtype)
    elif target == "grad" and p.grad is not None:
        lazy = [lambda g: None, lambda g: g.to_sparse(1), lambda g: wrapped(g)]
        lazy += [restrided, negated, lambda g: torch._efficientzerotensor(g.shape, dtype=g.dtype)]
        if type(p.grad) is torch.Tensor and not (p.grad.is_sparse or p.grad._is_zerotensor()):
            p.grad = draw.choice(lazy)(p.grad)
    elif target == "state" and key:
        state[key] = change(state[key])
    elif target == "state.data" and key:
        state[key].data = guarded(change(state[key]), fences)
    elif key:
        draw.choice(
            [
                state.clear,
                lambda: opt.state.pop(p),
                lambda: opt.state.update({p: copy.deepcopy(state)}),
                lambda: opt.state.update({p: opt.state[other], other: state}),
                lambda: state.update({key: state[keys[0]]}),
                lambda: state.update(step=torch.tensor(3.0), skipped=0),
                lambda: state.pop(key),
                lambda: opt.param_groups[0]["params"].reverse(),
                lambda: opt.param_groups[0].update(trivialization="left"),
            ]
        )()


def edited_run(seed, case, kind, fused, forget=False):
    """The parameters and counts after each step, or the refusal that ended the run."""
    torch.manual_seed(seed)
    draw, fences, history = random.Random(seed), [], []
    params = [case.parameter(case.points(4, dtype=F32)) for _ in range(3)]
    opt = OPTIMIZERS[kind](params, 0.01, fused=fused)
    for step in range(9):
        for p in params:
            p.grad = torch.randn(p.shape).to(p.dtype)
        if step > 1:
            edit(draw, opt, params, fences)
        if forget:
            opt._plans.clear()
        before = [p.detach().clone() for p in params]
        try:
            opt.step()
        except (ValueError, TypeError) as error:
            identical(params, before)
            assert "of param group 0" in str(error)
            return [*history, str(error)]
        points = [opt.state[p].get("master", p).detach().double().clone() for p in params]
        history.append([*points, *(opt.state[p].get("skipped", 0) * 1 for p in params)])
        assert all((fence == 77).all() for fence in fences)
    return history


def assert_same_runs(found, expected):
    for a, b in zip(found, expected, strict=True):
        if isinstance(b, str):
            assert a == b
        else:
            torch.testing.assert_close(a, b, atol=2e-3, rtol=0, equal_nan=True)


@pytest.mark.parametrize("name", ["so3", "se3_3x4", "xyzw", "euclidean"])
@pytest.mark.parametrize("kind", ["adam", "nag", "adaptive"])
@pytest.mark.parametrize("seeds", [range(6), range(6, 40)], ids=str)
@pytest.mark.slow
def test_after_random_edits_the_kernel_gives_the_tensor_paths_result_or_refusal(name, kind, seeds):
    for seed in seeds:
        assert_same_runs(*(edited_run(seed, CASE[name], kind, fused) for fused in (True, False)))


def warm(kind, values, fused, **options):
    p = torch.nn.Parameter(values.clone())
    opt = OPTIMIZERS[kind]([p], fused=fused, **options)
    feed(opt, p, [torch.ones_like(p)] * 2)
    return p, opt


@every_kind
@pytest.mark.parametrize("change", HARMLESS, ids=range(len(HARMLESS)))
@pytest.mark.parametrize("layout", [torch.channels_last, torch.contiguous_format], ids=str)
def test_state_in_another_form_is_converted(kind, change, layout, fused):
    start, grads = torch.randn(4, 3, 2, 2).to(memory_format=layout), torch.randn(2, 4, 3, 2, 2)
    (p, opt), (twin, other) = warm(kind, start, fused), warm(kind, start, False)
    buffer = opt.state[p][VECTOR[kind]]
    buffer.data = change(buffer.data.normal_())
    other.state[twin][VECTOR[kind]].copy_(buffer)
    close(feed(opt, p, grads), feed(other, twin, grads), 1e-5)


@every_kind
def test_a_transposed_view_at_the_same_address_is_honoured(kind, fused):
    start, grads = tlm.so3.random(3), torch.randn(2, 3, 3, 3)
    (p, opt), (twin, other) = (warm(kind, start, fused, manifold="so3") for _ in "ab")
    opt.state[p][VECTOR[kind]] = opt.state[p][VECTOR[kind]].T
    other.state[twin][VECTOR[kind]].copy_(opt.state[p][VECTOR[kind]])
    identical(feed(opt, p, grads), feed(other, twin, grads))


@every_kind
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t[:10], "has the shape"),
        (emptied, "lost its storage"),
        (torch.Tensor.cfloat, "complex"),
    ],
    ids=["sliced", "freed", "complex"],
)
def test_state_that_cannot_serve_is_refused_by_name(kind, change, message, fused):
    p, opt = warm(kind, torch.randn(20), fused)
    opt.state[p][VECTOR[kind]], before = change(opt.state[p][VECTOR[kind]]), p.detach().clone()
    with pytest.raises(ValueError, match=f"parameter 0.*'{VECTOR[kind]}'.*{message}"):
        opt.step()
    identical(p, before)


@pytest.mark.parametrize("which", ["grad", "data", "exp_avg"])
@pytest.mark.parametrize(
    ("offset", "bytes_left"), [(1000, 0), (0, 0), (1000, 4008)], ids=["view", "whole", "shrunk"]
)
def test_a_tensor_whose_storage_was_freed_is_refused(which, offset, bytes_left, fused, tmp_path):
    p, opt = warm("adam", torch.randn(20), fused)
    flat = torch.ones(offset + 20)
    if which == "exp_avg":
        opt.state[p][which] = flat[offset:]
    else:
        setattr(p, which, flat[offset:])
    opt.step()
    opt.step()
    flat.untyped_storage().resize_(bytes_left)
    with pytest.raises(ValueError, match="lost its storage"):
        opt.step()
    with tlm.TensorBoardLogger(opt, tmp_path) as log:
        log(0)


@every_case
@every_kind
@pytest.mark.parametrize("form", [wrapped, negated], ids=["wrapped", "negated"])
def test_a_gradient_that_is_not_plain_gives_the_true_step(case, kind, form, fused):
    start, grads = case.points(3), torch.randn(3, 3, *case.shape).double()
    p, twin = case.parameter(start), case.parameter(start)
    feed(OPTIMIZERS[kind]([p], fused=fused and None), p, [grads[0], *map(form, grads[1:])])
    close(p, feed(OPTIMIZERS[kind]([twin]), twin, grads))


@every_kind
@pytest.mark.parametrize("form", [wrapped, negated], ids=["wrapped", "negated"])
def test_an_lr_that_is_not_plain_gives_the_true_step(kind, form, fused):
    p, twin = torch.nn.Parameter(torch.ones(3)), torch.nn.Parameter(torch.ones(3))
    grads, lr = torch.randn(2, 3), form(torch.tensor(0.25))
    feed(OPTIMIZERS[kind]([p], lr, fused=fused), p, grads)
    close(p, feed(OPTIMIZERS[kind]([twin], 0.25), twin, grads), 1e-6)


@pytest.mark.parametrize("name", ["lr", "betas", "k"])
def test_a_single_number_whose_storage_was_freed_is_refused(name, fused):
    first, p = torch.zeros(3), torch.zeros(3)
    first.grad, p.grad, number = torch.ones(3), torch.ones(3), torch.tensor(0.5)
    option = {"lr": {"lr": number}, "betas": {"betas": (0.9, number)}, "k": {}}[name]
    groups = [{"params": [first]}, {"params": [p], **option}]
    opt = OPTIMIZERS["adaptive" if name == "k" else "adam"](groups, fused=fused)
    opt.step()
    opt.step()
    before = first.clone()
    if name == "k":
        number = opt.state[p]["k"] = opt.state[p]["k"].clone()
    number.untyped_storage().resize_(0)
    with pytest.raises(ValueError, match=f"{name}.*lost its storage"):
        opt.step()
    identical(first, before)


def test_zeros_that_torch_has_not_written_out_are_a_gradient(fused):
    (p, opt), (twin, other) = (warm("nag", torch.ones(3), fused) for _ in "ab")
    identical(feed(opt, p, [torch._efficientzerotensor(3)]), feed(other, twin, [torch.zeros(3)]))


@every_case
@every_kind
@pytest.mark.parametrize("dtype", [F32, torch.bfloat16], ids=str)
def test_a_parameter_that_is_a_negative_view_takes_the_true_step(case, kind, dtype, fused):
    start, grads = case.points(3, dtype=dtype), torch.randn(3, 3, *case.shape)
    p, twin = case.parameter(start), case.parameter(start)
    p.data = negated(start)
    opt, other = OPTIMIZERS[kind]([p], fused=fused and None), OPTIMIZERS[kind]([twin])
    close(
        feed(opt, p, grads).resolve_neg(), feed(other, twin, grads), 1e-5 if dtype == F32 else 4e-2
    )


@every_kind
def test_conjugate_views_and_wrapped_parameters_take_the_true_step(kind, fused):
    start, grads = torch.randn(5, dtype=torch.cfloat), torch.randn(3, 5, dtype=torch.cfloat)
    p = torch.nn.Parameter(start.conj().resolve_conj().conj())
    twin = torch.nn.Parameter(start.clone())
    expected = feed(OPTIMIZERS[kind]([twin]), twin, grads.conj().resolve_conj())
    close(feed(OPTIMIZERS[kind]([p], fused=fused), p, grads.conj()).resolve_conj(), expected, 1e-6)

    start, grads = start.real.contiguous(), grads.real.contiguous()
    p, twin = torch.nn.Parameter(wrapped(start)), torch.nn.Parameter(start)
    feed(OPTIMIZERS[kind]([p], fused=fused), p, [wrapped(g) for g in grads])
    close(p.a, feed(OPTIMIZERS[kind]([twin]), twin, grads), 1e-6)


@pytest.mark.parametrize(
    ("case", "compiled"), [*((case, False) for case in CASES), (CASE["so3"], True)], ids=str
)
@pytest.mark.parametrize("kind", FIXED)
def test_two_parameters_on_one_storage_both_apply(case, kind, compiled, fused):
    start, grads = case.points(3), torch.randn(3, 2, 3, *case.shape).double()
    tied, twins = ([case.parameter(start) for _ in "ab"] for _ in "ab")
    tied[1].data, twins[1].data = tied[0].data, twins[0].data
    opt = OPTIMIZERS[kind](tied, fused=fused and None)
    others = [OPTIMIZERS[kind]([p]) for p in twins]
    torch._dynamo.reset()
    step = torch.compile(opt.step, backend="eager") if compiled else opt.step
    for pair in grads:
        tied[0].grad, tied[1].grad = pair
        step()
        for other, twin, grad in zip(others, twins, pair, strict=True):
            feed(other, twin, [grad])
    close(tied[0], twins[0], 1e-10)


@pytest.mark.parametrize("case", CASES[:-1], ids=str)
@pytest.mark.parametrize("factor", [2, 3, 0.1, 1e25, 0, -1, "one row", torch.nan], ids=str)
@pytest.mark.parametrize("kind", ["nag", "adam", "muon"])
def test_a_point_knocked_off_the_group_comes_back_or_is_counted(case, factor, kind, fused):
    p = case.parameter(case.points(2, dtype=F32))
    opt = OPTIMIZERS[kind]([p], 1e-3, fused=fused and None)
    feed(opt, p, torch.randn(2, *p.shape))
    p.data[0, 0 if factor == "one row" else ...] *= 5 if factor == "one row" else factor
    size, sign = p[0].double().norm(), p[0, :2, :2].det().sign() if case.name == "so2" else 0
    feed(opt, p, torch.randn(14, *p.shape))
    counted = opt.state[p]["skipped"] + opt.state[p]["saturated"] > 0
    assert counted or case.error(p) < 1e-5
    assert case.error(p[1]) < 1e-5 and not p[0].double().norm() > 1.1 * max(size, 2.5)
    assert not sign or not sign * p[0].det() < 0
    if factor in (2, 3) and case.name != "matrix_se3":
        assert not counted


def test_a_reflection_written_between_steps_is_counted(fused):
    r = rotations(2)
    opt = tlm.LieMomentum([r], 0.1, fused=fused)
    feed(opt, r, torch.randn(1, 2, 3, 3))
    r.data[0] *= -1
    feed(opt, r, torch.randn(8, 2, 3, 3))
    assert opt.state[r]["skipped"] == 2


@every_kind
@pytest.mark.parametrize("count", [1, 12])
@pytest.mark.parametrize("dtype", [F32, torch.bfloat16], ids=str)
def test_what_the_user_replaces_is_freed_at_once(kind, count, dtype, fused):
    opt = OPTIMIZERS[kind](
        [CASE["so3"].parameter(CASE["so3"].points(3, dtype=dtype)) for _ in range(count)],
        fused=fused,
    )
    params = opt.param_groups[0]["params"]
    for _ in range(3):
        for i in range(count):
            params[i].grad = torch.ones_like(params[i])
        opt.step()
    tensors = [params[0], params[0].grad, *(v for k, v in opt.state[params[0]].items() if k != "k")]
    left = [weakref.ref(t.untyped_storage()) for t in tensors if torch.is_tensor(t)]
    left.append(weakref.ref(params[0]))
    del tensors, opt.state[params[0]], params[0]
    assert len(left) > 6 and [ref() for ref in left] == [None] * len(left)


@every_kind
def test_a_manifold_set_after_the_first_step_is_honoured_or_refused(kind, fused):
    p, opt = warm(kind, torch.randn(3, 3), fused)
    p.manifold = tlm.SO3()
    with pytest.raises(ValueError, match="state is for the group 'euclidean'"):
        opt.step()
    opt.state.clear()
    with pytest.raises(ValueError, match="project_"):
        opt.step()
    tlm.project_([p])
    opt.step()
    p.manifold = geoopt.Stiefel()
    if kind == "pose":  # which has a matrix for a rotation, and a number for an orthogonal weight
        with pytest.raises(ValueError, match="its state 'exp_avg_sq' has the shape"):
            opt.step()
        return
    twin, other = copy.deepcopy((p, opt))
    twin.manifold = geoopt.Stiefel()
    identical(feed(opt, p, [torch.eye(3)]), feed(other, twin, [torch.eye(3)]))
    assert CASE["so3"].error(p) < 1e-6


def test_a_parameter_may_grow_with_its_state(fused):
    r = rotations(2)
    opt = tlm.LieMomentum([r], 0.1, fused=fused)
    feed(opt, r, torch.randn(2, 2, 3, 3))
    grown = CASE["so3"].parameter(r.detach().repeat(2, 1, 1))
    opt.param_groups[0]["params"][0], opt.state[grown] = grown, opt.state.pop(r)
    with pytest.raises(ValueError, match="another shape"):
        feed(opt, grown, torch.ones(1, 4, 3, 3))
    opt.state[grown].update({key: opt.state[grown][key].repeat(2, 1) for key in "xyz"})
    feed(opt, grown, torch.ones(1, 4, 3, 3))
    assert torch.equal(grown[:2], grown[2:]) and not torch.equal(grown[:2], r)


@pytest.mark.parametrize("name", ["so3", "tall"])
@pytest.mark.parametrize("kind", ["adam", "adaptive", "muon"])
@pytest.mark.slow
def test_remembering_the_last_step_changes_no_result(name, kind, fused):
    for seed in range(40, 46):
        found, expected = (
            edited_run(seed, CASE[name], kind, fused and None, f) for f in (False, True)
        )
        # A new plan checks the values again, so it may refuse what the user wrote.
        steps = len(expected) - isinstance(expected[-1], str)
        identical(found[:steps], expected[:steps])
