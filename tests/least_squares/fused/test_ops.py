"""Each op of the table, against autograd."""

import math
import operator

import pytest
import torch
from torch.nn import functional

import torch_lie_momentum as tlm
from tests.least_squares.fused.helpers import assert_as_by_autograd, by_rows
from tests.support.helpers import CASES, F64
from torch_lie_momentum import se2, se3, sim3, so3
from torch_lie_momentum.least_squares.fused import ops

SIZES = [0, 1e-150, 1e-9, 0.3, 0.5, 1, 1 + 1e-9, 1.5, 2, 2.5, 3, 7.1, 25, 709.5, 1e4, 1e22, 1e150]
NUMBERS = torch.tensor([*SIZES, math.inf, math.nan], dtype=F64)
NUMBERS = torch.cat([NUMBERS, -NUMBERS])
OF_ONE = """
    neg abs sign square sqrt rsqrt reciprocal floor ceil trunc round exp expm1 log log1p log2 log10
    sin cos tan sinc asin acos atan sinh cosh tanh asinh acosh atanh deg2rad rad2deg sigmoid silu
    softplus relu leaky_relu
""".split()  # noqa: SIM905
OF_TWO = "add sub mul div pow atan2 hypot maximum minimum clamp_min clamp_max".split()  # noqa: SIM905


def named(name):
    return getattr(torch, name, None) or getattr(functional, name)


def test_each_name_in_the_table_is_one_of_torch():
    spaces = torch, torch.Tensor, torch.linalg, torch.special, functional
    for name in (each.rpartition(".")[2] for each in ops._RULES):
        assert any(hasattr(space, name) or hasattr(space, f"{name}_") for space in spaces), name


@pytest.mark.parametrize("name", OF_ONE)
def test_a_function_of_one_number_on_its_whole_range(name):
    numbers = NUMBERS[NUMBERS.abs() != 1e-9] if name == "sinc" else NUMBERS  # torch's slope cancels
    is_finite = numbers.isfinite()
    found, expected = assert_as_by_autograd(named(name), *by_rows(numbers[is_finite]), atol=1e-15)
    assert torch.equal(found.jacobians[0].isfinite(), expected.jacobians[0].isfinite())
    assert_as_by_autograd(lambda x: named(name)(x.detach()) + 0.0 * (x > 0), *by_rows(numbers))


@pytest.mark.parametrize("name", OF_TWO)
def test_a_function_of_two_numbers_on_its_whole_range(name):
    a, b = torch.cartesian_prod(NUMBERS, NUMBERS).T
    is_finite = a.isfinite() & b.isfinite()
    assert_as_by_autograd(named(name), *by_rows(a[is_finite], b[is_finite]))
    assert_as_by_autograd(lambda a, b: named(name)(a.detach(), b.detach()), *by_rows(a, b))


@pytest.mark.parametrize("function", [torch.fmod, torch.remainder])
def test_a_remainder(function):
    numbers = NUMBERS[(NUMBERS.abs() > 0.1) & (NUMBERS.abs() < 1e5)]
    divisors = torch.tensor([0, 0.5, 2 * math.pi, -2, 1e9], dtype=F64)
    assert_as_by_autograd(
        function, *by_rows(*torch.cartesian_prod(numbers, divisors).T), atol=1e-11
    )


@pytest.mark.parametrize("exponent", [-2, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3.0, 4, 5])
def test_a_power_by_a_number(exponent):
    assert_as_by_autograd(
        lambda x: x**exponent, *by_rows(NUMBERS[NUMBERS.abs() < 1e100]), inf_is_nan=True
    )


def edited(x, d):
    out = torch.zeros_like(d)
    out[:, 0], out[:, 1:, 2] = x[:, 1], 0.5
    x *= 2
    x[..., 0] = 3
    return out.add_(x).clamp_(max=1)


