"""Runs the Python in the README, the docs and the docstrings. .ci/run runs the shell block."""

import doctest
import inspect
import re

import pytest

import torch_lie_momentum as tlm
from helpers import ROOT
from torch_lie_momentum.optim import adam, momentum, muon, project
from torch_lie_momentum.optim.lbfgs import optimizer as lbfgs
from torch_lie_momentum.optim.lbfgs import residuals

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def needs(code):
    """The packages of the `stack` extra that a block imports."""
    return re.findall(r"^(?:import|from) (pypose|evo|pycolmap|peft)\b", code, re.M)


def blocks():
    for page in PAGES:
        found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
        for number, (language, code) in enumerate(found):
            if (page.name, language) != ("README.md", "sh"):
                marks = [pytest.mark.slow] * bool(needs(code))
                yield pytest.param(language, code, id=f"{page.stem}-{number}", marks=marks)


@pytest.mark.parametrize(("language", "code"), list(blocks()))
def test_each_block_is_a_whole_program(language, code, tmp_path, monkeypatch):
    assert language == "python"
    for package in needs(code):
        pytest.importorskip(package)
    monkeypatch.chdir(tmp_path)
    exec(compile(code, "block", "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize(
    "module", [momentum, adam, muon, lbfgs, residuals, project, tlm.pontryagin]
)
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert result.attempted > 0 and result.failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_has_every_public_name_and_argument():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    names = [
        *tlm.__all__,
        *tlm.so3.__all__,
        *tlm.se3.__all__,
        *tlm.sim3.__all__,
        *tlm.pontryagin.__all__,
    ]
    for public in (
        tlm.LieMomentum,
        tlm.LieAdam,
        tlm.LieMuon,
        tlm.LieLBFGS,
        tlm.Residuals,
        tlm.project_,
        tlm.LagrangianSchedule,
        tlm.TensorBoardLogger,
    ):
        names += inspect.signature(public).parameters
    assert [name for name in names if not re.search(rf"`[^`\n]*\b{name}\b", text)] == []
