"""Runs the tests of least squares on each of its paths."""

import pytest

from torch_lie_momentum.least_squares import linearizer
from torch_lie_momentum.least_squares.small import launch

PATHS = [
    "compiled loop",
    pytest.param("autograd", marks=pytest.mark.slow),
    pytest.param("kernel alone", marks=pytest.mark.slow),
]


@pytest.fixture(autouse=True, params=PATHS)
def path(request, monkeypatch):
    """The furthest that a step may go from autograd."""
    if request.param == "autograd":
        monkeypatch.setattr(
            linearizer,
            "recorded",
            lambda term, incidences, variables, arguments, anchors: (
                term.residuals(arguments),
                "this test is of autograd",
            ),
        )
    if request.param == "kernel alone":
        monkeypatch.setattr(launch, "MOST_UNKNOWNS", 0)
    return request.param
