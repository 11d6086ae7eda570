"""The table of the ops that can be compiled.

A rule gets the `Symbols`, and then the op's own arguments, with symbols in place of each tensor. It
returns the symbols of the result. Arguments that it does not take leave the function to autograd.
"""

from __future__ import annotations

import functools
import inspect
import math
import operator
import string
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...compiler.lanes import Lanes, Vector, choose, cross
from ...kernels.formulas import FORMULAS
from . import functions
from . import functions as f
from .symbols import Symbols

Rule = Callable[..., Any]
Dims = int | Sequence[int] | None


def _each(function: Callable[..., Lanes]) -> Rule:
    """The rule of an op on each number. `function` names its arguments as torch does."""
    signature = inspect.signature(function)

    def on_vectors(*vectors: Vector) -> Vector:
        return [function(*(vector[0] for vector in vectors))]

    def rule(symbols: Symbols, *args: Any, **kwargs: Any) -> Tensor:
        kwargs = {name: value for name, value in kwargs.items() if name != "inplace"}
        bound = signature.bind(*args, **kwargs)
        if bound.kwargs:
            raise TypeError("it leaves out an earlier argument")
        return symbols.computed(on_vectors, *(symbols.of(x)[..., None] for x in bound.args))

    return rule


def _test(condition: Callable[..., Lanes]) -> Rule:
    return _each(lambda *numbers: f.truth(condition(*numbers), numbers[0]))


def _over_dims(function: Callable[[Vector], Lanes]) -> Rule:
    """The rule of a reduction."""

    def on_vectors(vector: Vector) -> Vector:
        return [function(vector)]

    def rule(symbols: Symbols, x: Tensor, dim: Dims = None, keepdim: bool = False) -> Tensor:
        given = [dim] if isinstance(dim, int) else dim
        dims = sorted(i % x.dim() for i in given or range(x.dim()))
        kept = [i for i in range(x.dim()) if i not in dims]
        vectors = x.permute(kept + dims).reshape(*(x.shape[i] for i in kept), -1)
        found = symbols.computed(on_vectors, vectors)
        return (
            found.view([1 if i in dims else n for i, n in enumerate(x.shape)]) if keepdim else found
        )

    return rule


def _total(vector: Sequence[Lanes]) -> Lanes:
    return functools.reduce(operator.add, vector)


def _product(vector: Sequence[Lanes]) -> Lanes:
    return functools.reduce(operator.mul, vector)


def _sum_of_products(*vectors: Vector) -> Vector:
    return [_total([_product(factors) for factors in zip(*vectors, strict=True)])]


def _running_totals(vector: Vector) -> Vector:
    return [_total(vector[: i + 1]) for i in range(len(vector))]


def _is_true(x: Lanes) -> Lanes:
    return ~x.eq(0)


#: Follows each op whose result is a truth value. So "or" is a sum, and "and" a product.
as_truth = _test(_is_true)


def _of_truths(rule: Rule) -> Rule:
    """Floats would cancel in a sum, and underflow in a product."""

    def on_truths(symbols: Symbols, *args: Any, **kwargs: Any) -> Tensor:
        def truth(value: Any) -> Any:
            return as_truth(symbols, value) if isinstance(value, Tensor) else value

        return rule(symbols, *map(truth, args), **{key: truth(x) for key, x in kwargs.items()})

    return on_truths


_add = _each(lambda x, other, alpha=None: x + (other if alpha is None else other * alpha))
_sub = _each(lambda x, other, alpha=None: x - (other if alpha is None else other * alpha))
_mul, _div = _each(lambda x, other: x * other), _each(lambda x, other: x / other)
_where = _each(lambda condition, input, other: choose(_is_true(condition), input, other))
_maximum, _minimum = _each(f.maximum), _each(lambda x, other: -f.maximum(-x, -other))
_amax = _over_dims(f.largest)
_amin = _over_dims(lambda vector: -f.largest([-each for each in vector]))
_any_power = _each(f.power)
_POWERS = {
    -2: _each(lambda x: (1 / x).square()),
    -1: _each(lambda x: 1 / x),
    -0.5: _each(f.rsqrt),
    0.5: _each(lambda x: x.sqrt()),
    2: _each(lambda x: x * x),
    3: _each(lambda x: x * x * x),
    4: _each(lambda x: x.square().square()),
}
_NORMS = {
    1: _over_dims(lambda vector: _total([*map(f.absolute, vector)])),
    2: _over_dims(f.length),
    math.inf: _over_dims(lambda vector: f.largest([*map(f.absolute, vector)])),
}


