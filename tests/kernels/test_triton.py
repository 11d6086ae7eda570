"""The Triton kernel: on a GPU where there is one, and otherwise in Triton's interpreter."""

import functools
import importlib.util
import itertools
import os
import sys
import warnings
from unittest import mock

import pytest
import torch

import torch_lie_momentum as tlm
from tests.engine import test_bad_input, test_edits
from tests.support import literal
from tests.support.helpers import (
    CASE,
    F32,
    F64,
    OPTIMIZERS,
    RETRACTIONS,
    ROOT,
    SIDES,
    Recorder,
    close,
    identical,
    program,
)
from torch_lie_momentum.compiler import loading
from torch_lie_momentum.engine import kernel_path
from torch_lie_momentum.kernels import launch, layouts, rules
from torch_lie_momentum.kernels.variants import Variant

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton"),
]
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
DTYPES = [F32, F64, torch.bfloat16, torch.float16]
LAYOUTS = [*layouts.layouts("exp", False), "quat_xyzw", "quat_wxyz", "rotvec", "xyz+rotvec"]
LAYOUTS += ["quat_xyzw+xyz+log_scale", "xyz+6d_offset", "pypose_so3", "pypose_se3"]
exhaustive = functools.partial(pytest.param, marks=pytest.mark.exhaustive)
TWINS = ("se2_2x3", "se3_3x4", "sim3_3x4", "wxyz")  # each computes as another case does
interpreted = pytest.mark.skipif(DEVICE != "cpu", reason="steps tensors on the CPU")


def variants():
    """Those more than one choice from the default are exhaustive. A twin counts as one choice."""
    axes = ["nag", "adam"], DTYPES, RETRACTIONS, SIDES
    for case, choices in itertools.product(literal.KERNEL_CASES, itertools.product(*axes)):
        if case.name != "euclidean" or choices[2:] == ("exp", "right"):
            distance = sum(choice != axis[0] for choice, axis in zip(choices, axes, strict=True))
            far = distance + (case.name in TWINS) > 1
            name = "-".join(map(str, (case, *choices)))
            yield pytest.param(case, *choices, marks=[pytest.mark.exhaustive] * far, id=name)


@pytest.mark.parametrize(("case", "kind", "dtype", "retraction", "side"), list(variants()))
def test_follows_the_literal_reference_between_guards(case, kind, dtype, retraction, side):
    literal.check(case, kind, dtype, "triton", retraction, side, DEVICE)


def run(kind, case, fused, dtype=F32, counts=(300, 1, 129), steps=5, **options):
    torch.manual_seed(0)
    params = [case.parameter(case.points(n, dtype=dtype).to(DEVICE)) for n in counts]
    opt = OPTIMIZERS[kind](params, fused=fused, **options)
    for _ in range(steps):
        for p in params:
            p.grad = (torch.randn(p.shape).to(p) + p.detach()).to(dtype)
            p.grad.view(-1)[1::197] = torch.nan
        opt.step()
    states = [opt.state[p] for p in params]
    points = [state.get("master", p.detach()) for p, state in zip(params, states, strict=True)]
    return torch.cat(points), [int(s[key]) for s in states for key in ("skipped", "saturated")]


@pytest.mark.parametrize(
    "case", [exhaustive(c) if c.name in TWINS else c for c in literal.KERNEL_CASES], ids=str
)
@pytest.mark.parametrize("side", ["right", exhaustive("left")])
@pytest.mark.parametrize("dtype", [F32, *map(exhaustive, DTYPES[1:])], ids=str)
@pytest.mark.filterwarnings("ignore:weight_decay acts only on ordinary weights")
def test_adaptive_momentum_over_several_blocks_is_the_tensor_paths(case, side, dtype):
    options = {"weight_decay": 0.1, "maximize": True, "trivialization": side, "lr": 0.01}
    found, expected = (
        run("adaptive", case, f, dtype, steps=3, **options) for f in ("triton", False)
    )
    close(found[0], expected[0], 1e-5 if dtype in (F32, F64) else 1e-3)
    assert found[1] == expected[1] and sum(found[1]) > 0


