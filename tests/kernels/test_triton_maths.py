"""The Triton kernels of the Lie maths: on a GPU where there is one, else in the interpreter."""

import functools
import importlib.util
import types
from unittest import mock

import pytest
import torch

from tests.kernels.test_triton import DEVICE, compiles, exhaustive, targets
from tests.support.helpers import F32, F64, close
from tests.support.literal import guarded
from tests.support.maths_cases import FUNCTION, FUNCTIONS, in_tensor_ops, passes, took_a_kernel
from torch_lie_momentum import se3
from torch_lie_momentum.compiler import loading, reverse
from torch_lie_momentum.kernels import launch
from torch_lie_momentum.kernels.formulas import FORMULAS
from torch_lie_momentum.kernels.variants import Pass
from torch_lie_momentum.maths import dispatch, fused

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton"),
]


@pytest.fixture(autouse=True)
def fences(monkeypatch):
    """Chooses Triton, with nothing loaded yet, and puts all that a kernel writes between guards."""
    monkeypatch.setattr(loading, "TRITON_DEVICES", ("cpu", "cuda"))
    monkeypatch.setattr(loading, "_loaded", {})
    monkeypatch.setattr(loading, "_warned", set())
    monkeypatch.setattr(dispatch, "_call", functools.cache(dispatch._FormulaCall))
    found = []

    def empty(*args, **kwargs):
        return guarded(torch.full(*args, torch.nan, **kwargs), found).detach()

    monkeypatch.setattr(fused, "torch", types.SimpleNamespace(**vars(torch) | {"empty": empty}))
    yield found
    assert all((fence == 77).all() for fence in found)


def check(function, inputs, fences, rows=slice(None)):
    """Compares `rows` with the tensor form, and returns the result."""
    inputs = [guarded(x.to(DEVICE), fences) for x in inputs]
    found, expected = passes(function, inputs), passes(in_tensor_ops(function), inputs)
    assert took_a_kernel(found[0])
    assert {type(kernel) for kernel in loading._loaded.values()} == {launch.TritonFormula}
    for a, b in zip(found, expected, strict=True):
        size = max(1, b[rows].abs().max().item())
        close(a[rows], b[rows], 64 * torch.finfo(a.dtype).eps * size)
    return found[0]


@pytest.mark.parametrize("function", FUNCTIONS, ids=str)
@pytest.mark.parametrize("dtype", [F32, exhaustive(F64)], ids=str)
def test_gives_the_tensor_forms_result_between_guards(function, dtype, fences):
    inputs = [torch.cat([x] * 8) for x in function.inputs(dtype)]  # two blocks
    inputs[0][130].view(-1)[0] = torch.nan
    result = check(function.function, inputs, fences, torch.arange(len(inputs[0])) != 130)
    assert result[130].isnan().any()


@pytest.mark.parametrize(
    ("poses", "points"),
    [((3, 1), (3, 130)), ((2, 1), (20,)), ((2, 20), ()), ((20,), (2, 20))],
    ids=str,
)
def test_inputs_broadcast(poses, points, fences):
    pose = se3.exp(torch.randn(*poses, 6, dtype=F64))
    check(se3.apply, [pose, torch.randn(*points, 3, dtype=F64)], fences)


def test_a_kernel_that_fails_its_self_test_gives_the_tensor_form_and_one_warning(monkeypatch):
    inputs = [x.to(DEVICE) for x in FUNCTION["so3.exp"].inputs()]
    expected = passes(in_tensor_ops(FUNCTION["so3.exp"].function), inputs)
    monkeypatch.setitem(reverse._RULES, "cos", lambda seed, result, x: [seed * x.sin()])
    with pytest.warns(RuntimeWarning, match="differs from the tensor form") as caught:
        for _ in range(2):
            close(passes(FUNCTION["so3.exp"].function, inputs)[1], expected[1])
    assert len(caught) == 1


def test_a_lack_of_memory_in_the_self_test_is_raised_and_forgotten():
    twist = torch.zeros(6, device=DEVICE, requires_grad=True)
    failing = mock.patch.object(launch.TritonFormula, "run", side_effect=torch.OutOfMemoryError())
    with failing, pytest.raises(torch.OutOfMemoryError):
        se3.exp(twist)
    state = torch.get_rng_state()
    assert took_a_kernel(se3.exp(twist)) and torch.equal(state, torch.get_rng_state())


def passes_of(name, dtype):
    def width(dims):
        vector = 4 if "from" in name else {"se3_exp": 6, "sim3_exp": 7, "se2_apply": 2}.get(name, 3)
        return vector if dims == 1 else 9 if name.startswith(("so3", "se2")) else 16

    widths = tuple(map(width, FORMULAS[name].input_dims))
    forward = Pass(name, dtype, widths, 0 if name.endswith("apply") else None)
    return [forward, forward._replace(wanted=(True,) * len(widths), backward=True)]


def test_compiles_for_each_target_without_spills():
    variants = [*passes_of("se3_log", "float32"), *passes_of("apply", "float32")]
    compiles([(variant, target) for variant in variants for target in targets()])


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", FORMULAS)
def test_every_formula_compiles_for_each_target(name):
    pairs = [(variant, target) for variant in passes_of(name, "float32") for target in targets()]
    compiles(pairs + [(variant, "sm_80") for variant in passes_of(name, "float64")])
