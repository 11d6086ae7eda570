import pytest

from tests.support.helpers import ROOT, python


@pytest.mark.slow
@pytest.mark.parametrize("checks", ["steps", "least_squares"])
def test_on_a_simulated_device(checks):
    pytest.importorskip("torch", minversion="2.13")
    path = f"tests/devices/check_{checks}.py"
    python("-m", "pytest", "-q", "--tb=short", "-m", "", path, cwd=ROOT, timeout=900)
