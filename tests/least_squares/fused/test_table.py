"""Each name in the table of ops, in each form that torch has for it, against autograd."""

import functools
from contextlib import suppress

import pytest
import torch
from torch.nn import functional

import torch_lie_momentum as tlm
from tests.least_squares.fused.helpers import assert_as_by_autograd, by_rows
from tests.support.helpers import F64, close
from tests.support.scenes import weights
from torch_lie_momentum import se3
from torch_lie_momentum.least_squares.fused import ops
from torch_lie_momentum.least_squares.residuals import InvalidFunction

#: Names, and the arguments of all of them. x and y move, d is data, and m is a mask that moves.
#: Each is (3, 3, 3). w is a vector that all rows share.
CALLS = """
    clone contiguous positive float double bool detach neg negative square sqrt rsqrt: x
    reciprocal floor ceil trunc round sign sgn abs absolute exp expm1 log log1p log2 log10: x
    sin cos tan sinc asin arcsin acos arccos atan arctan sinh cosh tanh asinh arcsinh: x
    acosh arccosh atanh arctanh deg2rad rad2deg sigmoid expit silu softplus relu leaky_relu: x
    isnan isfinite logical_not mT mH tril triu diag_embed as_tensor zero: x
    add sub subtract __rsub__ mul multiply div divide true_divide __rtruediv__: x, y
    pow __pow__ __ipow__ __rpow__ remainder fmod atan2 arctan2 hypot maximum minimum max min: x, y
    lt less le less_equal gt greater ge greater_equal eq __eq__ ne __ne__: x, y
    logical_or logical_and clamp_min clamp_max clamp clip matmul bmm vecdot: x, y
    view_as reshape_as expand_as type_as to copy broadcast_tensors: x, y
    __or__ __ror__ bitwise_or bitwise_and __and__ __rand__ __xor__: m, y > 0
    __invert__: m
    clamp clip: x, d, y
    clamp clip: x, -1, 1
    addcmul lerp: x, y, d
    where: m, x, y
    Tensor.where: x, m, y
    masked_fill: x, m, 0.5
    fill: x, 0.5
    any all sum prod mean amax amin cumsum unsqueeze unbind flatten: x, 1
    squeeze: x[:, :1], 1
    norm linalg.norm vector_norm normalize: x, 2, 1
    cross: x, y, 1
    linalg.cross: x, y
    linear: x, d[0], d[1, 0]
    einsum: "nij,njk->nik", x, y
    view reshape: x, (3, 9)
    unflatten: x, 1, (3, 1)
    transpose swapaxes swapdims movedim moveaxis roll select: x, 1, 2
    permute: x, (0, 2, 1)
    flip: x, (1,)
    expand broadcast_to: x[:, :1], (3, 2, 3)
    repeat tile: x, (1, 2, 1)
    repeat_interleave split tensor_split chunk: x, 2, 1
    split_with_sizes: x, [1, 2], 1
    narrow: x, 1, 1, 2
    diagonal: x, 0, 1, 2
    index_select: x, 1, torch.tensor([2, 2, 0])
    gather: x, 1, torch.tensor([2, 2, 0]).expand(3, 2, 3)
    __getitem__: x, (slice(None), [2, 2, 0])
    __setitem__: x, (slice(None), [2, 0]), y[:, :2]
    stack cat concat concatenate: [x, y], 1
    hstack column_stack: [x, y]
    pad: x, (1, 0)
    ravel diag t: w
    dot outer: w, w * w
    vstack: [w, -w]
    T: w.view(3, 1)
    mv: d[0] * w, w
    mm: d[0] * w, d[1] + w
    linalg.solve: x + 4 * torch.eye(3).flip(0), y
    inv inverse: x + 4 * torch.eye(3).flip(0)
    solve_triangular: x + 4 * torch.eye(3), y
    linalg.cholesky: x + 9 * torch.eye(3)
    cholesky_solve: y, x.tril() + 4 * torch.eye(3)
    grid_sample: d[:, None], x[:, None, :, :2] / 2
""".strip().splitlines()
REQUIRED = {"solve_triangular": {"upper": True}, "grid_sample": {"align_corners": True}}
SPACES = {"": [torch, torch.Tensor, torch.linalg, torch.special, functional]}
SPACES |= {"Tensor": [torch.Tensor], "linalg": [torch.linalg]}


