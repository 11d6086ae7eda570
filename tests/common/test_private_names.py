"""A later torch may drop any private name."""

import ast
import functools
import importlib
import re
import sys
import types

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.optim import optimizer as optimizer_module

import torch_lie_momentum
from tests.support.helpers import ROOT, close, closure_of, descend
from torch_lie_momentum.common import torch_internals

PACKAGE = ROOT / "torch_lie_momentum"
SOURCE = (PACKAGE / "common/torch_internals.py").read_text("utf-8")
NAMES = re.findall(r'_find\(\s*"([\w.]+)"', SOURCE)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_other_module_reaches_into_torch():
    """A private attribute is ours if the package defines it somewhere."""
    paths = [path for path in PACKAGE.rglob("*.py") if path.stem != "torch_internals"]
    trees = [ast.parse(path.read_text("utf-8")) for path in paths]
    used, defined = set(), {"_asdict", "_replace", "_fields", "_make"}  # of NamedTuple
    defined |= {"_assert_check_shape"}  # of geoopt
    defined |= {*re.findall(r"def (\w+)", SOURCE)}
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.Attribute):
            (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("torch"):
            used |= {*node.module.split("."), *(alias.name for alias in node.names)}
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            used |= {name.value for name in node.args[1:2] if isinstance(name, ast.Constant)}
    assert {name for name in used - defined if is_private(name)} == set()


def import_without(name, monkeypatch, replacement=None):
    """A new copy of the package. torch needs its own names, so gets this one back at once."""
    *path, last = name.split(".")
    root = optimizer_module if name.startswith("_global") else torch
    owner = functools.reduce(getattr, path, root)
    for loaded in [each for each in sys.modules if each.startswith("torch_lie_momentum")]:
        monkeypatch.delitem(sys.modules, loaded)
    with pytest.MonkeyPatch.context() as hidden:
        hidden.delattr(owner, last, raising=False)
        assert not hasattr(owner, last)
        if replacement:
            hidden.setattr(owner, last, replacement, raising=False)
        package = importlib.import_module("torch_lie_momentum")
        for public in package.__all__:
            getattr(package, public)
    return package


def train(tlm):
    """Reaches each private name. Returns all that came out."""
    torch.manual_seed(0)
    random = torch_lie_momentum.so3.random  # the same start, to the last bit
    starts = {
        "so3": [*random(2), random(10_000)],
        "quat_xyzw": [torch.eye(4)],
        "stiefel": [torch.eye(32, 16)],
    }
    groups = [
        {"params": [torch.nn.Parameter(v.clone()) for v in values], "manifold": name}
        for name, values in starts.items()
    ]
    params, hooked = [p for group in groups for p in group["params"]], []

    def loss():
        return sum((p.flip(0).cumsum(-1) - 0.3).square().mean() for p in params)

    torch.set_float32_matmul_precision("medium")
    try:
        for fused in (None, False):
            opt = tlm.LieMomentum([dict(group) for group in groups], 0.1, fused=fused)
            descend(opt, loss, 2)
            params[0].data = params[0].data.mT  # at the same address
            params[1].grad[0] = torch.nan
            for register in (
                optimizer_module.register_optimizer_step_pre_hook,
                optimizer_module.register_optimizer_step_post_hook,
            ):
                with register(lambda *_: hooked.append(1)):
                    opt.step()
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    skipped = opt.state[params[1]]["skipped"]
    with torch.profiler.profile() as profiler:
        opt.step()
    assert any("Optimizer.step" in event.name for event in profiler.events())

    opt = tlm.LieLBFGS(groups, max_iter=2)
    opt.step(closure_of(opt, loss))
    with FakeTensorMode():
        fake = torch.empty(2, 3, 3)
        fake.grad = torch.empty_like(fake)
        tlm.LieAdam([fake], manifold="so3").step()
    turns = torch.randn(5, 3, dtype=torch.float64, requires_grad=True)
    rotations = tlm.so3.exp(turns)
    rotations.sum().backward()
    return [*params, skipped, len(hooked), rotations, turns.grad]


@pytest.fixture(scope="module")
def expected():
    return train(torch_lie_momentum)


@pytest.fixture
def own_modules(monkeypatch):
    """Leaves no module of a copy behind."""
    yield monkeypatch
    for loaded in [each for each in sys.modules if each.startswith("torch_lie_momentum")]:
        del sys.modules[loaded]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_steps_are_the_same_without_each_name(name, expected, own_modules):
    for found, wanted in zip(train(import_without(name, own_modules)), expected, strict=True):
        close(found, wanted, 1e-6)


class NeverFails:
    def __init__(self, *tensors, **options):
        pass

    def check(self, *tensors):
        return True


@pytest.mark.slow
@pytest.mark.parametrize("guards", [lambda one: None, NeverFails], ids=["signature", "meaning"])
def test_steps_are_the_same_if_the_guards_change(guards, expected, own_modules):
    package = import_without("_C._dynamo.guards.TensorGuards", own_modules, guards)
    for found, wanted in zip(train(package), expected, strict=True):
        close(found, wanted, 1e-6)


@pytest.mark.parametrize("kept", ["_optimizer_step_pre_hooks", "_optimizer_step_post_hooks"])
def test_an_optimizer_that_does_not_show_its_hooks_counts_as_watched(kept):
    assert not torch_internals.step_is_watched(torch.optim.SGD([torch.zeros(1)]))
    assert torch_internals.step_is_watched(types.SimpleNamespace(**{kept: {}}))
