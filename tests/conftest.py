from pathlib import Path

import pytest
import torch

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=[True, False], ids=["kernel", "tensor"])
def fused(request):
    return request.param


@pytest.fixture
def public_graph():
    """Finds one of SE-Sync's pose graphs, which are not part of this project."""

    def find(name):
        if not (SHARED_DATA / name).exists():
            pytest.skip(f"{name} is not available")
        return SHARED_DATA / name

    return find