EYE, PICKS = torch.eye(3, dtype=F64), torch.tensor([2, 0])
#: Of x, which moves, and of data d. Both are (3, 3, 3), so that rows look like columns.
EXPRESSIONS = """
    1 - x + 2 / (x + 9) + 2**x - d * +x
    torch.add(x, d, alpha=3).sub(other=x.square(), alpha=0.5).addcmul(x, d, value=-2).lerp(d, 0.3)
    torch.where((x > 0) & ~(x >= d) | (x == 1), x, -2.0) + x.where((x < d) ^ (d != 0), d)
    x.masked_fill(d <= 0, 4) * (x > 0) + x * x.isnan().float() + x * (x < 0).any(-1, True)
    x * (x >= -1).all(1, keepdim=True) * x.isfinite() * x.bool()
    x * (2.0 * x.any(1, True) + x.logical_or(-x)) + d * (x * 1e-200).logical_and(d * 1e-200)
    x * (x * 1e-200).all(2, True) + x * (x / 0).all(1, True) + x * (x - x.mT).any((1, 2), True) + x
    x.clamp(-1, 1) + x.clip(max=d) + torch.max(x, d) - torch.min(x, x.mT) + x.abs()
    x.amax(1) + x.amin((1, 2))[:, None] + x.prod(-1) + x.mean(axis=1) + x.cumsum(1).sum(-1)
    x.norm(dim=1) + x.norm(1, 2) + torch.linalg.vector_norm(x, math.inf, -1)
    torch.linalg.norm(x, dim=(1, 2))[:, None] + functional.normalize(x + 0.1, dim=-1)[:, 0]
    x @ d @ x.mT + EYE @ x + torch.bmm(x, x) + functional.linear(x, d[0], d[1, 0])
    x @ d[0, 0] + d[0, 1] @ x + torch.linalg.vecdot(x, d)
    torch.einsum("nij,nkj->nik", x, d) + torch.einsum("...ij,jk", x, d[0])
    torch.einsum("nii,nij,nj->n", [x, d, x[:, 0]])
    torch.cross(x, d, dim=1) + torch.linalg.cross(x, x[:, :1]) + x.cross(d, 2)
    torch.stack(x.unbind(1)[::-1], 2) + torch.cat([x[:, :1], d[:, 1:]], 1) + x.roll(1, 2).flip(1)
    x.permute(1, 0, 2).reshape(3, 3, 1, 3).squeeze(2).movedim(0, 1) * x.transpose(1, 2)
    x[:, [0, 2]] * x.index_select(1, PICKS) + x[:, PICKS] + x.split([2, 1], 1)[0]
    functional.pad(x, (1, 0), value=0.5) + functional.pad(x.tril(), (0, 1))
    x.diagonal(dim1=1, dim2=2).diag_embed() + x[:, :1].expand_as(d) + x[:, :, :1].repeat(1, 1, 3)
    x.detach() * x + x.new_ones(3) + EYE.to(x).inverse() * x.shape[0] / len(x) + x.clone().double()
    (x * d).flatten(1) + x.view(3, 9)
    edited(x, d)
""".strip().splitlines()


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=range(len(EXPRESSIONS)))
def test_what_people_write(expression):
    """Whole numbers put many of them on a kink."""
    function = eval(f"lambda x, d: {expression}")
    for x, d in torch.randn(2, 3, 3, 3, dtype=F64), torch.randint(-1, 2, (2, 3, 3, 3)).double():
        found, _ = assert_as_by_autograd(lambda x, d=d: function(x, d), *by_rows(x))
        assert found.jacobians[0].any()


def test_a_whole_parameter_in_products_of_its_own():
    w, x = torch.randn(3, dtype=F64, requires_grad=True), torch.randn(3, 3, dtype=F64)
    assert_as_by_autograd(lambda w: x.mv(w) * w.dot(w) + w.max() - x @ w.outer(w)[0] * w.norm(), w)


def lie_functions():
    def vectors(n, size=1):
        return lambda: size * torch.randn(5, n, dtype=F64)

    def points(module, n):
        return lambda: module.exp(vectors(n)())

    turns, rotations = vectors(3, 0.2), points(so3, 3)
    for name in so3.__all__:
        takes = rotations if name in ("vee", "log", "cay_inv", "skew", "project") else turns
        if name not in ("random", "from_quaternion", "to_quaternion", "angle", "interpolate"):
            yield getattr(so3, name), [takes]
    yield so3.angle, [rotations, rotations]
    yield so3.interpolate, [rotations, rotations, lambda: torch.rand(5, dtype=F64)]
    yield lambda q: so3.from_quaternion(q, "wxyz"), [vectors(4)]
    yield lambda r: so3.to_quaternion(r, "xyzw"), [rotations]
    for module, n, axes in (se2, 3, 2), (se3, 6, 3), (sim3, 7, 3):
        poses = points(module, n)
        parts = [lambda axes=axes: rotations()[:, :axes, :axes], vectors(axes)]
        if module is sim3:
            parts.append(lambda: torch.randn(5, dtype=F64))
        takes = {
            "exp": [vectors(n)],
            "hat": [vectors(n)],
            "compose": [poses, poses],
            "between": [poses, poses],
            "interpolate": [poses, poses, lambda: torch.rand(5, dtype=F64)],
            "apply": [poses, vectors(axes)],
            "from_parts": parts,
        }
        for name in module.__all__:
            yield getattr(module, name), takes.get(name, [poses])


