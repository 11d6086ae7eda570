"""All that the kernels of the Lie maths do not take must still give right values."""

import contextlib
import functools
import sys
import warnings

import pytest
import torch
import torch.autograd.forward_ad as forward_ad
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing._internal.two_tensor import TwoTensor
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

from tests.support.helpers import F32, F64, close, identical
from tests.support.maths_cases import FUNCTIONS, elements, in_tensor_ops, passes
from torch_lie_momentum import se3, so3
from torch_lie_momentum.compiler import loading
from torch_lie_momentum.maths import dispatch

every_function = pytest.mark.parametrize("function", FUNCTIONS, ids=str)


def all_close(found, expected, tolerance=1e-11):
    for a, b in zip(found, expected, strict=True):
        close(a, b, tolerance)


def second_derivatives(function, inputs):
    """At zero, near it, and away from it."""
    leaves = [x[[0, 3, 14]].requires_grad_() for x in inputs]
    assert torch.autograd.gradgradcheck(function, leaves, fast_mode=True)


def forward_mode(function, inputs):
    _, *gradients = passes(function, inputs, seed := torch.randn_like(function(*inputs)))
    tangents = [torch.randn_like(x) for x in inputs]
    with forward_ad.dual_level():
        duals = map(forward_ad.make_dual, [x.requires_grad_() for x in inputs], tangents)
        change = forward_ad.unpack_dual(function(*duals)).tangent
    expected = sum((g * t).sum() for g, t in zip(gradients, tangents, strict=True))
    close((change * seed).sum(), expected, 1e-10)


def torch_func(function, inputs):
    expected = passes(function, inputs, seed := torch.randn_like(function(*inputs)))
    result, pull = torch.func.vjp(function, *inputs)
    all_close([result, *pull(seed)], expected)
    all_close([torch.func.vmap(function)(*(x[:, None] for x in inputs))[:, 0]], expected[:1])
    # A plain call within a transform of something else.
    leaves = [x.clone().requires_grad_() for x in inputs]
    close(torch.func.grad(lambda s: (s * function(*leaves)).sum())(seed), expected[0])


def batched_gradients(function, inputs):
    """By all the inputs, and by the first while any other is a constant."""
    for count in {1, len(inputs)}:
        leaves = [x.detach().requires_grad_() for x in inputs[:count]]
        result = function(*leaves, *inputs[count:])
        seeds = torch.randn(2, *result.shape, dtype=F64)
        pull = functools.partial(torch.autograd.grad, result, leaves, retain_graph=True)
        expected = passes(function, inputs, seeds[1])[1 : 1 + count]
        for found in (pull(seeds, is_grads_batched=True), torch.vmap(pull)(seeds)):
            all_close([each[1] for each in found], expected)


def recorded(record):
    """What was recorded on other inputs must work on these."""

    def check(function, inputs):
        others = tuple(x.flip(0).requires_grad_() for x in inputs)
        all_close(passes(record(function, others), inputs), passes(function, inputs))

    return check


def compiled(function, _):
    torch._dynamo.reset()
    return torch.compile(lambda *x: function(*x), fullgraph=True, backend="eager")


def exported(function, inputs):
    class Module(torch.nn.Module):
        def forward(self, *x):
            return function(*x)

    return torch.export.export(Module(), inputs).module()