def forms_of(name):
    """The functions, methods and properties with that name, in place too, that take its rule."""
    space, _, own = name.rpartition(".")
    for owner in SPACES[space]:
        prefix = owner.__name__.rpartition(".")[2]
        if not space and f"{prefix}.{own}" in ops._RULES:
            continue
        for form in filter(None, [getattr(owner, own, None), getattr(owner, f"{own}_", None)]):
            if isinstance(form, torch.dtype):
                continue
            form = form if callable(form) else form.__get__
            yield functools.partial(form, **REQUIRED.get(name, {}))


def test_no_name_is_left_out():
    assert {name for call in CALLS for name in call.partition(":")[0].split()} == set(ops._RULES)


def is_differentiable(call, *inputs):
    """Some forms in place change what their own backward pass needs, or take other arguments."""
    try:
        call(*inputs).sum().backward()
    except (RuntimeError, TypeError, IndexError):
        return False
    return True


@pytest.mark.slow
@pytest.mark.parametrize("line", CALLS, ids=lambda line: line.split()[0].strip(":"))
@pytest.mark.parametrize("spread", [0, 1], ids=["on kinks", "between"])
def test_each_form_of_each_name(line, spread):
    names, _, arguments = line.partition(":")
    x, y, d = torch.randint(-1, 3, (3, 3, 3, 3)) + spread * torch.rand(3, 3, 3, 3, dtype=F64)
    w, is_whole = x[0, 0].clone().requires_grad_(), "w" in arguments
    inputs = [w] if is_whole else by_rows(x, y)
    given = [w] if is_whole else [each[0] for each in inputs]

    def call(form, x, y=None):
        x = x.clone()
        found = form(
            *eval(f"({arguments},)", {"torch": torch, "d": d, "m": x > 0, "w": x} | locals())
        )
        found = x if found is None else found[-1] if isinstance(found, tuple) else found
        rows = 1 if is_whole else len(x)
        return found.reshape(rows, -1) + 0 * x.reshape(rows, -1)[:, :1]

    for name in names.split():
        compiled, rtol = 0, 1e-6 if name == "float" else 1e-12
        for function in (functools.partial(call, form) for form in forms_of(name)):
            if is_differentiable(function, *given):
                with suppress(InvalidFunction):  # that form is left to autograd
                    assert_as_by_autograd(function, *inputs, rtol=rtol, inf_is_nan=True)
                    compiled += 1
        assert compiled, name


def written_twice(x):
    out = x.clone()
    out[:, [0, 0]] = x[:, 1:] * x[:, :2]
    return out


@pytest.mark.parametrize("function", [written_twice, lambda x: x.clamp(x.flip(1), x.roll(1, 1))])
def test_a_derivative_that_torch_has_by_convention_is_left_to_torch(function):
    x = torch.randn(4, 3, dtype=F64, requires_grad=True)
    with pytest.raises(ValueError, match="with such arguments"):
        tlm.LieLeastSquares([x], tlm.Residuals(function, (x, range(4)), fused=True)).step()


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("is_indexed", [True, False], ids=["indexed", "whole"])
def test_a_branch_that_is_not_taken_may_be_nan(fused, is_indexed):
    t = torch.linspace(0.1, 1.1, 12, dtype=F64)
    seen, w = 2 * (t - 0.5).clamp(min=0) ** 1.5, weights([1, -0.4])

    def errors(w):
        return torch.where(t > w[:, 1:], w[:, :1] * (t - w[:, 1:]) ** 1.5, 0) - seen

    opt = tlm.LieLeastSquares(
        [w], tlm.Residuals(errors, (w, [0]) if is_indexed else w, fused=fused)
    )
    opt.step()
    assert opt.status == "converged"
    close(w, [[2, 0.5]], 1e-9)


@pytest.mark.parametrize("fused", [True, False])
def test_a_masked_nan_in_the_data_is_left_out_after_clean_data_too(fused):
    truth, clean = se3.exp(torch.randn(6, dtype=F64) / 3), torch.randn(9, 3, dtype=F64)
    seen = se3.apply(truth, clean)
    for points in clean, clean.index_fill(0, torch.tensor([7]), torch.nan):
        pose, is_valid = torch.eye(4, dtype=F64)[None].requires_grad_(), points.isfinite()
        errors = tlm.Residuals(
            lambda x, p=points, valid=is_valid: torch.where(valid, se3.apply(x, p) - seen, 0),
            (pose, [0] * 9),
            fused=fused,
        )
        opt = tlm.LieLeastSquares([pose], errors, manifold="se3")
        opt.step()
        assert opt.status == "converged"
        close(pose[0], truth, 1e-9)