@pytest.mark.slow
@pytest.mark.parametrize(("function", "takes"), [*lie_functions()])
def test_each_function_of_the_lie_maths(function, takes):
    assert_as_by_autograd(function, *by_rows(*(make() for make in takes)), atol=1e-10)


@pytest.mark.parametrize("case", [case for case in CASES if case.kernel], ids=str)
@pytest.mark.parametrize("left", [True, False])
def test_the_derivatives_by_the_unknowns_of_each_group(case, left):
    param, weights = case.parameter(case.points(4)), torch.randn(3, *case.shape, dtype=F64)
    inputs = (param, [[0, 1], [1, 1], [3, 2]]), param
    assert_as_by_autograd(
        lambda x, y: (x[:, 0] * x[:, 1] * weights + y[2]).sin(), *inputs, left=left
    )


@pytest.mark.parametrize(
    "robust",
    [
        tlm.robust.huber(1.5),
        tlm.robust.cauchy(torch.rand(3, 1, dtype=F64) + 1),
        tlm.robust.geman_mcclure(2),
        lambda s: 2 * ((1 + s).sqrt() - 1),
    ],
    ids=["huber", "cauchy", "geman_mcclure", "own"],
)
@pytest.mark.parametrize("shape", [(3, 4, 2), (3, 8), (3, 8, 1)], ids=str)
def test_a_robust_loss(robust, shape):
    x, d = torch.randn(3, 2, dtype=F64), torch.randn(3, 4, 2, dtype=F64)
    if len(shape) == 2 and isinstance(getattr(robust, "scale", 0), torch.Tensor):
        robust = tlm.robust.cauchy(robust.scale[:, 0])
    assert_as_by_autograd(lambda x: (x[:, None] * d).exp().view(shape), *by_rows(x), robust=robust)


def test_tens_of_thousands_of_rows():
    assert_as_by_autograd(torch.sin, *by_rows(torch.randn(20_000, 1, dtype=F64)))


def test_a_python_number_is_rounded_as_in_float32():
    x = torch.tensor([0.1, 0.7, 0.8])
    assert_as_by_autograd(lambda x: (x > 0.1) * (x - 0.7).relu(), *by_rows(x), rtol=1e-6)
    assert_as_by_autograd(lambda x: (x - 0.7).sqrt(), *by_rows(x), rtol=1e-6)


UNARY = [torch.sin, torch.abs, torch.relu, torch.sqrt, torch.tanh, torch.log, torch.square]
UNARY += [
    lambda x: x.clamp(-1, 1),
    lambda x: x.mT,
    lambda x: x.roll(1, 1),
    lambda x: x.norm(dim=-1, keepdim=True).expand_as(x),
    lambda x: x.amax(1, True).expand_as(x),
    lambda x: x.transpose(0, 1).cumsum(0).transpose(1, 0),
    lambda x: x.flatten(0, 1).exp().view_as(x),
    lambda x: x.detach(),
]
BINARY = [operator.add, operator.sub, operator.mul, operator.truediv, operator.matmul]
BINARY += [
    torch.maximum,
    torch.atan2,
    torch.linalg.cross,
    lambda a, b: torch.where(a > b, a, -b),
    lambda a, b: torch.cat([a[..., :1], b[..., 1:]], -1),
    lambda a, b: a * b[:, :1],
]


SEEDS = [*range(9), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(9, 100))]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_program(seed):
    """It has as many rows as columns. Some rows sit on kinks, and some hold NaN or inf.

    The order of a sum decides between those two, and a solver treats them alike.
    """
    torch.manual_seed(seed)
    x, y, data = torch.randn(3, 3, 3, 3, dtype=F64)
    for each in x, y, data:
        each[1] = each[1].round()
    data[2, 0, 0] = [math.nan, math.inf, 0][seed % 3]
    draws = torch.randint(1000, (8, 3)).tolist()

    def function(x, y):
        values = [data, y, x]
        for op, first, second in draws:
            a, b = values[-1 - first % 2], values[second % len(values)]
            is_unary, choice = op % 2, op // 2
            if is_unary:
                values.append(UNARY[choice % len(UNARY)](a))
            else:
                values.append(BINARY[choice % len(BINARY)](a, b))
        return values[-1] + values[-2] * x

    assert_as_by_autograd(function, *by_rows(x, y), rtol=1e-9, atol=1e-11, inf_is_nan=True)
