import functools
import os
import warnings
from collections import defaultdict
from pathlib import Path

import pytest
import torch

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"
# Each shares most of its code with another case, and may cost a kernel of its own to compile.
MINOR_CASES = {"so2", "se3_3x4", "se2_3x3", "se2_2x3", "sim3_4x4", "sim3_3x4", "wxyz", "stiefel3"}
MINOR_CASES |= {"rotvec", "packed_se3", "packed_sim3", "packed_6d"}

# Triton reads this when it is imported, which torch may do at any time.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


def _repeats_another(params):
    """It varies what PoseAdam lacks, or takes the kernel of a group that has none."""
    from tests.support.helpers import CASE  # only after TRITON_INTERPRET is set

    choices = params.get("retraction", "exp"), params.get("side", "right")
    if params.get("kind") == "pose" and choices != ("exp", "right"):
        return True
    case = params.get("case") or CASE.get(str(params.get("name")))
    has_none = not getattr(case, "kernel", True)
    if params.get("path", "autograd") != "autograd":
        return has_none
    kind = params.get("kind")
    has_none |= kind in ("lbfgs", "least_squares") or (kind, str(case)) == ("muon", "so2")
    return has_none and params.get("fused") is True


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a cross product it keeps every pair of choices: the cases within two axes of the first.

    Those more than one away are slow. A test whose axes all interact keeps its whole product.
    """
    products, left_out = defaultdict(list), set()
    for item in (item for item in items if hasattr(item, "callspec")):
        if _repeats_another(item.callspec.params):
            left_out.add(item)
        else:
            products[item.function].append(item)
    for product in products.values():
        centre = product[0].callspec._idlist
        for item in product if len(product) > 3 else ():
            distance = sum(a != b for a, b in zip(item.callspec._idlist, centre, strict=True))
            params = item.callspec.params
            minor = str(params.get("case", params.get("name"))) in MINOR_CASES
            if distance > 1 or (minor and not item.get_closest_marker("every_group")):
                item.add_marker(pytest.mark.slow)
            if distance > 2 and not item.get_closest_marker("whole_product"):
                left_out.add(item)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _no_plans():
    """A plan that was made under one test's patches must not serve another."""
    from torch_lie_momentum.least_squares import plan  # only after TRITON_INTERPRET is set

    plan.kept.clear()


@pytest.fixture(params=[True, False], ids=["kernel", "tensor"])
def fused(request, monkeypatch):
    """A case that is named for the kernel must reach one."""
    from torch_lie_momentum.engine import backends  # only after TRITON_INTERPRET is set

    kernels, find = [], backends.find
    monkeypatch.setattr(backends, "find", lambda *args: kernels.append(find(*args)) or kernels[-1])
    yield request.param
    assert any(kernels) or not request.param, "no kernel was chosen"


@pytest.fixture
def compiled_residuals(monkeypatch):
    """Makes it an error if the function of any `Residuals` is left to autograd."""
    import torch_lie_momentum as tlm  # only after TRITON_INTERPRET is set

    construct = tlm.Residuals.__init__
    monkeypatch.setattr(tlm.Residuals, "__init__", functools.partialmethod(construct, fused=True))


@pytest.fixture
def public_graph():
    """Finds one of SE-Sync's pose graphs, which are not part of this project."""

    def find(name):
        if not (SHARED_DATA / name).exists():
            pytest.skip(f"{name} is not available")
        return SHARED_DATA / name

    return find


@pytest.fixture
def run(tmp_path, capsys, compiled_residuals):
    """Runs an example, checks that it drew something, and returns all that it printed."""
    from matplotlib.image import imread  # which a machine for the GPU's tests may lack

    warnings.filterwarnings("error", "none of .* parameters has a manifold")

    def run(example, *arguments):
        example.main([*map(str, arguments), "--out", str(tmp_path)])
        assert min(imread(picture).std() for picture in tmp_path.glob("*.png")) > 0.01
        return "".join(capsys.readouterr())

    return run
