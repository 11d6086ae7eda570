"""Runs the tests of least squares on each of its paths."""

import pytest

from torch_lie_momentum.least_squares import linearizer
from torch_lie_momentum.least_squares.loop import launch

PATHS = [
    "compiled loop",
    pytest.param("autograd", marks=pytest.mark.slow),
    pytest.param("kernel alone", marks=pytest.mark.slow),
]


def _not_recorded(term, incidences, variables, arguments, anchors):
    return term.residuals(arguments), "this test is of autograd"


@pytest.fixture(autouse=True, params=PATHS)
def path(request, monkeypatch):
    """The furthest that a step may go from autograd."""
    if request.param == "autograd":
        monkeypatch.setattr(linearizer, "recorded", _not_recorded)
    if request.param == "kernel alone":
        monkeypatch.setattr(launch, "schedule_of", lambda *_: None)
    return request.param