@pytest.mark.parametrize(
    "case", [exhaustive(c) if c.name in TWINS else c for c in literal.KERNEL_CASES], ids=str
)
@pytest.mark.parametrize("dtype", [F32, *map(exhaustive, DTYPES[1:])], ids=str)
@pytest.mark.filterwarnings("ignore:weight_decay acts only")
def test_pose_adam_is_the_tensor_paths(case, dtype):
    options = {"weight_decay": 0.1, "maximize": True, "lr": 0.01, "counts": [130], "steps": 12}
    found, expected = (run("pose", case, f, dtype, **options) for f in ("triton", False))
    close(found[0], expected[0], 1e-5 if dtype in (F32, F64) else 1e-3)
    assert found[1] == expected[1] and sum(found[1]) > 0


@pytest.mark.parametrize(
    ("name", "kind", "dtype"), [("so3", "adaptive", F32), ("se3_3x4", "adam", torch.bfloat16)]
)
def test_transposed_matrices_are_stepped_where_they_lie(name, kind, dtype):
    case = CASE[name]
    start = case.points(7, dtype=dtype).to(DEVICE)
    p, twin = case.parameter(start.mT.contiguous().mT), case.parameter(start)
    opt, other = OPTIMIZERS[kind]([p], fused="triton"), OPTIMIZERS[kind]([twin], fused=False)
    p.grad = torch.randn_like(p)
    twin.grad = p.grad.contiguous()
    for _ in range(2):
        with mock.patch.object(kernel_path, "stage", side_effect=AssertionError("it is copied")):
            opt.step()
        other.step()
    close(opt.state[p].get("master", p), other.state[twin].get("master", twin), 1e-5)


@pytest.fixture
def by_default(monkeypatch):
    """Make `fused=None` choose Triton, as it does on a GPU, with nothing loaded yet."""
    monkeypatch.setattr(loading, "TRITON_DEVICES", ("cpu", "cuda"))
    monkeypatch.setattr(loading, "_loaded", {})
    monkeypatch.setattr(loading, "_warned", set())


@pytest.fixture
def launches(monkeypatch):
    seen, original = [], launch.TritonKernel._launch
    monkeypatch.setattr(
        launch.TritonKernel, "_launch", lambda *a, **k: seen.append(a) or original(*a, **k)
    )
    return seen


@interpreted
@pytest.mark.parametrize(
    "case", [CASE["so3"], exhaustive(CASE["sim3_4x4"]), CASE["wxyz"], CASE["euclidean"]], ids=str
)
@pytest.mark.filterwarnings("ignore:weight_decay acts only on ordinary weights")
def test_passes_the_tests_of_bad_input(case, by_default, launches):
    for kind in ("nag", "adam"):
        test_bad_input.test_an_element_with_a_bad_gradient_is_skipped_and_counted(case, kind, True)
        test_bad_input.test_a_finite_gradient_of_any_size_leaves_the_point_on_the_group(
            case, kind, F32, 2e-5, True
        )
    test_bad_input.test_nothing_to_step_is_no_error(case, "adaptive", True)
    test_bad_input.test_a_step_is_in_place_and_autograd_notices(case, "nag", True)
    if case.name != "euclidean":
        test_bad_input.test_rounded_values_are_projected_by_the_first_step(
            case, lambda x: x.round(decimals=4), True
        )
        test_edits.test_a_point_knocked_off_the_group_comes_back_or_is_counted(case, 3, "nag", True)
    assert len(launches) > 15


@interpreted
@pytest.mark.parametrize("seed", range(6))
def test_after_random_edits_it_gives_the_tensor_paths_result_or_refusal(seed):
    test_edits.assert_same_runs(
        *(test_edits.edited_run(seed, CASE["xyzw"], "adam", f) for f in ("triton", False))
    )


