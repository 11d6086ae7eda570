import functools
import os
from collections import defaultdict
from pathlib import Path

import pytest
import torch
from matplotlib.image import imread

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


def _varies_what_pose_adam_lacks(item):
    params = item.callspec.params if hasattr(item, "callspec") else {}
    choices = params.get("retraction", "exp"), params.get("side", "right")
    return params.get("kind") == "pose" and choices != ("exp", "right")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """In a cross product, cases that are more than one axis away from the first are slow.

    Those more than two away are exhaustive. The rest still hold every pair of choices.
    """
    items[:] = [item for item in items if not _varies_what_pose_adam_lacks(item)]
    products = defaultdict(list)
    for item in items:
        if hasattr(item, "callspec"):
            products[item.function].append(item)
    for product in products.values():
        centre = product[0].callspec._idlist
        for item in product if len(product) > 3 else ():
            distance = sum(a != b for a, b in zip(item.callspec._idlist, centre, strict=True))
            params = item.callspec.params
            minor = str(params.get("case", params.get("name"))) in MINOR_CASES
            if distance > 1 or (minor and not item.get_closest_marker("every_group")):
                item.add_marker(pytest.mark.slow)
            if distance > 2:
                item.add_marker(pytest.mark.exhaustive)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _no_plans():
    """A plan that was made under one test's patches must not serve another."""
    from torch_lie_momentum.least_squares import plan  # only after TRITON_INTERPRET is set

    plan.kept.clear()


@pytest.fixture(params=[True, False], ids=["kernel", "tensor"])
def fused(request):
    return request.param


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

    def run(example, *arguments):
        example.main([*map(str, arguments), "--out", str(tmp_path)])
        assert min(imread(picture).std() for picture in tmp_path.glob("*.png")) > 0.01
        return "".join(capsys.readouterr())

    return run