def _pow(symbols: Symbols, x: Any, exponent: Any) -> Tensor:
    if not isinstance(exponent, Tensor) and exponent in _POWERS:
        return _POWERS[exponent](symbols, x)
    return _any_power(symbols, x, exponent)


class _Clamps(NamedTuple):
    """The rules of a clamp at one end, by who gets the derivative where x equals that end."""

    to_x: Rule
    to_the_end: Rule
    shared: Rule

    def for_end(self, end: Any) -> Rule:
        if torch.__version__ < "2.14":
            return self.to_x
        return self.shared if isinstance(end, Tensor) else self.to_the_end


_FROM_BELOW = _Clamps(
    to_x=_each(lambda x, end: f.clamped(x, end, x >= end, x < end)),
    to_the_end=_each(lambda x, end: f.clamped(x, end, x > end, x <= end)),
    shared=_maximum,
)
_FROM_ABOVE = _Clamps(
    to_x=_each(lambda x, end: f.clamped(x, end, x <= end, x > end)),
    to_the_end=_each(lambda x, end: f.clamped(x, end, x < end, x >= end)),
    shared=_minimum,
)


def _clamp(symbols: Symbols, x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    if isinstance(min, Tensor) and isinstance(max, Tensor) and not symbols.are_data(min):
        raise TypeError("where its ends meet, their derivatives depend on torch's version")
    raised = x if min is None else _FROM_BELOW.for_end(min)(symbols, x, min)
    return raised if max is None else _FROM_ABOVE.for_end(max)(symbols, raised, max)


def _extreme(of_two: Rule, of_all: Rule) -> Rule:
    """Along a dimension it would also give indices, and so it is never recorded."""
    return lambda symbols, x, *other: of_two(symbols, x, *other) if other else of_all(symbols, x)


def _norm(
    symbols: Symbols, x: Tensor, p: Any = 2, dim: Dims = None, keepdim: bool = False
) -> Tensor:
    if p not in ("fro", None) and not (isinstance(dim, int) or x.dim() == 1):
        raise TypeError("it may be the norm of a matrix")
    return _NORMS[2 if p in ("fro", None) else p](symbols, x, dim, keepdim)


def _normalize(symbols: Symbols, x: Tensor, p: float, dim: Dims, eps: float) -> Tensor:
    return _div(symbols, x, _clamp(symbols, _NORMS[p](symbols, x, dim, True), min=eps))


def _along(function: Callable[..., Vector], symbols: Symbols, dim: int, *tensors: Tensor) -> Tensor:
    """A function from vectors to one as long."""
    vectors = [each.movedim(dim, -1) for each in torch.broadcast_tensors(*tensors)]
    return symbols.computed(function, *vectors, shape=vectors[0].shape[-1:]).movedim(-1, dim)


def _cross(symbols: Symbols, x: Tensor, other: Tensor, dim: int | None = None) -> Tensor:
    return _along(cross, symbols, x.shape.index(3) if dim is None else dim, x, other)


def _dot(symbols: Symbols, *vectors: Tensor) -> Tensor:
    return symbols.computed(_sum_of_products, *torch.broadcast_tensors(*vectors))


def _matmul(symbols: Symbols, a: Tensor, b: Tensor) -> Tensor:
    if b.dim() == 1:
        return _dot(symbols, a, b)
    if a.dim() == 1:
        return _dot(symbols, a, b.mT)
    return _dot(symbols, a.unsqueeze(-2), b.mT.unsqueeze(-3))


def _linear(symbols: Symbols, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    product = _matmul(symbols, x, weight.t())
    return product if bias is None else _add(symbols, product, bias)


def _einsum(symbols: Symbols, equation: str, *operands: Any) -> Tensor:
    tensors = operands[0] if isinstance(operands[0], list | tuple) else operands
    given, arrow, result = equation.replace(" ", "").partition("->")
    spare = "".join(sorted(set(string.ascii_letters) - set(equation)))
    labels = [
        own.replace("...", spare[len(spare) - (x.dim() - len(own) + 3) :])
        for own, x in zip(given.split(","), tensors, strict=True)
    ]
    letters = sorted(set("".join(labels)))
    if not arrow:
        result = "..." + "".join(each for each in letters if given.count(each) == 1)
    result = result.replace("...", "".join(each for each in letters if each in spare))
    order = result + "".join(each for each in letters if each not in result)
    aligned = []
    for own, x in zip(labels, tensors, strict=True):
        in_order = torch.einsum(f"{own}->{''.join(each for each in order if each in own)}", x)
        aligned.append(in_order[tuple(slice(None) if each in own else None for each in order)])
    wide = torch.broadcast_tensors(*aligned)
    return _dot(symbols, *(x.reshape(*x.shape[: len(result)], -1) for x in wide))


def _by_columns(function: Callable[..., Vector], symbols: Symbols, a: Tensor, b: Tensor) -> Tensor:
    """A function from a matrix and a column of `b` to another column."""
    return symbols.computed(function, a.flatten(-2).unsqueeze(-2), b.mT, shape=b.shape[-2:-1]).mT


def _solve(symbols: Symbols, A: Tensor, B: Tensor, left: bool = True) -> Tensor:
    if not left:
        return _by_columns(functions.solved, symbols, A.mT, B.mT).mT
    if B.dim() == 1 or B.shape == A.shape[:-1]:
        return _by_columns(functions.solved, symbols, A, B[..., None])[..., 0]
    return _by_columns(functions.solved, symbols, A, B)


def _identity_like(a: Tensor) -> Tensor:
    return torch.eye(a.shape[-1], dtype=torch.int64, device="cpu")


def _solve_triangular(
    symbols: Symbols,
    a: Tensor,
    B: Tensor,
    upper: bool,
    left: bool = True,
    unitriangular: bool = False,
) -> Tensor:
    a = torch.where(_identity_like(a) > 0, 1, a) if unitriangular else a
    if not left:
        return _solve_triangular(symbols, a.mT, B.mT, not upper).mT
    if upper:
        return _solve_triangular(symbols, a.flip(-2, -1), B.flip(-2), upper=False).flip(-2)
    return _by_columns(functions.solved_with_lower, symbols, a, B)


def _cholesky(symbols: Symbols, a: Tensor, upper: bool = False) -> Tensor:
    if upper:
        return _cholesky(symbols, a.mT).mT
    return symbols.computed(functions.cholesky, a.flatten(-2), shape=a.shape[-2:])


def _cholesky_solve(symbols: Symbols, b: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower = factor.mT if upper else factor
    halfway = _solve_triangular(symbols, lower, b, upper=False)
    return _solve_triangular(symbols, lower.mT, halfway, upper=True)


def _grid_sample(
    symbols: Symbols,
    images: Tensor,
    grid: Tensor,
    mode: str,
    padding_mode: str,
    align_corners: bool = False,
) -> Tensor:
    if mode != "bilinear" or padding_mode == "reflection":
        raise TypeError("only linear interpolation is compiled, with zeros or the border around it")
    sizes = torch.stack([symbols.of(size) for size in images.shape[:1:-1]])
    addresses = symbols.addresses(images)[(..., *[None] * (grid.dim() - 1))]
    sampling = functions.Sampling(padding_mode == "border", align_corners)
    return symbols.computed(sampling, addresses, grid.unsqueeze(1), sizes)


def formula(symbols: Symbols, name: str, *inputs: Tensor) -> Tensor:
    """The rule of each function of `so3`, `se2`, `se3` and `sim3`."""
    found = FORMULAS[name]
    vectors = [x.flatten(-dims) for x, dims in zip(inputs, found.input_dims, strict=True)]
    shape = inputs[0].shape[-2:] if found.shape is None else found.shape
    return symbols.computed(found.function, *vectors, shape=shape)


def _same(symbols: Symbols, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """A kernel computes in float64, whatever the dtype."""
    return x


def _swapped(rule: Rule) -> Rule:
    return lambda symbols, x, other: rule(symbols, other, x)


def rearranged(symbols: Symbols, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """The rule of an op that only moves numbers about, or fills them in. It gets the op too."""

    def filler(value: Any) -> Any:
        return int(symbols.of(value)) if isinstance(value, float) else value

    kwargs = {name: filler(value) for name, value in kwargs.items()}
    return function(*map(filler, args), **kwargs)


def check_no_repeats(x: Tensor, index: Any) -> None:
    """torch gives a derivative to each number that is written to one place, though one is kept."""
    places = torch.arange(x.numel(), device="cpu").view(x.shape)[index]
    if len(places.unique()) < places.numel():
        raise IndexError("it writes to a place twice")


# Names in one key are of one op, as a function of torch, of its linalg, special or nn.functional,
# or as a method, also in place. A name with its namespace comes first.
_TABLE: dict[str, Rule] = {
    "view view_as reshape reshape_as flatten ravel unflatten squeeze unsqueeze": rearranged,
    "t T mT mH transpose swapaxes swapdims permute movedim moveaxis flip roll": rearranged,
    "expand expand_as broadcast_to broadcast_tensors repeat repeat_interleave tile": rearranged,
    "__getitem__ __setitem__ select narrow index_select gather copy fill zero": rearranged,
    "unbind split split_with_sizes tensor_split chunk diagonal diag diag_embed": rearranged,
    "stack cat concat concatenate hstack vstack column_stack pad tril triu": rearranged,
    "clone contiguous positive as_tensor to type_as float double bool": _same,
    "detach": _each(lambda x: x.detach()),
    # Arithmetic
    "add __or__ __ror__ bitwise_or": _add,
    "sub subtract": _sub,
    "__rsub__": _swapped(_sub),
    "mul multiply __and__ __rand__ bitwise_and": _mul,
    "div divide true_divide": _div,
    "__rtruediv__": _swapped(_div),
    "neg negative": _each(lambda x: -x),
    "addcmul": _each(lambda x, a, b, value=None: x + (a * b if value is None else a * b * value)),
    "lerp": _each(lambda x, end, weight: x + (end - x) * weight),
    "pow __pow__ __ipow__": _pow,
    "__rpow__": _swapped(_any_power),
    "square": _POWERS[2],
    "sqrt": _POWERS[0.5],
    "rsqrt": _POWERS[-0.5],
    "reciprocal": _POWERS[-1],
    "remainder": _each(f.remainder),
    "fmod": _each(f.fmod),
    "floor": _each(f.floor),
    "ceil": _each(lambda x: -f.floor(-x)),
    "trunc": _each(f.trunc),
    "round": _each(f.round_to_even),
    "sign sgn": _each(f.sign),
    "abs absolute": _each(f.absolute),
    # Elementary functions
    "exp": _each(f.exp),
    "expm1": _each(f.expm1),
    "log": _each(f.log),
    "log1p": _each(f.log1p),
    "log2": _each(lambda x: f.log(x) / math.log(2)),
    "log10": _each(lambda x: f.log(x) / math.log(10)),
    "sin": _each(f.sin),
    "cos": _each(f.cos),
    "tan": _each(f.tan),
    "sinc": _each(f.sinc),
    "asin arcsin": _each(f.asin),
    "acos arccos": _each(f.acos),
    "atan arctan": _each(f.atan),
    "atan2 arctan2": _each(f.atan2),
    "hypot": _each(f.hypot),
    "sinh": _each(f.sinh),
    "cosh": _each(f.cosh),
    "tanh": _each(f.tanh),
    "asinh arcsinh": _each(f.asinh),
    "acosh arccosh": _each(f.acosh),
    "atanh arctanh": _each(f.atanh),
    "deg2rad": _each(lambda x: x * (math.pi / 180)),
    "rad2deg": _each(lambda x: x * (180 / math.pi)),
    "sigmoid expit": _each(f.sigmoid),
    "silu": _each(lambda x: x * f.sigmoid(x)),
    "softplus": _each(lambda x: choose(x > 20, x, f.log1p(f.exp(x.clamp_max(20))))),
    "relu": _each(lambda x: choose(x <= 0, 0, x)),
    "leaky_relu": _each(lambda x, negative_slope: choose(x > 0, x, x * negative_slope)),
    # Comparisons and choices
    "lt less": _test(operator.lt),
    "le less_equal": _test(operator.le),
    "gt greater": _test(operator.gt),
    "ge greater_equal": _test(operator.ge),
    "eq __eq__": _test(Lanes.eq),
    "ne __ne__ __xor__": _test(lambda x, other: ~x.eq(other)),
    "__invert__ logical_not": _test(lambda x: x.eq(0)),
    "logical_or": _of_truths(_add),
    "logical_and": _of_truths(_mul),
    "any": _of_truths(_over_dims(_total)),
    "all": _of_truths(_over_dims(_product)),
    "isnan": _test(Lanes.isnan),
    "isfinite": _test(Lanes.isfinite),
    "where": _where,
    "Tensor.where": lambda symbols, x, condition, other: _where(symbols, condition, x, other),
    "masked_fill": lambda symbols, x, mask, value: _where(symbols, mask, value, x),
    "clamp clip": _clamp,
    "clamp_min": lambda symbols, x, min: _clamp(symbols, x, min=min),
    "clamp_max": lambda symbols, x, max: _clamp(symbols, x, max=max),
    "maximum": _maximum,
    "minimum": _minimum,
    "max": _extreme(_maximum, _amax),
    "min": _extreme(_minimum, _amin),
    # Sums and products
    "sum": _over_dims(_total),
    "prod": _over_dims(_product),
    "mean": _over_dims(lambda vector: _total(vector) / len(vector)),
    "amax": _amax,
    "amin": _amin,
    "cumsum": lambda symbols, x, dim: _along(_running_totals, symbols, dim, x),
    "norm": _norm,
    "linalg.norm": lambda symbols, x, ord=None, *args, **kwargs: _norm(
        symbols, x, ord, *args, **kwargs
    ),
    "vector_norm": lambda symbols, x, ord=2, *args, **kwargs: _NORMS[ord](
        symbols, x, *args, **kwargs
    ),
    "normalize": _normalize,
    "cross": _cross,
    "linalg.cross": functools.partial(_cross, dim=-1),
    "dot vecdot": _dot,
    "outer": lambda symbols, x, other: _mul(symbols, x[:, None], other),
    "matmul mm bmm mv": _matmul,
    "linear": _linear,
    "einsum": _einsum,
    # Small matrices, and images
    "linalg.solve": _solve,
    "inv inverse": lambda symbols, a: _by_columns(functions.solved, symbols, a, _identity_like(a)),
    "solve_triangular": _solve_triangular,
    "linalg.cholesky": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "grid_sample": _grid_sample,
}
_RULES = {name: rule for names, rule in _TABLE.items() for name in names.split()}
_NAMESPACES = ("", "Tensor", "functional", "linalg", "special", "nn.functional")


def rule_of(name: str) -> Rule | None:
    """By a whole name, such as ``torch.Tensor.add_``."""
    namespace, _, own = name.removeprefix("torch.").rpartition(".")
    # A logical op that overwrites floats leaves them the derivatives that they had.
    if namespace not in _NAMESPACES or (own.startswith("logical") and own.endswith("_")):
        return None
    own = own if own.endswith("__") else own.removesuffix("_")
    return _RULES.get(f"{namespace}.{own}") or _RULES.get(own)