@pytest.mark.parametrize(("kind", "most"), [("nag", 1), ("adam", 1), ("pose", 1), ("adaptive", 10)])
def test_many_parameters_take_one_launch_and_a_tensor_lr_is_never_read(kind, most, launches):
    params = [torch.randn(3, device=DEVICE) for _ in range(500 if DEVICE == "cuda" else 40)]
    lr = torch.tensor(0.1, device=DEVICE)
    opt = OPTIMIZERS[kind](params, lr, fused="triton")
    for p in params:
        p.grad = torch.ones_like(p)
    opt.step()
    launches.clear()
    before, _ = params[0].clone(), lr.mul_(2)
    with Recorder() as recorder:
        opt.step()
    free = ("empty", "detach", "view", "set_", "lift_fresh", "new_empty", "copy_")
    computing = [op for op in recorder.ops if not op.startswith(free)]
    assert len(launches) + len(computing) <= most and "_local_scalar_dense.default" not in computing
    assert (before - params[0]).min() > 0.19


@interpreted
@pytest.mark.parametrize("form", [test_edits.wrapped, test_edits.negated])
def test_an_lr_that_is_not_plain_gives_the_true_step(form):
    test_edits.test_an_lr_that_is_not_plain_gives_the_true_step("nag", form, "triton")


@pytest.mark.parametrize("fault", ["mismatch", "missing", "compile"])
def test_a_fault_gives_the_tensor_path_and_one_warning(fault, by_default, monkeypatch):
    expected, _ = run("nag", CASE["xyzw"], False)
    if fault == "mismatch":

        def wrong(layout, point, lie_grad, old, s):
            return rules.momentum(layout, point, lie_grad, old, s._replace(momentum=s.lr))

        monkeypatch.setitem(rules.UPDATES, "momentum", wrong)
    elif fault == "missing":
        monkeypatch.setitem(sys.modules, "triton", None)
    else:
        monkeypatch.setattr(launch, "step_source", lambda _: "def step(table):\n    tl.nothing()\n")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        identical(run("nag", CASE["xyzw"], None)[0], expected)
        run("nag", CASE["so3"], None)
    (warning,) = [w for w in caught if "tensor path" in str(w.message)]
    assert "Triton" in str(warning.message)
    with pytest.raises(ValueError, match="fused='triton' needs the kernel"):
        run("nag", CASE["xyzw"], "triton")


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory"),
        MemoryError(),
        RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 8 bytes."),
        RuntimeError("CUDA error: an illegal memory access was encountered"),
        RuntimeError("Triton Error [CUDA]: out of memory"),
    ],
    ids=["torch", "host", "windows", "device", "triton"],
)
@pytest.mark.parametrize("fused", [None, "triton"])
def test_a_device_error_in_the_self_test_is_raised_and_forgotten(
    error, fused, by_default, launches
):
    p = torch.zeros(3, device=DEVICE)
    p.grad, opt = torch.ones_like(p), tlm.LieMomentum([p], 1, fused=fused)
    with mock.patch.object(launch, "_cached_upload", side_effect=error), pytest.raises(type(error)):
        opt.step()
    assert not p.any() and not opt.state
    opt.step()
    assert p.tolist() == [-1] * 3 and len(launches) == 3


def test_a_driver_that_cannot_load_the_kernel_gives_the_tensor_path(by_default):
    error = RuntimeError("Triton Error [CUDA]: device kernel image is invalid")
    with (
        mock.patch.object(launch, "_cached_upload", side_effect=error),
        pytest.warns(match="tensor path"),
    ):
        identical(run("nag", CASE["xyzw"], None)[0], run("nag", CASE["xyzw"], False)[0])


def test_the_self_test_runs_once_and_draws_none_of_the_users_random_numbers(by_default, launches):
    close(*(run("adam", CASE["so3"], fused, counts=[2])[0] for fused in (None, False)), 1e-5)
    assert len(launches) == 5 + 1
    run("adam", CASE["so3"], None, counts=[2], lr=0.3, betas=(0.5, 0.5))
    assert len(launches) == 2 * 5 + 1