def traced(function, inputs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it is deprecated, and warns of our checks of shapes
        module = torch.jit.trace(lambda *x: function(*x), inputs, check_trace=False)
    assert "PythonOp" not in str(module.graph)
    return module


def subclasses(function, inputs):
    found = function(*(TwoTensor(x.clone(), x.flip(0)).requires_grad_() for x in inputs))
    all_close([found.a, found.b.flip(0)], [function(*inputs)] * 2)


def half_precision(function, inputs):
    halves = [x[:-1].half() for x in inputs]
    found, expected = passes(function, halves), passes(function, [x.double() for x in halves])
    assert {each.dtype for each in found} == {torch.float16}
    all_close(found, expected, 0.03)
    coarse = [x[:-1].bfloat16() for x in inputs]
    identical(function(*coarse), function(*(x.float() for x in coarse)).bfloat16())


def other_devices(function, inputs):
    expected = function(*inputs).shape
    assert function(*(x.to("meta").requires_grad_() for x in inputs)).shape == expected
    with FakeTensorMode(allow_non_fake_inputs=True):
        fakes = [torch.empty(x.shape, requires_grad=True) for x in inputs]
        assert function(*fakes).shape == expected


def odd_strides(function, inputs):
    expected = passes(function, inputs, seed := torch.randn_like(function(*inputs)))
    for form in (
        lambda x: x.movedim(0, -1).contiguous().movedim(-1, 0),
        lambda x: torch.stack([x, x], -1)[..., 1],
        lambda x: (-x)._neg_view(),
    ):
        all_close(passes(function, [*map(form, inputs)], form(seed)), expected)
    repeated = [x[5:6].expand_as(x) for x in inputs]
    close(passes(function, repeated)[0], expected[0][5:6].expand_as(seed))


def empty_batches(function, inputs):
    found = passes(function, [x[:0] for x in inputs])
    assert [each.shape for each in found] == [each[:0].shape for each in passes(function, inputs)]


def checkpointed(function, inputs):
    found = passes(lambda *x: checkpoint(function, *x, use_reentrant=False), inputs)
    identical(found, passes(function, inputs))


def checkpointed_with_one_pass_counted(function, inputs):
    leaves, expected = [x.requires_grad_() for x in inputs], passes(function, inputs)
    seed = torch.arange(expected[0].numel(), dtype=F64).cos().view_as(expected[0])
    modes = FlopCounterMode(display=False), contextlib.nullcontext()
    for forward, backward in (modes, modes[::-1]):
        with forward:
            result = checkpoint(function, *leaves, use_reentrant=False).mul_(1)
        with backward:
            all_close([result, *torch.autograd.grad(result, leaves, seed)], expected)


def under_autocast(function, inputs):
    inputs = [x.float() for x in inputs]
    for each in (function, in_tensor_ops(function)):
        with torch.autocast("cpu"):
            found = passes(each, inputs)[0]
        identical(found, passes(each, inputs)[0])


CHECKS = {
    check.__name__: check
    for check in (
        second_derivatives,
        forward_mode,
        torch_func,
        batched_gradients,
        subclasses,
        half_precision,
        other_devices,
        odd_strides,
        empty_batches,
        checkpointed,
        checkpointed_with_one_pass_counted,
        under_autocast,
    )
}
RECORDERS = {
    "compiled": compiled,
    "exported": exported,
    "traced": traced,
    # With no table of decompositions, torch 2.14 drops each `detach` from the graph.
    "make_fx": lambda function, inputs: make_fx(lambda *x: function(*x), {})(*inputs),
}


@every_function
@pytest.mark.parametrize("check", CHECKS)
def test_gives_right_values(function, check):
    CHECKS[check](function.function, function.inputs())


@every_function
@pytest.mark.parametrize("recorder", RECORDERS)
@pytest.mark.slow
def test_a_recorded_graph_gives_right_values(function, recorder):
    recorded(RECORDERS[recorder])(function.function, function.inputs())


@pytest.mark.slow
@pytest.mark.parametrize(
    "backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.exhaustive)]
)
def test_a_loss_compiles_for_any_batch(backend):
    def loss(a, b):
        return se3.log(se3.between(a, b)).square().sum()

    torch._dynamo.reset()
    quick = torch.compile(loss, fullgraph=True, dynamic=True, backend=backend)
    inputs = [elements(6)[:-1], elements(6)[1:]]
    all_close(passes(quick, inputs), passes(loss, inputs), 1e-9)


def test_a_second_derivative_counts_an_input_once_where_the_other_depends_on_it():
    def gradient(compose):
        return torch.autograd.grad(
            compose(pose, compose(pose, pose)).sum(), pose, create_graph=True
        )

    pose = elements(6).requires_grad_()
    all_close(gradient(se3.compose), gradient(in_tensor_ops(se3.compose)))


def test_the_skew_part_of_half_precision_does_not_overflow():
    vector = torch.full([3], 6e4).half()
    identical(so3.skew(so3.hat(vector)), vector)


def test_mixed_dtypes_are_promoted():
    pose, points = elements(6).requires_grad_(), torch.randn(18, 3, dtype=F32)
    close(se3.apply(pose, points), se3.apply(pose, points.double()))


def test_many_poses_in_tensor_ops_give_what_few_do():
    poses = elements(6)
    for function in map(in_tensor_ops, [se3.inverse, lambda p: se3.apply(p, p[..., 0, :3])]):
        close(function(poses.expand(200, -1, 4, 4))[-1], function(poses))


def test_without_llvmlite_it_warns_once_and_takes_the_tensor_form(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_lie_momentum.kernels.cpu", None)
    monkeypatch.setattr(loading, "_loaded", {})
    monkeypatch.setattr(loading, "_warned", set())
    monkeypatch.setattr(dispatch, "_call", dispatch._FormulaCall)
    poses = elements(6)
    monkeypatch.setattr(dispatch, "fused", None)  # which alone runs a kernel
    with pytest.warns(RuntimeWarning, match="llvmlite") as caught:
        found = passes(lambda p: se3.log(se3.inverse(p)), [poses])
    assert len(caught) == 1
    close(found[0], -se3.log(poses))
