"""Runs the tests of least squares on each of its paths."""

import pytest

from torch_lie_momentum.least_squares import linearizer
from torch_lie_momentum.least_squares.fused.term import FusedTerm
from torch_lie_momentum.least_squares.loop import launch
from torch_lie_momentum.optim.levenberg_marquardt.run import Run

PATHS = [
    "compiled loop",
    pytest.param("autograd", marks=pytest.mark.slow),
    pytest.param("kernel alone", marks=pytest.mark.slow),
]


MAY_RUN = {
    "compiled loop": {FusedTerm, launch.CompiledLoop},
    "kernel alone": {FusedTerm},
    "autograd": set(),
}


def _noting(ran, owner, method):
    return lambda *args: ran.add(owner) or method(*args)


def _not_recorded(term, incidences, variables, arguments, anchors):
    return term.residuals(arguments), "this test is of autograd"


@pytest.fixture(autouse=True, params=PATHS)
def path(request, monkeypatch):
    """The furthest that a step may go from autograd. It must go that far, unless it is marked."""
    if request.param == "autograd":
        monkeypatch.setattr(linearizer, "recorded", _not_recorded)
    if request.param == "kernel alone":
        monkeypatch.setattr(launch, "schedule_of", lambda *_: None)
    ran = set()
    for owner, name in (launch.CompiledLoop, "iterate"), (FusedTerm, "__init__"), (Run, "iterate"):
        monkeypatch.setattr(owner, name, _noting(ran, owner, getattr(owner, name)))
    yield request.param
    assert ran - {Run} <= MAY_RUN[request.param]
    if Run in ran and not request.node.get_closest_marker("falls_back"):
        assert ran - {Run} == MAY_RUN[request.param]