def test_a_counted_string_may_be_the_first_to_need_a_kernel(by_default):
    params = [torch.zeros(2, 6, device=DEVICE) for _ in range(2)]
    for p, fused in zip(params, ("triton", False), strict=True):
        p.grad = torch.arange(12.0, device=DEVICE).view(2, 6)
        tlm.LieAdam([p], 0.1, manifold="2*rotvec", fused=fused).step()
    close(*params, 1e-6)


@interpreted
def test_offsets_past_two_to_the_31_numbers_are_right(monkeypatch):
    """Only the last block is run, on a table that starts 2³² numbers before its tensors."""
    p, skipped = torch.zeros(5), 2**32
    p.grad = torch.ones(5)
    opt, upload = tlm.LieMomentum([p], 1, 0, fused="triton"), launch._cached_upload
    opt.step()

    def far_off(*arguments):
        words, blocks = upload(*arguments)
        words = words.clone()
        words[0] -= skipped // 512
        words[[1, 2, 3, 4, 8]] -= 4 * skipped
        words[7] += skipped
        return words, blocks

    monkeypatch.setattr(launch, "_cached_upload", far_off)
    opt.step()
    assert p.tolist() == [-2] * 5


def targets():
    knows_sm_120 = importlib.import_module("triton").__version__ >= "3.3"
    return ["sm_75", "sm_80", "sm_90", "gfx942", *["sm_120"] * knows_sm_120]


def compiles(pairs):
    """In a process without the interpreter."""
    env = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    source = f"""
        from gpu_resources import Pass, Variant, resources
        for variant, target in {pairs!r}:
            registers, spilled = resources(variant, target)
            assert registers and not (spilled and variant.itemsize == 4), (variant, target, spilled)
    """
    program(source, env=env | {"PYTHONPATH": str(ROOT / "benchmarks")}, timeout=900)


WITHOUT_A_LAST_ROW = {"se2_2", "se3_3", "sim3_3"}  # each computes as its square twin does


@pytest.mark.parametrize(
    "layout",
    [pytest.param(x, marks=[pytest.mark.exhaustive] * (x in WITHOUT_A_LAST_ROW)) for x in LAYOUTS],
)
def test_each_layout_compiles_for_each_target_without_spills(layout):
    variant = Variant("momentum", layout, "float32", "exp", False)
    other = (
        Variant("adam", layout, "bfloat16", "cayley", True),
        variant._replace(rule="alignment", dtype="float64"),
    )
    compiles([(variant, target) for target in targets()] + [(each, "sm_80") for each in other])


def test_pose_adams_kernel_compiles_without_spills():
    layouts = "quat_wxyz", "xyz+rotvec", "sim3_4"
    compiles([(Variant("whitening", each, "float32", "exp", False), "sm_90") for each in layouts])


@pytest.mark.exhaustive
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_variant_compiles_for_sm_80(layout):
    flat, dtypes = layout == "number", [str(dtype).removeprefix("torch.") for dtype in DTYPES]
    rules = [
        *itertools.product(["momentum", "adam"], RETRACTIONS[: 1 if flat else 3]),
        ("alignment", "exp"),
        *[("whitening", "exp")] * (not flat),
    ]
    choices = itertools.product(rules, dtypes, [False] if flat else [False, True])
    compiles(
        [(Variant(rule, layout, dtype, law, left), "sm_80") for (rule, law), dtype, left in choices]
    )


@interpreted
def test_on_the_cpu_it_needs_the_interpreter():
    env = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    source = """
        import pytest, torch, torch_lie_momentum as tlm
        p = torch.zeros(3); p.grad = torch.ones(3)
        pytest.raises(ValueError, tlm.LieAdam([p], fused="triton").step).match("TRITON_INTERPRET=1")
    """
    program(source, env=env)
